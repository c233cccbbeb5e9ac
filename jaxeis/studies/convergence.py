"""`convergence`: errors and orders over a sweep of step sizes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.compiled import run_plan
from ..integrate.output.failure import nan_if_failed
from ..integrate.plan import ProblemFacts, Request, plan
from ..integrate.problem import arguments, checking
from ..integrate.problem.counting import StepCount
from ..integrate.problem.field import VectorField, as_state, check_signature, trace_field
from ..integrate.problem.ivp import IVP
from ..integrate.problem.span import Span
from ..integrate.problem.status import OK
from ..integrate.steps.fixed_explicit import given_block
from ..integrate.steps.tableau import tableau_of
from ..runtime import backend, kernel
from ..runtime.arrays import Array, Scalar, Tree, is_traced, subtract
from ..runtime.tracing import Traced
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme, is_as_declared
from .fitting import asymptotic_points, fitted_order, in_round_off, max_norm
from .problem import Problem
from .reference import Solved, formula, is_known, reference_for, warn_if_unknown
from .study import Study, Use
from .truncation import largest_truncation_errors

_LATE = np.linspace(0.9, 1, 9)
"""The shares of the span at which the solution's last size is taken."""


def convergence(
    f: VectorField,
    y0: Tree,
    t0: Scalar,
    t1: Scalar,
    steps: Sequence[int] | None = None,
    scheme: Scheme | str | None = None,
    exact: Callable[[Array], Tree] | None = None,
    start: Callable[[Array], Tree] | None = None,
    args: Any = None,
    *,
    dts: Sequence[float] | None = None,
    postprocess: bool = False,
) -> Study:
    """Solve at several step sizes, in one compiled call, and fit the orders that the errors show.

    Args:
        f, y0, t0, t1, scheme, start, args, postprocess: as for `solve`.
        steps: the step counts, shape (n,).
        dts: in place of `steps`, upper bounds on the step sizes.
        exact: the solution `exact(t)`. Without it, one is computed to round-off. The paper's schemes
            have entries up to a step past `t1`, so `exact`, or else `f`, is evaluated there too.

    Returns:
        A `Study`. With `postprocess`, and for a Runge-Kutta method, its `order` is fitted to `error`.
    """
    scheme, y0 = as_scheme(scheme), as_state(y0)
    tableau = tableau_of(scheme)
    span, _ = arguments.as_span(t0, t1)
    arguments.require(span.length != 0, "t1 equals t0, so there is no error to study. Give a span.")
    counts = _step_counts(steps, dts, span, (t0, t1), tableau.lead, arguments.step_limit(scheme.stages))
    fewest = tableau.fewest_steps(postprocess)
    arguments.require(min(counts) >= fewest, "postprocess=True needs at least {} steps with this scheme.", fewest)
    traced = trace_field(f, y0, args)
    formulas = {}
    for name, function in (("exact", exact), ("start", start)):
        if function is not None:
            check_signature(function, name, "t")
            formulas[name] = formula(function, y0, name)
    beyond = (1.001 if is_traced(scheme) else tableau.offsets.max()) / min(counts)
    problem = Problem(f, y0, t0, t1, args)  # type: ignore[arg-type]
    solution = formulas.get("exact") or reference_for(problem, traced, span, beyond, max(counts), scheme.implicit)

    known = None if is_traced(scheme) else scheme
    ivp = IVP(traced, y0, span, scheme=None if known else scheme)
    inputs = (checking.with_solver(ivp) if scheme.implicit else ivp, solution, formulas.get("start"))
    most = max(counts) if is_traced(inputs) else None
    study = _sweep(*inputs, np.array(counts, np.int32), known, bool(postprocess), most)
    if exact is None:
        warn_if_unknown(study.error, study.status)
    return study


def _step_counts(steps: Any, dts: Any, span: Span, ends: Any, lead: Array, limit: int) -> list[int]:
    if (steps is None) == (dts is None):
        raise ValueError("Give one of steps and dts: a list of step counts, or of step sizes.")
    name, values = ("steps", steps) if dts is None else ("dts", dts)
    if is_traced(values) or np.ndim(values) != 1 or len(values) == 0:
        raise ValueError(f"{name} must be a list of one or more known numbers, but it is {values!r}.")
    if dts is not None:
        values = [arguments.steps_for(dt, span, ends, lead, limit)[0] for dt in np.asarray(dts)]
    return [arguments.count("steps", n, limit) for n in values]


@partial(jax.jit, static_argnames=("known_scheme", "postprocess", "most"))
def _sweep(
    problem: IVP,
    solution: Solved,
    start: Traced | None,
    counts: Array,
    known_scheme: Scheme | None,
    postprocess: bool,
    most: int | None,
) -> Study:
    """`most` is the largest count, where a derivative may be wanted."""
    scheme, y0, span = as_scheme(problem.scheme or known_scheme), problem.y0, problem.span
    tableau, valid = tableau_of(scheme), is_as_declared(scheme, adaptive=False)

    # A derivative of the truncation error is rare, and has its own checkpoints.
    preference = backend.preference(
        None if most is None else False, problem.unknowns, [problem.field.function.program.jaxpr]
    )

    def lane(steps: Array) -> Tree:
        first_block = start and given_block(start, tableau, span, steps, y0)
        ivp = replace(problem, valid=valid, steps=StepCount(steps), first_block=first_block)
        found = run_plan(plan(Request(scheme, max_steps=most, postprocess=postprocess), ProblemFacts.of(ivp)), ivp)
        difference = subtract(jax.vmap(solution)(found.block_times), found.block)
        error = max_norm(subtract(solution(span.t1), found.y))
        given = (problem.field, tableau, span, steps, solution, y0, most)
        truncation = kernel.call(preference, partial(largest_truncation_errors, *given))
        return found.dt, found.evals, found.code, error, difference, *truncation

    # A map, not a vmap, which would run every lane for as long as the longest.
    dt, evals, status, error, difference, truncation, sizes = jax.lax.map(lane, counts)
    block_error = jax.vmap(jax.vmap(max_norm))(difference)
    measured = error if postprocess or tableau.one_step else jnp.nanmax(block_error, axis=1)
    known = is_known(error, solution)

    # The rounding of a solution that decays, decays with it.
    late = jax.vmap(lambda share: max_norm(solution(span.time(share * span.length))))(_LATE.copy())
    size, eps = sizes.max(), arguments.rounding(y0)
    piled_up = eps * (1 + jnp.sqrt(counts.astype(float)) / 30)
    reasons = {
        Use.FAILED: status != OK,
        Use.NO_REFERENCE: ~known,
        Use.TOO_COARSE: (measured >= size) & (size > 0),
        Use.ROUND_OFF: in_round_off(dt, measured, piled_up * late.max(), piled_up * size),
    }
    use = jnp.select([*reasons.values()], [x.value for x in reasons], Use.FITTED.value)
    fitted = asymptotic_points(dt, measured, use == Use.FITTED.value, piled_up * size)
    is_longer = abs(dt) > jnp.where(fitted, abs(dt), 0).max()
    off_the_line = jnp.where(is_longer, Use.TOO_COARSE.value, Use.ROUND_OFF.value)

    tau, tau_rounding = truncation.max(1), eps * size / abs(dt)
    usable = (known | (status != OK)) & (tau < jnp.inf) & ~in_round_off(dt, tau, tau_rounding, tau_rounding)
    error, block_error, difference = jax.vmap(nan_if_failed)((error, block_error, difference), known)
    return Study(
        steps=counts,
        dt=dt,
        evals=evals,
        status=status,
        error=error,
        block_error=block_error,
        block_difference=difference,
        truncation_error=truncation,
        order=fitted_order(dt, measured, fitted),
        truncation_order=fitted_order(dt, tau, asymptotic_points(dt, tau, usable, tau_rounding)),
        _use=jnp.where(fitted | (use != Use.FITTED.value), use, off_the_line),
        name=scheme.name,
        expected_order=tableau.order + postprocess if tableau.facts else None,
    )
