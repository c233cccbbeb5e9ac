"""Output at any times, from the values and slopes that the steps already have.

A step that holds some of the times asked for is recorded once, in the row of the first of them. All
interpolation is done after the loop. So memory follows the number of times, not of steps.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, add, is_traced, scale, select, subtract, take, with_value
from ..schemes.order import mean_weights, node_integral
from .rows import Rows, listed, weighted_sum


class Piece(NamedTuple):
    """The solution over one step. Positions are fractions of the span."""

    position: Array
    """Where `value` stands."""
    width: Array
    """The step's length."""
    reach: Array
    """Steps from `value` to `neighbour`, which is the other end of the piece."""
    value: Tree
    neighbour: Tree
    slopes: Rows


class Times(NamedTuple):
    """The times asked for."""

    elapsed: Array
    """`ts - t0`."""
    positions: Array
    """As fractions of the span. They only choose the piece, and have no derivative."""

    @staticmethod
    def over(elapsed: Array, length: Array) -> "Times":
        fractions = elapsed / jnp.where(length == 0, 1, length)
        return Times(elapsed, jax.lax.stop_gradient(jnp.clip(fractions, 0, 1)))

    def claim(self, cursor: Array, end: Array, last: Array, live: Array) -> tuple[Array, Array]:
        """For a piece that ends at `end`: the times covered once it is added, and the row to keep it in."""
        count = len(self.positions)
        method = "compare_all" if count <= 64 else "scan_unrolled"
        reached = jnp.searchsorted(self.positions, end, side="right", method=method).astype(jnp.int32)
        reached = jnp.where(live, jnp.where(last, count, reached), cursor)
        return reached, jnp.where(reached > cursor, cursor, count)


def _mean_weights(nodes: Array, steps: Array) -> Array:
    """`mean_weights`, from a table of polynomials where the nodes are known, as it runs for every time."""
    if is_traced(nodes) or len(nodes) == 1:
        return mean_weights(nodes, steps)
    middle, radius = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
    points = np.polynomial.chebyshev.chebpts1(len(nodes))
    table = np.linalg.solve(np.vander(points), mean_weights(nodes, middle + radius * points))
    return reduce(lambda total, row: total * (steps - middle) / radius + row, table)


def interpolate(piece: Piece, nodes: Array, order: int | None, elapsed: Array, length: Array) -> Tree:
    """The state `elapsed` after `t0`. `nodes` are the slopes' times after `piece.value`, in steps.

    It integrates the slopes' interpolant, and spreads what that misses at the neighbour over the
    piece, so that the output is continuous. The error is O(dt^(stages+1)).
    """
    slopes = listed(piece.slopes)
    if not is_traced(nodes):
        nodes, kept = np.unique(nodes, return_index=True)
        slopes = [slopes[i] for i in kept]
    dt = piece.width * length
    since = elapsed - piece.position * length
    theta = since / jnp.where(dt == 0, 1, dt)

    def integral(steps: Array, time: Array) -> Tree:
        # Differences, as the weights sum to 1 only up to rounding.
        differences = [subtract(slope, slopes[0]) for slope in slopes]
        return scale(time, add(slopes[0], weighted_sum(_mean_weights(nodes, steps), differences)))

    reach = jnp.where(piece.reach == 0, 1, piece.reach)
    share = theta / reach
    if order is not None and order > len(nodes) + 1:
        # Spreading it as the interpolation error itself is spread gains the order that such a scheme has.
        whole = node_integral(nodes, reach)
        usable = abs(whole) > 1e-3 * abs(node_integral(nodes, np.linspace(nodes[0], nodes[-1], 33))).max()
        share = jnp.where(usable, node_integral(nodes, theta) / jnp.where(usable, whole, 1), share)
    missed = subtract(subtract(piece.neighbour, piece.value), integral(piece.reach, piece.reach * dt))
    share = jnp.where(theta * reach < -1e-3, 0, share)  # Before the first step, there is nothing to spread.
    return add(piece.value, add(integral(theta, since), scale(share, missed)))


def sample(times: Times, pieces: Piece, nodes: Array, order: int | None, length: Array, y0: Tree, y1: Tree) -> Tree:
    """The states at all `times`, with a leading axis, from the recorded `pieces`."""
    rows = jnp.arange(len(times.elapsed))
    owners = jax.lax.cummax(jnp.where(pieces.width > 0, rows, 0))

    def at(owner: Array, elapsed: Array) -> Tree:
        y = interpolate(take(pieces, owner), nodes, order, elapsed, length)
        exact = select(elapsed == 0, y0, select(elapsed == length, y1, y))
        return jax.tree.map(with_value, exact, y)

    return jax.vmap(at)(owners, times.elapsed)


def gathered(pieces: Piece, first: Piece | None, claimed: Array) -> Piece:
    """The recorded `pieces`, with one from before the loop in the first row, if it `claimed` any times."""
    if first is not None:
        head = select(claimed > 0, first, take(pieces, 0))
        pieces = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[1:]]), head, pieces)
    return pieces._replace(slopes=jax.vmap(listed)(pieces.slopes))
