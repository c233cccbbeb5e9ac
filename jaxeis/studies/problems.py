"""Built-in non-stiff problems: classic ones over a few periods, neural ODEs, and the sets that they all make.

The catalogue's schemes are trained on `TRAINING`, chosen on `VALIDATION` and reported on `HELD_OUT`.
No equation appears in two of the sets. Some schemes also train on the two sets of networks.
"""

from collections.abc import Callable, Sequence
from math import pi, sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

from ..runtime.arrays import Array
from . import dissipative, quantum
from .problem import Problem, system


def kepler(eccentricity: float, t1: float) -> Problem:
    """An orbit of period 2π, from its nearest point."""

    def slopes(t: Array, x: Array, y: Array, u: Array, v: Array) -> Sequence[Array]:
        squared = x * x + y * y
        pull = -1 / (squared * jnp.sqrt(squared))
        return u, v, pull * x, pull * y

    return system([1 - eccentricity, 0, 0, sqrt((1 + eccentricity) / (1 - eccentricity))], t1, slopes)


def van_der_pol(mu: float, t1: float) -> Problem:
    return system([2, 0], t1, lambda t, x, v: (v, mu * (1 - x * x) * v - x))


def perceptron(activation: Callable[[Array], Array]) -> Callable[..., Array]:
    """The `f` of a neural ODE, whose `args` are a list of (weights, bias)."""

    def f(t: Array, y: Array, layers: Sequence[tuple[Array, Array]]) -> Array:
        for weights, bias in layers[:-1]:
            y = activation(y @ weights + bias)
        return y @ layers[-1][0] + layers[-1][1]

    return f


def network(
    activation: Callable[[Array], Array], shape: tuple[int, ...], width: int, gain: float, t1: float, seed: int
) -> Problem:
    """A neural ODE with two hidden layers and random weights, on a state of this `shape`."""
    random = np.random.default_rng(seed)
    sizes = [(shape[-1], width), (width, width), (width, shape[-1])]
    layers = [(random.normal(size=size) * gain / sqrt(size[0]), random.normal(size=size[1]) / 10) for size in sizes]
    return Problem(perceptron(activation), random.normal(size=shape), 0.0, t1, layers)


def _arenstorf(t: Array, x: Array, y: Array, u: Array, v: Array) -> Sequence[Array]:
    moon = 0.012277471
    to_earth, to_moon = (x + moon) ** 2 + y * y, (x - 1 + moon) ** 2 + y * y
    earth_pull, moon_pull = (1 - moon) / (to_earth * jnp.sqrt(to_earth)), moon / (to_moon * jnp.sqrt(to_moon))
    pull_x = earth_pull * (x + moon) + moon_pull * (x - 1 + moon)
    return u, v, x + 2 * v - pull_x, y - 2 * u - (earth_pull + moon_pull) * y


def _double_pendulum(t: Array, a: Array, b: Array, p: Array, q: Array) -> Sequence[Array]:
    s, c = sin(a - b), cos(a - b)
    upper, lower = -q * q * s - 2 * sin(a), p * p * s - sin(b)
    return p, q, (upper - c * lower) / (2 - c * c), (2 * lower - c * upper) / (2 - c * c)


def _lorenz96(t: Array, y: Array, args: None) -> Array:
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 3


def _predator_prey(t: Array, prey: Array, predator: Array) -> Sequence[Array]:
    eaten = prey * predator / (1 + prey)
    return prey * (1 - prey / 3.5) - eaten, eaten - 0.5 * predator


PAPER = {
    "riccati": Problem(lambda t, y, args: -y * y, 1.0, 0.0, 1.0, exact=lambda t: 1 / (1 + t)),
    "van_der_pol": van_der_pol(0.1, 10.0),
}

CLASSIC_TRAINING = {
    "harmonic": system([1, 0], 30, lambda t, x, v: (v, -x)),
    "damped": system([1, 0], 14, lambda t, x, v: (v, -4 * x - 0.5 * v + sin(t))),
    "limit_cycle": van_der_pol(0.8, 13.0),
    "kepler": kepler(0.3, 4 * pi),
    "circular_orbit": kepler(0.05, 7 * pi),
    "lotka_volterra": system([2, 1], 12, lambda t, x, y: (x * (1.2 - y), y * (x - 1))),
    "duffing": system([1, 0], 14, lambda t, x, v: (v, -0.15 * v - x - x**3 + 0.4 * cos(1.3 * t))),
    "pendulum": system([1.8, 0], 20, lambda t, x, v: (v, -sin(x))),
    "brusselator": system([1.3, 2], 14, lambda t, x, y: (1 + x * x * y - 3.3 * x, 2.3 * x - x * x * y)),
    "forced_cubic": system([0.5], 10, lambda t, x: (-(x**3) + sin(1.5 * t),)),
    "lorenz": system([-6, -7, 22], 2, lambda t, x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z)),
    "mathieu": system([1, 0], 16, lambda t, x, v: (v, -(2 + 0.8 * cos(1.7 * t)) * x)),
    "epidemic": system([0.97, 0.03], 20, lambda t, s, i: (-1.5 * s * i, 1.5 * s * i - 0.4 * i)),
    "seasonal_logistic": system([0.2], 16, lambda t, x: (x * (1 + 0.8 * sin(t) - x),)),
}

CLASSIC_VALIDATION = {
    "morse": system([0.7, 0], 20, lambda t, x, v: (v, exp(-2 * x) - exp(-x))),
    "selkov": system([1, 1], 28, lambda t, x, y: (-x + (0.1 + x * x) * y, 0.5 - (0.1 + x * x) * y)),
    "airy": system([1, 0], 11, lambda t, x, v: (v, -t * x)),
    "rossler": system([2, 1, 0.1], 18, lambda t, x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - 2.5))),
    "thomas": system([1, 0, -1], 30, lambda t, x, y, z: (sin(y) - 0.2 * x, sin(z) - 0.2 * y, sin(x) - 0.2 * z)),
    "hopf": system([0.3, 0], 10, lambda t, x, y: (x - 2 * y - x * (x * x + y * y), 2 * x + y - y * (x * x + y * y))),
    "phase_slip": system([0], 20, lambda t, x: (1.3 - sin(x),)),
    "quartic": system([1, 0, 0, 0.6], 16, lambda t, x, y, u, v: (u, v, -x - x * y * y, -2 * y - x * x * y)),
}

CLASSIC_HELD_OUT = {
    "rigid_body": system([0, 1, 1], 20, lambda t, x, y, z: (y * z, -x * z, -0.51 * x * y)),
    "henon_heiles": system([0, 0.1, 0.45, 0.1], 25, lambda t, x, y, u, v: (u, v, -x - 2 * x * y, y * y - y - x * x)),
    "fitzhugh_nagumo": system([-1, 1], 40, lambda t, v, w: (v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w))),
    "double_pendulum": system([0.6, 0.3, 0, 0], 14, _double_pendulum),
    "bessel": system([0.44, 0.33], 25, lambda t, x, v: (v, -v / t - (1 - 1 / (t * t)) * x), t0=1.0),
    "lorenz96": Problem(_lorenz96, np.array([3.0, 1.0, 0.0, 2.0, -1.0, 1.5]), 0.0, 6.0),
    "abc_flow": system(
        [0.3, 1, 2],
        12,
        lambda t, x, y, z: (sin(z) + 0.6 * cos(y), 0.8 * sin(x) + cos(z), 0.6 * sin(y) + 0.8 * cos(x)),
    ),
    "predator_prey": system([1.5, 1], 45, _predator_prey),
    "gyration": system([1, 0, 0, 1], 18, lambda t, x, y, u, v: (u, v, (1 + 0.3 * x) * v, -(1 + 0.3 * x) * u)),
    "forced_gompertz": system([0.3], 18, lambda t, x: (x * (cos(t) - 0.5 * jnp.log(x)),)),
}

# Their best step varies a hundredfold or more. They are held out too, but for sharing equations with training.
VARYING = {
    "eccentric_orbit": kepler(0.9, 4 * pi),
    "relaxation": van_der_pol(4.0, 20.0),
    "arenstorf": system([0.994, 0, 0, -2.00158510637908252240537862224], 17.0652165601579625588917206249, _arenstorf),
}

SHORT_NETWORKS = {
    "steep_tanh": network(jnp.tanh, (4, 8), width=24, gain=1.3, t1=7.0, seed=10),
    "mild_tanh": network(jnp.tanh, (4, 8), width=24, gain=1.0, t1=14.0, seed=11),
    "silu": network(jax.nn.silu, (4, 8), width=24, gain=1.3, t1=6.0, seed=12),
}

NETWORKS = {
    "tanh_a": network(jnp.tanh, (2, 8), width=24, gain=1.3, t1=12.0, seed=10),
    "tanh_b": network(jnp.tanh, (2, 8), width=24, gain=1.3, t1=12.0, seed=13),
    "mild_tanh": network(jnp.tanh, (2, 8), width=24, gain=1.0, t1=24.0, seed=11),
    "silu": network(jax.nn.silu, (2, 8), width=24, gain=1.3, t1=10.0, seed=12),
    "steep_tanh": network(jnp.tanh, (2, 8), width=24, gain=1.5, t1=10.0, seed=14),
}

TRAINING = CLASSIC_TRAINING | dissipative.TRAINING | quantum.TRAINING
VALIDATION = CLASSIC_VALIDATION | dissipative.VALIDATION | quantum.VALIDATION
HELD_OUT = CLASSIC_HELD_OUT | dissipative.HELD_OUT | quantum.HELD_OUT

PROBLEMS = PAPER | TRAINING | VALIDATION | HELD_OUT | VARYING
