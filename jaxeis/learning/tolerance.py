"""The evaluations that a scheme needs for an error, through the adaptive solver.

The choice of steps has no derivative. So the solver's steps are recorded, with their error estimates. For another
scheme they are stretched where its estimate is smaller, as the controller would, and the error on those is
differentiated. Held still, they would let a search gain by spoiling the estimate. But a search for wide stability
does hold them still: at the edge of stability, a step does not follow a power of its estimate.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.control.adaptive import Adaptive
from ..integrate.control.guards.team import TeamChoice
from ..integrate.drivers.job import Job
from ..integrate.drivers.machine import Solving
from ..integrate.problem.arguments import as_accuracy, as_span
from ..integrate.problem.field import trace_field
from ..integrate.problem.system import System
from ..integrate.steppers.history import Front
from ..integrate.steppers.team import Team
from ..integrate.steppers.varying import Varying
from ..runtime import kernel
from ..runtime.arrays import Array, Tree, get, put
from ..runtime.lanes import any_lane, rarely
from ..schemes.scheme import Coefficients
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
    wide: Array
    """Whether the companion took each."""
    estimates: Array
    """The logarithm of each one's error estimate, in tolerances."""
    evals: Array
    """Infinite for a solve that failed."""


class ToleranceObjective:
    """The mean of log10(error) at evenly spaced output times, scaled to the evaluations of the first scheme seen."""

    def __init__(self, cases: Cases, family: Family, stretch: bool) -> None:
        self.cases, self.family, self.stretch, self.training = cases, family, stretch, cases.draw()
        self._length, self._baseline, self._record = 0, 0.0, jax.jit(self._record_all)

    def _record_all(self, stepper: Varying) -> Grid:
        record = partial(kernel.call, self.cases.preference, self._record_one, stepper)
        return self.cases.over(record)(self.training)

    def _record_one(self, stepper: Varying, case: Case) -> Grid:
        """With no guard and one start, the steps are those that the error estimates alone choose."""
        system = System.of(trace_field(self.cases.slope, case.y0, case.model), case.y0, as_span(0.0, 1.0)[0])
        accuracy = as_accuracy(self.cases.rtol(case), None, None, None, case.y0)[0].packed(system.packing)
        chooser = TeamChoice(stepper.companion.power) if isinstance(stepper, Team) else None
        pace = Adaptive(accuracy, MOST_STEPS, chooser=chooser)
        job = Job(system, stepper, pace, jnp.int32(0), MOST_STEPS)
        machine = Solving(job, job, False, None)
        stepping = machine.phases[0]

        def step(carry: Tree) -> Tree:
            position, control, rows = carry
            (_, clock), _, _ = found = stepping.run(position, control, None)
            wide = clock.plan.choice is not None and clock.plan.choice & ~clock.first
            row = (jnp.where(clock.moved, clock.size, 0), wide)
            return *found[:2], put(rows, control.steps.astype(jnp.int32), row)

        first = (*machine.enter(), (jnp.zeros(MOST_STEPS + 1), jnp.zeros(MOST_STEPS + 1, bool)))
        _, last, rows = jax.lax.while_loop(lambda carry: any_lane(stepping.ready(carry[1])), step, first)
        evals = last.starts * stepper.evals(True) + last.tries * stepper.evals(False)
        estimates = self._replay(stepper, case, *rows)[1] if self.stretch else rows[0][1:]
        return Grid(*rows, jnp.append(0.0, estimates), jnp.where(last.code == 0, evals, jnp.inf))

    def grids(self, schemes: Sequence[Sequence[Coefficients]]) -> Grid:
        """One for each scheme and case, along leading axes."""
        with np.errstate(all="ignore"):
            found = Grid(*map(np.stack, zip(*(self._record(self.prepare(members)) for members in schemes))))
        sizes = np.where(np.isfinite(found.evals)[..., None], found.sizes, np.arange(MOST_STEPS + 1) == 0)
        # With room to spare, as another length means another compilation.
        if (longest := int((sizes > 0).sum(-1).max())) > self._length:
            self._length = min(int(1.3 * longest) + 8, MOST_STEPS)
        if not self._baseline and np.isfinite(least := np.log10(found.evals).mean((1, 2)).min()):
            self._baseline = least
        kept = (..., slice(self._length))
        return Grid(sizes[kept], found.wide[kept], found.estimates[kept], found.evals / 10**self._baseline)

    def _replay(self, stepper: Varying, case: Case, sizes: Array, wide: Array) -> tuple[Front, Array, Array]:
        """Along a leading axis: every step's front; and for all but the start, the logarithm of its error estimate
        and how far its latest entry is from its front."""

        @partial(jax.checkpoint, prevent_cse=False)  # Or reverse mode would keep something for every model.
        def slope(now: Array, size: Array, steps: Array, y: Array) -> Array:
            return self.cases.slope(jnp.minimum(now + steps * size, 1), y, case.model)

        def advance(front: Front, now: Array, size: Array, last: Array, wide: Array) -> Tree:
            member = stepper.member(False, wide, None, size > 0, True)
            trial = member.advance(partial(slope, now, size), front, size, size / jnp.where(last > 0, last, 1))
            bound = self.cases.rtol(case) * (1 + jnp.maximum(abs(front.y), abs(trial.front.y)))
            return (
                trial.front,
                _log_estimate(((jnp.asarray(trial.error) / bound) ** 2).mean()),
                trial.samples[-1][0] - trial.front.y,
            )

        def step(front: Front, given: tuple[Array, ...]) -> tuple[Front, Tree]:
            idle = (front, _log_estimate(0 * given[1]), jnp.zeros_like(front.y))
            found = rarely(given[1] > 0, partial(advance, front, *given), idle)
            return found[0], found

        first = stepper.begin(partial(slope, 0.0, sizes[0]), stepper.idle(case.y0, sizes[0]), sizes[0]).front
        later = jax.lax.scan(step, first, (jnp.cumsum(sizes)[:-1], sizes[1:], sizes[:-1], wide[1:]))[1]
        return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, later[0]), *later[1:]

    def _log_error(self, stepper: Varying, given: tuple[Case, Grid]) -> Array:
        case, (sizes, wide, estimates, _) = given
        if self.stretch:
            # The controller follows the estimates of the last few steps.
            change = jnp.pad(estimates[1:] - self._replay(stepper, case, sizes, wide)[1], (4, 0), "edge")
            sizes = sizes * jnp.exp((0.5 * change[2:-1] + 0.3 * change[1:-2] + 0.2 * change[:-3]) / stepper.power)
            sizes = sizes / sizes.sum()
        fronts, _, gaps = self._replay(stepper, case, sizes, wide)
        ends, last = jnp.cumsum(sizes), (sizes > 0).sum() - 1

        def value(time: Array) -> tuple[Array, Array]:
            owner = jnp.minimum((ends < time).sum(), last)
            front, size, end = get((fronts, sizes, ends), owner)
            return stepper.value(front, size, time - end), get(gaps, jnp.maximum(owner - 1, 0))

        ys, gaps = jax.lax.map(value, TIMES)
        return self.cases.log_error(case, ys - case.wanted, _EQUAL_STEPS * gaps)

    def prepare(self, members: Sequence[Coefficients]) -> Varying:
        return self.family.stepper(members)

    def __call__(self, stepper: Varying, grid: Grid) -> Array:
        lane = partial(kernel.scalar, self.cases.preference, self._log_error, stepper)
        errors = self.cases.over(lambda *given: lane(given))(self.training, grid)
        return (errors + (self.family.degree + 1) * jnp.log10(grid.evals)).mean()


def _log_estimate(squared: Array) -> Array:
    return jnp.log(squared + _FAINTEST**2) / 2
