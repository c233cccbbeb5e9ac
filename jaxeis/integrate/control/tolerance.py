"""Measuring in units of the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, cast

Norm = Callable[[Tree], Array]


class Tolerance(NamedTuple):
    rtol: Tree
    atol: Tree
    """One of each for each leaf of the state."""

    def squared_norm(self, mean: Norm, *states: Tree) -> Norm:
        """The mean square of `x / (atol + rtol |y|)`, with the largest |y| among one or two `states`."""

        def weight(rtol: Array, atol: Array, *values: Array) -> Array:
            size = abs(values[0]) if len(values) == 1 else jnp.maximum(*map(abs, values))
            size = size.astype(jnp.promote_types(size.dtype, jnp.float32))
            return 1 / jnp.maximum(cast(atol, size) + cast(rtol, size) * size, jnp.finfo(size.dtype).tiny)

        weights = jax.tree.map(weight, self.rtol, self.atol, *states)
        return lambda tree: mean(
            jax.tree.map(lambda x, w: jnp.square((cast(abs(x), w) * w).astype(float)), tree, weights)
        )
