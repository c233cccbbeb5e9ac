"""Small helpers for values that may be NumPy arrays, JAX arrays or tracers."""

import operator
from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
"""A NumPy array, a JAX array, a tracer or a Python number."""

Tree = Any
"""A pytree of arrays."""


def is_traced(*trees: Tree) -> bool:
    """Whether any value is hidden behind a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Tree) -> ModuleType:
    """NumPy for known values, which keeps them known and in double precision; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def same_structure(left: Tree, right: Tree) -> bool:
    return bool(operator.eq(jax.tree.structure(left), jax.tree.structure(right)))


def cast(value: Array, like: Array) -> Array:
    """`value` in the dtype of `like`, so that a product of the two promotes nothing."""
    return jnp.asarray(value).astype(like.dtype)


def stack(trees: Sequence[Tree]) -> Tree:
    """One tree with a new leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def take(tree: Tree, index: Any) -> Tree:
    """`leaf[index]` for every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(stacked: Tree, index: Array, tree: Tree) -> Tree:
    """`stacked`, with `tree` at a traced `index` of its leading axis."""
    return jax.tree.map(lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, index, 0), stacked, tree)


def get(stacked: Tree, index: Array) -> Tree:
    """The tree at a traced `index` of the leading axis."""
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), stacked)


def repeated(tree: Tree, count: int) -> Tree:
    """`count` copies of `tree` along a new leading axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)


def unstack(tree: Tree, count: int) -> list[Tree]:
    """The `count` trees along the leading axis."""
    return [take(tree, i) for i in range(count)]


def pick(trees: Sequence[Tree], index: Array) -> Tree:
    """`trees[index]`, for an index that may be traced."""
    if not is_traced(index):
        return trees[int(index)]
    return reduce(lambda found, i: select(index == i, trees[i], found), range(1, len(trees)), trees[0])


def add(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.add, left, right)


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, left, right)


def scale(factor: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: cast(factor, leaf) * leaf, tree)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def select(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`yes` where the scalar `condition` holds, else `no`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def contract(weights: Array, stacked: Tree) -> Tree:
    """Σ_j weights[j] stacked[j]. Not a matmul, which accelerators would run at reduced precision."""

    def total(leaf: Array) -> Array:
        return (cast(weights, leaf).reshape((-1,) + (1,) * (leaf.ndim - 1)) * leaf).sum(0)

    return jax.tree.map(total, stacked)


def all_finite(tree: Tree) -> Array:
    """Whether every element is finite. A norm cannot tell: `max` drops NaN in large arrays on CPU."""
    return reduce(operator.and_, (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)), jnp.asarray(True))


def with_value(value: Array, source: Array) -> Array:
    """Exactly `value`, with the derivative of `source`."""
    return jax.lax.stop_gradient(value) + (source - jax.lax.stop_gradient(source))
