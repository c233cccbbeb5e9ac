"""Solving to a tolerance.

The loop runs over the span as a fraction, from 0 to 1, and the chosen fractions have no derivative.
So a gradient is that of the accepted steps, and it reaches `t0` and `t1` through the span's length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, all_finite, scale, select, subtract
from ..runtime.kernel import one_kernel
from ..runtime.loop import FEWEST_CHECKPOINTS, MOST_CHECKPOINTS, Outcome, repeat_while
from ..runtime.pinning import pin
from . import control, dense
from .control import Estimator, History, Tolerance
from .field import Field
from .solution import Solution, Status, conclude, first_failure
from .span import Span
from .step import Slope
from .tableau import Tableau
from .varying import Front, Varying

_START_TRIES = 40
_STIFF_BEND = 100.0
"""A step is held back by stability if the solution bends over it by less than this many tolerances."""


class _Progress(NamedTuple):
    """The controller's side of the state."""

    position: Array
    width: Array
    """The step to try next."""
    history: History
    steps: Array
    tries: Array
    cursor: Array
    code: Array


class _Solver(NamedTuple):
    field: Field
    varying: Varying
    estimator: Estimator
    tolerance: Tolerance
    y0: Tree
    span: Span
    times: dense.Times | None
    max_steps: int
    compact: bool

    def slope_from(self, position: Array) -> Slope:
        return lambda elapsed, y: self.field(self.span.after(position * self.span.length + elapsed), y)

    def norm(self, error: Tree, *states: Tree) -> Array:
        return control.scaled_norm(self.field, self.tolerance, error, *states)

    def capped(self, width: Array) -> Array:
        length = jax.lax.stop_gradient(abs(self.span.length))
        return jnp.where(
            width * length > self.tolerance.max_dt, self.tolerance.max_dt / jnp.where(length == 0, 1, length), width
        )

    def error(self, estimate: Tree, before: Tree, front: Front) -> Array:
        overflowed = self.field.total(jnp.logical_not(all_finite(front.y)).astype(float)) > 0
        return jnp.where(overflowed, jnp.inf, self.norm(estimate, before, front.y))

    def below_rounding(self, y: Tree) -> Array:
        return self.norm(jax.tree.map(lambda x: float(jnp.finfo(x.dtype).eps) * x, y), y) > 1

    def piece(self, position: Array, width: Array, before: Tree, front: Front) -> dense.Piece:
        return dense.Piece(position, width, -jnp.ones_like(width), front.y, before, front.slopes)

    def begin(self, code: Array) -> tuple[Front, _Progress, Array]:
        """The first step, made again and shorter until it meets the tolerance. Also counts its tries."""
        y0, power, slope = self.y0, self.estimator.power, self.slope_from(0.0)
        still = self._replace(**jax.lax.stop_gradient({"field": self.field, "y0": y0, "span": self.span}))
        guess = control.first_width(
            still.slope_from(0.0), lambda x: still.norm(x, still.y0), still.y0, still.span.length, power
        )
        code = first_failure((code != Status.OK.value, code), (self.below_rounding(y0), Status.TOLERANCE_TOO_SMALL))

        def attempt(state: Tree, live: Array, replay: Array) -> Outcome:
            front, width, error, tries = state
            dt = jnp.where(live, width * self.span.length, 0)
            trial, slopes = self.varying.begin(slope, y0, dt, self.compact)
            error = jnp.where(live, self.error(self.estimator.of_start(slopes, dt), y0, trial), error)
            accepted = live & (replay | (error <= 1))
            again = live & ~accepted
            width = jnp.where(again, width * jnp.clip(control.ideal_ratio(error, power), 0.05, 0.8), width)
            tries += live.astype(tries.dtype)
            state = (select(accepted, trial, front), jax.lax.stop_gradient(width), error, tries)
            return Outcome(state, again & (tries < _START_TRIES) & (width > 1e-30), accepted, 0, None)

        zero, none = jnp.zeros(()), jnp.zeros((), int)
        state = (self.varying.idle(y0, self.compact), self.capped(guess), zero, none)
        (front, width, error, tries), _ = repeat_while(attempt, state, code == Status.OK.value, checkpoints=4)
        width, error = jax.lax.stop_gradient((width, error))
        code = first_failure(
            (code != Status.OK.value, code),
            (~jnp.isfinite(error), Status.NOT_FINITE),
            (error > 1, Status.STEP_TOO_SMALL),
        )
        history = History(width, control.ideal_ratio(error, power), jnp.asarray(False), zero)
        following = control.next_width(width, history.last_ratio, ~history.rejected, history)
        cursor = jnp.int32(0) if self.times is None else self.times.claim(jnp.int32(0), width, False, True)[0]
        progress = _Progress(width, following, history, none + 1, none + 1, cursor, code)
        return front, progress, tries

    def attempt(self, state: tuple[Front, _Progress], live: Array, replay: Array) -> Outcome:
        """Try one step."""
        front, now = state[0], jax.lax.stop_gradient(state[1])
        end = control.fitted(now.position, self.capped(now.width))
        width = end - now.position
        # A lane that has finished, or a rejected step in reverse mode, evaluates f only at the start.
        source, position, dt, ratio = select(
            live,
            (front, now.position, width * self.span.length, width / now.history.last),
            (self.varying.idle(self.y0, self.compact), 0.0, 0.0, 1.0),
        )
        trial, estimates = self.varying.advance(self.slope_from(position), pin(source), dt, ratio)
        old_slope = self.varying.latest_of(source.slopes)
        error = self.error(self.estimator.of_step(estimates, width), source.y, trial)
        accepted = live & (replay | (error <= 1))

        ideal = control.ideal_ratio(error, self.estimator.power)
        bend = self.norm(scale(dt, subtract(self.varying.latest_of(trial.slopes), old_slope)), trial.y)
        # At the edge of stability the error swings widely, so once there, a small one counts too.
        held_back = (bend < _STIFF_BEND) & (error > jnp.where(now.history.stiffness > 0.3, 1e-7, 1e-3))
        cursor, row, record = now.cursor, 0, None
        if self.times is not None:
            cursor, row = self.times.claim(cursor, end, end == 1, accepted)
            record = self.piece(end, width, source.y, trial)
        stiffness = 0.98 * now.history.stiffness + 0.02 * held_back.astype(float)
        history = now.history._replace(rejected=~accepted, stiffness=stiffness)
        following = control.next_width(width, ideal, accepted, now.history)
        tried = now._replace(width=following, history=history, tries=now.tries + 1, cursor=cursor)
        moved = tried._replace(
            position=end, history=history._replace(last=width, last_ratio=ideal), steps=now.steps + 1
        )
        front, new = select(accepted, (trial, moved), (front, tried))
        new = select(live, new._replace(code=self.failure(new, front.y, error)), now)
        return Outcome((front, new), live & (new.position < 1) & (new.code == Status.OK.value), accepted, row, record)

    def failure(self, now: _Progress, y: Tree, error: Array) -> Array:
        stalled = now.width < 2 * jnp.finfo(now.width.dtype).eps * now.position
        out_of_steps = now.tries >= self.max_steps
        # Far too many steps to come, at a size that stability dictates: there is no need to take them.
        hopeless = (now.tries > 500) & ((1 - now.position) > 10.0 * self.max_steps * now.history.last)
        code = first_failure(
            (self.below_rounding(y), Status.TOLERANCE_TOO_SMALL),
            (stalled & ~jnp.isfinite(error), Status.NOT_FINITE),
            (
                (stalled | out_of_steps) & (now.history.stiffness > 0.6) | hopeless & (now.history.stiffness > 0.9),
                Status.STIFF,
            ),
            (stalled, Status.STEP_TOO_SMALL),
            (out_of_steps, Status.MAX_STEPS),
        )
        return jnp.where(now.position < 1, code, Status.OK.value)

    def run(self, code: Array, checkpoints: int) -> Tree:
        first, start, start_tries = self.begin(code)
        rows, piece = 0, None
        if self.times is not None:
            rows, piece = len(self.times.elapsed), self.piece(start.position, start.history.last, self.y0, first)
        running = start.code == Status.OK.value
        (front, progress), pieces = repeat_while(self.attempt, (first, start), running, piece, rows, checkpoints)
        evals = 2 + start_tries * self.varying.start.evals + (progress.tries - 1) * self.varying.tableau.stages
        last, steps, code = jax.lax.stop_gradient(progress.history.last), progress.steps, progress.code
        block = self.varying.block(front, last * self.span.length)
        return front.y, block, piece and dense.gathered(pieces, piece, start.cursor), last, steps, evals, code


def solve_adaptive(
    field: Field,
    tableau: Tableau,
    y0: Tree,
    span: Span,
    elapsed: Array | None,
    code: Array,
    *,
    tolerance: Tolerance,
    max_steps: int,
    checkpoint: bool,
) -> Solution:
    """Solve to `tolerance` in at most `max_steps` tries. `code` is a failure that the inputs already show."""
    varying = Varying.of(tableau)
    times = None if elapsed is None else dense.Times.over(elapsed, span.length)
    tolerance = jax.lax.stop_gradient(tolerance)
    solver = partial(_Solver, field, varying, Estimator.of(varying), tolerance, y0, field.clock(span), times, max_steps)
    y, block, pieces, last, steps, evals, code = one_kernel(
        lambda compact: solver(compact or tableau.traced).run(
            code, FEWEST_CHECKPOINTS if checkpoint else MOST_CHECKPOINTS
        )
    )
    ys = None if times is None else dense.sample(times, pieces, varying.nodes, None, span.length, y0, y)
    dt = last * span.length
    return conclude(
        field, code, y, ys, block, block_times=span.t1 + varying.nodes * dt, dt=dt, steps=steps, evals=evals
    )
