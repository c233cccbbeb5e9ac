"""The arrays in which a solve holds the state, whatever pytree the user gave."""

from collections import defaultdict
from dataclasses import replace
from itertools import islice
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree
from ..runtime.kernel import on_one_cpu
from ..runtime.tracing import equations, trace
from .field import Field

_SMALL = 64
_MOST_SPLIT = 4
_MIXING = ("concatenate", "dot_general", "scatter", "slice", "split", "stack", "unstack")


class Packing:
    """A state as a list: one vector for the small leaves of each dtype, and each large leaf as it is.

    So the program does not grow with the number of leaves.
    """

    def __init__(self, y0: Tree) -> None:
        leaves, self._structure = jax.tree.flatten(y0)
        self._shapes = [leaf.shape for leaf in leaves]
        groups = defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            groups[leaf.dtype.name if leaf.size <= _SMALL and jax.device_count() == 1 else i].append(i)
        self._groups = list(groups.values())

    def pack(self, tree: Tree) -> list[Array]:
        """`tree` has the state's structure. Leaves that are joined are first broadcast to the state's."""
        leaves = jax.tree.leaves(tree)

        def join(group: list[int]) -> Array:
            return jnp.concatenate([jnp.broadcast_to(leaves[i], self._shapes[i]).ravel() for i in group])

        return [leaves[group[0]] if len(group) == 1 else join(group) for group in self._groups]

    def unpack(self, packed: list[Array]) -> Tree:
        """The state again, behind any leading axes that `packed` has gained."""
        leaves = {}
        for group, array in zip(self._groups, packed):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            edges = np.cumsum([prod(self._shapes[i]) for i in group])[:-1]
            for i, part in zip(group, jnp.split(array, edges, axis=-1)):
                leaves[i] = part.reshape(array.shape[:-1] + self._shapes[i])
        return jax.tree.unflatten(self._structure, [leaves[i] for i in sorted(leaves)])

    def field(self, field: Field, y0: list[Array]) -> Field:
        """`field`, for packed states like `y0`."""

        def packed(t: Array, y: list[Array], args: Tree) -> list[Array]:
            return self.pack(field(t, self.unpack(y)))

        program, captured = trace(packed, field.clock(0.0), mesh.vary(y0, field.axes), [])
        return replace(field, captured=captured, args=[], program=program)


class Splitting(Packing):
    """A tiny state as a list of scalars, for a large ensemble on CPU.

    Each is then one contiguous array over the lanes. A mapped vector would have its lanes first, and
    every `y[0]` and `jnp.stack` in `f` would be a transposition.
    """

    @staticmethod
    def suits(y0: Tree, field: Field) -> bool:
        """Not where `f` is elementwise: that runs faster on the whole vector."""
        sizes = [leaf.size for leaf in jax.tree.leaves(y0)]
        if not (on_one_cpu() and all(sizes) and 1 < sum(sizes) <= _MOST_SPLIT):
            return False
        return len(sizes) > 1 or any(x.primitive.name in _MIXING for x in equations(field.program.jaxpr))

    def pack(self, tree: Tree) -> list[Array]:
        pairs = zip(jax.tree.leaves(tree), self._shapes)
        return [part for leaf, shape in pairs for part in jnp.broadcast_to(leaf, shape).ravel()]

    def unpack(self, packed: list[Array]) -> Tree:
        parts, leading = iter(packed), packed[0].shape
        leaves = [jnp.stack([*islice(parts, prod(shape))], -1).reshape(leading + shape) for shape in self._shapes]
        return jax.tree.unflatten(self._structure, leaves)
