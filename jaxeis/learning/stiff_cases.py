"""The stiff solves that an implicit scheme is judged on: each problem at several tolerances, in the real solver."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.loop.runner import run_loop
from ..integrate.methods.adaptive import AdaptiveSteps
from ..integrate.plan import ProblemFacts, Request, plan
from ..integrate.problem.arguments import as_accuracy, as_span
from ..integrate.problem.checking import with_solver
from ..integrate.problem.field import trace_field
from ..integrate.problem.flat import Flat
from ..integrate.problem.ivp import IVP
from ..integrate.steps.adaptive_implicit import AdaptiveImplicit
from ..integrate.steps.implicit_step import ImplicitTables
from ..runtime.arrays import Array
from ..schemes.catalogue import STIFF, get_scheme
from ..schemes.order import Coefficients
from ..schemes.scheme import coefficients_of
from ..studies.problem import Problem
from . import joined
from .cases import TIMES
from .objective import Measure
from .stiff_model import tables_of

LANES = 8
_SPREAD = 3.0
"""Tolerances are drawn from a range that reaches this factor beyond those given."""
_ABSOLUTE = 0.01
"""A component's `atol` is `rtol` times this share of its peak."""
_MOST_STEPS = 10**6
_NEGLIGIBLE = 0.003
"""An error below this share of the tolerance saves no evaluation."""


class Result(NamedTuple):
    """In log10, for each problem and tolerance."""

    errors: np.ndarray
    """Infinite for a solve that failed."""
    evals: np.ndarray

    def cost(self, order: int) -> np.ndarray:
        """For each problem, log10 of the evaluations that an error of 1 would take. Only differences mean much."""
        return (self.evals + self.errors / order).mean(-1)


class _Model:
    """One problem, compiled once for any scheme of so many stages."""

    def __init__(self, problem: Problem, tightest: float, measure: Measure) -> None:
        self.flat, self.measure = joined.flatten(problem), measure
        self._run, self.peaks = jax.jit(jax.vmap(self._solve, (None, 0, None))), np.ones(len(self.flat.y0))
        tables = tables_of(coefficients_of(get_scheme(STIFF)))
        for rtol in (1e-7, max(1e-3 * tightest, 1e-13)):  # The first run only finds the peaks.
            self.wanted = np.asarray(self._run(tables, np.full(LANES, rtol), self.peaks)[0][0])
            if not np.isfinite(self.wanted).all():
                raise ValueError(
                    f"A problem's solution is not finite over its span, or takes over {_MOST_STEPS:,} steps. "
                    "Check f, y0 and t1."
                )
            peaks = np.maximum(abs(self.wanted).max(0), abs(np.asarray(self.flat.y0)))
            self.peaks = np.maximum(peaks, 1e-8 * peaks.max() + 1e-300)
        self._measured = jax.jit(jax.vmap(lambda ys: measure((ys - self.wanted) / self.peaks[None])))

    def _solve(self, tables: ImplicitTables, rtol: Array, peaks: Array) -> tuple[Array, Array]:
        y0 = self.flat.y0
        field = trace_field(lambda t, y, _: self.flat.slope(t, y), y0, None)
        accuracy = as_accuracy(rtol, _ABSOLUTE * rtol * peaks, None, None, y0)[0]
        ivp = IVP(field, y0, as_span(0.0, 1.0)[0], accuracy=accuracy, output_times=TIMES)
        ivp = with_solver(ivp)
        planned = plan(Request(stiff=True, max_steps=_MOST_STEPS, control_derivatives=False), ProblemFacts.of(ivp))
        method = AdaptiveSteps(planned, implicit=AdaptiveImplicit(tables, planned.tuning.stiff_share))
        found = run_loop(planned, ivp.packed(Flat.like(y0)), method, jnp.int32(0))
        return found.ys, found.evals

    def run(self, tables: ImplicitTables, tolerances: np.ndarray) -> Result:
        ys, evals = self._run(tables, tolerances, self.peaks)
        errors = np.hypot(np.asarray(self._measured(ys)), _NEGLIGIBLE * tolerances)
        return Result(np.log10(np.where(np.isfinite(errors), errors, np.inf)), np.log10(np.asarray(evals)))


class StiffCases:
    def __init__(self, problems: Sequence[Problem], tolerances: Sequence[float], measure: Measure, seed: int) -> None:
        self._range = np.log([min(tolerances) / _SPREAD, min(max(tolerances) * _SPREAD, 0.1)])
        self.models = [_Model(problem, min(tolerances), measure) for problem in problems]
        self._random = np.random.default_rng(seed)

    def draw(self) -> np.ndarray:
        """New tolerances for each problem, so that no scheme can fit one sequence of steps."""
        shares = (np.arange(LANES) + self._random.uniform(size=(len(self.models), 1))) / LANES
        return np.exp(self._range[0] + shares * np.ptp(self._range))

    def run(self, scheme: Coefficients, tolerances: np.ndarray) -> Result:
        tables = tables_of(scheme)
        return Result(*map(np.array, zip(*(x.run(tables, own) for x, own in zip(self.models, tolerances)))))
