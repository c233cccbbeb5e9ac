"""The arrays in which a solve holds its state, whatever pytree the user gave."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from .arrays import Array, Tree, is_traced, same_structure
from .mesh import may_be_sharded
from .sums import stored
from .tracing import equations

T = TypeVar("T")

_MOST_SPLIT = 4
"""The largest state that a mapped scan holds as separate numbers."""
_MIXING = ("concatenate", "scatter", "slice", "split", "stack", "unstack")
_MOST_FUSED = 1024
"""A larger leaf is copied out of a joined vector. Read in place, it would slow XLA's loops over it to half."""


def _group(index: int, leaf: Array) -> Hashable:
    """Leaves with the same key are held in one array."""
    if not isinstance(leaf.size, int):
        return index
    if not may_be_sharded():
        return leaf.dtype
    # A leaf may be sharded. Joining it to others end to end would gather it, but stacking it does not.
    return leaf.dtype, leaf.shape, jax.typeof(leaf).sharding


@dataclass(frozen=True)
class Packing:
    """A state as a list, with one array for each dtype, so that the program does not grow with the number of leaves.

    Leaves of one shape are stacked, and others are joined end to end.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(y0: Tree) -> "Packing":
        leaves, structure = jax.tree.flatten(y0)
        groups = defaultdict(list)
        for i, leaf in enumerate(leaves):
            groups[_group(i, leaf)].append(i)
        return Packing(structure, tuple(leaf.shape for leaf in leaves), tuple(map(tuple, groups.values())))

    def _is_stack(self, group: tuple[int, ...]) -> bool:
        return len({self.shapes[i] for i in group}) == 1

    def pack(self, tree: Tree) -> list[Array]:
        """`tree` has the state's structure. Leaves that share an array are first broadcast to the state's."""
        leaves = jax.tree.leaves(tree)

        def join(group: tuple[int, ...]) -> Array:
            parts = [jnp.broadcast_to(leaves[i], self.shapes[i]) for i in group]
            return jnp.stack(parts) if self._is_stack(group) else jnp.concatenate([x.ravel() for x in parts])

        return [leaves[group[0]] if len(group) == 1 else join(group) for group in self.groups]

    def pack_sizes(self, tree: Tree) -> list[Array]:
        """`pack`, for real numbers that go with the state's, such as tolerances. One number for all stays one."""
        return [tree] * len(self.groups) if is_one_number(tree) else self.pack(tree)

    def unpack(self, packed: list[Array]) -> Tree:
        """The state again, behind any leading axes that `packed` has gained."""
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, packed):
            if len(group) == 1:
                leaves[group[0]] = array
            elif self._is_stack(group):
                leaves.update(zip(group, jnp.unstack(array, axis=-1 - len(self.shapes[group[0]]))))
            else:
                edges = np.cumsum([prod(self.shapes[i]) for i in group])[:-1]
                for i, part in zip(group, jnp.split(array, edges, axis=-1)):
                    part = part.reshape(array.shape[:-1] + self.shapes[i])
                    leaves[i] = stored(part) if prod(self.shapes[i]) > _MOST_FUSED else part
        return self.structure.unflatten([leaves[i] for i in sorted(leaves)])


def is_one_number(tree: Tree) -> bool:
    return same_structure(tree, 0) and np.ndim(tree) == 0


class _Scalars(Packing):
    def pack(self, tree: Tree) -> list[Array]:
        pairs = zip(jax.tree.leaves(tree), self.shapes)
        return [part for leaf, shape in pairs for part in jnp.broadcast_to(leaf, shape).ravel()]

    def unpack(self, packed: list[Array]) -> Tree:
        parts, leading = iter(packed), packed[0].shape
        leaves = [jnp.stack([*islice(parts, prod(shape))], -1).reshape(leading + shape) for shape in self.shapes]
        return jax.tree.unflatten(self.structure, leaves)


def is_mapped(tree: Tree) -> bool:
    """Whether a `vmap` is at work on these values now. One around a `jit` is not seen."""
    seen: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: ())
    probe.def_vmap(lambda *_: (seen.append(True) or (), ()))  # type: ignore[func-returns-value]
    if leaves := [x for x in jax.tree.leaves(tree) if is_traced(x) and isinstance(x, jax.Array)]:
        probe(jax.lax.stop_gradient(leaves))
    return bool(seen)


def for_mapped_scan(run: Callable[[Packing], T], y0: Tree, program: Jaxpr, is_parallel: bool) -> T:
    """`run`, with the packing that suits a `scan` under `vmap`, in which `program` works on the state.

    On a CPU that is a list of scalars for a tiny state: each is then one contiguous array over the lanes. In a mapped
    vector, every `y[0]` and `jnp.stack` would be a transposition. An elementwise program runs faster on the vector.

    A GPU gains too, if the scheme is known and `is_parallel`: a step then takes half the kernels. The gradient of any
    other would take far more, as each number that it stores needs its own.
    """
    packing, sizes = Packing.of(y0), [leaf.size for leaf in jax.tree.leaves(y0)]
    tiny = all(isinstance(size, int) and size for size in sizes) and 1 < sum(sizes) <= _MOST_SPLIT
    if not (
        tiny and jax.device_count() == 1 and (sizes[1:] or any(x.primitive.name in _MIXING for x in equations(program)))
    ):
        return run(packing)
    scalars = _Scalars(packing.structure, packing.shapes, ())
    if is_parallel:
        return run(scalars)
    return jax.lax.platform_dependent(cpu=lambda: run(scalars), default=lambda: run(packing))
