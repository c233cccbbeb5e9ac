"""Fit the three rate constants of Robertson's stiff reaction network, nine decades apart, to noisy measurements."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxeis

jax.config.update("jax_enable_x64", True)

TRUE = jnp.array([0.04, 3e7, 1e4])
TS = jnp.logspace(-4, 5, 40)


def network(t, y, rates):
    first, second, third = rates * jnp.stack([y[0], y[1] ** 2, y[1] * y[2]])
    return jnp.stack([third - first, first - second - third, second])


def logarithms(log_rates):
    y0, options = jnp.array([1.0, 0, 0]), {"rtol": 1e-7, "atol": 1e-14}
    return jnp.log(jaxeis.solve(network, y0, 0.0, TS[-1], args=jnp.exp(log_rates), ts=TS, stiff=True, **options).ys)


@jax.jit
def gauss_newton(log_rates, data):
    jacobian, model = jax.jacfwd(lambda x: (logarithms(x).ravel(),) * 2, has_aux=True)(log_rates)
    return log_rates + jnp.linalg.lstsq(jacobian, data.ravel() - model)[0]


data = logarithms(jnp.log(TRUE)) + 0.02 * jax.random.normal(jax.random.key(0), (len(TS), 3))
log_rates = jnp.log(jnp.array([0.2, 1e6, 1e3]))
for _ in range(8):
    log_rates = gauss_newton(log_rates, data)
print(f"rates {jnp.exp(log_rates)}, largest relative error {abs(jnp.exp(log_rates) / TRUE - 1).max():.4f}")

figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.subplots()
axes.loglog(TS, jnp.exp(data), ".", color="0.5")
axes.loglog(TS, jnp.exp(logarithms(log_rates)), label=["A", "B", "C"])
axes.set(xlabel="time", ylabel="concentration")
axes.legend()
figure.savefig("reaction_rates.png", dpi=150)
