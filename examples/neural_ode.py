"""Train a small neural ODE, in float32, on trajectories of a damped pendulum."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxeis

TS = jnp.linspace(0.0, 3.0, 31)


def pendulum(t, y, args):
    return jnp.stack([y[1], -2 * jnp.sin(y[0]) - 0.3 * y[1]])


def network(t, y, weights):
    return jnp.tanh(y @ weights["in"] + weights["bias"]) @ weights["out"]


def paths(f, starts, args=None):
    return jax.vmap(lambda y0: jaxeis.solve(f, y0, 0.0, 3.0, 12, "cheap4", args, ts=TS).ys)(starts)


keys = jax.random.split(jax.random.key(0), 5)
shapes = {"in": (2, 32), "bias": (32,), "out": (32, 2)}
weights = {
    name: jax.random.normal(key, shape) * (0.05 if name == "out" else 0.5)
    for key, (name, shape) in zip(keys, shapes.items())
}
training = jax.random.uniform(keys[3], (48, 2), minval=-1.7, maxval=1.7)
unseen = jax.random.uniform(keys[4], (5, 2), minval=-1.5, maxval=1.5)
targets = paths(pendulum, training)
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 600))


@jax.jit
def improve(weights, state):
    gradient = jax.grad(lambda weights: ((paths(network, training, weights) - targets) ** 2).mean())(weights)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(weights, updates), state


state = optimizer.init(weights)
for _ in range(600):
    weights, state = improve(weights, state)

true, learned = paths(pendulum, unseen), paths(network, unseen, weights)
print(f"root mean square error on unseen starts {jnp.sqrt(((learned - true) ** 2).mean()):.4f}")
figure, axes = plt.subplots(figsize=(5, 4.5), layout="constrained")
axes.plot(true[..., 0].T, true[..., 1].T, color="0.75", linewidth=4, label=["pendulum"] + ["_"] * 4)
axes.plot(learned[..., 0].T, learned[..., 1].T, "C0", linewidth=1.2, label=["neural ODE"] + ["_"] * 4)
axes.set(xlabel="angle", ylabel="speed", title="Starts that it was not trained on")
axes.legend()
figure.savefig("neural_ode.png", dpi=150)
