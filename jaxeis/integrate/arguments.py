"""Checks on `solve`'s arguments.

A known value that is wrong raises. A traced one cannot, so each check also returns whether the value
is valid, and a harmless stand-in where it is not.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, is_traced, namespace, same_structure, with_value
from .control.adaptive import Adaptive
from .control.tolerance import Tolerance
from .span import Span

MAX_STEPS = 10**9


def require(valid: Array, message: str, value: Any = None) -> Array:
    """Raise if `valid` is known to be false, with `value` in place of {}. Else return it."""
    if not is_traced(valid) and not valid:
        raise ValueError(message.format(value))
    return valid


def real(name: str, value: Any, ndim: int = 0) -> Array:
    """A real scalar or vector: in NumPy's double precision where it is known, else in JAX's widest."""
    wanted = "a real number" if ndim == 0 else "a one-dimensional array of real numbers"
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            array = np.asarray(float(value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if array.ndim != ndim:
        cure = " To solve for many values, use jax.vmap." if ndim == 0 else ""
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.{cure}")
    return array.astype(float)


def _rounding(*values: Any) -> float:
    """The coarsest precision among these numbers, as they were given."""
    dtypes = [x.dtype for x in jax.tree.leaves(values) if hasattr(x, "dtype")]
    return max(float(jnp.finfo(d).eps) for d in [np.float64, *dtypes] if jnp.issubdtype(d, jnp.floating))


def as_span(t0: Any, t1: Any) -> tuple[Span, Array]:
    t0, t1 = real("t0", t0), real("t1", t1)
    xp = namespace(t0, t1)
    for name, time in (("t0", t0), ("t1", t1)):
        require(namespace(time).isfinite(time), name + " must be finite, but it is {}.", time)
    valid = xp.isfinite(t0) & xp.isfinite(t1)
    t0, t1 = xp.where(valid, t0, 0), xp.where(valid, t1, 0)
    direction = xp.where(t1 < t0, -1.0, 1.0)
    return Span(t0, t1, direction, direction * (t1 - t0)), valid


def as_marks(ts: Any, span: Span, ends: Any) -> tuple[Array, Array]:
    """The distances of `ts` from `t0`. A time that misses the span by rounding alone counts as within it."""
    given, ts = ts, real("ts", ts, ndim=1)
    xp = namespace(ts, span)
    along = span.direction * (ts - span.t0)
    slack = 2 * _rounding(given, ends, ts) * xp.maximum(abs(span.t0), abs(span.t1))
    inside = xp.all((along >= -slack) & (along <= span.length + slack))
    require(inside, "ts has times outside the span from t0 to t1, or NaN: {}. Widen the span or drop them.", ts)
    ordered = xp.all(along[1:] >= along[:-1])
    require(ordered, "ts is out of order: {}. Sort it to run from t0 towards t1.", ts)
    held = xp.clip(along, 0, span.length)
    return xp.where(inside & ordered, held if xp is np else with_value(held, along), 0), inside & ordered


def step_limit(stages: int) -> int:
    """The most steps that a solve takes, so that no counter overflows."""
    return min(MAX_STEPS, (int(jnp.iinfo(jnp.result_type(int)).max) - 10**5) // stages)


def count(name: str, value: Any, limit: int = MAX_STEPS) -> int:
    """A known, positive integer."""
    if is_traced(value):
        raise ValueError(f"{name} is traced, but it must be known when compiling. Pass a Python int.")
    whole = isinstance(value, numbers.Integral) or np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    if isinstance(value, bool) or not whole or value < 1:
        raise ValueError(f"{name} must be a positive integer, but it is {value!r}.")
    if value > limit:
        raise ValueError(f"{name} is {int(value):,}, past the limit of {limit:,} steps. Ask for fewer.")
    return int(value)


def _untraced(tree: Tree) -> Tree:
    """Values that only `jax.grad` outside `jit` hides are known after all."""

    def reveal(x: Array) -> Array:
        x = jax.lax.stop_gradient(x) if is_traced(x) else x
        return x if is_traced(x) else np.asarray(x, float)

    return jax.tree.map(reveal, tree)


def steps_for(dt: Any, span: Span, ends: Any, lead: Array, limit: int) -> tuple[Array, Array]:
    """The fewest steps of at most `dt` that cover the span, and whether `dt` is valid."""
    size = abs(real("dt", dt))
    valid = require(size > 0, "dt is {}. Give the size of the step, a number other than zero.", dt)
    span, lead = _untraced((span, lead))
    # A traced c hides how much of the span the first block covers; none is the safe guess.
    lead = 0.0 if is_traced(lead) and not is_traced(size, span) else lead
    xp = namespace(size, span, lead)
    size = xp.where(valid, size, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = span.length / size
        rounding = 2 * _rounding(dt, ends, size, span)
        slack = rounding * ratio + xp.minimum(rounding * (abs(span.t0) + abs(span.t1)) / size, 0.01)
        steps = xp.maximum(xp.ceil(ratio - lead - xp.minimum(slack, 0.5)), 1)
    if xp is jnp:
        return jnp.minimum(steps, 2.0**30).astype(int), valid
    require(steps <= limit, f"dt={dt} needs {{:.3g}} steps, past the limit of {limit:,}. Use a larger dt.", steps)
    return int(steps), valid


def as_adaptive(rtol: Any, atol: Any, max_dt: Any, y0: Tree) -> tuple[Adaptive, Array]:
    """A tolerance left out follows the other one. With both left out, they suit the state's dtype."""
    follows = rtol is None
    if follows:
        eps = _rounding(jax.tree.map(lambda x: np.zeros((), x.real.dtype), y0))
        rtol = 1e-8 if eps < 1e-10 else max(1e-5, 4 * eps)
        if atol is not None and same_structure(atol, 0) and np.ndim(atol) == 0:
            rtol = atol
    rtol, atol = real("rtol", rtol), rtol if atol is None else atol
    if not same_structure(atol, y0):
        atol = jax.tree.map(lambda _: atol, y0)

    def for_leaf(state: Array, value: Any) -> Array:
        return real("atol", value, ndim=state.ndim if np.shape(value) == state.shape else 0)

    atol = jax.tree.map(for_leaf, y0, atol)
    max_dt = real("max_dt", np.inf if max_dt is None else max_dt)
    valid = require(max_dt > 0, "max_dt must be positive, but it is {}.", max_dt)
    named = [("rtol", rtol), *(("atol", leaf) for leaf in jax.tree.leaves(atol))]
    for name, value in named[::-1] if follows else named:
        usable = ((value >= 0) & (value < np.inf)).all()
        valid = valid & require(usable, name + " is {}. A tolerance must be finite and not negative.", value)
    return Adaptive(Tolerance(jax.tree.map(lambda _: rtol, y0), atol), max_dt), valid
