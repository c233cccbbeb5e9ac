"""From `steps` or `dt` to the number of equal steps."""

from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Flag, is_traced, magnitude, namespace
from ...runtime.reversal import FEWEST_CHECKPOINTS, MOST_CHECKPOINTS
from . import arguments
from .span import Span


class Count(NamedTuple):
    steps: Array | int | None
    """None where it is not known how far the solve will go."""
    valid: Flag = True
    too_many: Flag = False


def count_steps(
    steps: Any, dt: Any, span: Span, ends: Any, lead: Array, fewest: int, max_steps: int | None, limit: int
) -> Count:
    valid: Flag = True
    source = "steps" if dt is None else "dt" if is_traced(dt) else "t0 or t1"
    if dt is not None:
        steps, valid = arguments.steps_for(dt, span, ends, lead, limit)
        steps = jnp.maximum(steps, fewest) if is_traced(steps) else max(steps, fewest)
    message = "t1 is infinite, so steps cannot divide the span. Give dt or a tolerance, and no start."
    valid = valid & arguments.require(namespace(span).logical_not(span.endless), message) if dt is None else valid
    if not is_traced(steps):
        steps = arguments.count("steps", steps, limit)
        arguments.require(steps >= fewest, "postprocess=True needs at least {} steps with this scheme.", fewest)
        message = f"The solve needs {steps} steps, but max_steps is {{}}. Raise max_steps."
        arguments.require(steps <= (max_steps or steps), message, max_steps)
        return Count(steps, valid)
    if max_steps is None:
        raise ValueError(
            f"{source} is traced, so the number of steps is not known when compiling.\n"
            "Pass max_steps, at least the most steps needed: (t1 - t0) / the smallest dt."
        )
    if jnp.ndim(steps) or not jnp.issubdtype(steps.dtype, jnp.integer):
        raise ValueError(f"steps must be a positive integer, but it is a traced {jax.typeof(steps)}.")
    valid, too_many = valid & (steps >= fewest), steps > max_steps
    return Count(jnp.where(valid & ~too_many, steps, fewest).astype(jnp.int32), valid, too_many)


def checkpoints_for(count: Count, max_steps: int | None, checkpoint: bool) -> int:
    """The most states that reverse mode may keep."""
    if not checkpoint:
        return MOST_CHECKPOINTS
    if count.steps is None:
        return FEWEST_CHECKPOINTS
    return min(max(isqrt(count.steps if isinstance(count.steps, int) else max_steps or 0), 4), MOST_CHECKPOINTS)


def longest_step(count: Count, dt: Any, span: Span, lead: Array) -> Array:
    """The bound on the steps of each leg: `dt`, or else the size that `steps` have over the whole span."""
    if dt is not None:
        size = magnitude(arguments.real("dt", dt))
    else:
        assert count.steps is not None
        size = span.length / (count.steps * 1.0 + lead)
    return namespace(size).where(size > 0, size, 1.0)
