"""Whether reverse mode should keep what a function computes, or compute it again."""

from collections.abc import Callable

import jax
from jax.ad_checkpoint import checkpoint_name

from .arrays import Tree
from .cost import real_size
from .tracing import Traced

_COSTLY = "jaxeis_costly"
_LEAST_SIZE, _LEAST_RATIO = 512, 6
"""A function's intermediate results are large if they have this many numbers, and this many times its input's."""


def are_large(function: Traced, y: Tree) -> bool:
    """Whether `function(y)` is better computed again. It must not be, if it has effects."""
    elements, size = function.program.cost.elements, sum(map(real_size, jax.tree.leaves(y)))
    return not function.has_effects and elements >= max(_LEAST_SIZE, _LEAST_RATIO * size)


def recomputed(step: Callable[..., Tree], function: Traced) -> Callable[..., Tree]:
    """A step of a scan that calls `function`, such that reverse mode stores only its arguments and what is `costly`.

    Else it would store all that the step computes, even what is the same in every pass, such as transposed weights.
    """
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return step if function.has_effects else jax.checkpoint(step, prevent_cse=False, policy=policy)


def costly(x: Tree) -> Tree:
    """`x`, which a step that is `recomputed` stores all the same. JAX fails to store a complex array in this way."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype.kind == "c" else checkpoint_name(leaf, _COSTLY), x)
