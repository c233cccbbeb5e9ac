"""A primitive of `jax.experimental.hijax` says itself what it stands for."""

from typing import Any

import jax


def expand(*operands: jax.Array, _prim: Any) -> list[jax.Array]:
    return jax.tree.leaves(_prim.expand(*jax.tree.unflatten(_prim.in_tree, operands)))
