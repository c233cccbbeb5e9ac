"""A solve whose number of steps is not known when compiling, as a `Machine`: its first state, and its passes."""

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree
from ...runtime.machine import Phase
from ..control.pace import Plan, Situation
from ..control.probe import Probe
from ..control.switching import Switching
from ..events.watch import Watch
from ..output.failure import OK
from ..output.solution import Solution
from . import results
from .crossing import Crossing
from .job import Job
from .regime import Regime, in_regime
from .state import BEGIN, DONE, LOCATE, Clock, Control, Occurrence, Position, leg_from, stretch_of
from .stepping import Stepping
from .watching import Locating

_FIRST_WINDOW = 1e-4
"""As a share of the span. The first step says nothing of how fast a condition on the time may switch."""


class Solving:
    """`still` is the job without derivatives, and `sensitive` says whether any are being taken."""

    def __init__(self, job: Job, still: Job, sensitive: bool, probe: Probe | None) -> None:
        self.job, self.still, self.probe, self.outlets = job, still, probe, results.outlets(job)
        self.phases: list[Phase] = []
        switches = isinstance(job.pace, Switching)
        for kind in (
            [Regime(job, still, probe, x) for x in (False, True)] if switches else [Stepping(job, still, probe)]
        ):
            self._add(kind, [name for name in self.outlets if name != "events"])
        self.cached = in_regime(still, True) if switches else still
        if job.events is not None:
            self._add(Locating(job, still, sensitive), [*self.outlets])
        if job.jumps is not None or job.events is not None and any(job.events.updates):
            self._add(Crossing(job, still, probe), [])

    def _add(self, kind: Stepping | Regime | Locating | Crossing, outlets: list[str]) -> None:
        self.phases.append(Phase(kind.ready, kind.run, kind.replay, kind.prepare, outlets))

    def enter(self) -> tuple[Position, Control]:
        job, system, still = self.job, self.job.system, self.still.system
        zero, none = jnp.zeros_like(still.span.length), jnp.int32(0)
        clock, watch, mode = Clock(zero, zero, zero - 1, Plan(None), zero == 0, zero > 0), None, jnp.int32(BEGIN)
        if job.pace.fine:
            clock = clock._replace(excess=zero)
        if job.jumps is not None or job.events is not None:
            clock = clock._replace(leg=leg_from(job, zero, none))
        if self.still.events is not None:
            clock = clock._replace(began=zero, occurrence=Occurrence(none - 1, none))
            watch = Watch.begun(self.still.events, self.still.events.values(still, zero, still.y0))
            if any(condition.function.reads_first for condition in self.still.events.conditions):
                watch = watch._replace(window=_FIRST_WINDOW * jnp.where(still.span.endless, 1, still.span.length))
            mode = jnp.where(watch.due.any(), LOCATE, mode)
        if job.dense:
            clock = clock._replace(began=zero, pieces=none)
        memory, code = self.still.pace.prepare(still, self.still.stepper, lambda x, y: still.slope(x, y, clock.bounds))
        code, count = jnp.where(job.code == OK, code, job.code), zero.astype(int)
        plan = self.still.pace.plan(
            memory,
            Situation(
                still,
                self.still.stepper,
                *jax.lax.stop_gradient((stretch_of(job, clock), clock.bounds)),
                still.y0,
                jnp.bool_(True),
            ),
        )
        front, tangent = mesh.vary(job.stepper.idle(system.y0, zero), system.field.axes), None
        if self.probe is not None:
            tangent = self.probe.restart(
                still, self.still.stepper, still.time(zero, clock.bounds), jax.lax.stop_gradient(front), code == OK
            )
        control = Control(jnp.where(code == OK, mode, DONE), code, count, count, count, memory, watch, tangent)
        return (front, system.field.clock(clock._replace(plan=plan))), system.field.clock(control)

    def blank_cache(self) -> Tree:
        return mesh.vary(self.cached.stepper.blank_cache(self.still.system), self.still.system.field.axes)

    def moved(self, position: Position) -> Array:
        return position[1].moved

    def leave(self, position: Position, control: Control) -> Solution:
        return results.result(self.job, self.still, position, control)
