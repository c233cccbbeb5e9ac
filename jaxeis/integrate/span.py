"""The interval of a solve."""

from typing import NamedTuple

import jax.numpy as jnp

from ..runtime.arrays import Array, with_value


class Span(NamedTuple):
    t0: Array
    t1: Array
    length: Array
    """`t1 - t0`, taken before any rounding to float32."""

    def after(self, elapsed: Array) -> Array:
        """`t0 + elapsed`, kept within the span against rounding."""
        times = self.t0 + elapsed
        return with_value(jnp.clip(times, jnp.minimum(self.t0, self.t1), jnp.maximum(self.t0, self.t1)), times)
