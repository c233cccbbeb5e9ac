"""A singular mass matrix: the algebraic constraints that it hides, and whether a state meets them.

All of it is for one lane, on a flat state.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, is_traced, namespace
from .arguments import require

_ROUNDINGS = 30


def as_mass(mass: Any, y0: Tree) -> tuple[Array, Array]:
    """The matrix on the flat, real state; and whether it is valid."""
    leaves = jax.tree.leaves(y0)
    size, is_complex = sum(leaf.size for leaf in leaves), any(map(jnp.iscomplexobj, leaves))
    try:
        matrix = jnp.asarray(mass) if is_traced(mass) else np.asarray(mass) * 1.0
    except (TypeError, ValueError):
        raise TypeError(f"mass must be a constant matrix of numbers, not {mass!r}.") from None
    if matrix.shape != (size, size):
        cure = " For a diagonal, use jnp.diag." if matrix.shape == (size,) else ""
        raise ValueError(
            f"mass has shape {matrix.shape}, but y0 has {size} numbers, so it must have shape {(size, size)}.{cure}"
        )
    xp = namespace(matrix)
    if xp.iscomplexobj(matrix) and not is_complex:
        raise TypeError("mass is complex, but y0 is real. Make y0 complex: y0 + 0j.")
    valid = require(xp.isfinite(matrix).all(), "mass holds NaN or inf. Every entry must be finite.")
    return xp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) if is_complex else matrix, valid


def projector(mass: Array) -> Array:
    """Onto the combinations of equations in which no derivative is left."""
    left, sizes, _ = jnp.linalg.svd(jax.lax.stop_gradient(mass))
    null = left * (sizes <= len(mass) * jnp.finfo(mass.dtype).eps * sizes[0])
    return jnp.matmul(null, null.T, precision="highest")


def _newton_system(slope: Callable[[Array], Array], mass: Array, constraints: Array, y: Array) -> tuple[Array, Array]:
    """For the change that meets the constraints and leaves `M y` alone, with each row scaled to size 1."""
    with jax.default_matmul_precision("highest"):
        fixed, moving = mass / jnp.maximum(abs(mass).max(), jnp.finfo(y.dtype).tiny), constraints @ jax.jacrev(slope)(y)
        scale = jnp.where((size := abs(moving).max()) > 0, size, 1)
        matrix, residual = fixed + moving / scale, constraints @ slope(y) / scale
    rows = jax.lax.stop_gradient(jnp.where((rows := abs(matrix).max(1)) > 0, rows, 1))
    return matrix / rows[:, None], residual / rows


def inspect(
    slope: Callable[[Array], Array], mass: Array, constraints: Array, y: Array, bounds: Array
) -> tuple[Array, Array]:
    """Whether the index is above 1, and whether `y` is off the constraints by ten times its tolerance `bounds`."""
    matrix, residual = _newton_system(slope, mass, constraints, y)
    sizes = jnp.linalg.svd(matrix / jnp.where((columns := abs(matrix).max(0)) > 0, columns, 1), compute_uv=False)
    eps, change = jnp.finfo(y.dtype).eps, jnp.linalg.solve(matrix, residual)
    higher = sizes[-1] <= _ROUNDINGS * len(y) * eps * sizes[0]
    return higher & constraints.any(), (abs(change) > 10 * bounds + _ROUNDINGS * eps * abs(y).max()).any()


def projected(slope: Callable[[Array], Array], mass: Array, constraints: Array, y: Array) -> Array:
    """`y`, with its algebraic part brought onto the constraints, as is needed after a jump or an update."""
    return jax.lax.fori_loop(0, 12, lambda _, y: y - jnp.linalg.solve(*_newton_system(slope, mass, constraints, y)), y)
