"""Small leaves of a state joined into one vector, so that the program does not grow with their number."""

from collections import defaultdict
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree
from ..runtime.tracing import trace
from .field import Field

_SMALL = 64


class Packing:
    """A state as a list: one vector for the small leaves of each dtype, and each large leaf as it is."""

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
            edges = np.cumsum([np.prod(self._shapes[i], dtype=int) for i in group])[:-1]
            for i, part in zip(group, jnp.split(array, edges, axis=-1)):
                leaves[i] = part.reshape(array.shape[:-1] + self._shapes[i])
        return jax.tree.unflatten(self._structure, [leaves[i] for i in sorted(leaves)])

    def field(self, field: Field, y0: list[Array]) -> Field:
        """`field`, for packed states like `y0`."""

        def packed(t: Array, y: list[Array], args: Tree) -> list[Array]:
            return self.pack(field(t, self.unpack(y)))

        program, captured = trace(packed, field.clock(0.0), mesh.vary(y0, field.axes), [])
        return replace(field, captured=captured, args=[], program=program)
