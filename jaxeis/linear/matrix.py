"""A constant matrix, such as the mass, in a form that serves dense and sparse solvers alike."""

from dataclasses import dataclass, field
from hashlib import sha256

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..runtime.arrays import Array, cast


class Pattern:
    """The places of a square matrix that may be other than zero, by rows. It is a static argument for `jax.jit`."""

    def __init__(self, matrix: sparse.sparray | np.ndarray) -> None:
        self.matrix = sparse.csr_array(sparse.csr_array(matrix) != 0)
        self.matrix.sort_indices()
        self.size = self.matrix.shape[0]
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.matrix.indptr))
        self.columns = self.matrix.indices.astype(np.int32)
        self._key = (self.size, sha256(self.rows.tobytes() + self.columns.tobytes()).digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    @property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.columns).all())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix:
    values: Array
    """The entries of the `pattern`; or, with none, the whole matrix."""
    pattern: Pattern | None = field(default=None, metadata={"static": True})

    @staticmethod
    def of(matrix: sparse.sparray | np.ndarray) -> "Matrix":
        """From known numbers. A diagonal is held whole, so that a product with it needs no index."""
        matrix, pattern = sparse.csr_array(matrix), Pattern(matrix)
        if pattern.is_diagonal:
            return Matrix(matrix.diagonal(), Pattern(sparse.eye_array(pattern.size)))
        if len(pattern.rows) > pattern.size**2 / 4:
            return Matrix(matrix.toarray())
        return Matrix(matrix[pattern.rows, pattern.columns], pattern)

    def __matmul__(self, x: Array) -> Array:
        values, pattern = cast(self.values, x), self.pattern
        if pattern is None:
            return (values * x[None]).sum(1)
        return (
            values * x if pattern.is_diagonal else jnp.zeros_like(x).at[pattern.rows].add(values * x[pattern.columns])
        )

    def entries(self, places: Pattern) -> Array:
        """At `places`, which are those of its entries that are not zero."""
        if self.pattern is None:
            return self.values[places.rows, places.columns]
        return self.values[places.rows] if self.pattern.is_diagonal else self.values

    def structure(self, size: int) -> sparse.csr_array:
        return sparse.csr_array(np.ones((size, size))) if self.pattern is None else 1.0 * self.pattern.matrix

    def dense(self) -> Array:
        if (pattern := self.pattern) is None:
            return self.values
        return jnp.zeros((pattern.size,) * 2, self.values.dtype).at[pattern.rows, pattern.columns].set(self.values)
