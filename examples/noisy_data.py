"""Recover the four rates of a predator-prey model from noisy counts."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxeis

TRUE_RATES = jnp.array([1.1, 0.4, 0.3, 0.9])


def predator_prey(t, y, rates):
    birth, predation, conversion, death = rates
    return jnp.stack([y[0] * (birth - predation * y[1]), y[1] * (conversion * y[0] - death)])


def populations(rates, ts):
    return jaxeis.solve(predator_prey, jnp.array([6.0, 1.5]), 0.0, 12.0, args=rates, ts=ts).ys


ts = jnp.linspace(0.0, 12.0, 50)
counts = populations(TRUE_RATES, ts) * jnp.exp(0.05 * jax.random.normal(jax.random.key(0), (50, 2)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 500))


@jax.jit
def improve(logs, state):
    gradient = jax.grad(lambda logs: (jnp.log(populations(jnp.exp(logs), ts) / counts) ** 2).mean())(logs)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logs, updates), state


logs = jnp.log(jnp.array([0.9, 0.6, 0.5, 0.8]))
state = optimizer.init(logs)
for _ in range(500):
    logs, state = improve(logs, state)
rates = jnp.exp(logs)
print(f"rates {rates.round(3)}; largest relative error {abs(rates / TRUE_RATES - 1).max():.3f}")

fine = jnp.linspace(0.0, 12.0, 400)
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for observed, fitted, name, colour in zip(counts.T, populations(rates, fine).T, ["prey", "predators"], ["C0", "C1"]):
    axes.plot(ts, observed, ".", color=colour, label=f"{name}, counted")
    axes.plot(fine, fitted, color=colour, label=f"{name}, fitted")
axes.set(xlabel="time", ylabel="population", ylim=(0, 10))
axes.legend(ncols=2)
figure.savefig("noisy_data.png", dpi=150)
