"""The inverse of a dense matrix by Gauss-Jordan elimination in blocks, with the pivots on the diagonal.

Nearly all of the work is in matrix products of one fixed shape, so it is a short program that runs on whole vectors.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array

BLOCK = 8


def _product(left: Array, right: Array) -> Array:
    return reduce(jnp.add, (left[:, k, None] * right[k, None] for k in range(BLOCK)))


def _small_inverse(a: Array) -> tuple[Array, Array]:
    """The inverse of one block, and how many of its pivots were negative."""
    index, negative = np.arange(BLOCK), jnp.int32(0)
    for k in range(BLOCK):
        negative += a[k, k] < 0
        row = jnp.where(index == k, 1, a[k]) * (1 / a[k, k])
        a = jnp.where(index[:, None] == k, row[None], jnp.where(index[None] == k, 0, a) - a[:, k, None] * row[None])
    return a, negative


def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and how many pivots were negative. The size must be a multiple of `BLOCK`."""

    def eliminate(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        a, negative = carry
        columns = jax.lax.dynamic_slice_in_dim(a, start, BLOCK, 1)
        pivot, more = _small_inverse(jax.lax.dynamic_slice_in_dim(columns, start, BLOCK))
        a = jax.lax.dynamic_update_slice_in_dim(a, jnp.zeros_like(columns), start, 1)
        old = jax.lax.dynamic_slice_in_dim(a, start, BLOCK)
        rows = _product(pivot, jax.lax.dynamic_update_slice_in_dim(old, np.eye(BLOCK, dtype=a.dtype), start, 1))
        return (jax.lax.dynamic_update_slice_in_dim(a - _product(columns, rows), rows, start, 0), negative + more), None

    return mesh.scan(eliminate, (matrix, jnp.int32(0)), np.arange(0, len(matrix), BLOCK, dtype=np.uint32))[0]
