"""A posterior for a predator-prey model, by NumPyro's NUTS. It needs the numpyro extra."""

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxeis

TRUE_RATES, START = jnp.array([0.9, 0.5, 0.7, 0.3]), jnp.array([4.0, 1.0])
ts = jnp.linspace(0.0, 15.0, 30)


def predator_prey(t, y, rates):
    birth, predation, death, conversion = rates
    return jnp.stack([y[0] * (birth - predation * y[1]), y[1] * (conversion * y[0] - death)])


def populations(rates):
    # A solve that fails is NaN, and the sampler then rejects its draw. max_steps bounds what a wild one costs.
    return jaxeis.solve(predator_prey, START, 0.0, 15.0, args=rates, rtol=1e-5, ts=ts, max_steps=2000).ys


def model(counts):
    rates = numpyro.sample("rates", distributions.LogNormal(jnp.log(0.6), 0.7).expand([4]))
    noise = numpyro.sample("noise", distributions.HalfNormal(0.3))
    numpyro.sample("counts", distributions.LogNormal(jnp.log(populations(rates)), noise), obs=counts)


counts = populations(TRUE_RATES) * jnp.exp(0.1 * jax.random.normal(jax.random.key(0), (len(ts), 2)))
sampler = MCMC(NUTS(model, dense_mass=True, init_strategy=init_to_median), num_warmup=300, num_samples=300)
sampler.run(jax.random.key(1), counts)
sampler.print_summary()
rates = sampler.get_samples()["rates"]
print(f"The true rates lie within {(abs(rates.mean(0) - TRUE_RATES) / rates.std(0)).max():.1f} standard deviations.")
