"""Models that settle or decay, so that stability can limit the step: drugs, gene circuits and firing rates.

None is stiff: the fastest rate times the span is between 20 and 300. The constants are ours.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, sin, tanh

from ..runtime.arrays import Array
from .problem import Problem, system


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def _oral_dose(t: Array, gut: Array, blood: Array, tissue: Array) -> Sequence[Array]:
    exchange = 0.9 * blood - 0.4 * tissue
    return -2.5 * gut, 2.5 * gut - exchange - 0.25 * blood, exchange


def _enzyme(t: Array, substrate: Array, bound: Array) -> Sequence[Array]:
    binding = 3 * substrate * (0.5 - bound) - bound
    return -binding, binding - 1.5 * bound


def _wilson_cowan(t: Array, e: Array, i: Array) -> Sequence[Array]:
    drive = 0.8 * sin(0.4 * t)
    return _sigmoid(5 * e - 6 * i - 1 + drive) - e, 2 * (_sigmoid(6 * e - 3 * i - 2) - i)


def _saturable_drug(t: Array, gut: Array, blood: Array, effect: Array) -> Sequence[Array]:
    return -1.2 * gut, 1.2 * gut - 0.6 * blood / (0.5 + blood), 3 * (blood - effect)


def _rate_network(seed: int, size: int, gain: float, t1: float) -> Problem:
    """Units with random couplings and time constants, under a steady input."""
    random = np.random.default_rng(seed)
    couplings, drive = gain * random.normal(size=(size, size)) / size**0.5, random.normal(size=size) / 2
    rates = random.uniform(0.5, 3, size)
    return Problem(lambda t, y, args: rates * (couplings @ tanh(y) + drive - y), random.normal(size=size), 0.0, t1)


def _target_binding(t: Array, drug: Array, target: Array, bound: Array) -> Sequence[Array]:
    binding = 1.5 * drug * target - 0.1 * bound
    return -0.15 * drug - binding, 0.3 - 0.3 * target - binding, binding - 0.2 * bound


def _turnover(t: Array, depot: Array, transit: Array, blood: Array, response: Array) -> Sequence[Array]:
    return -3 * depot, 3 * (depot - transit), 3 * transit - 0.2 * blood, 1 / (1 + 2 * blood) - response


def _repressilator(t: Array, y: Array, args: None) -> Array:
    messengers, proteins = y[:3], y[3:]
    made = 8 / (1 + jnp.roll(proteins, 1) ** 2) + 0.02
    return jnp.concatenate([made - messengers, 0.4 * (messengers - proteins)])


def _feed_forward(t: Array, x: Array, y: Array, z: Array) -> Sequence[Array]:
    on = x * x / (0.25 + x * x)
    return 4 * (1 - x), 0.5 * (on - y), 2 * (2 * on / (1 + (y / 0.3) ** 2) - z)


def _depressing_synapse(t: Array, rate: Array, supply: Array) -> Sequence[Array]:
    fired = jnp.log(1 + exp(2 * (1.5 * supply * rate + 0.3 * sin(0.5 * t)))) / 2
    return 5 * (fired - rate), 0.3 * (1 - supply) - 0.4 * supply * rate


def _decision(t: Array, a: Array, b: Array, inhibition: Array) -> Sequence[Array]:
    def excited(own: Array, evidence: float) -> Array:
        return _sigmoid(7 * own - 6 * inhibition + evidence) - own

    return excited(a, -0.8), excited(b, -1.0), 4 * (0.6 * (a + b) - inhibition)


TRAINING = {
    "oral_dose": system([2, 0, 0], 24, _oral_dose),
    "enzyme": system([2, 0], 15, _enzyme),
    "toggle_switch": system([1.2, 1], 25, lambda t, u, v: (3 / (1 + v * v) - u, 3 / (1 + u**3) - v)),
    "goodwin": system([1, 0.2, 0.1], 30, lambda t, m, p, r: (1 / (1 + r**4) - 0.4 * m, 2 * (m - p), p - 0.5 * r)),
    "wilson_cowan": system([0.1, 0.4], 30, _wilson_cowan),
}

VALIDATION = {
    "saturable_drug": system([3, 0, 0], 20, _saturable_drug),
    "autoregulation": system([0, 0], 20, lambda t, m, p: (6 / (1 + p * p) - 5 * m, m - 0.3 * p)),
    "rate_network": _rate_network(seed=3, size=8, gain=0.9, t1=25.0),
    "adapting_rate": system(
        [0.2, 0], 40, lambda t, r, a: (3 * (_sigmoid(3 * r - 4 * a + sin(0.3 * t)) - r), (r - a) / 5)
    ),
}

HELD_OUT = {
    "target_binding": system([3, 1, 0], 40, _target_binding),
    "turnover": system([2, 0, 0, 1], 30, _turnover),
    "repressilator": Problem(_repressilator, np.array([1.0, 0, 0, 2, 1, 3]), 0.0, 40.0),
    "feed_forward_loop": system([0, 0, 0], 15, _feed_forward),
    "depressing_synapse": system([0.1, 1], 30, _depressing_synapse),
    "decision": system([0.1, 0.1, 0], 30, _decision),
}
