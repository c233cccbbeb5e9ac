"""The stiff problems that `stiff6` is trained on, and those that it is chosen on.

They share no equation with each other, nor with `stiff_problems`, on which the scheme is reported.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

from ..runtime.arrays import Array
from .problem import Problem, system


def _enzyme(t: Array, substrate: Array, bound: Array, product: Array) -> Sequence[Array]:
    binding = 3e3 * substrate * (0.1 - bound) - 200 * bound
    return -binding, binding - 5 * bound, 5 * bound - 0.3 * product


def _neuron(t: Array, v: Array, m: Array, h: Array, n: Array) -> Sequence[Array]:
    """Hodgkin and Huxley's model, with logistic gates and a sodium gate that is a thousand times faster."""

    def gate(middle: float, width: float) -> Array:
        return 1 / (1 + exp((middle - v) / width))

    current = 12 - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.4)
    return current, 3e3 * (gate(-40, 9) - m), (gate(-62, -7) - h) / 3, (gate(-53, 16) - n) / 3


def _cascade(t: Array, y: Array, args: None) -> Array:
    """A signal passes down a chain of kinases, each of which is bound fast by its inhibitor."""
    active, bound = y.reshape(2, -1)
    drive = jnp.append(exp(-t / 8), active[:-1]) * (1 - active - bound) * np.array([3.0, 8.0, 1.5, 20.0])
    binding = np.array([1e4, 3e2, 1e5, 3e3]) * (active * (0.5 - bound) - 0.1 * bound)
    return jnp.concatenate([drive - 0.4 * active - binding, binding])


def _decay_chain(t: Array, y: Array, args: None) -> Array:
    flux = np.array([2.0, 1e5, 0.3, 40.0, 3e3, 0.05]) * y
    return jnp.append(0.0, flux[:-1]) - flux


def _second_difference(u: Array, edge: float) -> Array:
    return jnp.diff(jnp.pad(u, 1, constant_values=edge), 2) * len(u) ** 2


def _porous(t: Array, u: Array, args: None) -> Array:
    return 0.5 * _second_difference(u * u, 1.0) + 6 * sin(3 * t) * u


def _rectifier(t: Array, source: Array, load: Array) -> Sequence[Array]:
    diode = 1e-6 * (exp(jnp.minimum(12 * (source - load), 40)) - 1)
    return 1e3 * (3 * sin(t) - source - diode), 5 * diode - 0.2 * load


def _ring_down(t: Array, x: Array, v: Array, slow: Array) -> Sequence[Array]:
    """A fast resonance is struck, dies away, and then follows a slow drive."""
    return 300 * v, 300 * (slow - x - 0.2 * v), cos(t) - 0.3 * x * slow**2


def _masses(t: Array, y: Array, args: None) -> Array:
    """A row of masses with little damping, whose end is moved slowly."""
    x, v = y.reshape(2, -1)
    pull = jnp.diff(jnp.concatenate([sin(t)[None] ** 4, x, x[-1:]]), 2)
    return 400 * jnp.concatenate([v, pull - 0.01 * v])


def _ladder(t: Array, y: Array, args: None) -> Array:
    """A line of coils and capacitors with little loss. The capacitance falls as the voltage rises."""
    current, voltage = y.reshape(2, -1)
    drop, inflow = -jnp.diff(jnp.append((1 - cos(2 * t)) ** 2 / 4, voltage)), -jnp.diff(jnp.append(current, 0))
    return 1500 * jnp.concatenate([drop - 0.003 * current, (1 + 0.2 * voltage**2) * inflow])


def _ozone(t: Array, atom: Array, ozone: Array) -> Sequence[Array]:
    """Chapman's reactions, under a sun that rises and sets."""
    light = exp(3 * sin(t) - 3)
    split, formed, lost = 30 * light * ozone, 1e4 * atom, 300 * atom * ozone
    return 2 * light + split - formed - lost, formed - split - lost


def _reactor(t: Array, fuel: Array, heat: Array) -> Sequence[Array]:
    """A stirred tank that ignites and goes out again."""
    burnt = 0.32 * fuel * exp(heat)
    return 1 - fuel - burnt, 11 * burnt - 4 * heat


def _clock(t: Array, message: Array, protein: Array, dimer: Array) -> Sequence[Array]:
    """A gene that the dimer of its protein represses."""
    pairing = 1e4 * (protein**2 - 0.2 * dimer)
    return 1 / (1 + dimer**2) - 0.4 * message, message - protein / (0.05 + protein) - 2 * pairing, pairing


def _spring_pendulum(t: Array, x: Array, y: Array, u: Array, v: Array) -> Sequence[Array]:
    squared = x * x + y * y
    tension = 1e4 * (squared - 1) + 30 * (x * u + y * v)
    return u, v, -tension * x, -tension * y - 1


def _front(t: Array, u: Array, args: None) -> Array:
    return 0.3 * _second_difference(u, 0.0) + 12 * u * (1 - u)


TRAINING = {
    "enzyme": system([1, 0, 0], 10, _enzyme),
    "kaps": system([1.5, 1], 6, lambda t, x, y: (1e4 * (y * y - x) - 2 * x, x - y * (1 + y))),
    "flame": system([0.02], 120, lambda t, r: (r * r * (1 - r),)),
    "tracking": system([0, 1], 12, lambda t, x, y: (1e3 * (1.2 + cos(t)) * (sin(y + t) - x - x**3), x - 0.2 * y)),
    "neuron": system([-65, 0.05, 0.6, 0.3], 25, _neuron),
    "cascade": Problem(_cascade, np.zeros(8), 0.0, 60.0),
    "decay_chain": Problem(_decay_chain, np.eye(6)[0], 0.0, 40.0),
    "porous": Problem(_porous, np.linspace(0.5, 2, 8), 0.0, 4.0),
    "rectifier": system([0, 0], 14, _rectifier),
    "canard": system([2, 1], 4, lambda t, x, y: (2e3 * (1 - x * y * y), 2e3 * (x * y * y - y) * 1e-3 + sin(4 * t))),
    "ring_down": system([0.1, 0, 0], 20, _ring_down),
    "masses": Problem(_masses, np.zeros(8), 0.0, 8.0),
    "ladder": Problem(_ladder, np.zeros(12), 0.0, 5.0),
}

VALIDATION = {
    "ozone": system([0, 0.2], 15, _ozone),
    "reactor": system([1, 0], 6, _reactor),
    "clock": system([0.1, 0.5, 0], 50, _clock),
    "spring_pendulum": system([1, 0, 0, 0], 8, _spring_pendulum),
    "front": Problem(_front, 1e-3 * np.eye(12)[2], 0.0, 3.0),
    "dimerization": system(
        [1, 0, 0], 100, lambda t, a, b, c: (1e3 * (b - 20 * a * a), 1e4 * a * a - 500.2 * b, 0.2 * b)
    ),
}
