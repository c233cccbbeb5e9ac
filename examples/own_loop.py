"""Train a scheme in a loop of your own, make it exact, print it for a paper, and compare it with RK4.

The figure needs matplotlib.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxeis

jax.config.update("jax_enable_x64", True)

STEPS, DTS = 60, jnp.array([0.03, 0.05, 0.08])
# Where the scheme must stay stable: 0.4 along the negative real axis.
STABLE = -0.4 * np.linspace(0.25, 1, 4)


def circling(t, y, args):
    """A point on the unit circle, which it goes round once in 2π."""
    return jnp.stack([-y[1], y[0]]) / (y @ y) ** 0.25 + 0.5 * y * (1 - y @ y)


def logistic(t, y, args):
    return y * (1 - y)


MODELS = [(circling, lambda t: jnp.stack([jnp.cos(t), jnp.sin(t)])), (logistic, lambda t: jax.nn.sigmoid(t - 2))]
parameters, build = jaxeis.parametrize("eis3a")


def log_error(scheme, dt, f, exact):
    ts = jnp.linspace(0.1, 1, 10) * STEPS * dt
    found = jaxeis.solve(f, exact(0.0), 0.0, STEPS * dt, STEPS, scheme, ts=ts)
    return jnp.log10(((found.ys - jax.vmap(exact)(ts)) ** 2).mean()) / 2


def loss(parameters):
    scheme = build(parameters)
    errors = [jax.vmap(lambda dt, model=model: log_error(scheme, dt, *model))(DTS) for model in MODELS]
    unstable = jax.nn.relu(jaxeis.spectral_radius(scheme, STABLE) - 0.98)
    return jnp.array(errors).mean() + 30 * (unstable**2).sum()


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))


@jax.jit
def improve(parameters, state):
    updates, state = optimizer.update(jax.grad(loss)(parameters), state)
    return optax.apply_updates(parameters, updates), state


state = optimizer.init(parameters)
for _ in range(400):
    parameters, state = improve(parameters, state)

mine = jaxeis.rationalize(build(parameters), max_denominator=30)
print(jaxeis.analyze(mine), mine.to_latex(), sep="\n\n", end="\n\n")

schemes = {"eis3a": "eis3a", "trained": mine, "RK4": "rk4"}
table = jaxeis.compare(schemes, ["rigid_body", "henon_heiles"], evals=[1200, 2400, 4800])
print(table)
before, after, _ = table.mean_error[:, 1]
print(f"At 2400 evaluations, on problems that it never saw: gain {before / after:.1f}")
jaxeis.plot.work_precision(table).savefig("own_loop.png")
