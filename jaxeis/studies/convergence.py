"""`convergence`: errors and orders over a sweep of step sizes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tabulate import tabulate

from ..integrate.compiled import run_plan
from ..integrate.plan import ProblemFacts, Request, plan
from ..integrate.problem import arguments, checking
from ..integrate.problem.counting import StepCount
from ..integrate.problem.field import Field, VectorField, as_state, check_signature, trace_field
from ..integrate.problem.ivp import IVP
from ..integrate.problem.span import Span
from ..integrate.steps.fixed_explicit import given_block
from ..integrate.steps.tableau import tableau_of
from ..linear.protocol import LinearSolver
from ..runtime.arrays import Array, Scalar, Tree, is_traced, subtract
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from .fitting import fitted_order, max_norm
from .reference import formula, reference_for, stiff_reference
from .truncation import largest_truncation_errors

_NEAR = 0.3
"""A fitted order within this of the theory's counts as that."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """The result of `convergence`, for n step sizes. `print` it for a table.

    Attributes:
        steps, dt, evals: shape (n,).
        error: the max-norm error at `t1`, shape (n,); NaN where the solve blew up.
        block_error: the error of each entry of the last block, shape (n, stages).
        block_difference: the solution less the last block, shaped like `y0` behind axes (n, stages).
        truncation_error: each entry's largest truncation error over the steps, shape (n, stages).
        order, truncation_order: slopes fitted to the largest entry of each, shape (). Points that
            diverged or lie in round-off are left out; with fewer than two left, the slope is NaN.
        name: the scheme's.
        expected_order: the order from theory, as `analyze` gives it; None if the coefficients are traced.
    """

    steps: Array
    dt: Array
    evals: Array
    error: Array
    block_error: Array
    block_difference: Tree
    truncation_error: Array
    order: Array
    truncation_order: Array
    name: str | None = field(metadata={"static": True})
    expected_order: int | None = field(metadata={"static": True})

    @property
    def asymptotic(self) -> bool | None:
        """Whether the fitted order is near the expected one, as it is once the steps are short enough."""
        return None if self.expected_order is None else abs(float(self.order) - self.expected_order) <= _NEAR

    def as_dict(self) -> dict[str, Any]:
        """The errors and orders as plain lists and numbers."""
        fields = (key for key in vars(self) if key not in ("name", "block_difference"))
        return {"scheme": self.name} | {key: np.asarray(getattr(self, key)).tolist() for key in fields}

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.dt) != 1:
            return repr(self)
        dt, error = np.abs(self.dt), np.asarray(self.error)
        with np.errstate(all="ignore"):
            slopes = [np.nan, *np.diff(np.log(error)) / np.diff(np.log(dt))]
        rows = [
            [
                int(self.steps[i]),
                f"{dt[i]:.3e}",
                int(self.evals[i]),
                f"{error[i]:.3e}" if np.isfinite(error[i]) else "diverged",
                f"{slopes[i]:.2f}" if np.isfinite(slopes[i]) else "",
                f"{np.fmax.reduce(np.asarray(self.block_error[i])):.3e}",
                f"{np.max(self.truncation_error[i]):.3e}",
            ]
            for i in range(len(dt))
        ]
        header = ["steps", "dt", "evals", "error", "slope", "block error", "truncation error"]
        title = f"{self.name or 'Scheme'}: order {self.order:.2f}, truncation order {self.truncation_order:.2f}"
        title += "" if self.expected_order is None else f"; in theory, order {self.expected_order}"
        table = tabulate(rows, header, disable_numparse=True, stralign="right")
        return "\n".join([title, table, *self._caution()])

    def _caution(self) -> list[str]:
        if self.asymptotic is not False or not self.expected_order:
            return []
        if np.isnan(float(self.order)):
            return ["The sweep is not asymptotic: fewer than two of its errors lie between divergence and round-off."]
        cause = (
            "Higher terms of the error still dominate"
            if self.order > self.expected_order
            else "Its steps may be too long"
        )
        more = "" if self.order > self.expected_order else ", or f may not be smooth"
        return [f"The sweep is not yet asymptotic. {cause}{more}. Take more steps, as far as round-off allows."]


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
    stiff = partial(stiff_reference, f, y0, t0, t1, args) if scheme.implicit else None
    solution = formulas.get("exact") or reference_for(traced, y0, span, beyond, max(counts), stiff)

    solver = checking.with_solver(IVP(traced, y0, span)).solver if scheme.implicit else None
    known = None if is_traced(scheme) else scheme
    inputs = (
        traced,
        None if known else scheme,
        y0,
        span,
        solution,
        formulas.get("start"),
        np.array(counts, np.int32),
        solver,
    )
    return _sweep(*inputs, known, bool(postprocess), max(counts) if is_traced(inputs) else None)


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
    field: Field,
    traced: Scheme | None,
    y0: Tree,
    span: Span,
    solution: Callable[[Array], Tree],
    start: Callable[[Array], Tree] | None,
    counts: Array,
    solver: LinearSolver | None,
    known_scheme: Scheme | None,
    postprocess: bool,
    most: int | None,
) -> Study:
    """`most` is the largest count, where a derivative may be wanted."""
    scheme = as_scheme(traced or known_scheme)
    tableau = tableau_of(scheme)

    def lane(steps: Array) -> Tree:
        first_block = start and given_block(start, tableau, span, steps, y0)
        ivp = IVP(field, y0, span, steps=StepCount(steps), first_block=first_block, scheme=traced, solver=solver)
        found = run_plan(plan(Request(scheme, max_steps=most, postprocess=postprocess), ProblemFacts.of(ivp)), ivp)
        difference = subtract(jax.vmap(solution)(found.block_times), found.block)
        error = max_norm(subtract(solution(span.t1), found.y))
        truncation = largest_truncation_errors(field, tableau, span, steps, solution, y0, most)
        return found.dt, found.evals, error, difference, *truncation

    # A map, not a vmap, which would run every lane for as long as the longest.
    dt, evals, error, difference, truncation, sizes = jax.lax.map(lane, counts)
    block_error = jax.vmap(jax.vmap(max_norm))(difference)
    size = sizes.max()
    rounding = size * max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(y0))
    piled_up = rounding * (1 + jnp.sqrt(counts.astype(float)) / 30)
    return Study(
        steps=counts,
        dt=dt,
        evals=evals,
        error=error,
        block_error=block_error,
        block_difference=difference,
        truncation_error=truncation,
        order=fitted_order(
            dt, error if postprocess or tableau.one_step else jnp.nanmax(block_error, axis=1), piled_up, size
        ),
        truncation_order=fitted_order(dt, truncation.max(1), rounding / abs(dt), jnp.inf),
        name=scheme.name,
        expected_order=tableau.order + postprocess if tableau.facts else None,
    )
