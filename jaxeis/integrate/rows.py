"""One state for each entry of a block, in either of two layouts.

In a list, every sum over the entries is a plain elementwise expression, which runs fastest and maps
well. `Stacked`, the same sum is one operation, and entries can be visited in a loop, which compiles
several times faster. Both are pytrees, so only the functions here tell them apart.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from ..runtime import arrays
from ..runtime.arrays import Array, Tree, add, cast, is_traced, scale, zeros_like


class Stacked(NamedTuple):
    tree: Tree
    """With a leading axis for the entries."""


Rows = Any
"""A list of states, or a `Stacked`."""


def count(rows: Rows) -> int:
    return len(jax.tree.leaves(rows)[0]) if isinstance(rows, Stacked) else len(rows)


def split(tree: Tree, compact: bool) -> Rows:
    """Rows from a tree with a leading axis."""
    return Stacked(tree) if compact else arrays.unstack(tree, len(jax.tree.leaves(tree)[0]))


def copies(state: Tree, number: int, compact: bool) -> Rows:
    return Stacked(arrays.repeated(state, number)) if compact else [state] * number


def joined(rows: Rows) -> Tree:
    """A tree with a leading axis."""
    return rows.tree if isinstance(rows, Stacked) else arrays.stack(rows)


def listed(rows: Rows) -> list[Tree]:
    return split(rows.tree, compact=False) if isinstance(rows, Stacked) else rows


def entry(rows: Rows, index: Array) -> Tree:
    """The state at `index`, which may be traced."""
    if isinstance(rows, Stacked) and not is_traced(index):
        return arrays.take(rows.tree, int(index))
    return arrays.pick(listed(rows), index)


def replaced(rows: Rows, index: Array, state: Tree) -> Rows:
    """`rows`, with `state` at a traced `index`."""
    if isinstance(rows, Stacked):
        return Stacked(arrays.put(rows.tree, index, state))
    return [arrays.select(index == i, state, old) for i, old in enumerate(rows)]


def each(operation: Callable[[Tree, Tree], Tree], rows: Rows, state: Tree) -> Rows:
    """An elementwise `operation(row, state)` for every row."""
    if isinstance(rows, Stacked):
        return Stacked(operation(rows.tree, arrays.take(state, None)))
    return [operation(row, state) for row in rows]


def outer(weights: Array, state: Tree, like: Rows) -> Rows:
    """`weights[i] * state` for every i, in the layout of `like`."""
    if isinstance(like, Stacked):
        return Stacked(jax.tree.map(lambda x: cast(weights, x).reshape((-1,) + (1,) * x.ndim) * x[None], state))
    return [scale(weight, state) for weight in weights]


def weighted_sum(weights: Array, rows: Rows) -> Tree:
    """Σ_j weights[j] rows[j]. Never a matmul, which accelerators would run at reduced precision."""
    if isinstance(rows, Stacked):
        return arrays.contract(weights, rows.tree)
    known = not is_traced(weights)
    pairs = zip(np.asarray(weights).tolist() if known else weights, rows)
    products = [scale(weight, row) for weight, row in pairs if not known or weight]
    return reduce(add, products) if products else zeros_like(rows[0])


def weighted_sums(matrix: Array, rows: Rows) -> Rows:
    """`weighted_sum` for each row of `matrix`."""
    if isinstance(rows, Stacked):
        return Stacked(jax.vmap(lambda weights: weighted_sum(weights, rows))(matrix))
    return [weighted_sum(weights, rows) for weights in matrix]
