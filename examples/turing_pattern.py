"""Spots from Schnakenberg's reaction and diffusion on a periodic sheet, and a rate fitted through them.

Only the diffusion is stiff, and an FFT solves for it. So no Jacobian is ever formed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxeis

jax.config.update("jax_enable_x64", True)

CELLS, SIDE, SUPPLY = 32, 30.0, 0.9
DIFFUSION = np.array([1.0, 20.0])[:, None, None]
wave_numbers = 2 * np.pi * np.fft.fftfreq(CELLS, SIDE / CELLS)
RATES = -DIFFUSION * (wave_numbers[:, None] ** 2 + wave_numbers[None, : CELLS // 2 + 1] ** 2)


def in_fourier_space(factors, y):
    return jnp.fft.irfft2(factors * jnp.fft.rfft2(y))


def schnakenberg(t, y, supply):
    u, v = y
    return in_fourier_space(RATES, y) + jnp.stack([0.1 - u + u * u * v, supply - u * u * v])


def diffuse(shift, b, t, y, supply):
    return in_fourier_space(1 / (1 - shift * RATES), b)


def pattern(supply):
    start = np.array([1.0, 0.9])[:, None, None] + 0.1 * np.random.default_rng(0).normal(size=(2, CELLS, CELLS))
    return jaxeis.solve(schnakenberg, start, 0.0, 15.0, args=supply, rtol=1e-5, stiff=True, linear_solve=diffuse).y[0]


with_derivative = jax.jit(lambda supply: jax.jvp(pattern, (supply,), (1.0,)))
seen, supply = with_derivative(SUPPLY)[0], 0.8
guessed = with_derivative(supply)[0]
for _ in range(5):  # Gauss and Newton's method.
    found, slope = with_derivative(supply)
    supply -= float(jnp.vdot(slope, found - seen) / jnp.vdot(slope, slope))
print(f"The fitted supply is {supply:.5f}, and the true one {SUPPLY}.")

figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (title, u) in zip(panels, {"observed": seen, "first guess": guessed, "fitted": found}.items()):
    axes.imshow(u, vmin=seen.min(), vmax=seen.max(), interpolation="bicubic")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("turing_pattern.png", dpi=110)
