"""What is remembered of the conditions from step to step. Arrays have the events as their last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, magnitude
from ..problem.event import Events

Conditions = Callable[[Array], Array]
"""From a distance within the last step to all the conditions there."""

_ZERO_POWER, _DIFFERENCE_POWER = 0.6, 0.4
"""Powers of epsilon, as shares of a step: the time within which a condition counts as at zero, and the span of a
difference that gives its rate."""


class Watch(NamedTuple):
    side: Array
    """The sign that each condition had last; in a `bracket`, at its start."""
    fresh: Array
    """Whether it stands at zero, so that the next step must show which side it takes."""
    rate: Array
    """How fast it crossed zero, when its event last happened."""
    last: Array
    """Where that was."""
    bracket: Array
    """Two distances, between which an event happens."""
    due: Array
    """The events that may happen there. At the start of an interval, those that happen at once."""
    window: Array
    """The longest stretch over which samples are expected to follow the conditions."""

    @staticmethod
    def begun(events: Events, values: Array) -> "Watch":
        zeros, levels, directions = (
            jnp.zeros_like(values),
            np.array(events.levels),
            np.array(events.directions, values.dtype),
        )
        # A level that is just reached counts if the condition then goes past it, or stays.
        side = jnp.where(levels & (values == 0), -directions, jnp.sign(values))
        return Watch(
            side,
            side == 0,
            zeros,
            zeros - jnp.inf,
            jnp.stack([zeros[0]] * 2),
            is_past(events, values),
            zeros[0] + jnp.inf,
        )

    def after_change(
        self, events: Events, own: Array, before: Array, after: Array, size: Array, located: Array
    ) -> "Watch":
        """After a jump, or the update of the event `own`. A condition that it has carried over zero has not crossed.

        The conditions were `before` it, which is at zero for an event that was `located`.
        """
        slack = jnp.finfo(size.dtype).eps ** _ZERO_POWER * magnitude(self.rate) * size
        at_zero = magnitude(after) <= jnp.where(located, 2 * magnitude(before), 0) + slack
        kept = jnp.where(own, at_zero, jnp.sign(after) == jnp.sign(before))
        side = jnp.where(kept, self.side, jnp.sign(after))
        carried = is_past(events, after, or_at=True) & ~is_past(events, before, or_at=True) & ~own
        fresh = own & at_zero | self.fresh & kept | (side == 0)
        return self._replace(side=side, fresh=fresh, rate=jnp.where(side == 0, 0, self.rate), due=self.due | carried)


def is_past(events: Events, values: Array, or_at: bool = False) -> Array:
    """Which events on a level have their condition past zero."""
    beyond = np.array(events.directions, values.dtype) * values
    return np.array(events.levels) & (beyond >= 0 if or_at else beyond > 0)


def fired(directions: tuple[int, ...], side: Array, values: Array) -> Array:
    """Which events happen, as conditions go from `side` to `values`."""
    return (side != 0) & (side * values <= 0) & (np.array(directions, side.dtype) * side <= 0)


def difference_span(distance: Array, size: Array) -> Array:
    eps = jnp.finfo(distance.dtype).eps
    return jnp.maximum(magnitude(size) * eps**_DIFFERENCE_POWER, 4 * eps * distance)


def rate_of(conditions: Conditions, distance: Array, size: Array) -> Array:
    """By a difference towards `distance + size`: a plain solve must not need a condition's derivative."""
    other = distance + jnp.sign(size) * difference_span(distance, size)
    return (conditions(other) - conditions(distance)) / jnp.where(other == distance, 1, other - distance)
