"""A first block that keeps the bounds of a strong stability preserving scheme.

It goes from entry to entry by SSPRK(10,4) of Ketcheson (SIAM J. Sci. Comput. 30, 2008): ten Euler steps, each a sixth
of the whole, with two convex combinations. Its local error is of order 5, which is enough for a scheme of that order.
"""

from math import ceil

import numpy as np

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, add, get, namespace, scale, select, zeros_like
from ..problem.ivp import Slope

_COEFFICIENT = 6
_TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
_MIXES = np.array([np.eye(2)] * 10)
"""After each Euler step: the next state and the one held aside, from the Euler step's result and the one held."""
_MIXES[4], _MIXES[9] = [[2 / 5, 3 / 5], [9 / 25, 1 / 25]], [[3 / 5, 1], [3 / 5, 1]]


def _substeps(euler_steps: int) -> int:
    """Between two entries, so that no Euler step is longer than the scheme's own."""
    return ceil(euler_steps / _COEFFICIENT)


def bounded_evals(stages: int, euler_steps: int) -> int:
    return len(_TIMES) * (stages - 1) * _substeps(euler_steps)


def bounded_offsets(slope: Slope, y: Tree, dt: Array, times: Array, euler_steps: int) -> list[Tree]:
    """The changes in the state up to these `times`, in steps. The earliest of them is 0."""
    xp, parts = namespace(times), _substeps(euler_steps)
    order = xp.argsort(times)
    sizes = xp.repeat(xp.diff(times[order]) / parts, parts)

    def substep(offset: Tree, place: tuple[Array, Array]) -> tuple[Tree, Tree]:
        begin, size = place

        def euler(pair: tuple[Tree, Tree], stage: tuple[Array, Array]) -> tuple[tuple[Tree, ...], None]:
            (current, held), (time, mix) = pair, stage
            moved = add(current, scale(size * dt / _COEFFICIENT, slope(begin + time * size, add(y, current))))
            return tuple(add(scale(mix[i, 0], moved), scale(mix[i, 1], held)) for i in range(2)), None

        # Copies: JAX remembers an array's dtype by its identity, even after float64 is switched on or off.
        offset = mesh.scan(euler, (offset, offset), (_TIMES.copy(), _MIXES.copy()))[0][0]
        return offset, offset

    found = mesh.scan(substep, zeros_like(y), (xp.cumsum(sizes) - sizes, sizes))[1]
    return [select(rank > 0, get(found, xp.maximum(rank * parts - 1, 0)), zeros_like(y)) for rank in xp.argsort(order)]
