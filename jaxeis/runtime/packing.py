"""The arrays in which a solve holds its state, whatever pytree the user gave."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from .arrays import Array, Tree, is_traced
from .tracing import equations

T = TypeVar("T")

_SMALL, _MOST_SPLIT = 64, 4
_MIXING = ("concatenate", "scatter", "slice", "split", "stack", "unstack")


def _is_small(array: Array) -> bool:
    return isinstance(array.size, int) and array.size <= _SMALL  # A symbolic size could be any.


@dataclass(frozen=True)
class Packing:
    """A state as a list: one vector for the small leaves of each dtype, and each large leaf as it is.

    So the program does not grow with the number of leaves.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(y0: Tree) -> "Packing":
        leaves, structure = jax.tree.flatten(y0)
        groups = defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            groups[leaf.dtype.name if _is_small(leaf) and jax.device_count() == 1 else i].append(i)
        return Packing(structure, tuple(leaf.shape for leaf in leaves), tuple(map(tuple, groups.values())))

    def pack(self, tree: Tree) -> list[Array]:
        """`tree` has the state's structure. Leaves that are joined are first broadcast to the state's."""
        leaves = jax.tree.leaves(tree)

        def join(group: tuple[int, ...]) -> Array:
            return jnp.concatenate([jnp.broadcast_to(leaves[i], self.shapes[i]).ravel() for i in group])

        return [leaves[group[0]] if len(group) == 1 else join(group) for group in self.groups]

    def pack_sizes(self, tree: Tree) -> list[Array]:
        """`pack`, for real numbers that go with the state's, such as tolerances."""
        return self.pack(tree)

    def unpack(self, packed: list[Array]) -> Tree:
        """The state again, behind any leading axes that `packed` has gained."""
        leaves = {}
        for group, array in zip(self.groups, packed):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            edges = np.cumsum([prod(self.shapes[i]) for i in group])[:-1]
            for i, part in zip(group, jnp.split(array, edges, axis=-1)):
                leaves[i] = part.reshape(array.shape[:-1] + self.shapes[i])
        return jax.tree.unflatten(self.structure, [leaves[i] for i in sorted(leaves)])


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


def for_mapped_scan(run: Callable[[Packing], T], y0: Tree, program: Jaxpr) -> T:
    """`run`, with the packing that suits a `scan` under `vmap`, in which `program` works on the state.

    On a CPU that is a list of scalars for a tiny state: each is then one contiguous array over the lanes. In a mapped
    vector, every `y[0]` and `jnp.stack` would be a transposition. An elementwise program runs faster on the vector.
    """
    packing, sizes = Packing.of(y0), [leaf.size for leaf in jax.tree.leaves(y0)]
    tiny = all(isinstance(size, int) and size for size in sizes) and 1 < sum(sizes) <= _MOST_SPLIT
    if not (
        tiny and jax.device_count() == 1 and (sizes[1:] or any(x.primitive.name in _MIXING for x in equations(program)))
    ):
        return run(packing)
    scalars = _Scalars(packing.structure, packing.shapes, ())
    return jax.lax.platform_dependent(cpu=lambda: run(scalars), default=lambda: run(packing))
