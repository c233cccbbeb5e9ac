"""Many solves in one loop.

A `vmap` puts lanes first, where a small state leaves nothing to vectorize. So a loop holds them as the last axes
of its arrays. On a CPU it runs them in groups, which fit the cache and each stop with their own slowest lane.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .arrays import Array, Tree, add, chosen, is_traced, merged, zeros_like
from .routine import Arrays, Mask


@jax.custom_batching.custom_vmap
def least(values: Array) -> Array:
    """The least of these integers or flags, in all lanes of all `vmap`s."""
    return values.min()


least.def_vmap(lambda size, mapped, values: (least(values), False))


def any_lane(flags: Array) -> Array:
    """Whether any flag is set. A loop on this has one trip count for all lanes."""
    return ~least(~flags)


def is_mapped(tree: Tree) -> bool:
    """Whether a `vmap` is at work on these values now. One around a `jit` is not seen."""
    seen: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: ())
    probe.def_vmap(lambda *_: (seen.append(True) or (), ()))  # type: ignore[func-returns-value]
    if leaves := [x for x in jax.tree.leaves(tree) if is_traced(x) and isinstance(x, jax.Array)]:
        probe(jax.lax.stop_gradient(leaves))
    return bool(seen)


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


class Lanes(NamedTuple):
    """The axes of lanes, outermost first. An argument has those marked in `batched` as its leading axes."""

    shape: tuple[Any, ...] = ()
    batched: tuple[Mask, ...] = ()
    mesh_axes: tuple[Any, ...] = ()
    """Those that each is explicitly sharded over, or None."""

    def each(self, function: Callable[..., Tree], args: Arrays, *values: Tree, leading: bool = False) -> Tree:
        """`function(args, *values)` in every lane. Lanes are last in `values`, and in the result unless `leading`."""
        for depth, (size, batched) in enumerate(zip(self.shape[::-1], self.batched[::-1]), 1):
            axes = ([0 if flag else None for flag in batched], *[-depth] * len(values))
            function = jax.vmap(function, axes, 0 if leading else -depth, axis_size=size)
        found = function(list(args), *jax.tree.map(self._sharded, values))
        return jax.tree.map(lambda x: self._sharded(x, leading), found)

    def _sharded(self, x: Array, leading: bool = False) -> Array:
        if not any(self.mesh_axes):
            return x
        spec, rank = tuple(jax.typeof(x).sharding.spec), len(self.shape)
        spec = (*self.mesh_axes, *spec[rank:]) if leading else (*spec[:-rank], *self.mesh_axes)
        return jax.sharding.reshard(x, jax.sharding.PartitionSpec(*spec))

    def leading(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function`, for arrays whose first axes are lanes."""
        for _ in self.shape:
            function = jax.vmap(function)
        return function

    def groups(self, size: int) -> int:
        """How many groups of about `size` the outermost lanes make; 1 for a size of 0, or a symbolic shape."""
        known = size and self.shape and all(isinstance(x, int) for x in self.shape)
        return max(min(-(-prod(self.shape) // size), self.shape[0]), 1) if known else 1

    def in_groups(self, count: int, function: Any, args: Arrays, extra: Arrays, own: Mask, totals: Arrays) -> Arrays:
        """`function(lanes, args, extra)`, a group at a time. Results have lanes if `own`, or add up to `totals`."""
        lanes, batched = self.shape[0], self.batched[0]
        part = self._replace(shape=(-(-lanes // count), *self.shape[1:]))
        shared = [not flag for flag in own]

        def split(x: Array, mode: str) -> Array:
            padded = jnp.pad(x, [(0, count * part.shape[0] - lanes)] + [(0, 0)] * (x.ndim - 1), mode)
            return padded.reshape(count, part.shape[0], *x.shape[1:])

        def group(totals: Arrays, xs: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            found = function(part, merged(args, batched, xs[0]), xs[1])
            return add(totals, chosen(found, shared)), chosen(found, own)

        xs = ([split(x, "edge") for x in chosen(args, batched)], [split(x, "constant") for x in extra])
        totals, found = jax.lax.scan(group, zeros_like(totals), xs)
        found = [x.reshape(count * part.shape[0], *x.shape[2:])[:lanes] for x in found]
        return merged(merged(own, own, found), shared, totals)
