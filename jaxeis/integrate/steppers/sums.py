"""Weighted sums of states. Never a matmul, which accelerators would run at reduced precision.

The states to be summed come in either of two layouts. In a list, a sum is one elementwise expression, which runs
fastest. `Stacked`, they can be visited in a loop, which compiles several times faster.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, add, cast, is_traced, scale, stack, subtract, unstack, zeros_like


class Stacked(NamedTuple):
    tree: Tree
    """With a leading axis for the rows."""


Rows = Any
"""A list of states, or a `Stacked`."""


def listed(rows: Rows) -> list[Tree]:
    return unstack(rows.tree) if isinstance(rows, Stacked) else rows


def stacked(rows: Rows) -> Stacked:
    return rows if isinstance(rows, Stacked) else Stacked(stack(rows))


def row(rows: Rows, index: int) -> Tree:
    if isinstance(rows, Stacked):
        return jax.tree.map(lambda x: jax.lax.index_in_dim(x, index, keepdims=False), rows.tree)
    return rows[index]


def plus(rows: list[Tree], state: Tree) -> list[Tree]:
    """`state`, added to every row."""
    return [add(each, state) for each in rows]


def minus(rows: Rows, state: Tree) -> Rows:
    if isinstance(rows, Stacked):
        return Stacked(jax.tree.map(lambda x, y: x - y[None], rows.tree, state))
    return [subtract(each, state) for each in rows]


def column(weights: Array, leaf: Array) -> Array:
    """A vector of `weights`, or one for each lane, made ready to multiply a stack like `leaf`."""
    return cast(weights, leaf).reshape(weights.shape[:1] + (1,) * (leaf.ndim - weights.ndim) + weights.shape[1:])


def weighted_sum(weights: Array, rows: Rows) -> Tree:
    """Σ_j weights[j] rows[j]."""
    if isinstance(rows, Stacked):
        return jax.tree.map(lambda x: total(column(weights, x) * x), rows.tree)
    known = isinstance(weights, np.ndarray)
    terms = [
        scale(w, x) for w, x in zip(weights.tolist() if known else weights, rows) if not known or is_traced(w) or w
    ]
    return reduce(add, terms) if terms else zeros_like(rows[0])


def total(x: Array) -> Array:
    """The sum over the first axis. XLA runs a reduction slowly over lanes, and a large one in a library."""
    if isinstance(x.size, int) and x.size < 2048 and x.ndim < 3 or len(x) > 32:
        return x.sum(0, x.dtype)
    return reduce(jax.lax.add, jnp.unstack(x))


def weighted_sums(matrix: Array, rows: Rows) -> Rows:
    """`weighted_sum` for each row of `matrix`. A traced one is applied whole, so that its gradient is one sum."""
    if not isinstance(rows, Stacked):
        if is_traced(matrix):
            return listed(weighted_sums(matrix, stacked(rows)))
        return [weighted_sum(weights, rows) for weights in matrix]

    def product(x: Array) -> Array:
        if not (is_traced(matrix) or isinstance(x.size, int) and x.size * len(matrix) < 1024):
            return reduce(jax.lax.add, (column(matrix[:, j], x) * x[j : j + 1] for j in range(len(x))))
        return total(cast(matrix.T, x).reshape(matrix.T.shape + (1,) * (x.ndim - 1)) * x[:, None])

    return Stacked(jax.tree.map(product, rows.tree))


def outer(weights: Array, state: Tree) -> Stacked:
    return Stacked(jax.tree.map(lambda x: column(weights, x[None]) * x[None], state))


def combine(matrix: Array, totals: Array, rows: Stacked) -> Stacked:
    """`weighted_sums`, through differences from the last row, as the `totals` of the weights are known better."""
    last = row(rows, -1)
    return add(weighted_sums(matrix, minus(rows, last)), outer(totals, last))


def polynomial(coefficients: list[Tree], x: Array) -> Tree:
    """Σ_k coefficients[k] x^k."""
    return reduce(
        lambda total, coefficient: jax.tree.map(lambda a, b: a * x + b, total, coefficient), coefficients[::-1]
    )
