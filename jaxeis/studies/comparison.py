"""`compare`: the errors of several schemes on several problems, for the same work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

from ..integrate.compiled import run_plan
from ..integrate.plan import ProblemFacts, Request, plan
from ..integrate.problem import arguments, checking
from ..integrate.problem.counting import StepCount
from ..integrate.problem.field import as_state, trace_field
from ..integrate.problem.ivp import IVP
from ..integrate.steps.fixed_explicit import FixedExplicit
from ..integrate.steps.tableau import tableau_of
from ..runtime.arrays import Array, Tree, is_traced, subtract
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from .catalogue import named_problems
from .fitting import max_norm
from .problem import Problem
from .reference import formula, is_known, reference_for, warn_if_unknown
from .study import error_text

_NEWTON_STEPS = 4
"""An implicit entry is taken to cost so many evaluations, in choosing the steps."""


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. `print` it for a table, or draw it with `jaxeis.plot.work_precision`.

    Attributes:
        schemes, problems: their names.
        budgets: the evaluations that were asked for.
        error: the max-norm error at `t1`, shape (schemes, problems, budgets); as in a `Study`, it may be NaN.
        evals, steps: those that were taken, with the same shape.
        status: how each solve ended, as the codes of `Status`, with the same shape.
    """

    schemes: tuple[str, ...]
    problems: tuple[str, ...]
    budgets: tuple[int, ...]
    error: np.ndarray
    evals: np.ndarray
    steps: np.ndarray
    status: np.ndarray

    @property
    def mean_error(self) -> np.ndarray:
        """The geometric mean over the problems, shape (schemes, budgets). An error of 0 counts as 1e-17."""
        return np.exp(np.log(np.maximum(self.error, 1e-17)).mean(1))

    def as_dict(self) -> dict[str, Any]:
        """The fields, as plain lists."""
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}

    def __str__(self) -> str:
        blocks = [*zip(self.problems, self.error.swapaxes(0, 1), self.status.swapaxes(0, 1))]
        blocks += [("geometric mean", self.mean_error, self.status.max(1))] * (len(blocks) > 1)
        rows = [
            ["" if i else problem, scheme, *(error_text(*x, 2) for x in zip(errors[i], codes[i]))]
            for problem, errors, codes in blocks
            for i, scheme in enumerate(self.schemes)
        ]
        header = ["problem", "scheme", *map(str, self.budgets)]
        table = tabulate(rows, header, disable_numparse=True, stralign="right", colalign=("left", "left"))
        return f"The error at the end, for so many evaluations of f.\n{table}"


def compare(
    schemes: Scheme | str | Sequence[Scheme | str] | Mapping[str, Scheme | str],
    problems: Problem | str | Sequence[Problem | str],
    evals: int | Sequence[int] = (300, 600, 1200),
    *,
    postprocess: bool = False,
) -> Comparison:
    """Run each scheme on each problem, on equal steps, for each budget of evaluations.

    The sweep over the budgets is one compiled call. Errors are against a problem's `exact`, or else against a solution
    that is computed to round-off. Switch float64 on to see errors below 1e-6.

    Args:
        schemes: `Scheme`s or their names. The keys of a dictionary of them are their labels.
        problems: `Problem`s, or the names of built-in problems and sets.
        evals: the budgets. An explicit scheme takes the most steps that stay within each, its start included. For an
            implicit one that can only be estimated, so read the result's `evals`.
        postprocess: post-process the schemes that meet the EIS+ conditions.
    """
    schemes = [schemes] if isinstance(schemes, Scheme | str) else schemes
    found = [*map(as_scheme, schemes.values() if isinstance(schemes, Mapping) else schemes)]
    named, budgets = named_problems(problems), [arguments.count("evals", x) for x in np.atleast_1d(evals).tolist()]
    if not (found and budgets):
        raise ValueError("There is nothing to compare. Give one or more schemes, and one or more budgets in evals.")
    if is_traced(found):
        raise ValueError("compare needs known coefficients. Under a transformation, use convergence.")
    names = [x.name or f"scheme {i + 1}" for i, x in enumerate(found)]
    names = [*map(str, schemes)] if isinstance(schemes, Mapping) else names
    plus = [postprocess and tableau_of(x).structure.postprocessable for x in found]
    counts = np.array([[_steps_within(*x, budget) for budget in budgets] for x in zip(found, names, plus)], np.int32)
    results = []
    for _, problem in named:
        y0, (span, _) = as_state(problem.y0), arguments.as_span(problem.t0, problem.t1)
        arguments.require(span.length != 0, "A problem has t1 equal to t0, so there is no error. Give it a span.")
        field = trace_field(problem.f, y0, problem.args)
        ivp, stiff = IVP(field, y0, span), any(x.implicit for x in found)
        solution = formula(problem.exact, y0) if problem.exact else reference_for(problem, field, span, 0.0, 0, stiff)
        with_solver = checking.with_solver(ivp) if stiff else ivp
        ivps = [with_solver if x.implicit else ivp for x in found]
        runs = np.array([_sweep(solution(span.t1), *x) for x in zip(ivps, counts, found, plus)], float)
        runs[:, 0] = np.where(is_known(runs[:, 0], solution), runs[:, 0], np.nan)
        results.append(runs)
    error, taken, status = np.array(results).transpose(2, 1, 0, 3)
    steps, labels = np.repeat(counts[:, None], len(named), 1), tuple(name for name, _ in named)
    warn_if_unknown(error, status)
    return Comparison(tuple(names), labels, tuple(budgets), error, taken.astype(int), steps, status.astype(int))


def evals_per_step(scheme: Scheme) -> int:
    return len(tableau_of(scheme).evaluated) * (_NEWTON_STEPS if scheme.implicit else 1)


def _steps_within(scheme: Scheme, name: str, postprocess: bool, budget: int) -> int:
    tableau, each = tableau_of(scheme), evals_per_step(scheme)
    start, fewest = FixedExplicit(tableau, postprocess).start_evals, tableau.fewest_steps(postprocess)
    if budget < (least := start + fewest * each):
        raise ValueError(f"evals has {budget}, but {name} needs {least} for its start and first steps. Give more.")
    return (budget - start) // each


@partial(jax.jit, static_argnames=("scheme", "postprocess"))
def _sweep(end: Tree, problem: IVP, counts: Array, scheme: Scheme, postprocess: bool) -> Tree:
    """The errors, the evaluations and the codes."""

    def run(steps: Array) -> tuple[Array, Array, Array]:
        ivp = replace(problem, steps=StepCount(steps))
        found = run_plan(plan(Request(scheme, postprocess=postprocess), ProblemFacts.of(ivp)), ivp)
        return max_norm(subtract(end, found.y)), found.evals, found.code

    return jax.lax.map(run, counts)
