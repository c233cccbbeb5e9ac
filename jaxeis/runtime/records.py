"""A numbered store of pytrees, for a loop to write and read.

XLA makes a kernel for each array that a pass writes. So the scalars of one type share an array here, and a record
with dozens of them costs a few writes.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from .arrays import Array, Tree, get, put, static
from .mesh import on_mesh, vary, varying_axes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Records:
    arrays: list[Array]
    """Each has the axes (record, leaf of its group, *the leaf's own)."""
    structure: PyTreeDef = static()
    groups: tuple[tuple[int, ...], ...] = static()

    @staticmethod
    def like(tree: Tree, count: int, lane_axes: int) -> "Records":
        """Room for `count` trees, whose leaves begin with `lane_axes` axes of lanes. Unwritten, it holds anything."""
        leaves, structure = jax.tree.flatten(on_mesh(tree))
        groups = defaultdict(list)
        for i, x in enumerate(leaves):
            groups[_kind(x) if x.ndim <= lane_axes else i].append(i)
        empty = Records([], structure, tuple(map(tuple, groups.values())))
        return replace(empty, arrays=[_room_for(x, count) for x in empty._grouped(leaves)])

    def _grouped(self, leaves: list[Array]) -> list[Array]:
        return [jnp.stack([leaves[i] for i in group]) for group in self.groups]

    def written(self, index: Array | int, tree: Tree) -> "Records":
        return replace(self, arrays=put(self.arrays, index, self._grouped(jax.tree.leaves(on_mesh(tree)))))

    def read(self, index: Array | int) -> Tree:
        leaves = {
            i: x for group, row in zip(self.groups, get(self.arrays, index)) for i, x in zip(group, jnp.unstack(row))
        }
        return self.structure.unflatten([leaves[i] for i in sorted(leaves)])


def _kind(x: Array) -> Hashable:
    """What values must share to be stacked. A type's mesh is left out, as it can differ between two traces."""
    kind = jax.typeof(x)
    return kind.shape, kind.dtype, tuple(kind.sharding.spec), varying_axes(kind)


def _room_for(x: Array, count: int) -> Array:
    shape, known = (count, *x.shape), all(isinstance(n, int) for n in x.shape)
    if jax.config.values["jax_debug_nans"] or not (known and jax.typeof(x).sharding.mesh.empty):
        return jnp.broadcast_to(x, shape)
    blank = jax.lax.platform_dependent(
        cpu=partial(jax.lax.empty, shape, x.dtype), default=partial(jnp.zeros, shape, x.dtype)
    )
    return vary(blank, varying_axes(x))
