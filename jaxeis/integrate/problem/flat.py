"""A state as one real vector, for linear algebra."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree
from ...runtime.packing import Packing, is_one_number


@dataclass(frozen=True)
class Flat(Packing):
    """The real parts of all leaves, and then the imaginary parts of those that are complex."""

    dtypes: tuple[np.dtype, ...] = ()

    @staticmethod
    def like(y0: Tree) -> "Flat":
        leaves, structure = jax.tree.flatten(y0)
        return Flat(structure, tuple(leaf.shape for leaf in leaves), (), tuple(leaf.dtype for leaf in leaves))

    @property
    def dtype(self) -> np.dtype:
        return jnp.finfo(jnp.result_type(jnp.float32, *self.dtypes)).dtype

    @property
    def sources(self) -> np.ndarray:
        """For each entry, the place in the joined leaves of the number that it is a part of."""
        is_complex = np.repeat([x.kind == "c" for x in self.dtypes], [prod(shape) for shape in self.shapes])
        return np.append(np.arange(len(is_complex)), np.flatnonzero(is_complex))

    def _joined(self, tree: Tree, second: Callable[[Array], Array]) -> Array:
        leaves = [jnp.broadcast_to(x, shape).ravel() for x, shape in zip(jax.tree.leaves(tree), self.shapes)]
        return jnp.concatenate(
            [x.real for x in leaves] + [second(x) for x, kind in zip(leaves, self.dtypes) if kind.kind == "c"]
        )

    def pack(self, tree: Tree) -> list[Array]:
        return [self._joined(tree, jnp.imag).astype(self.dtype)]

    def pack_sizes(self, tree: Tree) -> list[Array]:
        return [tree if is_one_number(tree) else self._joined(tree, jnp.real)]

    def unpack(self, packed: list[Array]) -> Tree:
        sizes = [prod(shape) for shape in self.shapes]
        sizes += [size for size, dtype in zip(sizes, self.dtypes) if dtype.kind == "c"]
        parts = jax.lax.split(packed[0], sizes, packed[0].ndim - 1)
        imaginary = iter(parts[len(self.shapes) :])
        return self.structure.unflatten(
            (jax.lax.complex(x, next(imaginary)) if dtype.kind == "c" else x)
            .astype(dtype)
            .reshape(x.shape[:-1] + shape)
            for x, shape, dtype in zip(parts, self.shapes, self.dtypes)
        )
