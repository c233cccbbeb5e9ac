"""Declared discontinuities. They cut the span into intervals, and no step crosses from one into the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Flag, Tree, namespace, with_value
from .arguments import real, require, rounding
from .hooks import Hook
from .span import Span

_MOST_TRIMMED = 1e-3
"""The largest share of an interval that `f` is kept out of, so that rounding cannot show it the next one."""


class Jumps(NamedTuple):
    """Each array has a row for each interval, in the order of the solve. Those past `count` all end at `t1`."""

    goals: Array
    """The distance from `t0` at which the interval ends."""
    bounds: Array
    """The first and last time that `f` may see in it; shape (intervals, 2)."""
    order: Array
    """The index in `jump_ts` of the jump that ends it."""
    total: Array
    """The jumps within the span."""
    action: Hook | None = None


def as_jumps(jump_ts: Any, span: Span, y0: Tree) -> tuple[Jumps, Flag]:
    """The intervals, and whether the times are valid."""
    times = real("jump_ts", jump_ts, ndim=1)
    xp = namespace(times, span)
    message = "jump_ts holds NaN: {}. To leave a place unused, put inf in it."
    valid = require(~namespace(times).isnan(times).any(), message, times)
    distances = span.direction * (xp.where(xp.isfinite(times), times, span.t1) - span.t0)
    inside = xp.isfinite(times) & (distances >= 0) & (distances < span.length)
    goals = xp.where(inside, distances, span.length)
    order = xp.argsort(goals, stable=True)
    edges = xp.concatenate([span.t0[None], xp.where(inside, times, span.t1)[order], span.t1[None]])
    starts, ends = edges[:-1], edges[1:]

    # f may compare the time with the jump in the precision of either. It may do so in the state's too, but only where
    # that can tell the times of an interval apart.
    needed, coarse = rounding(jump_ts, np.zeros((), jnp.result_type(float))), rounding(y0)
    lengths = abs(ends - starts)

    def inward(times: Array) -> Array:
        size = 4 * xp.maximum(abs(times), xp.minimum(lengths, 1))
        margin = xp.maximum(needed * size, xp.where(coarse * size < _MOST_TRIMMED * lengths, coarse * size, 0))
        return span.direction * xp.minimum(margin, lengths / 2)

    bounds = xp.stack([starts + inward(starts), ends - inward(ends)], axis=1)
    bounds = bounds if xp is np else with_value(bounds, 0.0)
    goals, order = xp.append(goals[order], span.length), xp.append(order, 0).astype(np.int32)
    return Jumps(goals, bounds, order, inside.sum(dtype=np.int32)), valid
