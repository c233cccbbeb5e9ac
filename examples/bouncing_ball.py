"""Aim a ball so that its third bounce lands on a mark, with a gradient through the impacts."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxeis

MARK = 6.0


def flight(t, y, args):
    velocity = y[2:]
    return jnp.concatenate([velocity, jnp.array([0, -9.81]) - 0.03 * jnp.linalg.norm(velocity) * velocity])


bounce = jaxeis.Event(lambda t, y, args: y[1], direction=-1, update=lambda t, y, args: y.at[3].multiply(-0.8))


def throw(speed):
    return jaxeis.solve(flight, jnp.array([0, 1.5, speed, 1]), 0.0, 3.0, events=bounce, dense=True, max_steps=256)


@jax.jit
def newton(speed):
    miss, slope = jax.value_and_grad(lambda x: throw(x).event_ys[2, 0] - MARK)(speed)
    return speed - miss / slope


speeds = [jnp.float32(1)]
for _ in range(4):
    speeds.append(newton(speeds[-1]))
print(f"thrown at {speeds[-1]:.4f}, the third bounce lands at {throw(speeds[-1]).event_ys[2, 0]:.4f}")

figure, ts = Figure(figsize=(6, 3), layout="constrained"), jnp.linspace(0, 3, 600)
axes = figure.subplots()
for speed, colour, label in ((speeds[0], "0.6", "first guess"), (speeds[-1], "#0072B2", "aimed")):
    axes.plot(*throw(speed)(ts)[:, :2].T, color=colour, label=label)
axes.plot(MARK, 0, "v", color="#D55E00", label="mark")
axes.set(xlabel="distance", ylabel="height")
axes.legend()
figure.savefig("bouncing_ball.png", dpi=150)
