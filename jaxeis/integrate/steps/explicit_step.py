"""The adaptive explicit step, from its tables.

It has two forms. In a loop over its rows, one copy of `f` serves every step and start, which keeps the program short.
Written out, a small system's step stays in registers.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime import mesh
from ...runtime.arrays import (
    Array,
    Tree,
    add,
    cast,
    get,
    is_traced,
    pick,
    repeated,
    scale,
    select,
    stack,
    subtract,
    take,
    unstack,
    zeros_like,
)
from ...runtime.cost import real_size
from ...runtime.stages import Stages, evaluate
from ...runtime.sums import Stacked, increment, minus, polynomial, product, stacked, weighted_sum
from ...schemes import order
from ..problem.ivp import Slope, Vector
from .history import History, powers_of
from .records import StepResult
from .step_tables import Member, StepTables

_LONG_ROWS = 24
"""From this many numbers on, it is cheaper to stretch a step's weights than its history."""
_LEAST_SEEN = 1e-6
"""Keeps the mending of defects bounded at a ratio for which the error estimate is blind."""


def member_of(members: Sequence[Member], index: Array) -> Member:
    if len(members) == 1 or is_traced(members):
        return pick(members, index)
    return get(jax.tree.map(lambda *x: np.stack(x), *members), index)


def rate(tables: StepTables, slopes: Vector) -> Vector:
    """The slope at the step's end."""
    if is_traced(tables.nodes):
        return weighted_sum(tables.to_nordsieck[0], Stacked(slopes))
    return unstack(slopes)[int(tables.nodes.argmax())]


def _stretched(tables: StepTables, slopes: Vector, ratio: Array) -> list[Vector]:
    """The Nordsieck coefficients for a step `ratio` times as long.

    They come from differences of the slopes, as their weights are large, and sum to 0 only up to rounding.
    """
    rows = unstack(slopes)
    if is_traced(tables.to_nordsieck):
        differences = jax.tree.map(lambda x, last: x - last[None], slopes, rows[-1])
        found = unstack(product(tables.to_nordsieck, Stacked(differences)).tree)
        found[0] = add(found[0], rows[-1])
    else:
        terms = [*minus(rows[:-1], rows[-1]), rows[-1]]
        found = [weighted_sum(np.append(x[:-1], k == 0), terms) for k, x in enumerate(tables.to_nordsieck)]
    return [scale(ratio**k, x) if k else x for k, x in enumerate(found)]


def _history(tables: StepTables, old: Vector, ratio: Array, new: Vector) -> Vector:
    """The slopes at all the nodes: the copies', from the `old` ones, and then the `new`. All have a leading axis."""
    if not tables.sources:
        return new
    terms, sources = len(tables.nodes), np.array(tables.sources)
    powers = jnp.stack([tables.nodes[sources] ** k for k in range(terms)], 1) * (powers_of(ratio, terms) - 1)[None]
    differences = jax.tree.map(lambda x: x - x[-1:], old)
    moved = product(order.product(powers, tables.to_nordsieck), Stacked(differences)).tree
    return jax.tree.map(lambda x, more, y: jnp.concatenate([x[sources] + more, y]), old, moved, new)


def value(tables: StepTables, history: History, dt: Array, since: Array) -> Vector:
    """The solution within a step of `dt`, at a time `since` its end."""
    theta = since / jnp.where(dt == 0, 1, dt)
    share = theta * polynomial([cast(x, theta) for x in tables.spread], theta)
    whole = (tables.means * (-1.0) ** np.arange(len(tables.means))[:, None]).sum(0)
    weights = since * polynomial(list(tables.means), 2 * theta + 1) - share * dt * whole
    return history.at(weighted_sum(weights, Stacked(history.slopes)), share)


def in_a_loop(
    tables: StepTables,
    member: Member,
    starting: Array | bool,
    fill: Callable[[Array, Vector, Vector, Vector], tuple[Stages, Vector]],
    y: Vector,
    slopes: Vector,
    dt: Array,
    ratio: Array,
) -> StepResult:
    """A step or a start. `fill(weights, y, history, rest)` makes the `Stages`, and gives them with all their rows."""
    terms, count, weights, history = len(tables.nodes), tables.rows, member.weights, slopes
    if sum(map(real_size, jax.tree.leaves(y))) < _LONG_ROWS:
        history = stack(_stretched(tables, slopes, ratio))
    else:
        change = order.product(weights[:, :terms] * (powers_of(ratio, terms) - 1)[None], tables.to_nordsieck)
        weights = jnp.concatenate([member.on_slopes + change, weights[:, terms:]], axis=1)
    weights = dt * weights
    stages, rows = fill(weights[:count], y, history, repeated(zeros_like(y), count - terms))

    found, error, check = (
        weighted_sum(x, Stacked(rows)) for x in _restore_order(tables, member, ratio, *weights[count:])
    )
    history = mesh.cond(
        starting,
        lambda: product(member.to_history, Stacked(rows)).tree,
        lambda: _history(tables, slopes, ratio, take(rows, slice(-tables.evals, None))),
    )
    samples = tuple((stages.state(i, rows), get(rows, i)) for i in select(starting, *tables.samples[::-1]))
    early = select(starting, take(rows, tables.first_row(True)), rate(tables, slopes))
    change = scale(dt, subtract(rate(tables, history), early))
    mode = None
    if tables.watches_waves:
        roughest = tables.to_nordsieck[-1]
        in_states = (roughest[:, None] * weights[count - terms : count]).sum(0)
        mode = weighted_sum(in_states, Stacked(rows)), weighted_sum(dt * roughest, Stacked(history))
    return StepResult(found, history, error, check, change, samples, mode=mode)


def step_without_control(
    tables: StepTables, index: Array | None, slope: Slope, y: Vector, slopes: Vector, dt: Array, ratio: Array
) -> StepResult:
    """The step by the member `index`, or with None a start, for a caller with its own control.

    JAX can differentiate it in both modes. `slope` takes the time in steps.
    """
    if index is not None and not is_traced(tables):
        return written_out(tables, index, slope, y, slopes, dt, ratio)
    member = tables.starts[0] if index is None else member_of(tables.steps, index)

    def fill(*given: Tree) -> tuple[Stages, Vector]:
        stages = Stages(slope, member.times, *given)
        return stages, evaluate(stages, tables.first_row(index is None), tables.rows)

    return in_a_loop(tables, member, index is None, fill, y, slopes, dt, ratio)


def written_out(
    tables: StepTables, index: Array, slope: Slope, y: Vector, slopes: Vector, dt: Array, ratio: Array
) -> StepResult:
    """A step by the member `index` of `tables.steps`, which must be known. `slope` takes the time in steps."""
    member, count, evals = _with_known_entries(tables.steps, index), len(tables.nodes), tables.evals
    weights = np.hstack([member.weights[:, :count], member.weights[:, -evals:]])[-evals - 3 :]
    terms, states, nodes = _stretched(tables, slopes, ratio), [], tables.nodes[-evals:]
    if tables.is_parallel:
        states = [increment(y, dt, row[:count], terms) for row in weights[:evals]]
        terms += unstack(jax.vmap(slope)(nodes + 1, stack(states)))
    for row, time in zip(weights, nodes[len(states) :] + 1):
        states.append(increment(y, dt, row[: len(terms)], terms))
        terms.append(slope(time, states[-1]))
    found, error, check = _restore_order(
        tables, member, ratio, *(scale(dt, weighted_sum(x, terms)) for x in weights[evals:])
    )
    early, late = int(nodes.argmin()), int(nodes.argmax())
    samples = tuple((states[i], terms[count + i]) for i in (early, late))
    change = scale(dt, subtract(terms[count + late], terms[0]))
    mode = None
    if tables.watches_waves:
        mode = tuple(weighted_sum(tables.to_nordsieck[-1], x) for x in (states, scale(dt, terms[count:])))
    history = _history(tables, slopes, ratio, stack(terms[count:]))
    return StepResult(found, history, error, check, change, samples, mode=mode)


def start_written_out(tables: StepTables, slope: Slope, y: Vector, dt: Array) -> StepResult:
    """The usual start of known `tables`. `slope` takes the time in steps."""
    member, first = tables.starts[0], tables.first_row(True)
    states: list[Vector] = []
    slopes: list[Vector] = []
    for row, time in zip(member.weights[first:, first:], member.times[first:]):
        states.append(increment(y, dt, row[: len(slopes)], slopes))
        slopes.append(slope(time, states[-1]))
    found, error, check = (scale(dt, weighted_sum(x, slopes)) for x in member.weights[tables.rows :, first:])
    history = product(member.to_history[:, first:], stacked(slopes)).tree
    samples = tuple((states[i - first], slopes[i - first]) for i in tables.samples[1])
    change = scale(dt, subtract(weighted_sum(member.to_history[tables.nodes.argmax(), first:], slopes), slopes[0]))
    return StepResult(found, history, error, check, change, samples, mode=(zeros_like(y),) * 2)


def _restore_order(
    tables: StepTables, member: Member, ratio: Array, found: Tree, error: Tree, check: Tree
) -> list[Tree]:
    """The increment, the error and the check, or their weights, after a change of step.

    That change breaks C4, and the error estimate measures the very term that then gets through.
    """
    if not tables.restores_order:
        return [found, error, check]
    missed, seen = (polynomial(list(x), ratio - 1) for x in member.defects)
    fault = scale(missed * seen / (seen**2 + _LEAST_SEEN * member.defects[1, 0] ** 2), error)
    return [subtract(found, fault), error, subtract(check, fault) if len(tables.steps) > 1 else check]


def _with_known_entries(members: Sequence[Member], index: Array) -> Member:
    """`member_of`, with the weights and defects as arrays of scalars. Those that all members share stay known."""
    if len(members) == 1:
        return members[0]
    tables = [np.stack([getattr(x, name) for x in members]) for name in ("weights", "defects")]
    differ = [(table != table[0]).any(0) for table in tables]
    chosen = iter(jnp.unstack(get(np.hstack([table[:, mask] for table, mask in zip(tables, differ)]), index)))
    weights, defects = (table[0].astype(object) for table in tables)
    for table, mask in zip((weights, defects), differ):
        for place in np.argwhere(mask):
            table[tuple(place)] = next(chosen)
    return members[0]._replace(weights=weights, defects=defects)
