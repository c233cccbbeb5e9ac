"""Whether reverse mode should keep what a function computes, or compute it again."""

import jax

from .arrays import Tree
from .cost import real_size
from .tracing import Traced

_LEAST_SIZE, _LEAST_RATIO = 512, 6
"""A function's intermediate results are large if they have this many numbers, and this many times its input's."""


def are_large(function: Traced, y: Tree) -> bool:
    """Whether `function(y)` is better computed again. It must not be, if it has effects."""
    elements, size = function.program.cost.elements, sum(map(real_size, jax.tree.leaves(y)))
    return not function.has_effects and elements >= max(_LEAST_SIZE, _LEAST_RATIO * size)
