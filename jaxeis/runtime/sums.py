"""Weighted sums of states. Never a matmul, which accelerators would run at reduced precision.

The states to be summed come in either of two layouts. In a list, a sum is one elementwise expression, which runs
fastest. `Stacked`, they can be visited in a loop, which compiles several times faster.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array, Tree, add, cast, is_traced, namespace, put, scale, stack, subtract, unstack, zeros_like
from .summation import sum_of_products

_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda bar, _: [_stored.bind(bar)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False), platform="cpu")


_LONG = 1024


def stored(tree: Tree) -> Tree:
    """`tree`. On a CPU, XLA would otherwise compute a cheap value again for each sum that it enters."""
    return jax.tree.map(_stored.bind, tree)


def hidden_if_complex(x: Array) -> Array:
    """Some releases of XLA take a constant such as `[0j, 1]` for a count, and abort on its absolute value."""
    is_array = isinstance(x, jax.Array) and isinstance(jax.typeof(x), jax.core.ShapedArray)
    return stored(x) if is_array and jnp.issubdtype(x.dtype, jnp.complexfloating) else x


def stored_if_long(arrays: list[Array]) -> list[Array]:
    """For a reduction. XLA would hand a long one to a library, with what leads up to it, and that is slower."""
    return [stored(x) if isinstance(x.size, int) and x.size >= _LONG else x for x in arrays]


class Stacked(NamedTuple):
    tree: Tree
    """With a leading axis for the rows."""


Rows = list[Tree] | Stacked


def listed(rows: Rows) -> list[Tree]:
    return unstack(rows.tree) if isinstance(rows, Stacked) else rows


def stacked(rows: Rows) -> Stacked:
    return rows if isinstance(rows, Stacked) else Stacked(stack(rows))


def row(rows: Stacked, index: int) -> Tree:
    return jax.tree.map(lambda x: jax.lax.index_in_dim(x, index, keepdims=False), rows.tree)


def with_row(rows: Tree, index: Array, row: Tree) -> Tree:
    """`put`, for a `row` that was computed from the `rows`.

    XLA's GPU compiler would fuse that computation with the write. Some threads then overwrite what others have yet to
    read, and the result is wrong.
    """
    return put(rows, index, jax.lax.optimization_barrier(row))


def plus(rows: list[Tree], state: Tree) -> list[Tree]:
    """`state`, added to every row."""
    return [add(each, state) for each in rows]


def minus(rows: list[Tree], state: Tree) -> list[Tree]:
    return [subtract(each, state) for each in rows]


def _spread(weights: Array, leaf: Array) -> Array:
    """`weights`, made ready to multiply a stack like `leaf`."""
    return cast(weights, leaf).reshape(weights.shape + (1,) * (leaf.ndim - 1))


def _weighted(weights: Array, x: Array) -> Array:
    """The sum of the products, over the first axis of both."""
    x = x.reshape(x.shape[:1] + (1,) * (weights.ndim - 1) + x.shape[1:])
    weights = cast(weights, x).reshape(weights.shape + (1,) * (x.ndim - weights.ndim))
    return sum_of_products(weights, x)


def weighted_sum(weights: Array | Sequence[Array], rows: Rows) -> Tree:
    """Σ_j weights[j] rows[j]."""
    if isinstance(rows, Stacked):
        return jax.tree.map(lambda x: _weighted(weights, x), rows.tree)  # type: ignore[arg-type]
    known = isinstance(weights, np.ndarray)
    pairs = zip(weights.tolist() if isinstance(weights, np.ndarray) else weights, rows)
    terms = [(w, x) for w, x in pairs if not known or is_traced(w) or w]

    def leaf(*xs: Array) -> Array:
        return reduce(jax.lax.add, (jax.lax.mul(cast(w, x), x) for (w, _), x in zip(terms, xs)))

    return jax.tree.map(leaf, *(x for _, x in terms)) if terms else zeros_like(rows[0])


def weighted_sums(matrix: Array, rows: list[Tree]) -> list[Tree]:
    """`weighted_sum` for each row of `matrix`. A traced one is applied whole, so that its gradient is one sum."""
    return listed(product(matrix, stacked(rows))) if is_traced(matrix) else [weighted_sum(x, rows) for x in matrix]


def product(matrix: Array, rows: Stacked) -> Stacked:
    return Stacked(jax.tree.map(lambda x: _weighted(matrix.T, x), rows.tree))


def increment(state: Tree, dt: Array, weights: Array, rows: Rows) -> Tree:
    """`state + dt Σ_j weights[j] rows[j]`, as a value that later sums will read many times."""
    return stored(add(state, scale(dt, weighted_sum(weights, rows))) if len(weights) else state)


def outer(weights: Array, state: Tree) -> Stacked:
    return Stacked(jax.tree.map(lambda x: _spread(weights, x[None]) * x[None], state))


def combine(matrix: Array, totals: Array, rows: Stacked) -> Stacked:
    """`product`, through differences from the last row, as the `totals` of the weights are known better."""
    last = row(rows, -1)
    return add(product(matrix, Stacked(jax.tree.map(lambda x, y: x - y[None], rows.tree, last))), outer(totals, last))


def polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """Σ_k coefficients[k] x^k."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def chebyshev_basis(x: Array, count: int) -> Array:
    """The first `count` of Chebyshev's polynomials at `x`, along a new leading axis. There are at least two."""
    terms = [namespace(x).ones_like(x), x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return namespace(x).stack(terms)


def inner_products(left: Tree, right: Tree, like: Array) -> Array:
    """[i, j]: the real part of Σ left[i] right[j], for two stacks of rows; in the dtype of `like`."""

    def leaf(a: Array, b: Array) -> Array:
        return cast((a[:, None] * b[None]).real.sum(tuple(range(2, a.ndim + 1))), like)

    return reduce(jnp.add, map(leaf, jax.tree.leaves(left), jax.tree.leaves(right)))
