"""Choose the times and sizes of four doses by gradient descent, to hold a drug's level near a target."""

import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

import jaxeis

TARGET, HOURS = 1.0, 24.0


def body(t, y, schedule):
    gut, blood, _ = y
    return jnp.stack([-1.1 * gut, 1.1 * gut - 0.2 * blood, (blood - TARGET) ** 2 / HOURS])


def swallow(i, y, schedule):
    return y.at[0].add(schedule["doses"][i])


def course(schedule, ts=None):
    times = jnp.append(0.0, schedule["later"])
    return jaxeis.solve(body, jnp.zeros(3), 0.0, HOURS, args=schedule, jump_ts=times, on_jump=swallow, ts=ts)


@jax.jit
def improve(schedule, state):
    miss, gradient = jax.value_and_grad(lambda x: course(x).y[2])(schedule)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(schedule, updates), state, miss


first = schedule = {"later": jnp.array([3.0, 6.0, 9.0]), "doses": jnp.ones(4)}
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 300))
state = optimizer.init(schedule)
for _ in range(300):
    schedule, state, miss = improve(schedule, state)
print(f"doses {schedule['doses']} at hour 0 and hours {schedule['later']}: root mean square miss {miss**0.5:.3f}")

figure, ts = Figure(figsize=(6, 3.5), layout="constrained"), jnp.linspace(0, HOURS, 400)
axes = figure.subplots()
axes.plot(ts, course(first, ts).ys[:, 1], color="0.6", label="first guess")
axes.plot(ts, course(schedule, ts).ys[:, 1], color="#0072B2", label="optimized")
axes.axhline(TARGET, color="0.2", linestyle=":", label="target")
axes.set(xlabel="hours", ylabel="level in the blood")
axes.legend()
figure.savefig("dosing.png", dpi=150)
