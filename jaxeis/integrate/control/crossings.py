"""Finding where conditions cross zero within a step. It needs only the step's dense output.

Nothing here has a derivative, but for `with_root_derivative`. Arrays of conditions have the events as their first axis.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, pin, select, with_value
from ...runtime.lanes import any_lane
from ...runtime.mesh import while_loop

Conditions = Callable[[Array], Array]
"""From a distance within the last step to all the conditions there."""

# The points close to the ends show which way a condition is heading there.
_SAMPLES = np.array([0, 1e-3, 0.2, 0.4, 0.6, 0.8, 1 - 1e-3, 1])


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
    """The events that may happen there."""

    @staticmethod
    def begun(values: Array) -> "Watch":
        zeros = jnp.zeros_like(values)
        return Watch(jnp.sign(values), values == 0, zeros, zeros - jnp.inf, jnp.stack([zeros[0]] * 2), zeros > 0)


def fired(directions: tuple[int, ...], side: Array, values: Array) -> Array:
    """Which events happen, as conditions go from `side` to `values`."""
    wanted = np.reshape(directions, (-1,) + (1,) * (values.ndim - 1))
    return (side != 0) & (side * values <= 0) & (wanted * side <= 0)


def rates(conditions: Conditions, distance: Array, weights: Array) -> Array:
    """The derivative along the solution, of the condition that `weights` picks. In reverse mode, which all have."""
    return jax.grad(lambda x: jnp.where(weights, conditions(x), 0).sum())(distance)


def scan_step(
    conditions: Conditions, directions: tuple[int, ...], watch: Watch, start: Array, end: Array
) -> tuple[Watch, Array]:
    """The watch after a step, and whether an event happens within it."""
    points = pin(end - (1 - _SAMPLES).reshape((-1,) + (1,) * start.ndim) * (end - start))
    values = pin(jax.vmap(conditions)(points))
    departure = partial(_departure, conditions, watch, start, end - start, values[2] - values[0])
    side = jax.lax.cond(any_lane(watch.fresh), departure, lambda: watch.side)
    points, values = pin(_sharpened(conditions, list(points), list(values)))

    # Each condition brackets its own first crossing, with its own points.
    sides = [side, *map(jnp.sign, values[1:])]
    lows = highs = jnp.full_like(side, jnp.inf)
    for k in range(len(values) - 1, 0, -1):
        lows, highs = select(fired(directions, sides[k - 1], values[k]), (points[k - 1], points[k]), (lows, highs))
    lows, highs = pin((lows, highs))
    low, high = (pin(reduce(jnp.minimum, x)) for x in (lows, highs))
    for point, later in zip(points[1:], sides[1:]):
        side = jnp.where(point <= low, later, side)

    happens, due, moved = high < jnp.inf, lows < high, end > start
    # If another event comes at once, a condition at zero has still to leave it.
    fresh = watch.fresh & (low < points[1]) & ~due
    bracket = jnp.where(happens, jnp.stack([low, high]), end)
    following = watch._replace(side=jnp.where(fresh, watch.side, side), fresh=fresh, bracket=bracket, due=due)
    return pin((select(moved, following, watch), happens & moved))


def _departure(conditions: Conditions, watch: Watch, start: Array, size: Array, fall: Array) -> Array:
    """The side that each condition at zero takes: the one that it heads for.

    One that an update has brought to rest has none, unless it then sinks on as it came. That is a crossing at once.
    """
    each = np.eye(len(fall), dtype=bool).reshape((len(fall),) * 2 + (1,) * start.ndim)
    rate = jax.vmap(lambda which: rates(conditions, start, which))(each)
    resting = (abs(rate) <= 1e-3 * abs(watch.rate)) & (watch.side * rate <= 0)
    sinking = watch.side * fall < -1e-6 * abs(watch.rate) * size
    return jnp.where(watch.fresh, jnp.where(resting, jnp.where(sinking, watch.side, 0), jnp.sign(rate)), watch.side)


def _sharpened(conditions: Conditions, points: list[Array], values: list[Array]) -> tuple[list[Array], list[Array]]:
    """Points and values for each condition. Where one dips towards zero and back, a point moves to the dip's bottom."""
    zeros = jnp.zeros_like(values[0])
    dip, side, low, high = zeros, zeros, points[0] + zeros, points[0] + zeros
    for k in range(len(values) - 2, 0, -1):
        before, here, after = (jnp.sign(values[k]) * x for x in values[k - 1 : k + 2])
        dips = (here <= before) & (here < after) & (here < 4 * (jnp.maximum(before, after) - here))
        dip, side, low, high = select(
            dips, (k, jnp.sign(values[k]), points[k - 1], points[k + 1]), (dip, side, low, high)
        )
    dip = pin(dip)

    def own(distances: Array) -> Array:
        return jnp.stack([row[i] for i, row in enumerate(jax.vmap(conditions)(distances))])

    def halve(carry: Tree) -> Tree:
        count, low, high, _, _ = carry
        left, right = jax.vmap(own)(pair := jnp.stack([0.51 * low + 0.49 * high, 0.49 * low + 0.51 * high]))
        falling = side * (right - left) < 0
        return count + 1, jnp.where(falling, pair[0], low), jnp.where(falling, high, pair[1]), pair[0], left

    *_, bottom, value = while_loop(
        lambda c: (c[0] < 24) & any_lane(dip > 0), halve, (jnp.int32(0), low, high, low, zeros)
    )
    deeper = [(dip == k) & (side * value < side * x) for k, x in enumerate(values)]
    return [jnp.where(d, bottom, x) for d, x in zip(deeper, points)], [
        jnp.where(d, value, x) for d, x in zip(deeper, values)
    ]


def locate(conditions: Conditions, directions: tuple[int, ...], watch: Watch) -> Array:
    """The first distance at which an event has happened, to the last bit. Bisection cannot be led astray."""

    def halve(carry: Tree) -> Tree:
        count, low, high = carry
        middle = pin((low + high) / 2)
        happened = pin(watch.due & fired(directions, watch.side, pin(conditions(middle)))).any(0)
        return count + 1, jnp.where(happened, low, middle), jnp.where(happened, middle, high)

    bits = jnp.finfo(watch.bracket.dtype).nmant + 2
    return while_loop(lambda c: c[0] < bits, halve, (jnp.int32(0), *watch.bracket))[2]


def with_root_derivative(conditions: Conditions, root: Array, which: Array) -> Array:
    """`root`, with the derivative that the implicit function theorem gives: that of one step of Newton's method."""
    rate = rates(conditions, root, which)
    usable = which.any(0) & (rate != 0)
    step = jnp.where(which, conditions(root), 0).sum(0) / jnp.where(usable, rate, 1)
    return with_value(root, root - jnp.where(usable, step, 0))
