"""The mass matrix `M` in `M y' = f`, brought to a form in which each algebraic constraint is a row of zeros."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...linear.matrix import Matrix, Pattern
from ...runtime.arrays import Array, Flag, is_traced, magnitude, namespace, with_value
from .arguments import require
from .flat import Flat

_LARGEST_BLOCK = 1000
"""A larger block of coupled rows is taken to be regular, without a look at its singular values."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mass:
    matrix: Matrix
    algebraic: Array | None
    """Its rows of zeros; None if it is known to have none."""
    mixing: Matrix | None = None
    """What the user's equations are multiplied by, where a constraint is a combination of several."""
    structure: Pattern | None = field(default=None, metadata={"static": True})
    """Where the matrix is not zero, if that is known."""


def as_mass(mass: Any, flat: Flat, may_mix: bool) -> tuple[Mass, Flag]:
    """On the flat, real state; and whether it is valid."""
    sources = flat.sources
    size = int(sources.max(initial=-1)) + 1
    try:
        matrix = (
            jnp.asarray(mass) * 1.0 if is_traced(mass) else (mass if sparse.issparse(mass) else np.asarray(mass)) * 1.0
        )
    except (TypeError, ValueError):
        raise TypeError(f"mass must be a constant matrix of numbers, not {mass!r}.") from None
    if matrix.shape != (size, size):
        cure = " For a diagonal, use jnp.diag." if matrix.shape == (size,) else ""
        raise ValueError(
            f"mass has shape {matrix.shape}, but y0 has {size} numbers, so it must have shape {(size, size)}.{cure}"
        )
    if matrix.dtype.kind == "c" and len(sources) == size:
        raise TypeError("mass is complex, but y0 is real. Make y0 complex: y0 + 0j.")
    kept = np.append(np.arange(size), size + sources[size:])
    if is_traced(matrix):
        real = (
            jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])[kept][:, kept]
            if sources[size:].size
            else matrix
        )
        return _traced(real.astype(flat.dtype), may_mix), jnp.isfinite(matrix).all()
    matrix = sparse.csr_array(matrix)
    require(np.isfinite(matrix.data).all(), "mass holds NaN or inf. Every entry must be finite.")
    real = sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")[kept][:, kept]
    real.eliminate_zeros()
    return _known(real.astype(float), float(jnp.finfo(real.dtype).eps), may_mix), np.True_


def _left_factor(matrix: Array, eps: float) -> tuple[Array, Array]:
    """`L`, such that `L M` has rows of zeros for all that is singular in `M`; and which those are.

    Rows and columns are first scaled to size 1, so that units do not count.
    """
    xp, scaled, rows = namespace(matrix), matrix, 1.0
    for _ in range(8):
        across, down = (xp.where((x := magnitude(scaled).max(axis)) > 0, x, 1) ** -0.5 for axis in (1, 0))
        scaled, rows = scaled * across[:, None] * down[None], rows * across
    left, sizes, _ = xp.linalg.svd(scaled)
    null, zero = sizes <= 4 * len(matrix) * eps * sizes[0], ~matrix.any(1)
    plain = null.sum() == zero.sum()
    return xp.where(plain, xp.eye(len(matrix), dtype=matrix.dtype), left.T * xp.asarray(rows)[None]), xp.where(
        plain, zero, null
    )


def _traced(matrix: Array, may_mix: bool) -> Mass:
    known = jax.lax.stop_gradient(matrix)
    if not may_mix:
        return Mass(Matrix(matrix), ~known.any(1))
    mixing, algebraic = _left_factor(jnp.where(jnp.isfinite(known), known, 0), float(jnp.finfo(matrix.dtype).eps))
    mixed = jnp.matmul(mixing, matrix, precision="highest")
    return Mass(Matrix(with_value(jnp.where(algebraic[:, None], 0, mixed), mixed)), algebraic, Matrix(mixing))


def _known(matrix: sparse.csr_array, eps: float, may_mix: bool) -> Mass:
    """Each block of rows that share columns is looked at by itself, so that a sparse matrix stays sparse."""
    size = matrix.shape[0]
    algebraic, mixing = np.diff(matrix.indptr) == 0, sparse.eye_array(size, format="lil")
    labels = connected_components(abs(matrix) + abs(matrix).T, directed=False)[1]
    counts, mixed = np.bincount(labels), False
    for label in np.flatnonzero((counts > 1) & (counts <= _LARGEST_BLOCK) & may_mix):
        block = np.flatnonzero(labels == label)
        left, null = _left_factor(matrix[block][:, block].toarray(), eps)
        if (null != algebraic[block]).any() or null.any() and (left != np.eye(len(block))).any():
            mixing[np.ix_(block, block)], algebraic[block], mixed = left, null, True
    if mixed:
        matrix = sparse.diags_array(1.0 * ~algebraic) @ mixing.tocsr() @ matrix
    return Mass(
        Matrix.of(matrix),
        algebraic if algebraic.any() else None,
        Matrix.of(mixing.tocsr()) if mixed else None,
        Pattern(matrix),
    )
