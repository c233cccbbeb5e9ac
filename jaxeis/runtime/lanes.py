"""Many solves in one loop. The numerics are written for one lane; `any_lane` is all that they know of the others."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .arrays import Array, Mask, Tree
from .mesh import cond

T = TypeVar("T")


def _least_type(aval: jax.core.ShapedArray) -> jax.core.ShapedArray:
    return aval.update(shape=(), sharding=aval.sharding.update(spec=jax.sharding.PartitionSpec()))


def _smallest(values: Array) -> jax.Array:
    """There may be no lanes at all."""
    return jnp.min(values, initial=None if values.size else values.dtype == bool or jnp.iinfo(values.dtype).max)


_least = Primitive("least")
_least.def_impl(_smallest)
_least.def_abstract_eval(_least_type)
batching.primitive_batchers[_least] = lambda values, axes: (least(*values), None)
mlir.register_lowering(_least, mlir.lower_fun(_smallest, multiple_results=False))


def least(values: Array) -> jax.Array:
    """The least of these integers or flags, in all lanes of all `vmap`s. Native code sees one vector at a time."""
    return _least.bind(jnp.asarray(values))


def any_lane(flags: Array) -> jax.Array:
    """Whether any flag is set. A loop on this has one trip count for all lanes."""
    return ~least(~flags)


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which is skipped if no lane needs it. In a lane that does not, it must give `otherwise`."""
    return cond(any_lane(needed), compute, lambda: otherwise)


class Axis(NamedTuple):
    """One axis of lanes."""

    size: int
    batched: Mask
    """The arguments that have it."""
    mesh_axis: Any = None
    """That which it is explicitly sharded over."""


def each(axes: Sequence[Axis], function: Callable[..., Tree], args: Sequence[Array], *values: Tree) -> Tree:
    """`function(args, *values)` in every lane. All `values` and results have all `axes` first, outermost leading."""
    for axis in axes[::-1]:
        mapped = ([0 if flag else None for flag in axis.batched], *[0] * len(values))
        function = jax.vmap(function, mapped, axis_size=axis.size)
    return sharded(axes, function(list(args), *sharded(axes, values)))


def sharded(axes: Sequence[Axis], tree: Tree) -> Tree:
    """`tree`, with its lanes laid over the mesh as the arguments' are."""

    def leaf(x: jax.Array) -> jax.Array:
        spec = tuple(jax.typeof(x).sharding.spec)[len(axes) :]
        return jax.sharding.reshard(x, jax.sharding.PartitionSpec(*(axis.mesh_axis for axis in axes), *spec))

    return jax.tree.map(leaf, tree) if any(axis.mesh_axis for axis in axes) else tree
