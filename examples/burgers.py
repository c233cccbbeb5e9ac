"""A shock in Burgers' equation. With an SSP scheme the total variation never grows; with another, it does."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxeis

jax.config.update("jax_enable_x64", True)

CELLS, END = 200, 0.4
x = (jnp.arange(CELLS) + 0.5) / CELLS
u0 = jnp.where((x > 0.1) & (x < 0.4), 1.0, 0.0)


def burgers(t, u, args):
    """Upwind differences, as u ≥ 0. Euler's method keeps their total variation up to dt = dx / max u."""
    return (jnp.roll(u, 1) ** 2 - u**2) * (CELLS / 2)


def run(name, dt):
    """The states at the ends of the steps, where the bounds hold. The first block covers the span of the nodes."""
    lead = jnp.ptp(jaxeis.get_scheme(name).c)
    steps = round(END / dt - lead)
    ts = (lead + jnp.arange(steps + 1)) * dt
    states = jaxeis.solve(burgers, u0, 0.0, ts[-1], steps=steps, scheme=name, ts=ts).ys
    return jnp.append(0.0, ts), jnp.concatenate([u0[None], states])


multiples = {"stable6": 1.5, "ssp4": jaxeis.analyze("ssp4").ssp_coefficient}  # Of Euler's step; ssp4 works less.
figure, (shapes, variations) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, multiple in multiples.items():
    ts, states = run(name, multiple / CELLS)
    variation = abs(states - jnp.roll(states, 1, axis=1)).sum(1)
    print(
        f"{name}: at {multiple:.2f} times Euler's step, the total variation grows by {jnp.diff(variation).max():.12f}"
    )
    shapes.plot(x, states[-1], label=name)
    variations.plot(ts, variation)
shapes.set(xlabel="$x$", ylabel="$u$", title="A shock, and a fan behind it")
variations.set(xlabel="time", title="Total variation")
shapes.legend()
figure.savefig("burgers.png", dpi=150)
