"""The whole solution, as a Chebyshev series on each step. Any stepper's interpolant can be put in this form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from ...runtime.arrays import Array, Tree, get, magnitude, select, with_value
from ...runtime.sums import Stacked, chebyshev_basis, combine, weighted_sum


def fit(value: Callable[[Array], Tree], start: Array, end: Array, degree: int) -> Tree:
    """The coefficients of `value` between two distances, along a leading axis."""
    points = chebyshev.chebpts2(degree + 1)
    values = jax.vmap(lambda x: value(end + (1 - x) / 2 * (start - end)))(points)
    return combine(np.linalg.inv(chebyshev.chebvander(points, degree)), np.eye(degree + 1)[0], Stacked(values)).tree


class DenseOutput(NamedTuple):
    t0: Array
    direction: Array
    y0: Tree
    pieces: Array
    ends: Array
    """The distance from `t0` to the end of each piece."""
    series: Tree
    """Shaped like `y0`, behind axes (piece, term)."""

    def at(self, t: Array) -> Tree:
        """The state at one time. At a jump or an event, it is the state before it."""
        ends = jnp.where(jnp.arange(len(self.ends)) < self.pieces, self.ends, jnp.inf)
        last = jnp.maximum(self.pieces - 1, 0)
        distance, length = self.direction * (t - self.t0), jnp.where(self.pieces > 0, self.ends[last], 0)
        slack = 2 * jnp.finfo(length.dtype).eps * (magnitude(self.t0) + length)
        inside = (distance >= -slack) & (distance <= length + slack)
        distance = jnp.where(inside, distance, 0)
        index = jnp.minimum(jnp.searchsorted(ends, distance), last)
        start, end = jnp.where(index > 0, self.ends[index - 1], 0), self.ends[index]
        x = 2 * (distance - start) / jnp.where(end > start, end - start, 1) - 1
        basis = chebyshev_basis(x, jax.tree.leaves(self.series)[0].shape[1])
        y = weighted_sum(basis, Stacked(get(self.series, index)))
        y = jax.tree.map(with_value, select(distance <= 0, self.y0, y), y)
        return jax.tree.map(lambda leaf: jnp.where(inside, leaf, jnp.nan), y)


@jax.jit
def evaluate(dense: DenseOutput, t: Array) -> Tree:
    """The states at times of any shape, behind the axes of any lanes that `dense` has."""
    function = DenseOutput.at
    for axes in [(None, 0)] * t.ndim + [(0, None)] * dense.pieces.ndim:
        function = jax.vmap(function, axes)
    return function(dense, t)
