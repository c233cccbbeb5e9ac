"""`solve`: from the user's arguments to one compiled loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import isqrt
from typing import Any

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, is_traced, take
from ..runtime.mesh import own_settings
from ..runtime.reversal import FEWEST_CHECKPOINTS, MOST_CHECKPOINTS
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from . import arguments
from .control.even import Even
from .drivers.loop import run_loop
from .drivers.scan import run_scan
from .field import VectorField, as_state, trace_field
from .output.failure import conclude, first_failure, not_finite
from .output.solution import Solution, Status, warn_if_failed
from .span import Span
from .steppers.equal import Equal, given_block
from .steppers.postprocess import fewest_steps
from .steppers.tableau import Tableau, tableau_of
from .steppers.varying import Varying
from .system import System

DEFAULT_MAX_STEPS = 100_000


def solve(
    f: VectorField,
    y0: Tree,
    t0: Array,
    t1: Array,
    steps: int | Array | None = None,
    scheme: Scheme | str | None = None,
    args: Any = None,
    start: Callable[[Array], Tree] | None = None,
    *,
    dt: Array | None = None,
    rtol: Array | None = None,
    atol: Tree = None,
    max_dt: Array | None = None,
    max_steps: int | None = None,
    ts: Array | None = None,
    checkpoint: bool = False,
    postprocess: bool = False,
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y(t0) = y0` to `t1`.

    With `steps` or `dt` the steps are equal; otherwise they adapt to `rtol` and `atol`. It works under
    `jit`, `vmap` and `shard_map`, and has forward and reverse derivatives in `y0`, `t0`, `t1`, `ts`,
    `args`, whatever `f` closes over, and the scheme's coefficients.

    Args:
        f: returns the slope, shaped like `y0`. It sees one state, and only times within the span.
        y0: any pytree of real or complex arrays or numbers. Integers become floats.
        t0, t1: scalars. `t1 < t0` runs backward.
        steps: the number of equal steps.
        scheme: a `Scheme` or a name from `list_schemes()`. The default is the best general one.
        args: anything; it is passed on to `f`.
        start: with equal steps, a known solution `start(t)` to take the first block from.
        dt: an upper bound on the size of equal steps. It shrinks so that the solve ends on `t1`.
        rtol, atol: each step's error estimate is held to `atol + rtol |y|` in the root mean square.
            `atol` is a scalar or shaped like `y0`. One left out follows the other; the default is
            1e-8 in float64 and 1e-5 in float32.
        max_dt: an upper bound on the size of adaptive steps.
        max_steps: the solve fails past this many steps, rejected ones included. A traced `steps` or
            `dt` needs it. For adaptive steps the default is 100,000.
        ts: shape (n,); times from `t0` towards `t1` at which to report the state.
        checkpoint: take gradients in O(√steps) memory or less, by computing steps again.
        postprocess: with equal steps and an EIS+ scheme, gain one order at `t1`.

    Returns:
        A `Solution`. If only the values show a failure, its `ok` is false and its states are NaN;
        outside any transformation there is also a `SolveWarning`.
    """
    scheme, y0 = as_scheme(scheme), as_state(y0)
    tableau = tableau_of(scheme)
    limit = arguments.step_limit(scheme.stages)
    max_steps = None if max_steps is None else arguments.count("max_steps", max_steps, limit)
    span, valid = arguments.as_span(t0, t1)
    marks, given = None, None
    if ts is not None:
        marks, valid_ts = arguments.as_marks(ts, span, (t0, t1))
        valid = valid & valid_ts

    too_many, known_steps, checkpoints = False, None, None
    if steps is None and dt is None:
        _refuse("equal steps. Give steps or dt as well, or leave it out", start=start, postprocess=postprocess or None)
        pace, valid_steps = arguments.as_adaptive(rtol, atol, max_dt, y0)
        max_steps, checkpoints = max_steps or DEFAULT_MAX_STEPS, FEWEST_CHECKPOINTS if checkpoint else MOST_CHECKPOINTS
    else:
        _refuse("adaptive steps. Give either a tolerance, or steps or dt", rtol=rtol, atol=atol, max_dt=max_dt)
        fewest = fewest_steps(tableau, postprocess)
        pace, valid_steps, too_many = _count_steps(steps, dt, span, (t0, t1), tableau, fewest, max_steps, limit)
        given = None if start is None else given_block(start, tableau, span, pace, y0)
        if checkpoint:
            checkpoints = min(max(isqrt(max_steps if is_traced(pace) else pace), 4), MOST_CHECKPOINTS)  # type: ignore[arg-type]
        elif is_traced(pace):
            checkpoints = MOST_CHECKPOINTS

    traced_scheme = scheme if is_traced(scheme) else None
    field = trace_field(f, y0, args, (span, valid, valid_steps, traced_scheme, pace, given))
    system = System(
        field, y0, span, marks, (valid & valid_steps, too_many), (traced_scheme, given), pace, max_steps or limit
    )
    if isinstance(pace, int):
        # Reverse mode wants a known number of steps. With nothing traced, one program serves every number.
        known_steps, checkpoints = (pace, checkpoints) if is_traced(system) else (None, None)
    solution = _run(system, None if traced_scheme else scheme, known_steps, bool(postprocess), checkpoints)
    warn_if_failed(solution, stacklevel=2)
    return solution if ts is None else replace(solution, ts=jnp.asarray(ts, float))


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _run(
    system: System, known: Scheme | None, steps: int | None, postprocess: bool, checkpoints: int | None
) -> Solution:
    (valid, too_many), (scheme, given), field = system.code, system.stepper, system.field
    tableau = tableau_of(as_scheme(scheme or known))
    if hasattr(system.pace, "tolerance"):
        system = replace(system, stepper=Varying.of(tableau))
    else:
        pace = Even(steps or system.pace, tableau.lead)
        system = replace(system, stepper=Equal(tableau, postprocess, given), pace=pace)
    no_times = system.marks is not None and system.marks.shape[0] == 0
    with own_settings(system):
        code = first_failure(
            (~valid, Status.INVALID_INPUT),
            (not_finite(field, system.y0), Status.INVALID_START),
            (too_many, Status.MAX_STEPS),
        )
        span, marks = field.clock((system.span, None if no_times else system.marks))
        system = replace(system, span=span, marks=marks, code=code)
        found = conclude(field, run_scan(system) if checkpoints is None else run_loop(system, checkpoints))
    return replace(found, ys=take(found.block, slice(0))) if no_times else found


def _refuse(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies only to {reason}.")


def _count_steps(
    steps: Any, dt: Any, span: Span, ends: Any, tableau: Tableau, fewest: int, max_steps: int | None, limit: int
) -> tuple[Array, Array, Array]:
    """The number of equal steps, whether what it came from is valid, and whether it passes `max_steps`."""
    if steps is not None and dt is not None:
        raise ValueError("Both steps and dt were given. Give one: each of them fixes the other.")
    valid, source = True, "steps" if dt is None else "dt" if is_traced(dt) else "t0 or t1"
    if dt is not None:
        steps, valid = arguments.steps_for(dt, span, ends, tableau.lead, limit)
        steps = jnp.maximum(steps, fewest) if is_traced(steps) else max(steps, fewest)
    if not is_traced(steps):
        steps = arguments.count("steps", steps, limit)
        arguments.require(steps >= fewest, "postprocess=True needs at least {} steps with this scheme.", fewest)
        message = f"The solve needs {steps} steps, but max_steps is {{}}. Raise max_steps."
        arguments.require(steps <= (max_steps or steps), message, max_steps)
        return steps, valid, False
    if max_steps is None:
        raise ValueError(
            f"{source} is traced, so the number of steps is not known when compiling.\n"
            "Pass max_steps, at least the most steps needed: (t1 - t0) / the smallest dt."
        )
    if jnp.ndim(steps) or not jnp.issubdtype(steps.dtype, jnp.integer):
        raise ValueError(f"steps must be a positive integer, but it is a traced {jax.typeof(steps)}.")
    valid, too_many = valid & (steps >= fewest), steps > max_steps
    return jnp.where(valid & ~too_many, steps, fewest).astype(jnp.int32), valid, too_many
