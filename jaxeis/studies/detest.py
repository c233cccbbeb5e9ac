"""The 25 non-stiff DETEST problems, with Pleiades and Arenstorf's orbit.

DETEST is from Hull, Enright, Fellen and Sedgwick, SIAM J. Numer. Anal. 9 (1972). The constants are as
torchdiffeq lists them, with the decimal point restored in C5's start.
"""

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin, sqrt

from ..runtime.arrays import Array
from .problem import Problem, system
from .problems import VARYING, kepler, van_der_pol

_END = 20.0

_PLANET_MASSES = np.array(
    [0.000954786104043, 0.000285583733151, 0.0000437273164546, 0.0000517759138449, 0.00000277777777778]
)
_PLANET_POSITIONS = [
    [3.42947415189, 3.35386959711, 1.35494901715],
    [6.64145542550, 5.97156957878, 2.18231499728],
    [11.2630437207, 14.6952576794, 6.27960525067],
    [-30.1552268759, 1.65699966404, 1.43785752721],
    [-21.1238353380, 28.4465098142, 15.388265967],
]
_PLANET_VELOCITIES = [
    [-0.557160570446, 0.505696783289, 0.230578543901],
    [-0.415570776342, 0.365682722812, 0.169143213293],
    [-0.325325669158, 0.189706021964, 0.0877265322780],
    [-0.0240476254170, -0.287659532608, -0.117219543175],
    [-0.176860753121, -0.216393453025, -0.0148647893090],
]
_STAR_POSITIONS = [[3, 3], [3, -3], [-1, 2], [-3, 0], [2, 0], [-2, -4], [2, 4]]
_STAR_VELOCITIES = [[0, 0], [0, 0], [0, 0], [0, -1.25], [0, 1], [1.75, 0], [-1.5, 0]]


def _attraction(positions: Array, masses: np.ndarray) -> Array:
    """Each body's acceleration towards all the others, shaped like `positions`."""
    gaps = positions[None] - positions[:, None]
    squares = (gaps**2).sum(2) + np.eye(len(masses))
    return (gaps * (masses[None] / (squares * sqrt(squares)))[..., None]).sum(1)


def _planets(t: Array, y: Array, args: None) -> Array:
    """The five outer planets, as seen from the sun."""
    positions, velocities = y.reshape(2, 5, 3)
    pulls = _attraction(jnp.concatenate([jnp.zeros((1, 3)), positions]), np.append(1.00000597682, _PLANET_MASSES))
    return jnp.stack([velocities, 2.95912208286 * (pulls[1:] - pulls[:1])]).ravel()


def _pleiades(t: Array, y: Array, args: None) -> Array:
    positions, velocities = y.reshape(2, 7, 2)
    return jnp.stack([velocities, _attraction(positions, np.arange(1.0, 8.0))]).ravel()


def _linear(matrix: np.ndarray) -> Problem:
    return Problem(lambda t, y, args: matrix @ y, np.eye(len(matrix))[0], 0.0, _END)


def _decay_chain(rates: np.ndarray) -> Problem:
    return _linear(np.diag(rates, -1) - np.diag(np.append(rates, 0)))


def _diffusion(size: int) -> Problem:
    return _linear(np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))


def _torus(t: Array, x: Array, y: Array, z: Array) -> tuple[Array, ...]:
    radius = sqrt(x * x + y * y)
    return -y - x * z / radius, x - y * z / radius, x / radius


DETEST = {
    "A1": Problem(lambda t, y, args: -y, 1.0, 0.0, _END, exact=lambda t: exp(-t)),
    "A2": Problem(lambda t, y, args: -(y**3) / 2, 1.0, 0.0, _END, exact=lambda t: 1 / sqrt(1 + t)),
    "A3": Problem(lambda t, y, args: y * cos(t), 1.0, 0.0, _END, exact=lambda t: exp(sin(t))),
    "A4": Problem(lambda t, y, args: y / 4 * (1 - y / 20), 1.0, 0.0, _END, exact=lambda t: 20 / (1 + 19 * exp(-t / 4))),
    "A5": Problem(lambda t, y, args: (y - t) / (y + t), 4.0, 0.0, _END),
    "B1": system([1, 3], _END, lambda t, x, y: (2 * x * (1 - y), y * (x - 1))),
    "B2": system([2, 0, 1], _END, lambda t, x, y, z: (y - x, x - 2 * y + z, y - z)),
    "B3": system([1, 0, 0], _END, lambda t, x, y, z: (-x, x - y * y, y * y)),
    "B4": system([3, 0, 0], _END, _torus),
    "B5": system([0, 1, 1], _END, lambda t, x, y, z: (y * z, -x * z, -0.51 * x * y)),
    "C1": _decay_chain(np.ones(9)),
    "C2": _decay_chain(np.arange(1.0, 10.0)),
    "C3": _diffusion(10),
    "C4": _diffusion(51),
    "C5": Problem(_planets, np.ravel([_PLANET_POSITIONS, _PLANET_VELOCITIES]), 0.0, _END),
    **{f"D{i + 1}": kepler(0.1 + 0.2 * i, _END) for i in range(5)},
    "E1": system(
        [0.671396707141803, 0.0954005144474744], _END, lambda t, x, v: (v, -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x)
    ),
    "E2": van_der_pol(1.0, _END),
    "E3": system([0, 0], _END, lambda t, x, v: (v, x**3 / 6 - x + 2 * sin(2.78535 * t))),
    "E4": system([30, 0], _END, lambda t, x, v: (v, 0.32 - 0.4 * v * v)),
    "E5": system([0, 0], _END, lambda t, x, v: (v, sqrt(1 + v * v) / (25 - t))),
    "pleiades": Problem(_pleiades, np.ravel([_STAR_POSITIONS, _STAR_VELOCITIES]), 0.0, 3.0),
    "arenstorf": VARYING["arenstorf"],
}

TRAINED_ON_THE_EQUATION = ("B1", "D1", "D2", "D3", "D4", "D5", "E2", "E3")
"""Problems whose equation, with other constants or another span, is in the training set."""
