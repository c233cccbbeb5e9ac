"""`solve`: from the user's arguments to one compiled loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, is_traced, take
from ..runtime.cache import jit_for
from ..runtime.lanes import by_lanes
from ..runtime.mesh import mesh_of
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from . import arguments
from .adaptive import solve_adaptive
from .field import Field, VectorField, as_state, trace_field
from .fixed import Grid, checkpoints_for, fewest_steps, given_block, solve_fixed
from .packing import Packing, Splitting
from .solution import Solution, Status, first_failure, warn_if_failed
from .span import Span
from .tableau import Tableau, tableau_of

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
    elapsed = None
    if ts is not None:
        elapsed, valid_ts = arguments.as_elapsed(ts, span, (t0, t1))
        valid = valid & valid_ts

    static: dict[str, Any] = {}
    dynamic: dict[str, Any] = {}
    too_many = False
    if steps is None and dt is None:
        _refuse("equal steps. Give steps or dt as well, or leave it out", start=start, postprocess=postprocess or None)
        dynamic["tolerance"], valid_steps = arguments.as_tolerance(rtol, atol, max_dt, y0)
        static |= {
            "driver": solve_adaptive,
            "max_steps": max_steps or DEFAULT_MAX_STEPS,
            "checkpoint": bool(checkpoint),
        }
    else:
        _refuse("adaptive steps. Give either a tolerance, or steps or dt", rtol=rtol, atol=atol, max_dt=max_dt)
        fewest = fewest_steps(tableau, postprocess)
        steps, valid_steps, too_many = _count_steps(steps, dt, span, (t0, t1), tableau, fewest, max_steps, limit)
        static |= {"driver": solve_fixed, "postprocess": bool(postprocess)}
        dynamic["steps"] = steps
        if start is not None:
            dynamic["given"] = given_block(start, Grid(tableau, span, steps), y0)

    traced_scheme = scheme if is_traced(scheme) else None
    field = trace_field(f, y0, args, (span, valid, valid_steps, traced_scheme, dynamic))
    # Reverse mode wants a known number of steps. With nothing traced, one program serves every number.
    if "steps" in dynamic and is_traced(field, scheme, y0, span, elapsed, dynamic):
        static["checkpoints"] = checkpoints_for(steps, max_steps, checkpoint)
        if not is_traced(steps):
            static["steps"] = dynamic.pop("steps")
    run = jit_for(f, [field.program], _run, known_scheme=None if traced_scheme else scheme, **static)
    solution = run(y0, field, traced_scheme, span, elapsed, valid & valid_steps, too_many, dynamic)
    warn_if_failed(solution, stacklevel=2)
    return solution if ts is None else replace(solution, ts=jnp.asarray(ts, float))


def _run(y0: Tree, field: Field, *args: Any, **static: Any) -> Solution:
    def run(packing: Packing, *args: Any) -> Solution:
        return _run_as(packing, *args, **static)

    packed, split = partial(run, Packing(y0)), partial(run, Splitting(y0))
    return by_lanes(packed, split, y0, field, *args) if Splitting.suits(y0, field) else packed(y0, field, *args)


def _run_as(
    packing: Packing,
    y0: Tree,
    field: Field,
    scheme: Scheme | None,
    span: Span,
    elapsed: Array | None,
    valid: Array,
    too_many: Array,
    dynamic: dict[str, Any],
    *,
    driver: Callable[..., Solution],
    known_scheme: Scheme | None,
    **static: Any,
) -> Solution:
    code = first_failure((~valid, Status.INVALID_INPUT), (too_many, Status.MAX_STEPS))
    tableau = tableau_of(as_scheme(scheme or known_scheme))
    y0, dynamic = packing.pack(y0), dict(dynamic)
    if "given" in dynamic:
        dynamic["given"] = jax.vmap(packing.pack)(dynamic["given"])
    if tolerance := dynamic.get("tolerance"):
        dynamic["tolerance"] = tolerance._replace(atol=packing.pack(tolerance.atol))
    no_times = elapsed is not None and len(elapsed) == 0
    with mesh_of((field, y0, span, elapsed, dynamic)):
        field = packing.field(field, y0)
        found = driver(field, tableau, y0, span, None if no_times else elapsed, code, **dynamic, **static)
    ys = take(found.block, slice(0)) if no_times else found.ys
    return replace(found, y=packing.unpack(found.y), ys=ys and packing.unpack(ys), block=packing.unpack(found.block))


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
