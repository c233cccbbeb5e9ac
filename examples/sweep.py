"""Error inhibition at work: two schemes with the same truncation order, and different global orders."""

import jax
import jax.numpy as jnp

import jaxeis

jax.config.update("jax_enable_x64", True)


def riccati(t, y, args):
    return -(y**2)


def exact(t):
    return 1 / (1 + t)


for scheme in ("butcher", "eis2"):
    print(jaxeis.convergence(riccati, 1.0, 0.0, 1.0, [20, 40, 80, 160], scheme, exact), end="\n\n")

# A sweep is also just a vmap over dt.
dts = 0.1 / 2 ** jnp.arange(4)
ends = jax.vmap(lambda dt: jaxeis.solve(riccati, 1.0, 0.0, 1.0, dt=dt, max_steps=80, scheme="eis2").y)(dts)
errors = abs(ends - exact(1.0))
print("Each halving of dt divides the error by", (errors[:-1] / errors[1:]).round(1))
