"""The evaluations that a scheme needs for an error, through the adaptive solver.

The choice of steps has no derivative. So the solver's steps are recorded, with their error estimates. For another
scheme they are stretched where its estimate is smaller, as the controller would, and the error on those is
differentiated. Held still, they would let a search gain by spoiling the estimate. But a search for wide stability
does hold them still: at the edge of stability, a step does not follow a power of its estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.control import initial_step
from ..integrate.loop.adaptive import SolveLoop
from ..integrate.methods.adaptive import AdaptiveSteps
from ..integrate.plan import ProblemFacts, Request, plan
from ..integrate.problem.arguments import as_accuracy, as_span
from ..integrate.problem.field import trace_field
from ..integrate.problem.ivp import IVP, Vector
from ..integrate.steps import explicit_step
from ..integrate.steps.adaptive_explicit import AdaptiveExplicit
from ..integrate.steps.history import History
from ..integrate.steps.records import StepResult
from ..integrate.steps.step_tables import StepTables
from ..runtime import kernel
from ..runtime.arrays import Array, Tree, add, get, put
from ..runtime.lanes import any_lane, rarely
from ..schemes.order import Coefficients
from .cases import TIMES, Case, Cases
from .family import Family

MOST_STEPS = 2048
_EQUAL_STEPS = 0.5
"""Equal steps report the latest entry, whose own error is not inhibited. That error counts with this weight."""
_FAINTEST = 0.03
"""An estimate below this share of the tolerance is passing through zero, and does not lengthen the step."""


class Grid(NamedTuple):
    """The steps of one solve."""

    sizes: Array
    """Zeros follow the last."""
    members: Array
    """The index of the scheme that took each."""
    estimates: Array
    """The logarithm of each one's error estimate, in tolerances."""
    evals: Array
    """Infinite for a solve that failed."""


class ToleranceObjective:
    """The mean of log10(error) at evenly spaced output times, scaled to the evaluations of the first scheme seen."""

    def __init__(self, cases: Cases, family: Family, stretch: bool) -> None:
        self.cases, self.family, self.stretch, self.training = cases, family, stretch, cases.draw()
        self._length, self._baseline, self._record = 0, 0.0, jax.jit(self._record_all)

    def _record_all(self, tables: StepTables) -> Grid:
        record = partial(kernel.call, self.cases.preference, self._record_one, tables)
        return self.cases.over(record)(self.training)

    def _record_one(self, tables: StepTables, case: Case) -> Grid:
        """With no guard and one start, the steps are those that the error estimates alone choose."""
        field, accuracy = (
            trace_field(self.cases.slope, case.y0, case.model),
            as_accuracy(self.cases.rtol(case), None, None, None, case.y0)[0],
        )
        ivp = IVP(field, case.y0, as_span(0.0, 1.0)[0], accuracy=accuracy)
        usual = plan(Request(max_steps=MOST_STEPS), ProblemFacts.of(ivp))
        plain = replace(usual, tuning=replace(usual.tuning, least_second_start=np.inf))
        loop = SolveLoop(plain, ivp.packed(), AdaptiveSteps(plain, AdaptiveExplicit(tables)), jnp.int32(0))

        def step(carry: Tree) -> Tree:
            position, control, rows = carry
            (_, step, progress), _, _ = found = loop.step(position, control, None)
            row = (
                jnp.where(progress.moved, step.dt, 0),
                jnp.where(progress.moved & ~step.is_start, step.choices.member, 0),
            )
            return *found[:2], put(rows, control.steps.astype(jnp.int32), row)

        first = (*loop.enter(), (jnp.zeros(MOST_STEPS + 1), jnp.zeros(MOST_STEPS + 1, jnp.int32)))
        _, last, rows = jax.lax.while_loop(lambda carry: any_lane(loop.phases[0].ready(carry[1])), step, first)
        evals = last.work.evals - initial_step.EVALS
        estimates = self._replay(tables, case, *rows)[1] if self.stretch else rows[0][1:]
        return Grid(*rows, jnp.append(0.0, estimates), jnp.where(last.code == 0, evals, jnp.inf))

    def grids(self, schemes: Sequence[Sequence[Coefficients]]) -> Grid:
        """One for each scheme and case, along leading axes."""
        with np.errstate(all="ignore"):
            found = Grid(*map(np.stack, zip(*(self._record(self.prepare(members)) for members in schemes))))
        sizes = np.where(np.isfinite(np.asarray(found.evals))[..., None], found.sizes, np.arange(MOST_STEPS + 1) == 0)
        # With room to spare, as another length means another compilation.
        if (longest := int((sizes > 0).sum(-1).max())) > self._length:
            self._length = min(int(1.3 * longest) + 8, MOST_STEPS)
        if not self._baseline and np.isfinite(least := np.log10(found.evals).mean((1, 2)).min()):
            self._baseline = least
        kept = (..., slice(self._length))
        return Grid(sizes[kept], found.members[kept], found.estimates[kept], found.evals / 10**self._baseline)

    def _replay(self, tables: StepTables, case: Case, sizes: Array, members: Array) -> tuple[History, Array, Array]:
        """Along a leading axis: every step's front; and for all but the start, the logarithm of its error estimate
        and how far its latest entry is from its front."""

        @partial(jax.checkpoint, prevent_cse=False)  # Or reverse mode would keep something for every model.
        def slope(now: Array, size: Array, steps: Array, y: Vector) -> Vector:
            return [self.cases.slope(jnp.minimum(now + steps * size, 1), y[0], case.model)]

        def taken(
            old: History, now: Array, size: Array, ratio: Array, member: Array | None
        ) -> tuple[History, StepResult]:
            trial = explicit_step.step_without_control(
                tables, member, partial(slope, now, size), old.y, old.slopes, size, ratio
            )
            return History(add(old.y, trial.increment), old.y, trial.history), trial

        def advance(old: History, now: Array, size: Array, last: Array, member: Array) -> Tree:
            new, trial = taken(old, now, size, size / jnp.where(last > 0, last, 1), member)
            bound = self.cases.rtol(case) * (1 + jnp.maximum(jnp.abs(old.y[0]), jnp.abs(new.y[0])))
            return new, _log_estimate(jnp.mean((trial.error[0] / bound) ** 2)), trial.samples[-1][0][0] - new.y[0]

        def step(front: History, given: tuple[Array, ...]) -> tuple[History, Tree]:
            idle = (front, _log_estimate(0 * given[1]), jnp.zeros_like(front.y[0]))
            found = rarely(given[1] > 0, partial(advance, front, *given), idle)
            return found[0], found

        first = taken(History.none([case.y0], len(tables.nodes)), jnp.zeros(()), sizes[0], jnp.ones(()), None)[0]
        later = jax.lax.scan(step, first, (jnp.cumsum(sizes)[:-1], sizes[1:], sizes[:-1], members[1:]))[1]
        return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, later[0]), *later[1:]

    def _log_error(self, tables: StepTables, given: tuple[Case, Grid]) -> Array:
        case, (sizes, members, estimates, _) = given
        if self.stretch:
            # The controller follows the estimates of the last few steps.
            change = jnp.pad(estimates[1:] - self._replay(tables, case, sizes, members)[1], (4, 0), "edge")
            sizes = sizes * jnp.exp((0.5 * change[2:-1] + 0.3 * change[1:-2] + 0.2 * change[:-3]) / tables.powers[0])
            sizes = sizes / sizes.sum()
        fronts, _, gaps = self._replay(tables, case, sizes, members)
        ends, last = jnp.cumsum(sizes), (sizes > 0).sum() - 1

        def value(time: Array) -> tuple[Array, Array]:
            owner = jnp.minimum((ends < time).sum(), last)
            front, size, end = get((fronts, sizes, ends), owner)
            return explicit_step.value(tables, front, size, time - end)[0], get(gaps, jnp.maximum(owner - 1, 0))

        ys, gaps = jax.lax.map(value, TIMES)
        return self.cases.log_error(case, ys - case.wanted, _EQUAL_STEPS * gaps)

    def prepare(self, members: Sequence[Coefficients]) -> StepTables:
        return self.family.tables(members)

    def __call__(self, tables: StepTables, grid: Grid) -> Array:
        lane = partial(kernel.scalar, self.cases.preference, self._log_error, tables)
        errors = self.cases.over(lambda *given: lane(given))(self.training, grid)
        return (errors + (self.family.degree + 1) * jnp.log10(grid.evals)).mean()


def _log_estimate(squared: Array) -> Array:
    return jnp.log(squared + _FAINTEST**2) / 2
