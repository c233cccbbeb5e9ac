"""Many solves in one loop. The numerics are written for one lane; `any_lane` is all that they know of the others."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .arrays import Array, Mask, Tree
from .mesh import cond, may_be_sharded, while_loop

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


_long_work = Primitive("long_work")
_long_work.def_impl(lambda flag: flag)
_long_work.def_abstract_eval(lambda flag: flag)
batching.defvectorized(_long_work)
mlir.register_lowering(_long_work, lambda _, flag: [flag])


def long_work(follows: Array) -> jax.Array:
    """The flag. With few lanes, native code wakes no other thread until it is set."""
    return _long_work.bind(follows)


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which is skipped if no lane needs it. In a lane that does not, it must give `otherwise`."""
    return cond(any_lane(needed), compute, lambda: otherwise)


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`rarely`, for a loop that must not communicate. Lanes that may be on other devices are not asked."""
    return compute() if may_be_sharded() else rarely(needed, compute, otherwise)


def while_any(going: Callable[[T], Array], body: Callable[[T], T], carry: T, most: Array) -> T:
    """`body`, until no lane is `going`. Lanes that may be on other devices are asked once, for the `most` passes."""
    if not may_be_sharded():
        return while_loop(lambda x: any_lane(going(x)), body, carry)
    passes = -least(-jnp.where(going(carry), most, 0))
    return while_loop(lambda x: x[0] < passes, lambda x: (x[0] + 1, body(x[1])), (jnp.zeros_like(passes), carry))[1]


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
