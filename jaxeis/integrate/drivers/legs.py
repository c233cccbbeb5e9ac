"""The passes between legs: finding an event's time, and going on from an event or a jump."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, get, pin, select
from ...runtime.machine import Phase
from .. import constraints
from ..control import crossings
from ..control.crossings import Conditions, Watch
from ..output.failure import OK, first_failure
from ..output.solution import Status
from ..span import clipped
from ..system import System, View
from .state import BEGIN, CROSS, DONE, LOCATE, Control, Leg, State, value_at


def leg_from(system: View, origin: Array, index: Array) -> Leg:
    if system.jumps is None:
        return Leg(origin, system.span.length, index, None)
    goal, bounds = system.each(lambda one, i: get((one.jumps.goals, one.jumps.bounds), i), index)
    return Leg(origin, goal, index, jax.lax.stop_gradient(bounds))


def conditions_at(system: View, distance: Array, y: Tree) -> Array:
    def values(one: System, t: Array, y: Tree) -> Array:
        return jnp.stack([condition(one.field, t, system.packing.unpack(y)) for condition in one.events.conditions])

    return system.each(values, system.span.time(distance), y)


def conditions_along(system: View, state: State) -> Conditions:
    return lambda distance: conditions_at(system, distance, pin(value_at(system, state, distance)))


def _which(system: View, event: Array) -> Array:
    return np.arange(len(system.events.directions)).reshape((-1,) + (1,) * event.ndim) == event


def phases(system: View, outlets: list[str]) -> list[Phase]:
    found = []
    if system.events is not None:
        found.append(Phase(lambda c: c.mode == LOCATE, partial(_locate, system), partial(_relocate, system), outlets))
    if system.jumps is not None or system.events is not None and any(system.events.updates):
        found.append(Phase(lambda c: c.mode == CROSS, partial(_cross, system), partial(_recross, system), []))
    return found


def _settle(system: View, state: State, root: Array, event: Array, live: Array, orders: int) -> State:
    """Each step of Newton's method makes one more order of derivative exact."""
    front, clock = state
    for _ in range(orders):
        root = crossings.with_root_derivative(conditions_along(system, state), root, _which(system, event) & live)
    pieces = None if clock.pieces is None else clock.pieces + 1
    settled = clock._replace(settled=root, event=event, events=clock.events + 1, pieces=pieces)
    return front, select(live, settled, clock)._replace(moved=live)


def _locate(system: View, state: State, control: Control) -> tuple[State, Control]:
    live, watch, directions = control.mode == LOCATE, control.watch, system.events.directions
    conditions = conditions_along(system.still(), jax.lax.stop_gradient(state))
    root = crossings.locate(conditions, directions, watch)
    values = conditions(root)
    fired = watch.due & crossings.fired(directions, watch.side, values)
    # Rounding may undo a crossing that the samples saw by a hair; then it is the condition nearest to zero.
    event = jnp.argmin(jnp.where(fired, -1, jnp.where(watch.due, abs(values), jnp.inf)), axis=0).astype(jnp.int32)
    which = _which(system, event)
    rate = crossings.rates(conditions, root, which)

    # An event is lost in rounding if it follows itself with no time between; or just after, the wrong way or from rest.
    gap, size = root - jnp.where(which, watch.last, 0).sum(0), jax.lax.stop_gradient(state[1].size)
    side, last_rate = (jnp.where(which, x, 0).sum(0) for x in (watch.side, watch.rate))
    spurious = ((rate * side > 0) | (abs(rate) < 1e-3 * abs(last_rate))) & (gap < 1e-3 * size)
    piled = (gap <= 64 * jnp.finfo(root.dtype).eps * (root + size)) | spurious
    code = first_failure((piled, Status.EVENTS_PILE_UP), before=control.code)
    ends = (which & np.reshape([x is None for x in system.events.updates], (-1,) + (1,) * root.ndim)).any(0)

    # Another event at the same time keeps its side, and so happens next.
    side = jnp.where(fired | which | watch.fresh, watch.side, jnp.sign(values))
    watch = watch._replace(side=side, rate=jnp.where(which, rate, watch.rate), last=jnp.where(which, root, watch.last))
    mode = jnp.where(ends | piled, DONE, jnp.int32(CROSS))
    code = jnp.where(ends & ~piled, OK, code)
    following = control._replace(mode=jnp.where(code == OK, mode, DONE), code=code, watch=watch)
    return _settle(system, state, root, event, live, 2), select(live, following, control)


def _relocate(system: View, before: State, after: State) -> State:
    live = after[1].moved
    return _settle(system, before, jnp.where(live, after[1].settled, before[1].now), after[1].event, live, 1)


def _constrained(system: View, one: System, t: Array, y: Tree) -> Tree:
    mass: Array = one.mass
    return [constraints.projected(lambda y: system.packing.slope(one.field, t, [y])[0], mass[0], mass[1], y[0])]


def _crossed(system: View, state: State, live: Array) -> tuple[State, Tree]:
    """The state at the start of the next leg, and the solution just before it."""
    front, clock = state
    y, at_event = front.y, live & False
    if system.events is not None:
        at_event = clock.event >= 0
        y = select(at_event, value_at(system, state, clock.settled), y)

    def act(one: System, t: Array, y: Tree, index: Array, event: Array, at_event: Array, live: Array) -> Tree:
        actions = [(hook, t, event == i) for i, hook in enumerate(one.events.updates)] if one.events else []
        if one.jumps is not None:
            actions.append((one.jumps.action, get(one.jumps.order, index), ~at_event))
        y = new = system.packing.unpack(y)
        for hook, x, wanted in actions:
            if hook is not None:  # Where it is not wanted, its derivative must not reach the state, even as 0 × NaN.
                new = select(
                    wanted & live, hook(one.field, x, select(wanted & live, y, jax.lax.stop_gradient(one.y0))), new
                )
        return system.packing.pack(new)

    new = system.each(act, system.span.time(clock.settled), y, clock.leg.index, clock.event, at_event, live)
    leg = leg_from(system, clock.settled, clock.leg.index + (live & ~at_event))
    if system.constrained:
        t = system.span.time(clock.settled)
        new = system.each(partial(_constrained, system), t if leg.bounds is None else clipped(t, *leg.bounds), new)
    following = clock._replace(
        now=clock.settled, leg=leg, event=None if clock.event is None else jnp.full_like(clock.event, -1)
    )
    idle = system.stepper.idle(new, clock.size)
    idle = idle._replace(work=front.work) if "work" in idle._fields else idle
    front, clock = select(live, (idle, following), state)
    return (front, clock._replace(moved=live)), y


def _cross(system: View, state: State, control: Control) -> tuple[State, Control]:
    live, clock = control.mode == CROSS, jax.lax.stop_gradient(state[1])
    state, before = _crossed(system, state, live)
    watch, lasted = control.watch, jnp.zeros_like(clock.now)
    if watch is not None:
        old, new = (
            conditions_at(system.still(), clock.settled, jax.lax.stop_gradient(y)) for y in (before, state[0].y)
        )
        watch = _rewatched(watch, _which(system, clock.event), old, new, clock.size)
        lasted = clock.settled - clock.leg.origin
        lasted = jnp.where((clock.event >= 0) & (lasted > jnp.finfo(lasted.dtype).eps ** 0.5 * clock.size), lasted, 0)
    memory = system.still().pace.resume(control.memory, lasted)
    return state, select(live, control._replace(mode=jnp.int32(BEGIN), memory=memory, watch=watch), control)


def _rewatched(watch: Watch, own: Array, before: Array, after: Array, size: Array) -> Watch:
    """A condition that the change has carried over zero has not crossed it."""
    at_zero = abs(after) <= 2 * abs(before) + jnp.finfo(size.dtype).eps ** 0.6 * abs(watch.rate) * size
    kept = jnp.where(own, at_zero, jnp.sign(after) == jnp.sign(before))
    side = jnp.where(kept, watch.side, jnp.sign(after))
    fresh = own & at_zero | watch.fresh & kept | (side == 0)
    return watch._replace(side=side, fresh=fresh, rate=jnp.where(side == 0, 0, watch.rate))


def _recross(system: View, before: State, after: State) -> State:
    return _crossed(system, before, after[1].moved)[0]
