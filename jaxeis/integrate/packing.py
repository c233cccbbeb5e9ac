"""The arrays in which a solve holds the state, whatever pytree the user gave."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree
from ..runtime.lanes import on_one_cpu
from ..runtime.tracing import equations
from .field import Field

_SMALL = 64

_MIXING = ("concatenate", "scatter", "slice", "split", "stack", "unstack")


def is_small(array: Any, limit: int = _SMALL) -> bool:
    return isinstance(array.size, int) and array.size <= limit  # A symbolic size could be any.


@dataclass(frozen=True)
class Packing:
    """A state as a list: one vector for the small leaves of each dtype, and each large leaf as it is.

    So the program does not grow with the number of leaves.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(y0: Tree, field: Field, split: int = 0) -> "Packing":
        """A state of at most `split` numbers may be held as scalars."""
        leaves, structure = jax.tree.flatten(y0)
        groups = defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            groups[leaf.dtype.name if is_small(leaf) and jax.device_count() == 1 else i].append(i)
        kind = _Splitting if _Splitting.suits(leaves, field, split) else Packing
        return kind(structure, tuple(leaf.shape for leaf in leaves), tuple(map(tuple, groups.values())))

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

    @partial(jax.jit, static_argnums=0)  # So that f is mapped and differentiated once, not at each call.
    def slope(self, field: Field, t: Array, y: list[Array]) -> list[Array]:
        return self.pack(field(t, self.unpack(y)))


class _Splitting(Packing):
    """A tiny state as a list of scalars, for an ensemble on CPU.

    Each is then one contiguous array over the lanes. A mapped vector would have its lanes first, and
    every `y[0]` and `jnp.stack` in `f` would be a transposition.
    """

    @staticmethod
    def suits(leaves: list[Array], field: Field, most: int) -> bool:
        """Not where `f` is elementwise: that runs faster on the whole vector."""
        sizes = [leaf.size for leaf in leaves]
        if not (on_one_cpu() and all(map(is_small, leaves)) and all(sizes) and 1 < sum(sizes) <= most):
            return False
        return len(sizes) > 1 or any(x.primitive.name in _MIXING for x in equations(field.function.program.jaxpr))

    def pack(self, tree: Tree) -> list[Array]:
        pairs = zip(jax.tree.leaves(tree), self.shapes)
        return [part for leaf, shape in pairs for part in jnp.broadcast_to(leaf, shape).ravel()]

    def unpack(self, packed: list[Array]) -> Tree:
        parts, leading = iter(packed), packed[0].shape
        leaves = [jnp.stack([*islice(parts, prod(shape))], -1).reshape(leading + shape) for shape in self.shapes]
        return jax.tree.unflatten(self.structure, leaves)


@dataclass(frozen=True)
class Flat(Packing):
    """A state as one real vector, for linear algebra. If any leaf is complex, all imaginary parts follow the real."""

    dtypes: tuple[Any, ...] = ()

    @staticmethod
    def like(y0: Tree) -> "Flat":
        leaves, structure = jax.tree.flatten(y0)
        return Flat(structure, tuple(leaf.shape for leaf in leaves), (), tuple(leaf.dtype for leaf in leaves))

    @property
    def is_complex(self) -> bool:
        return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in self.dtypes)

    @property
    def dtype(self) -> Any:
        return jnp.finfo(jnp.result_type(jnp.float32, *self.dtypes)).dtype

    def _joined(self, tree: Tree) -> Array:
        return jnp.concatenate(
            [jnp.broadcast_to(x, shape).ravel() for x, shape in zip(jax.tree.leaves(tree), self.shapes)]
        )

    def pack(self, tree: Tree) -> list[Array]:
        flat = self._joined(tree)
        return [(jnp.concatenate([flat.real, flat.imag]) if self.is_complex else flat).astype(self.dtype)]

    def pack_sizes(self, tree: Tree) -> list[Array]:
        return [jnp.tile(self._joined(tree), 1 + self.is_complex)]

    def unpack(self, packed: list[Array]) -> Tree:
        flat = jax.lax.complex(*jnp.split(packed[0], 2, axis=-1)) if self.is_complex else packed[0]
        parts = jnp.split(flat, np.cumsum([prod(shape) for shape in self.shapes])[:-1], axis=-1)
        return self.structure.unflatten(
            (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype).reshape(flat.shape[:-1] + shape)
            for x, shape, dtype in zip(parts, self.shapes, self.dtypes)
        )
