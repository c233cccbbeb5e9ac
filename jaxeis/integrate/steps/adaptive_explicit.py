"""Explicit block steps of any size, by a leader or by one of its companions."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ...runtime import mesh, stages
from ...runtime.arrays import Array, pick, static
from ...runtime.lanes import any_lane
from ..problem.ivp import IVP, Equation, Vector
from . import explicit_step
from .history import History
from .records import StepInput, StepResult
from .step_tables import Member, StepTables


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AdaptiveExplicit:
    tables: StepTables
    written_out: bool = static(False)
    """Whether its steps are written out, apart from the starts."""
    sampled: bool = static(False)
    """Whether a result has its `samples`."""
    only_starts: bool = static(False)
    """Whether all that it takes is the usual start, which is then written out."""

    @property
    def nodes(self) -> Array:
        return self.tables.nodes

    @property
    def terms(self) -> int:
        """The rows of its history."""
        return len(self.nodes)

    @property
    def start_power(self) -> int:
        """A start's error estimate goes with this power of the step."""
        return self.tables.powers[len(self.tables.steps)]

    def member(self, step: StepInput) -> Member:
        return explicit_step.member_of([*self.tables.steps, *self.tables.starts], self._index(step))

    def power(self, step: StepInput) -> Array:
        return self.member(step).power

    def evals(self, step: StepInput) -> Array:
        return pick([*[self.tables.evals] * len(self.tables.steps), *self.tables.start_evals], self._index(step))

    def _index(self, step: StepInput) -> Array:
        assert step.member is not None
        return step.member + len(self.tables.steps) * step.is_start.astype(step.member.dtype)

    def rate(self, slopes: Vector) -> Vector:
        """The slope at the step's end."""
        return explicit_step.rate(self.tables, slopes)

    def interpolate(self, history: History, dt: Array, since: Array) -> Vector:
        """The solution within a step of `dt`, at a time `since` its end. Both have the sign of the solve."""
        return explicit_step.value(self.tables, history, dt, since)

    def take(self, ivp: IVP, step: StepInput, y: Vector, slopes: Vector) -> StepResult:
        """The start from `y`, or the step from `y` and the `slopes` of its history."""
        if self.only_starts:
            dt, slope = ivp.span.direction * step.dt, partial(step.slope, ivp)
            return self._needed(explicit_step.start_written_out(self.tables, slope, y, dt))
        in_a_loop = partial(self._in_a_loop, ivp, step, y, slopes, None)
        if not self.written_out:
            return in_a_loop()
        return mesh.cond(step.is_start, in_a_loop, partial(self._written_out, ivp, step, y, slopes))

    def retake(self, ivp: IVP, step: StepInput, before: History, after: History) -> StepResult:
        """`take`, for reverse mode, where the result is known. Only the increment and the history are read."""
        in_a_loop = partial(self._in_a_loop, ivp, step, before.y, before.slopes, after)
        if not self.written_out:
            return in_a_loop()
        return mesh.remade_cond(
            step.is_start, in_a_loop, partial(self._written_out, ivp, step, before.y, before.slopes)
        )

    def _written_out(self, ivp: IVP, step: StepInput, y: Vector, slopes: Vector) -> StepResult:
        assert step.member is not None
        dt, slope = ivp.span.direction * step.dt, partial(step.slope, ivp)
        return self._needed(explicit_step.written_out(self.tables, step.member, slope, y, slopes, dt, step.ratio))

    def _in_a_loop(self, ivp: IVP, step: StepInput, y: Vector, slopes: Vector, after: History | None) -> StepResult:
        """`after` is the result, if the step is being taken again."""
        assert step.member is not None
        tables, starting = self.tables, self.written_out or step.is_start
        member = explicit_step.member_of(tables.starts, step.member) if self.written_out else self.member(step)
        times = ivp.time(step.t + member.times * step.dt, step.bounds)
        first, stop = tables.first_row(starting), tables.rows
        if len(tables.starts) > 1:
            all_short = step.is_start & ~any_lane(step.live & (step.member == 0))
            stop = jnp.where(all_short, first + tables.start_evals[1], stop)  # type: ignore[assignment]

        def fill(weights: Array, y: Vector, history: Vector, rest: Vector) -> tuple[stages.Stages, Vector]:
            given = stages.Stages(Partial(Equation.f, ivp.equation), times, weights, y, history, rest)
            if after is None:
                return given, stages.evaluate(given, first, stop)
            evals, is_step = tables.evals, jnp.logical_not(starting)
            known = [jnp.concatenate([old[:-evals], new[-evals:]]) for old, new in zip(rest, after.slopes)]
            return given, stages.replay(given._replace(rest=known), first, stop, is_step, ivp.field.names)

        dt = ivp.span.direction * step.dt
        return self._needed(explicit_step.in_a_loop(tables, member, starting, fill, y, slopes, dt, step.ratio))

    def _needed(self, result: StepResult) -> StepResult:
        return result if self.sampled else result._replace(samples=())
