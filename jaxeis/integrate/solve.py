"""`solve`: from the user's arguments to one compiled loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from scipy.sparse import sparray

from ..runtime.arrays import Array, Scalar, Tree, is_traced
from ..schemes.catalogue import Team, as_scheme
from ..schemes.scheme import Scheme, is_as_declared
from .compiled import run
from .output.solution import Solution, warn_if_failed
from .output.throwing import raise_if_failed
from .plan import ProblemFacts, Request, for_few_steps, plan
from .problem import arguments, checking
from .problem.checking import refuse
from .problem.counting import StepCount, by_size, count_steps
from .problem.event import Event, as_events
from .problem.field import VectorField, as_state
from .problem.flat import Flat
from .problem.ivp import IVP
from .problem.jumps import as_jumps
from .problem.mass import as_mass
from .problem.span import Span
from .problem.status import Status
from .steps.fixed_explicit import given_block
from .steps.tableau import tableau_of


def solve(
    f: VectorField,
    y0: Tree,
    t0: Scalar,
    t1: Scalar,
    steps: int | Array | None = None,
    scheme: Scheme | Team | str | None = None,
    args: Any = None,
    start: Callable[[Array], Tree] | None = None,
    *,
    dt: Scalar | None = None,
    rtol: Tree = None,
    atol: Tree = None,
    max_dt: Scalar | None = None,
    max_steps: int | None = None,
    ts: Array | Sequence[float] | None = None,
    checkpoint: bool = False,
    postprocess: bool = False,
    first_dt: Scalar | None = None,
    jump_ts: Array | Sequence[float] | None = None,
    on_jump: Callable[[Array, Tree, Any], Tree] | None = None,
    events: Event | Sequence[Event] | None = None,
    max_events: int = 16,
    save: Callable[[Array, Tree, Any], Tree] | None = None,
    dense: bool = False,
    progress: bool = False,
    stiff: bool | Literal["auto"] = False,
    mass: ArrayLike | sparray | None = None,
    initialize: bool = False,
    control_derivatives: bool = True,
    native: bool | None = None,
    sparsity: ArrayLike | sparray | None = None,
    linear_solve: Callable[[Array, Tree, Array, Tree, Any], Tree] | None = None,
    throw: bool = False,
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y(t0) = y0` to `t1`.

    With `steps` or `dt` the steps are equal; otherwise they adapt to `rtol` and `atol`. It works under
    `jit`, `vmap` and `shard_map`, and has forward and reverse derivatives in `y0`, `t0`, `t1`, `ts`,
    `jump_ts`, `args`, whatever `f` closes over, and the scheme's coefficients.

    Args:
        f: returns the slope, shaped like `y0`. It sees one state, and only times within the span.
        y0: any pytree of real or complex arrays or numbers. Integers become floats.
        t0, t1: scalars. `t1 < t0` runs backward. `t1` may be infinite if an event ends the solve.
        steps: the number of equal steps.
        scheme: a `Scheme` or a name from `list_schemes()`. By default, adaptive steps change between a few as they go,
            chosen by the tolerance if that is known. On equal steps it is `accurate6`, or `tsit5` for a known
            number of up to six, or of up to six for each piece between the `jump_ts`.
        args: anything; it is passed on to `f`.
        start: with equal steps, a known solution `start(t)` to take the first block from.
        dt: an upper bound on the size of equal steps. It shrinks so that the solve ends on `t1`.
        rtol, atol: each step's error estimate is held to `atol + rtol |y|` in the root mean square.
            Each is a scalar or shaped like `y0`. The default `rtol` is 1e-8 in float64 and 1e-5 in float32, or a
            scalar `atol` if that is less. The default `atol` is `rtol`.
        max_dt: an upper bound on the size of adaptive steps.
        max_steps: the solve fails past this many steps, rejected ones included. A traced `steps` needs it.
            If the number of steps is not known when compiling, the default is 100,000, or 4096 with `dense`.
        ts: shape (n,); times from `t0` towards `t1` at which to report the state.
        checkpoint: take gradients in O(√steps) memory or less, by computing steps again.
        postprocess: with equal steps and an EIS+ scheme, gain one order at `t1`.
        first_dt: the size of the first adaptive step to try. By default it is chosen from two evaluations.
        jump_ts: shape (n,); times, in any order, at which `f` may be discontinuous. No step crosses one, and
            those outside the span are ignored. With `steps` or `dt`, each piece has its own equal steps.
        on_jump: `on_jump(i, y, args)` gives the state after `jump_ts[i]`. A jump on `t0` applies, one on `t1` not.
        events: an `Event`, or several.
        max_events: how many events the `Solution` records. Any number may happen.
        save: `save(t, y, args)` gives what `ys` holds at each of `ts`, in place of the state.
        dense: store every step, so that the `Solution` can be called with any time.
        progress: show a bar on standard error.
        stiff: use an implicit scheme. The Jacobian's pattern is found from `f`, and a sparse one is
            factorized as such. With "auto", steps are implicit only while the problem is stiff.
        mass: with `stiff` and a tolerance, solve `mass @ y' = f`. It is a constant matrix on the flattened state,
            dense or SciPy sparse, and may be singular if the system has index 1.
        initialize: with a singular `mass`, solve for the algebraic components of `y0`, keeping `mass @ y0`.
        control_derivatives: while a derivative is taken, adaptive steps hold its error to the tolerance too.
        native: False always runs the solve on XLA. True runs it as native code, or raises a `ValueError` that names
            what prevents that. By default, native code serves on a CPU wherever it is expected to be faster.
        sparsity: with `stiff`, the Jacobian's pattern, for an `f` whose indices are traced: a boolean matrix on the
            flattened state, dense or SciPy sparse.
        linear_solve: with `stiff`, `linear_solve(shift, b, t, y, args)` is `x` with `(M - shift T) x = b`, where `T`
            is the Jacobian or its stiff part. `b` and `x` are shaped like `y0`. No matrix is then formed.
        throw: raise a `RuntimeError` if the solve fails, under `jit` and `vmap` too.

    Returns:
        A `Solution`. If only the values show a failure, its `ok` is false and its states are NaN;
        outside any transformation there is also a `SolveWarning`.
    """
    if native is not None and not isinstance(native, bool):
        raise TypeError(f"native must be True, False or None, not {native!r}.")
    adaptive, watched = steps is None and dt is None, as_events(events)
    linear = {"mass": mass, "sparsity": sparsity, "linear_solve": linear_solve}
    request = Request(
        scheme=scheme if scheme is None or isinstance(scheme, Team) else as_scheme(scheme),
        # Explicit steps could not honour a mass matrix.
        stiff=stiff if isinstance(stiff, str) and mass is None else bool(stiff),
        checkpoint=bool(checkpoint),
        postprocess=bool(postprocess),
        dense=bool(dense),
        progress=bool(progress),
        initialize=bool(initialize),
        control_derivatives=bool(control_derivatives),
        own_matrix=sparsity is not None or linear_solve is not None,
        native=native,
    )
    checking.check_stiff(stiff, main := request.main_scheme(), scheme is None, linear)
    y0 = as_state(y0)
    if main.implicit and all(x.size == 0 for x in jax.tree.leaves(y0)):
        # With no unknowns there is no matrix, and any scheme gives the same.
        request, mass = request._replace(scheme=None, stiff=False), None
        main = request.main_scheme()
    limit = arguments.step_limit(main.stages)
    max_steps = None if max_steps is None else arguments.count("max_steps", max_steps, limit)

    matrix, valid_mass = (None, True) if mass is None else as_mass(mass, Flat.like(y0), may_mix=linear_solve is None)
    span, valid = arguments.as_span(t0, t1, may_end=any(event.update is None for event in watched))
    times, valid_ts = (None, True) if ts is None else arguments.as_output_times(ts, span, (t0, t1))
    jumps, valid_jumps = (None, True) if jump_ts is None else as_jumps(jump_ts, span, y0)
    valid = valid & valid_ts & valid_jumps & valid_mass & is_as_declared(main, adaptive)
    refuse("a solve with constraints. Give mass as well", initialize=mass is None and initialize or None)
    refuse("output times. Give ts as well", save=save if ts is None else None)
    refuse("declared jumps. Give their times as jump_ts", on_jump=on_jump if jump_ts is None else None)
    if watched or jump_ts is not None:
        refuse("a solve with no jump_ts and no events. Leave it out", postprocess=postprocess or None)

    accuracy = count = first_block = None
    if adaptive:
        refuse("equal steps. Give steps or dt as well, or leave it out", start=start, postprocess=postprocess or None)
        accuracy, valid_accuracy = arguments.as_accuracy(rtol, atol, max_dt, first_dt, y0)
        valid = valid & valid_accuracy
    else:
        others = {"rtol": rtol, "atol": atol, "max_dt": max_dt, "first_dt": first_dt}
        others['stiff="auto"'] = request.stiff == "auto" or None
        refuse("adaptive steps. Give either a tolerance, or steps or dt", **others, mass=mass)
        if dt is not None and is_traced(span, dt):
            max_steps = max_steps or min(request.budget, limit)
        given = (steps, dt, (t0, t1), start, watched, jumps is not None, request.postprocess, max_steps)
        count, first_block = _equal_steps(main, y0, span, *given)
        pieces = 1 if jumps is None else jumps.order.shape[0]
        if start is None and (short := for_few_steps(request, count, pieces)):
            request, (count, _) = short, _equal_steps(short.main_scheme(), y0, span, *given)
        valid = valid & count.valid

    values: dict[str, Any] = {
        "span": span,
        "valid": valid,
        "accuracy": accuracy,
        "steps": count,
        "first_block": first_block,
    }
    values |= {"scheme": main if is_traced(main) else None, "output_times": times, "mass": matrix}
    functions = checking.trace_functions(f, y0, args, values, jumps, on_jump, watched, max_events, save)
    ivp = IVP(y0=y0, **values, **functions._asdict())
    if main.implicit:
        ivp = checking.with_solver(ivp, args, sparsity, linear_solve)

    planned = plan(request._replace(max_steps=max_steps), ProblemFacts.of(ivp))
    solution = _checked_for_nan(partial(run, f, planned, ivp))
    if throw:
        solution = raise_if_failed(solution)
    warn_if_failed(solution, stacklevel=2)
    return solution if ts is None else replace(solution, ts=jnp.asarray(ts, float))


def _equal_steps(
    scheme: Scheme,
    y0: Tree,
    span: Span,
    steps: Any,
    dt: Any,
    ends: tuple[Any, Any],
    start: Callable[[Array], Tree] | None,
    events: list[Event],
    has_jumps: bool,
    postprocess: bool,
    max_steps: int | None,
) -> tuple[StepCount, Tree]:
    """Their number or size, and any first block."""
    if steps is not None and dt is not None:
        raise ValueError("Both steps and dt were given. Give one: each of them fixes the other.")
    tableau, first_block = tableau_of(scheme), None
    restarts = has_jumps or any(event.update is not None for event in events)
    if restarts:
        refuse("a solve that starts once, with no jump_ts and no update. Leave it out", start=start)
    if dt is not None and start is None and (restarts or events) and (is_traced(span, dt) or span.endless):
        found = StepCount(None, arguments.valid_dt(dt))
    else:
        limit = arguments.step_limit(scheme.stages)
        found = count_steps(steps, dt, span, ends, tableau.lead, tableau.fewest_steps(postprocess), max_steps, limit)
    if start is not None:
        assert found.count is not None
        first_block = given_block(start, tableau, span, found.count, y0)
    if restarts or found.count is None:
        found = by_size(found, dt, span, tableau.lead)
    return found, first_block


def _checked_for_nan(call: Callable[[], Solution]) -> Solution:
    """Rows that are never filled hold NaN by design. So `jax_debug_nans` is shown only a solve that has failed."""
    if not jax.config.values["jax_debug_nans"]:
        return call()
    with jax.debug_nans(False):
        solution = call()
    return solution if is_traced(solution) or solution.status == Status.OK else call()
