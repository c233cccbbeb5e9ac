"""A step's sizes in units of the tolerance, for the controller and its guards. All norms are squared."""

from collections.abc import Callable
from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, scale, subtract
from ..problem.system import State, System
from ..problem.tolerance import Accuracy, Norm, magnitudes
from ..steppers.protocol import AdaptiveStepper, Front, Trial
from .pace import Attempt, Situation, Track

S = TypeVar("S")


class Estimate:
    def __init__(self, accuracy: Accuracy, attempt: Attempt) -> None:
        self.accuracy, self.attempt, self.system = accuracy, attempt, attempt.system
        self.stepper: AdaptiveStepper = attempt.stepper  # type: ignore[assignment]
        self.before, self.after = attempt.before.y, attempt.trial.front.y
        self.norm: Norm = accuracy.tolerance.squared_norm(self.system.mean, magnitudes(self.before, self.after))
        self.power = self.stepper.start_power if attempt.first else self.stepper.power
        """The error is proportional to this power of the step."""
        self.rounding = self.norm(rounding_of(self.after))
        self.error = (
            self.largest(lambda _, trial: trial.whole_error) + 0 * self.rounding
        )  # NaN if the state has overflowed.
        self.curvature = self.largest(self._curvature)
        """The step times the change in the slope over it."""

    def largest(self, measure: Callable[[Front, Trial], State]) -> Array:
        """The largest norm of `measure(before, trial)` on any track."""
        tracks = (Track(self.attempt.before, self.attempt.trial, self.norm), *self.attempt.others)
        return reduce(jnp.maximum, (track.norm(measure(track.before, track.trial)) for track in tracks))

    def _curvature(self, before: Front, trial: Trial) -> State:
        powers = trial.front.powers
        return scale(self.attempt.size, powers[1] if self.attempt.first else subtract(powers[0], before.powers[0]))


def rounding_of(y: State) -> State:
    return [float(jnp.finfo(x.dtype).eps) * x for x in y]


class Limit(NamedTuple, Generic[S]):
    error: Array
    """The squared error that the step is to be judged by."""
    accepted: S
    rejected: S
    """The guard's next state, either way."""


class Guard(Generic[S]):
    """A reason, other than the error estimate, to shorten or refuse a step; or to allow a longer one."""

    def init(self, system: System) -> S:
        raise NotImplementedError

    def update(self, state: S, estimate: Estimate, error: Array) -> Limit[S]:
        """`error` is what the guards before it have made of the estimate."""
        raise NotImplementedError

    def work(self, state: S) -> tuple[Array | int, Array | int]:
        """The evaluations of `f`, and the factorizations, that it has caused."""
        return 0, 0

    def blame(self, state: S, code: Array) -> Array:
        """A failure's code, or a better one that it knows."""
        return code


class Chooser(Guard[S]):
    def choose(self, state: S, situation: Situation, size: Array) -> Tree:
        """For `Stepper.member`, before a step of this size."""
        raise NotImplementedError
