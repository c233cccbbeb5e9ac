"""`solve`: from the user's arguments to one compiled loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from scipy.sparse import sparray

from ..linear.dense import MOST_UNKNOWNS
from ..runtime import mesh
from ..runtime.arrays import Array, Scalar, Tree, is_traced
from ..runtime.packing import is_mapped
from ..schemes.catalogue import STIFF, as_scheme, default_for
from ..schemes.scheme import Scheme, hides_a_diagonal
from .compiled import run
from .control.even import Even
from .drivers.loop import Settings
from .events.event import Event, Events, as_events
from .events.jumps import as_jumps
from .output.solution import Solution, Status, warn_if_failed
from .problem import arguments
from .problem.counting import Count, checkpoints_for, count_steps, longest_step
from .problem.field import Field, VectorField, as_state, trace_field
from .problem.flat import Flat
from .problem.hooks import Hooks
from .problem.jacobian import own_solver, user_solve
from .problem.mass import as_mass
from .problem.tolerance import Accuracy
from .request import Recipe, Request
from .steppers.equal import given_block
from .steppers.postprocess import fewest_steps
from .steppers.tableau import tableau_of

DEFAULT_MAX_STEPS, DENSE_MAX_STEPS = 100_000, 4096
_STIFF_SAVED_BYTES = 2**21
"""More than an explicit solve saves for its gradient, as a stiff step costs more to take again."""


def solve(
    f: VectorField,
    y0: Tree,
    t0: Scalar,
    t1: Scalar,
    steps: int | Array | None = None,
    scheme: Scheme | str | None = None,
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
        scheme: a `Scheme` or a name from `list_schemes()`. By default, adaptive steps change between two as they go,
            which have four stages if `rtol` is known to be 5e-5 or more, and else six.
        args: anything; it is passed on to `f`.
        start: with equal steps, a known solution `start(t)` to take the first block from.
        dt: an upper bound on the size of equal steps. It shrinks so that the solve ends on `t1`.
        rtol, atol: each step's error estimate is held to `atol + rtol |y|` in the root mean square.
            Each is a scalar or shaped like `y0`. One left out follows the other; the default is
            1e-8 in float64 and 1e-5 in float32.
        max_dt: an upper bound on the size of adaptive steps.
        max_steps: the solve fails past this many steps, rejected ones included. A traced `steps` or
            `dt` needs it. For adaptive steps the default is 100,000, or 4096 with `dense`.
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
        stiff: use an implicit scheme. With a tolerance, the Jacobian's pattern is found from `f`, and a sparse one is
            factorized as such. With "auto", each lane is explicit until it turns out to be stiff.
        mass: with `stiff` and a tolerance, solve `mass @ y' = f`. It is a constant matrix on the flattened state,
            dense or SciPy sparse, and may be singular if the system has index 1.
        initialize: with a singular `mass`, solve for the algebraic components of `y0`, keeping `mass @ y0`.
        control_derivatives: while a derivative is taken, adaptive steps hold its error to the tolerance too.
        native: False always runs the solve on XLA. True runs it as native code, or raises a `ValueError` that names
            what prevents that. By default, native code serves a small system on a CPU.
        sparsity: with `stiff`, the Jacobian's pattern, for an `f` whose indices are traced: a boolean matrix on the
            flattened state, dense or SciPy sparse.
        linear_solve: with `stiff`, `linear_solve(shift, b, t, y, args)` is `x` with `(M - shift T) x = b`, where `T`
            is the Jacobian or its stiff part. `b` and `x` are shaped like `y0`. No matrix is then formed.

    Returns:
        A `Solution`. If only the values show a failure, its `ok` is false and its states are NaN;
        outside any transformation there is also a `SolveWarning`.
    """
    if native is not None and not isinstance(native, bool):
        raise TypeError(f"native must be True, False or None, not {native!r}.")
    team = scheme is None
    scheme, y0, watched = as_scheme(STIFF if stiff and scheme is None else scheme), as_state(y0), as_events(events)
    linear = {"mass": mass, "sparsity": sparsity, "linear_solve": linear_solve}
    switches = _switches(stiff, team, linear)
    _check_implicit(scheme, bool(stiff), linear)
    matrix, valid_mass = (None, True) if mass is None else as_mass(mass, Flat.like(y0), linear_solve is None)
    tableau, limit = tableau_of(scheme), arguments.step_limit(scheme.stages)
    max_steps = None if max_steps is None else arguments.count("max_steps", max_steps, limit)
    may_end = any(event.update is None for event in watched)
    span, valid = arguments.as_span(t0, t1, may_end)
    marks, valid_ts = (None, True) if ts is None else arguments.as_marks(ts, span, (t0, t1))
    jumps, valid_jumps = (None, True) if jump_ts is None else as_jumps(jump_ts, span, y0)
    if mass is None:
        _refuse("a solve with constraints. Give mass as well", initialize=initialize or None)
    if ts is None:
        _refuse("output times. Give ts as well", save=save)
    if jumps is None:
        _refuse("declared jumps. Give their times as jump_ts", on_jump=on_jump)
    if watched or jumps is not None:
        _refuse("a solve with no jump_ts and no events. Leave it out", postprocess=postprocess or None)
    restarts = jumps is not None or any(event.update is not None for event in watched)

    pace: Accuracy | Even
    given, budget = None, DENSE_MAX_STEPS if dense else DEFAULT_MAX_STEPS
    if steps is None and dt is None:
        _refuse("equal steps. Give steps or dt as well, or leave it out", start=start, postprocess=postprocess or None)
        pace, valid_steps = arguments.as_accuracy(rtol, atol, max_dt, first_dt, y0)
        count = Count(None, valid_steps)
    else:
        reason = "adaptive steps. Give either a tolerance, or steps or dt"
        _refuse(reason, rtol=rtol, atol=atol, max_dt=max_dt, first_dt=first_dt, **linear)
        _refuse(reason, **{'stiff="auto"': switches or None})
        _check_dense(scheme, y0)
        if steps is not None and dt is not None:
            raise ValueError("Both steps and dt were given. Give one: each of them fixes the other.")
        if restarts:
            _refuse("a solve that starts once, with no jump_ts and no update. Leave it out", start=start)
        if dt is not None and start is None and (restarts or may_end) and (is_traced(span, dt) or span.endless):
            count = Count(None, arguments.valid_dt(dt))
        else:
            fewest = fewest_steps(tableau, postprocess)
            count = count_steps(steps, dt, span, (t0, t1), tableau.lead, fewest, max_steps, limit)
        if start is not None:
            assert count.steps is not None
            given = given_block(start, tableau, span, count.steps, y0)
        pace = Even(count.steps, None)
        if restarts or count.steps is None:
            pace = Even(None, None, longest_step(count, dt, span, tableau.lead))
        if isinstance(count.steps, int):
            budget = count.steps + budget * restarts if dense or watched else limit
    checkpoints = checkpoints_for(count, max_steps, checkpoint)
    max_steps = max_steps or min(budget, limit)

    valid = valid & valid_ts & valid_jumps & valid_mass & count.valid & ~hides_a_diagonal(scheme)
    request = Request(
        y0, span, pace, valid, count.too_many, marks, jumps, scheme if is_traced(scheme) else None, given, matrix
    )
    request = _with_functions(request, f, args, on_jump, watched, max_events, save)
    assert request.field is not None
    if scheme.implicit and request.field.modes == "none" and linear_solve is None:
        raise TypeError(
            "f has no forward derivative in y, nor a reverse one (it may hold a callback), and an implicit scheme "
            "needs its Jacobian. Give that part of f a jax.custom_jvp, or use an explicit scheme."
        )
    stored = max_steps + isinstance(pace, Even) if dense else 0
    loop = Settings(checkpoints, native, bool(control_derivatives) and isinstance(pace, Accuracy))
    if scheme.implicit and isinstance(pace, Accuracy):
        solver = (
            own_solver(request.field, y0, matrix, sparsity)
            if linear_solve is None
            else user_solve(linear_solve, request.field, y0, args)
        )
        request, loop = (
            request._replace(solver=solver),
            loop._replace(most_native=solver.most_native, saved_bytes=_STIFF_SAVED_BYTES),
        )
    flags = (bool(postprocess), stored, bool(progress), bool(initialize))
    explicit = known = None if request.scheme else scheme
    if team and isinstance(pace, Accuracy) and (switches or not stiff):
        explicit = default_for(pace.known_rtol())
    recipe = Recipe(
        known,
        explicit,
        max_steps,
        *flags,
        loop,
        switches=switches,
        own_pattern=sparsity is None and linear_solve is None,
    )
    solution = _checked_for_nan(partial(run, f, _with_driver(recipe, request, checkpoint), request))
    warn_if_failed(solution, stacklevel=2)
    return solution if ts is None else replace(solution, ts=jnp.asarray(ts, float))


def _checked_for_nan(call: Callable[[], Solution]) -> Solution:
    """Rows that are never filled hold NaN by design. So `jax_debug_nans` is shown only a solve that has failed."""
    if not jax.config.values["jax_debug_nans"]:
        return call()
    with jax.debug_nans(False):
        solution = call()
    return solution if is_traced(solution) or solution.status == Status.OK else call()


def _with_driver(recipe: Recipe, request: Request, checkpoint: bool) -> Recipe:
    """A known number of equal steps goes in a scan, unless an option needs the loop."""
    if not (isinstance(request.steps, Even) and isinstance(request.steps.steps, int)):
        return recipe
    if request.events or request.save or recipe.dense or recipe.progress or recipe.loop and recipe.loop.native:
        return recipe
    # Reverse mode wants a known number of steps. With nothing traced, one program serves every number.
    if not is_traced(request):
        return recipe._replace(loop=None, max_steps=0)
    return recipe if checkpoint else recipe._replace(steps=request.steps.steps, loop=None, mapped=is_mapped(request))


def _with_functions(
    request: Request,
    f: VectorField,
    args: Any,
    on_jump: VectorField | None,
    events: list[Event],
    recorded: int,
    save: VectorField | None,
) -> Request:
    """`request`, with the user's functions traced."""
    recorded = 0 if isinstance(recorded, int) and recorded == 0 else arguments.count("max_events", recorded)

    def traced(field: Field) -> Request:
        hooks, jumps = Hooks(field, request.y0, args), request.jumps
        return request._replace(
            field=field,
            jumps=jumps._replace(action=hooks.state(on_jump, "on_jump", "i"))
            if jumps and on_jump is not None
            else jumps,
            events=Events.of(events, hooks, recorded) if events else None,
            save=None if save is None else hooks.output(save),
        )

    found = traced(field := trace_field(f, request.y0, args, request))
    # Inside shard_map, a dose or a condition may be all that differs between the devices.
    if mesh.varying_axes((found.jumps, found.events, found.save)) - field.axes:
        return traced(trace_field(f, request.y0, args, found))
    return found


def _switches(stiff: object, unnamed: bool, linear: dict[str, Any]) -> bool:
    """Whether the solve starts on explicit steps, which could not honour a mass matrix."""
    if not isinstance(stiff, str):
        return False
    if stiff != "auto":
        raise ValueError(f'stiff is {stiff!r}. Give True, False or "auto".')
    if not unnamed:
        raise ValueError('stiff="auto" chooses the schemes itself. Leave scheme out.')
    return linear["mass"] is None


def _check_implicit(scheme: Scheme, stiff: bool, linear: dict[str, Any]) -> None:
    if not scheme.implicit:
        if stiff:
            raise ValueError("stiff=True needs an implicit scheme, but this one is explicit. Leave scheme out.")
        _refuse("an implicit solve. Pass stiff=True as well", **linear)
    if linear["linear_solve"] is not None:
        _refuse("a solve that forms the Jacobian, which one with linear_solve does not", sparsity=linear["sparsity"])


def _check_dense(scheme: Scheme, y0: Tree) -> None:
    if scheme.implicit and (size := len(Flat.like(y0).sources)) > MOST_UNKNOWNS:
        raise ValueError(
            f"y0 has {size:,} real unknowns, too large for the dense Jacobian of equal steps: the limit is "
            f"{MOST_UNKNOWNS:,}. Give a tolerance in their place, or map over independent parts with jax.vmap."
        )


def _refuse(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies only to {reason}.")
