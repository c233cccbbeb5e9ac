"""Finding whether conditions cross zero within a step, from samples of its dense output. Nothing here has a derivative.

Samples have shape (points, events).
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

from ...runtime.arrays import Array, Tree, magnitude, select
from ...runtime.lanes import any_lane, rarely
from ...runtime.mesh import while_loop
from .watch import Conditions, Watch, difference_span, fired, rate_of

# The points close to the ends show which way a condition is heading there. The others keep step with no period.
_NEAR = 1e-3
_POINTS = np.array([0, _NEAR, 0.2071, 0.3911, 0.6133, 0.7989, 1 - _NEAR, 1])
_FINEST = 2.0**-16
"""The shortest window, as a share of the step."""
_FINEST_ROUNDINGS = 4096
"""The same in roundings of the time, so that the points near its ends stay apart."""
_STRETCH, _GROWTH, _SHRINKAGE = 1.1, 2.0, 0.4
"""A window is stretched by up to the first to end with the step. The next is that many times as long: the second if
this one followed the conditions, and else the third."""
_SLOPE_WEIGHT = 0.1
"""In the fit of a quartic, a slope at an end counts as the change over this share of the window."""
_FAR, _SMOOTH, _LEAP = 2.0, 0.02, 0.9
"""In units of a condition's spread over a window: a distance from zero that it cannot cover, a misfit of the quartic
that is small, and a change between two samples that is a jump."""
_MOST_TURNS = 3
"""A condition with this many turns, or two jumps, swings too fast for its window."""
_RESTING, _SINKING = 1e-3, 1e-6
"""As shares of the rate of a condition's last crossing: a rate that counts as rest, and a fall that counts as one."""
_DIP = 4.0
"""A dip is searched if it comes nearer to zero than this many times its depth."""
_SEARCH_STEPS, _SEARCH_GAP = 24, 0.01
"""The search halves its bracket this often, by the slope between two points this share of it from its middle."""


def scan_step(
    conditions: Conditions, directions: tuple[int, ...], watch: Watch, start: Array, end: Array
) -> tuple[Watch, Array]:
    """The watch after a step, and whether an event happens within it.

    A condition may swing faster than the state. So the step is scanned in windows, each short enough to follow it.
    """
    finest = jnp.maximum(_FINEST * (end - start), _FINEST_ROUNDINGS * jnp.finfo(end.dtype).eps * end)

    def going(carry: Tree) -> Array:
        return ~carry[2] & (carry[0] < end)

    def window(carry: Tree) -> Tree:
        low, watch, _ = carry
        width = jnp.maximum(watch.window, finest)
        high = jnp.where(low + _STRETCH * width < end, low + width, end)
        points = high - (1 - _POINTS).astype(high.dtype) * (high - low)
        values = jax.vmap(conditions)(points)
        following, happens = _scan_window(conditions, directions, watch, points, values)
        scanned = (
            high,
            following._replace(window=jnp.maximum(_GROWTH * (high - low), jnp.where(width < jnp.inf, width, 0))),
            happens,
        )
        resolved = (width <= finest) | _is_resolved(values).all()
        return select(
            going(carry),
            select(resolved, scanned, (low, watch._replace(window=_SHRINKAGE * (high - low)), carry[2])),
            carry,
        )

    return while_loop(lambda carry: any_lane(going(carry)), window, (start, watch, jnp.bool_(False)))[1:]


@cache
def _residuals() -> np.ndarray:
    """From the samples to what a quartic misses of them, and of the slopes at the ends."""
    data = np.eye(len(_POINTS))
    data[[1, -2]] = (data[[1, -2]] - data[[0, -1]]) * _SLOPE_WEIGHT / _NEAR
    return null_space((data @ np.vander(_POINTS, 5)).T).T @ data


def _is_resolved(values: Array) -> Array:
    """Whether a condition is far from zero, or smooth, or slow: a jump or a kink is smooth at no scale."""
    spread, changes = values.max(0) - values.min(0), jnp.diff(values, axis=0)
    far = magnitude(values).min(0) > _FAR * spread
    missed = abs((_residuals().astype(values.dtype)[:, :, None] * (values - values[:1])[None]).sum(1)).max(0)
    turns = (changes[1:] * changes[:-1] < 0).sum(0, jnp.int32) + (abs(changes) > _LEAP * spread[None]).sum(
        0, jnp.int32
    ) // 2 * _MOST_TURNS
    slow = (jnp.maximum(abs(changes[0]), abs(changes[-1])) <= 2 * _NEAR * spread) & (turns < _MOST_TURNS)
    return far | ~(missed > _SMOOTH * spread) | slow


def _scan_window(
    conditions: Conditions, directions: tuple[int, ...], watch: Watch, points: Array, values: Array
) -> tuple[Watch, Array]:
    end, flat = points[-1], (values == values[:1]).all(0)
    side = rarely(watch.fresh, partial(_departure, conditions, watch, points, values), watch.side)
    points, values = _sharpened(conditions, jnp.broadcast_to(points[:, None], values.shape), values)

    # Each condition brackets its own first crossing, with its own points.
    sides = [side, *jnp.sign(values[1:])]
    lows = highs = jnp.full_like(side, jnp.inf)
    for k in range(len(values) - 1, 0, -1):
        lows, highs = select(fired(directions, sides[k - 1], values[k]), (points[k - 1], points[k]), (lows, highs))
    low, high = lows.min(), highs.min()
    for point, later in zip(points[1:], sides[1:]):
        side = jnp.where(point <= low, later, side)

    happens, due = high < jnp.inf, (lows <= high) & (lows < jnp.inf)
    # If another event comes at once, a condition at zero has still to leave it. So has one that rounding holds there.
    fresh = watch.fresh & ((low < points[1]) | flat) & ~due
    bracket = jnp.where(happens, jnp.stack([low, high]), end)
    return watch._replace(side=jnp.where(fresh, watch.side, side), fresh=fresh, bracket=bracket, due=due), happens


def _departure(conditions: Conditions, watch: Watch, points: Array, values: Array) -> Array:
    """The side that each condition at zero takes: the one that it heads for.

    One that an update has brought to rest has none, unless it then sinks on as it came. That is a crossing at once.
    """
    start, size = points[0], points[-1] - points[0]
    rate, reach = rate_of(conditions, start, size), jnp.maximum(points[2] - start, jnp.finfo(size.dtype).tiny)
    fall = jnp.where(values[2] == values[0], values[-1], values[2]) - values[0]
    # A body that starts from rest, or from a bounce too small to see, shows this rate over the difference's span.
    gathered = jnp.minimum(4 * difference_span(start, size) / reach, 0.5) * magnitude(fall) / reach
    resting = (magnitude(rate) <= _RESTING * magnitude(watch.rate) + gathered) & (watch.side * rate <= 0)
    sinking = watch.side * fall < -_SINKING * magnitude(watch.rate) * size
    return jnp.where(watch.fresh, jnp.where(resting, jnp.where(sinking, watch.side, 0), jnp.sign(rate)), watch.side)


def _sharpened(conditions: Conditions, points: Array, values: Array) -> tuple[Array, Array]:
    """Points and values for each condition. Where one dips towards zero and back, a point moves to the dip's bottom."""
    signs = jnp.sign(values[1:-1])
    before, here, after = (signs * x for x in (values[:-2], values[1:-1], values[2:]))
    dips = (here <= before) & (here < after) & (here < _DIP * (jnp.maximum(before, after) - here))

    def own(distances: Array) -> Array:
        return jnp.diagonal(jax.vmap(conditions)(distances))

    def search() -> tuple[Array, Array]:
        place = jnp.pad(dips & (jnp.cumsum(dips.astype(jnp.int32), 0) == 1), ((1, 1), (0, 0)))
        side, low, high = (
            jnp.where(place, x, 0).sum(0) for x in (jnp.sign(values), jnp.roll(points, 1, 0), jnp.roll(points, -1, 0))
        )

        def narrow(carry: Tree) -> Tree:
            count, low, high, bottom, value = carry
            left, right = jax.vmap(own)(
                pair := jnp.stack([(low + high) / 2 + way * _SEARCH_GAP * (high - low) for way in (-1, 1)])
            )
            # At a jump, the lower point may be on the side that is given up. So the best one is remembered.
            falling = side * (right - left) < 0
            best = select(falling, (pair[1], right), (pair[0], left))
            bottom, value = select(side * best[1] < side * value, best, (bottom, value))
            return count + 1, jnp.where(falling, pair[0], low), jnp.where(falling, high, pair[1]), bottom, value

        low, high = select(place.any(0), (low, high), (points[0], points[0]))
        first = (jnp.int32(0), low, high, *(jnp.where(place, x, 0).sum(0) for x in (points, values)))
        bottom, value = while_loop(lambda carry: carry[0] < _SEARCH_STEPS, narrow, first)[3:]
        return jnp.where(place, bottom[None], points), jnp.where(place, value[None], values)

    return rarely(dips, search, (points, values))
