"""A plucked string by the method of lines, with the step set by the scheme's stability."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxeis

jax.config.update("jax_enable_x64", True)

CELLS = 1000
x = jnp.arange(CELLS) / CELLS


def wave(t, y, args):
    height, speed = y
    return speed, (jnp.roll(height, 1) - 2 * height + jnp.roll(height, -1)) * CELLS**2


def bump(x):
    return jnp.exp(-(((x % 1 - 0.3) / 0.04) ** 2))


# The eigenvalues are imaginary, and reach 2 / dx.
dt = 0.95 * jaxeis.analyze("wide3").imag_stability / (2 * CELLS)
ts = jnp.linspace(0.0, 1.0, 201)
solution = jaxeis.solve(wave, (bump(x), jnp.zeros(CELLS)), 0.0, 1.0, dt=dt, scheme="wide3", ts=ts)
heights = solution.ys[0]

exact = (bump(x - ts[:, None]) + bump(x + ts[:, None])) / 2
print(f"{solution.evals} evaluations; largest error against d'Alembert's solution {abs(heights - exact).max():.5f}")
figure, axes = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
figure.colorbar(axes.imshow(heights, origin="lower", extent=(0, 1, 0, 1), aspect="auto"), label="height")
axes.set(xlabel="$x$", ylabel="time", title="A wave on a ring")
figure.savefig("method_of_lines.png", dpi=150)
