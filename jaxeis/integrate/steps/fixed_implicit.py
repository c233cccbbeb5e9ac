"""Any implicit scheme on steps of one size, with Newton's method run to convergence."""

from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime import mesh, residuals
from ...runtime.arrays import (
    Array,
    Tree,
    add,
    cast,
    is_traced,
    magnitude,
    namespace,
    repeated,
    scale,
    subtract,
    unstack,
    zeros_like,
)
from ...runtime.sums import minus, weighted_sum
from ...schemes.order import node_polynomial, value_weights
from ..problem.ivp import StepSlope, Vector
from .block import Block
from .fixed_explicit import FixedExplicit, Front
from .linearization import solver_of
from .records import Work
from .stage import Stage, solved

_APPROACH = 4.0 ** -np.arange(1, 13)
"""Fractions of the first block at which the start stops too, so that it follows a fast initial layer."""
_LEAST_ORDER = 3
"""Of a step by extrapolation."""
_LEAST_GAP = 0.1
"""The old state serves the output as one more node, if it is at least this many steps from every entry."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedImplicit(FixedExplicit):
    """It works on a flat state, a list of one real vector."""

    def work(self, starts: Array | int, steps: Array | int, newton: Array | None) -> tuple[Work, Array]:
        assert newton is not None
        return Work(newton[0].astype(int) + starts * self.tableau.stages, newton[1].astype(int)), newton[2] > 0

    def no_iterations(self, dt: Array) -> Array:
        return repeated(jnp.zeros_like(dt), 3)

    def computed_block(self, slope: StepSlope, y: Vector, dt: Array, times: Array) -> tuple[Block, list[Tree], Array]:
        """By steps from each entry to the next."""
        xp, order = namespace(times), max(self.tableau.order + self.postprocess - 1, _LEAST_ORDER)
        stops = xp.concatenate([times, _APPROACH * times.max()])
        ranks = xp.argsort(stops)

        def step(carry: tuple[Array, Array], ends: Array) -> tuple[tuple[Array, Array], Array]:
            change, work = _extrapolated(slope, y[0] + carry[0], dt, ends[0], ends[1], order)
            return (carry[0] + change, carry[1] + work), carry[0] + change

        offsets, work = zeros_like(y[0])[None], self.no_iterations(dt)
        if len(times) > 1:
            ends = xp.stack([stops[ranks][:-1], stops[ranks][1:]], axis=1)
            (_, work), later = mesh.scan(step, (offsets[0], work), ends)
            offsets = jnp.concatenate([offsets, later])[xp.argsort(ranks)[: len(times)]]
        return Block(y, unstack([offsets])), unstack(jax.vmap(slope)(times, [y[0] + offsets])), work

    def checked_step(self, slope: StepSlope, y: Vector, dt: Array) -> tuple[Vector, Vector, Array]:
        """It is stable at any size, so it needs no estimate of its error."""
        change, work = _extrapolated(slope, y[0], dt, np.zeros(()), np.ones(()), _LEAST_ORDER)
        return [y[0] + change], zeros_like(y), work[0].astype(int)

    def complete(self, slope: StepSlope, block: Block, front: Front, dt: Array) -> tuple[Block, list[Tree], Array]:
        R, (anchor,) = self.tableau.R, block.anchor
        assert R is not None

        def visit(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
            (offsets, last, work), (i, time, diagonal, weights) = carry, row
            stage = _stage(slope, time, anchor, offsets[i], dt * diagonal)
            offset, spent = solved(stage, last)
            # In a stiff problem, f itself would magnify what rounding has left in the entry.
            new = (offset - stage.given) / jnp.where(stage.shift == 0, 1, stage.shift)
            if is_traced(R) or not np.diag(R).all():
                new = jnp.where(stage.shift == 0, stage.f(anchor + offset), new)
            gains = cast(weights, new).reshape((-1,) + (1,) * new.ndim) * (cast(dt, new) * new)
            return (offsets + gains, offset, work + spent), (offset, new)

        xp = namespace(R)
        rows = (np.arange(len(R)), self.nodes + 1, xp.diag(R) + 0, xp.tril(R, -1).T)
        first = (jnp.stack([x[0] for x in block.offsets]), front.y[0] - anchor, front.newton)
        (_, _, work), (offsets, slopes) = mesh.scan(visit, first, rows)
        return Block(block.anchor, unstack([offsets])), unstack([slopes]), work

    def piece(self, front: Front) -> Front:
        return front._replace(slopes=[], earlier=[])

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """Through the entries and the old state. A stiff problem's slopes can be any size, so they take no part."""
        nodes, entries = self.nodes, minus(front.block.entries(), front.y)
        if not is_traced(nodes):
            nodes, kept = np.unique(nodes[::-1], return_index=True)
            entries = [entries[-1 - i] for i in kept]
        theta, begin = since / jnp.where(dt == 0, 1, dt), -jnp.where(front.reach == 0, 1, front.reach)
        here, there = (weighted_sum(value_weights(nodes, x), entries) for x in (theta, begin))
        is_apart = magnitude(nodes - begin).min() > _LEAST_GAP
        share = node_polynomial(nodes, theta) / jnp.where(is_apart, node_polynomial(nodes, begin), 1)
        missed = subtract(subtract(front.y_old, front.y), there)
        return reduce(add, (here, scale(jnp.where(is_apart, share, theta / begin), missed), front.y))


def _stage(slope: StepSlope, time: Array, anchor: Array, given: Array, shift: Array) -> Stage:
    return Stage(slope.ivp.equation, solver_of(slope.ivp), slope.time(time), anchor, given, cast(shift, anchor))


def _extrapolated(slope: StepSlope, y: Array, dt: Array, begin: Array, end: Array, order: int) -> tuple[Array, Array]:
    """The change in `y` between these times, in steps; and the work of Newton's method.

    It is that of the implicit Euler method in one part, in two and so on, extrapolated to parts of no length. That has
    any order, damps the stiffest modes completely, and up to order 6 lets no mode grow by more than a percent.
    """
    counts = np.arange(1, order + 1)
    parts, index = np.repeat(counts, counts), np.concatenate([np.arange(1, n + 1) for n in counts])
    weights = np.repeat(value_weights(1 / counts, np.zeros(())), counts) * (index == parts)

    def euler(carry: tuple[Array, Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
        (last, total, work), (share, reached, weight) = carry, row
        stage = _stage(slope, begin + reached * (end - begin), y, last, share * (end - begin) * dt)
        x, spent = solved(stage, last)
        return (jnp.where(weight == 0, x, 0), total + cast(weight, x) * x, work + spent), None

    first = (jnp.zeros_like(y), jnp.zeros_like(y), repeated(jnp.zeros_like(dt), 3))
    euler_step = residuals.recomputed(euler, slope.ivp.field.function)
    return mesh.scan(euler_step, first, (1 / parts, index / parts, weights))[0][1:]
