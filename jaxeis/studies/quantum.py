"""Driven quantum systems. A wave function is held as its real parts, and then its imaginary parts."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

from ..runtime.arrays import Array
from .problem import Problem, system

_X, _Z, _ONE = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.eye(2)
_FLIPS = np.kron(_X, _ONE) + np.kron(_ONE, _X)
_LOWER = np.diag(np.sqrt([1.0, 2, 3]), 1)


def _schrodinger(size: int, t1: float, hamiltonian: Callable[[Array], Array]) -> Problem:
    """`i ψ' = H(t) ψ` for a real, symmetric `H`, from the first basis state."""

    def f(t: Array, y: Array, args: None) -> Array:
        H = hamiltonian(t)
        return jnp.concatenate([H @ y[size:], -H @ y[:size]])

    return Problem(f, np.eye(2 * size)[0], 0.0, t1)


def _pulse(t: Array, centre: float, width: float) -> Array:
    return exp(-(((t - centre) / width) ** 2))


def _link(i: int, j: int) -> np.ndarray:
    """A coupling between two of three levels."""
    half = np.outer(np.eye(3)[i], np.eye(3)[j])
    return half + half.T


TRAINING = {
    "rabi": _schrodinger(2, 15.0, lambda t: _Z + 0.5 * cos(2 * t) * _X),
    "landau_zener": _schrodinger(2, 16.0, lambda t: 0.4 * (t - 8) * _Z + 0.5 * _X),
}

VALIDATION = {
    "stirap": _schrodinger(3, 16.0, lambda t: 3 * _pulse(t, 10, 3) * _link(0, 1) + 3 * _pulse(t, 6, 3) * _link(1, 2)),
    "damped_spin": system(
        [0, 0, 1],
        15,
        lambda t, x, y, z: (
            -3 * y - 0.1 * x,
            3 * x - 0.1 * y - 0.8 * cos(3 * t) * z,
            0.8 * cos(3 * t) * y - 0.05 * (z - 1),
        ),
    ),
}

HELD_OUT = {
    "transmon": _schrodinger(
        4, 12.0, lambda t: np.diag([0, 3, 5.7, 8.1]) + 0.5 * _pulse(t, 6, 3) * cos(3 * t) * (_LOWER + _LOWER.T)
    ),
    "ising_pair": _schrodinger(
        4,
        15.0,
        lambda t: np.kron(_Z, 0.3 * _ONE - _Z) + sin(0.7 * t) * _FLIPS,
    ),
}
