"""The interval of a solve."""

from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, Flag, with_value


class Span(NamedTuple):
    """Within a solve, a time is held as its distance from `t0`, which is never negative."""

    t0: Array
    t1: Array
    direction: Array
    """1 or -1."""
    length: Array
    """`|t1 - t0|`, taken before any rounding to float32."""
    endless: Flag = False
    """Whether `t1` stands in for infinity."""

    def time(self, distance: Array) -> Array:
        return self.t0 + self.direction * distance

    def inside(self, distance: Array) -> Array:
        """The time at `distance`, kept within the span against rounding."""
        return clipped(self.time(distance), self.t0, self.t1)


def clipped(times: Array, start: Array, end: Array) -> Array:
    """`times`, held between `start` and `end`, with their own derivative."""
    return with_value(jnp.clip(times, jnp.minimum(start, end), jnp.maximum(start, end)), times)
