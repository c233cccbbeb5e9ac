"""The linear algebra of an implicit step, on a flat state with any lanes as its last axes.

A matrix is held by columns: `matrix[j, i]` multiplies `x[j]` in the result's entry i.
"""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from ...runtime import mesh
from ...runtime.arrays import Array, cast, get, pin
from .sums import total

MOST_UNKNOWNS = 10_000
_MOST_ENTRIES = 5 * 10**8
_MOST_BY_HAND = 32
"""Up to this size, plain arithmetic beats the calls to LAPACK, and keeps a loop in one kernel."""


def times(matrix: Array, x: Array) -> Array:
    return total(matrix * x[:, None])


def identity(like: Array) -> Array:
    """For vectors like this one."""
    return jnp.eye(len(like), dtype=like.dtype).reshape((len(like),) * 2 + (1,) * (like.ndim - 1))


def jacobian(function: Callable[[Array], Array], x: Array, forward: bool = True) -> tuple[Array, Array]:
    """The value and the Jacobian. An entry that is not finite becomes 0, and the step control makes up for it."""
    if isinstance(x.size, int) and x.size * len(x) > _MOST_ENTRIES:
        raise ValueError(
            f"{prod(x.shape[1:]):,} lanes of {len(x):,} unknowns are too many for their dense Jacobians: the limit is "
            f"{_MOST_ENTRIES:,} entries in all. Solve fewer at a time, with jax.lax.map."
        )
    basis = identity(x) + jnp.zeros_like(x)
    if forward:
        value, apply = jax.linearize(function, x)
        matrix = jax.vmap(apply)(basis)
    else:
        value, pull = jax.vjp(function, x)
        matrix = jax.vmap(pull)(basis)[0].swapaxes(0, 1)
    return value, pin(jnp.where(jnp.isfinite(matrix), matrix, 0))


def solver(matrix: Array) -> Callable[[Array], Array]:
    """One factorization, for any number of solves. They are differentiated by their rule, and not through it.

    A singular matrix gives results that are not finite.
    """
    known = jax.lax.stop_gradient(matrix)
    solve, transposed = (_by_hand if len(matrix) <= _MOST_BY_HAND else _by_lapack)(known)

    def apply(b: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda x: times(matrix, x), b, lambda _, b: solve(b), lambda _, b: transposed(b)
        )

    return apply


def _by_lapack(matrix: Array) -> tuple[Callable[[Array], Array], ...]:
    factors = lu_factor(jnp.moveaxis(matrix, (0, 1), (-1, -2)))

    def solve(b: Array, transposed: int) -> Array:
        return jnp.moveaxis(lu_solve(factors, jnp.moveaxis(b, 0, -1)[..., None], transposed)[..., 0], -1, 0)

    return lambda b: solve(b, 0), lambda b: solve(b, 1)


def _by_hand(matrix: Array) -> tuple[Callable[[Array], Array], ...]:
    """Gauss and Jordan's elimination, with partial pivoting.

    On whole arrays it costs what an LU does, and it leaves the inverse, so that a solve is one product and not two
    sequences of substitutions. Rows stay in place, and are put in order at the end.
    """
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32).reshape((-1,) + (1,) * (matrix.ndim - 2))

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        work, free = carry
        column = pin(get(work, k))
        sizes = jnp.where(free, abs(column), -1)
        pivot = pin(jnp.where(sizes >= sizes.max(0), index, size - 1).min(0))
        chosen = index == pivot
        row = jnp.take_along_axis(work, pivot[None, None], axis=1, mode="promise_in_bounds")[:, 0]
        row = pin(jnp.where(index == k, 1, row) * pin(1 / get(row, k)))
        rest = jnp.where((index == k)[:, None], 0, work) - row[:, None] * column[None]
        return (jnp.where(chosen[None], row[:, None], rest), free & ~chosen), pivot

    (work, _), pivots = mesh.scan(eliminate, (matrix, jnp.ones_like(matrix[0], bool)), index.ravel())
    places = total(jnp.where(pivots[:, None] == index[None], index[:, None], 0))
    rows = jnp.take_along_axis(work, pivots[None], axis=1, mode="promise_in_bounds")
    inverse = pin(jnp.take_along_axis(rows, places[:, None], axis=0, mode="promise_in_bounds"))
    return lambda b: times(inverse, b), lambda b: times(inverse.swapaxes(0, 1), b)


def step_matrix(mass: Array | None, jacobian: Array, shift: Array) -> Array:
    """`M - shift J`. Where `shift` is 0, as in a lane that is idle, a singular `M` gives way to the identity."""
    unit = identity(jacobian[0])
    return (unit if mass is None else jnp.where(shift == 0, unit, mass)) - cast(shift, jacobian) * jacobian
