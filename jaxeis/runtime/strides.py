"""A scan that stops for a look every few passes. On XLA, a mere branch would add a fifth to a short pass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from . import mesh
from .arrays import Array, Tree, is_traced

_LONGEST_STRIDE = 32
_FEWEST_LOOKS = 8
"""A short scan has shorter strides, so that it has this many."""


def repeat(
    step: Callable[[Tree], Tree],
    look: Callable[[Tree, Tree], Tree],
    count: Array | int,
    carry: Tree,
    seen: Tree,
) -> tuple[Tree, Tree]:
    """`count` passes of `carry = step(carry)`. After each stride of them, `seen = look(seen, carry)`.

    A traced `count` rules out reverse mode. With a `seen` of None, there are no looks.
    """
    if seen is None:
        return _passes(step, count, carry), None

    def stride(both: tuple[Tree, Tree], passes: Array | int) -> tuple[Tree, Tree]:
        carry = _passes(step, passes, both[0])
        return carry, look(both[1], carry)

    if is_traced(count):
        size = jnp.clip(count // _FEWEST_LOOKS, 1, _LONGEST_STRIDE)
        return jax.lax.fori_loop(
            0, -(-count // size), lambda i, both: stride(both, jnp.minimum(size, count - i * size)), (carry, seen)
        )
    longest = min(max(int(count) // _FEWEST_LOOKS, 1), _LONGEST_STRIDE)
    # What is left over needs a second copy of the step, so a stride that divides the count is worth being shorter.
    length = next((n for n in range(longest, longest // 4, -1) if count % n == 0), longest)
    both = _passes(lambda both: stride(both, length), count // length, (carry, seen))
    return stride(both, count % length) if count % length else both


def _passes(step: Callable[[Tree], Tree], count: Array | int, carry: Tree) -> Tree:
    if is_traced(count):
        return jax.lax.fori_loop(0, count, lambda _, carry: step(carry), carry)
    return mesh.scan(lambda carry, _: (step(carry), None), carry, None, int(count))[0]
