"""The evaluations that a scheme needs for an error, through the adaptive solver.

The choice of steps has no derivative. So the solver's steps are recorded, with their error estimates. For another
scheme they are stretched where its estimate is smaller, as the controller would, and the error on those is
differentiated. Held still, they would let a search gain by spoiling the estimate. But a search for wide stability
does hold them still: at the edge of stability, a step does not follow a power of its estimate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.control.adaptive import Adaptive
from ..integrate.drivers.job import Job
from ..integrate.drivers.loop import Settings, run_loop
from ..integrate.problem.arguments import as_accuracy, as_span
from ..integrate.problem.field import trace_field
from ..integrate.problem.system import System
from ..integrate.steppers.history import Front
from ..integrate.steppers.protocol import Trial
from ..runtime.arrays import Array, Tree, get, stack
from ..schemes.scheme import Coefficients
from .family import Family
from .joined import Joined
from .objective import Measure

MOST_STEPS = 2048
_TIMES = np.arange(1, 25) / 24
# A single tolerance is solved at these multiples, as errors on one sequence of steps could be made to cancel.
# Most are looser, which is where a more accurate scheme will be run. Of several, each needs only two.
_NEIGHBOURS = np.geomspace(0.7, 20, 8)
# An estimate below this share of the tolerance is passing through zero, and does not lengthen the step.
_FAINTEST = 0.03
# An error below this share of the tolerance saves no evaluation: stability limits the step there.
_NEGLIGIBLE = 0.003


class Grid(NamedTuple):
    """The steps that one scheme took. The last two axes are for the problems and the tolerances."""

    ends: Array
    """Those of the steps, from 0; the last is repeated."""
    estimates: Array | None
    """The logarithm of the error estimate that sized each step."""
    evals: Array
    """Infinite for a solve that failed."""


class ToleranceObjective:
    """The mean of log10(error) at evenly spaced output times, scaled to the evaluations of the first scheme seen."""

    def __init__(
        self, problems: Joined, family: Family, tolerances: Sequence[float], measure: Measure, stretch: bool
    ) -> None:
        self.problems, self.family, self.measure, self.stretch = problems, family, measure, stretch
        self.tolerances = np.outer(tolerances, _NEIGHBOURS if len(tolerances) == 1 else (0.5, 2.0)).ravel()
        self.wanted = problems.solution(_TIMES)
        self.floors = np.hypot(problems.floors(self.wanted)[:, None], _NEGLIGIBLE * self.tolerances[None])
        self._record, self._estimate = jax.jit(self._solve_all), jax.jit(self._estimates)
        self._length, self._baseline = 0, 0.0

    def _solve_all(self, scheme: Coefficients) -> tuple[Array, Array]:
        """The ends of the steps, and the evaluations. Each problem is padded to the largest, to share one program."""
        parts, stepper = self.problems.parts, self.family.stepper(scheme)
        sizes = self.problems.sizes

        def padded(vector: Array) -> Array:
            return jnp.pad(vector, (0, sizes.max() - len(vector)))

        def slope(t: Array, y: Array, index: Array) -> Array:
            branches = [partial(lambda p, t, y: padded(p.slope(t, y[: p.y0.size])), part) for part in parts]
            return jax.lax.switch(index, branches, t, y)

        def solve(case: tuple[Array, Array]) -> tuple[Array, Array]:
            index, y0 = case[0], get(stack([padded(part.y0) for part in parts]), case[0])
            tolerance = case[1] * jnp.sqrt(get(sizes / sizes.max(), index))  # The padding dilutes the mean square.
            system = System.of(trace_field(slope, y0, index), y0, as_span(0.0, 1.0)[0])
            # With no guard and one start, the steps are those that accuracy alone chooses.
            pace = Adaptive(as_accuracy(tolerance, None, None, None, y0)[0].packed(system.packing), MOST_STEPS)
            found = run_loop(Job(system, stepper, pace, jnp.int32(0), MOST_STEPS, dense=MOST_STEPS), Settings())
            assert found.step_ts is not None
            return found.step_ts, jnp.where(found.code == 0, found.evals, jnp.inf)

        cases = np.meshgrid(np.arange(len(parts)), self.tolerances, indexing="ij")
        ends, evals = jax.lax.map(solve, (cases[0].ravel(), cases[1].ravel()))
        return ends.T.reshape(-1, *cases[0].shape), evals.reshape(cases[0].shape)

    def grids(self, schemes: Sequence[Coefficients]) -> Grid:
        """One for each scheme, along a leading axis."""
        ends, evals = map(np.stack, zip(*map(self._record, schemes)))
        ends = np.where(np.isfinite(ends) & np.isfinite(evals)[:, None], ends, 1.0)
        # With room to spare, as another length means another compilation.
        if (longest := int((ends < 1).sum(1).max()) + 1) > self._length:
            self._length = min(int(1.1 * longest) + 4, MOST_STEPS)
        if not self._baseline and np.isfinite(least := np.log10(evals).mean((1, 2)).min()):
            self._baseline = least
        ends = np.pad(ends[:, : self._length], ((0, 0), (1, 0), (0, 0), (0, 0)))
        estimates = np.stack([self._estimate(*pair) for pair in zip(schemes, ends)]) if self.stretch else None
        return Grid(ends, estimates, evals / 10**self._baseline)

    def _steps(self, scheme: Coefficients, ends: Array) -> Trial:
        """Every step's front and error estimate, along a leading axis."""
        problems, stepper, sizes = self.problems, self.family.stepper(scheme), jnp.diff(ends, axis=0)
        ratios = sizes[1:] / jnp.where(sizes[:-1] > 0, sizes[:-1], 1)
        spread = problems.spread
        slopes: Callable[[Tree, Tree], Tree] = jax.vmap(problems.slope, -1, -1)

        def advance(front: Front, step: tuple[Array, Array, Array]) -> tuple[Front, Trial]:
            now, size, ratio = step
            trial = stepper.advance(lambda x, y: slopes(now + x * size, y), front, spread(size), spread(ratio))
            return trial.front, trial._replace(samples=())

        y0 = problems.y0[:, None] * np.ones((1, len(self.tolerances)))
        first = stepper.begin(lambda x, y: slopes(x * sizes[0], y), stepper.idle(y0, sizes[0]), spread(sizes[0]))
        later = jax.lax.scan(advance, first.front, (ends[1:-1], sizes[1:], ratios))[1]
        first = Trial(first.front, get(later.error, 0))
        return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, later)

    def _estimates(self, scheme: Coefficients, ends: Array) -> Array:
        """The controller follows the estimates of the last few steps."""
        trials = self._steps(scheme, ends)
        shares = trials.error / (1 + abs(trials.front.y)) / self.tolerances[None, None]
        squared = jnp.stack([(x**2).mean(1) for x in self.problems.split(shares, axis=1)], axis=1)
        logs = jnp.pad(jnp.log(squared + _FAINTEST**2) / 2, ((3, 0), (0, 0), (0, 0)), "edge")
        return 0.5 * logs[2:-1] + 0.3 * logs[1:-2] + 0.2 * logs[:-3]

    def __call__(self, scheme: Coefficients, grid: Grid) -> Array:
        problems, power, ends = self.problems, self.family.degree + 1, grid.ends
        if grid.estimates is not None:
            sizes = jnp.diff(ends, axis=0) * jnp.exp((grid.estimates - self._estimates(scheme, ends)) / power)
            ends = jnp.where(ends < 1, jnp.cumulative_sum(sizes, axis=0, include_initial=True) / sizes.sum(0), 1)
        owners = problems.spread((ends[None, 1:] < _TIMES[:, None, None, None]).sum(1))
        steps = (self._steps(scheme, ends).front, *map(problems.spread, (jnp.diff(ends, axis=0), ends[1:])))
        front, size, end = jax.tree.map(lambda x: jnp.take_along_axis(x, owners, 0), steps)
        errors = self.family.stepper(scheme).value(front, size, _TIMES[:, None, None] - end) - self.wanted[..., None]
        measured = jnp.stack([jax.vmap(self.measure, -1)(part) for part in problems.split(errors, axis=1)])
        return (jnp.log10(jnp.hypot(measured, self.floors)) + power * jnp.log10(grid.evals)).mean()
