"""A sparse Jacobian, and its factorization `L D U` on pivots that are fixed beforehand.

A pivot that turns out too small makes the solves inexact, which the step notices; a shorter step then restores it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree, cast, get, put
from . import blocked, chain
from .elimination import Elimination, Triangle, eliminate
from .matrix import Matrix, Pattern
from .protocol import Factors, Function, linear_in

_FEW_COLOURS = 8


def _loop(start: Array | int, stop: Array | int, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    start, stop = jnp.uint32(start), jnp.uint32(stop)
    return mesh.while_loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, body(*c)), (start, carry))[1]


def _at(x: Array, indices: np.ndarray) -> Array:
    return jnp.asarray(x).at[indices].get(mode="clip", wrap_negative_indices=False)


def _factorize(plan: Elimination, entries: Array) -> tuple[Array, Array]:
    """Row by row, in a dense work row. It leaves `L D` and `U` in place of the entries, and gives `1 / D`.

    In the tail it leaves what the pivots before it have made of those entries, and `1 / D` is 1.
    """
    starts, diagonal, columns = map(jnp.asarray, (plan.starts, plan.diagonal, plan.columns))

    def row(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entries, work, inverses = carry
        start, middle, stop = get(starts, i), get(diagonal, i), get(starts, i + 1)

        def eliminate(p: Array, work: Array) -> Array:
            k = get(columns, p)
            factor = get(work, k)

            def update(q: Array, work: Array) -> Array:
                j = get(columns, q)
                return put(work, j, get(work, j) - factor * get(entries, q))

            return _loop(get(diagonal, k) + 1, get(starts, k + 1), update, work)

        def store(p: Array, entries: Array) -> Array:
            return put(entries, p, get(work, get(columns, p)) * jnp.where(p > middle, inverse, 1))

        work = _loop(start, stop, lambda p, work: put(work, get(columns, p), get(entries, p)), work)
        work = _loop(start, middle, eliminate, work)
        inverse = 1 / jnp.where(i < len(plan.diagonal) - len(plan.tail), get(work, i), 1)
        return _loop(start, stop, store, entries), work, put(inverses, i, inverse)

    blank = jnp.zeros_like(entries, shape=len(plan.diagonal))
    return _loop(0, len(plan.diagonal), row, (entries, blank, blank))[::2]


def _substitute(triangle: Triangle, values: Array, x: Array, transposed: bool = False) -> Array:
    count, (targets, sources) = len(values), map(jnp.asarray, triangle[:0:-1] if transposed else triangle[1:])

    def update(p: Array, x: Array) -> Array:
        p = count - 1 - p if transposed else p
        i = get(targets, p)
        return put(x, i, get(x, i) - get(values, p) * get(x, get(sources, p)))

    return _loop(0, count, update, x) if count else x


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    mass: Matrix | None
    pattern: Pattern = field(metadata={"static": True})
    """The pattern of the Jacobian."""
    mass_pattern: Pattern = field(metadata={"static": True})
    """The mass's entries that are not zero."""
    most_native = float("inf")

    @property
    def plan(self) -> Elimination:
        return eliminate(self.pattern, self.mass_pattern)

    @property
    def costs(self) -> tuple[float, float]:
        return (int(self.plan.colours.max()) + 1) / 2, (self.plan.work + 4 * len(self.plan.columns)) / (
            len(self.plan.columns) + 3 * len(self.pattern.rows)
        )

    def jacobian(self, f: Function, t: Array, y: Array) -> Array:
        found = None
        if self.plan.colours.max() >= _FEW_COLOURS:
            with suppress(chain.NotCovered):
                found = chain.entries(f, y, self.pattern)
        found = self._by_colours(f, y) if found is None else found
        return jnp.where(jnp.isfinite(found), found, 0)

    def _by_colours(self, f: Function, y: Array) -> Array:
        colours, apply = self.plan.colours, jax.linearize(f, y)[1]

        def product(_: None, colour: Array) -> tuple[None, Array]:
            return None, apply(jnp.zeros_like(y) + (colours == colour))

        products = mesh.scan(product, None, np.arange(colours.max() + 1, dtype=np.int32))[1]
        return _at(products.ravel(), colours[self.pattern.columns] * len(y) + self.pattern.rows)

    def factorize(self, jacobian: Array, shift: Array) -> Factors:
        plan, places = self.plan, self.mass_pattern
        mass = np.ones(places.size) if self.mass is None else self.mass.entries(places)
        shift = cast(_at(shift, self.pattern.rows) if jnp.ndim(shift) else shift, jacobian)
        blank = (
            jnp.zeros_like(jacobian, shape=len(plan.columns) + 1)
            .at[plan.jacobian_places]
            .set(-shift * jacobian, mode="clip")
        )
        entries, inverses = _factorize(plan, blank.at[plan.mass_places].add(cast(mass, jacobian), mode="clip"))
        lower = _at(entries, plan.lower.places) * _at(inverses, plan.columns[plan.lower.places])
        tail, negative = blocked.inverse(_at(entries, plan.tail_places)) if len(plan.tail) else (None, 0)
        sign = 1 - 2 * (((inverses < 0).sum(dtype=jnp.int32) + negative) & 1)
        return Factors((lower, _at(inverses, plan.rank), tail, _at(entries, plan.upper.places)), sign)

    def solve(self, factors: Factors, b: Array) -> Array:
        plan, (lower, inverses, tail, upper) = self.plan, factors.data

        def divided(x: Array, axis: int) -> Array:
            """`x` divided by `D`, which includes the tail; or with `axis` 1, by its transpose."""
            if tail is None:
                return inverses * x
            found = jnp.tensordot(tail, _at(x, plan.tail), (axis, 0), precision="highest")
            return (inverses * x).at[plan.tail].set(found, mode="clip", wrap_negative_indices=False)

        return linear_in(
            b if plan.equations is None else _at(b, plan.equations),
            lambda x: _substitute(plan.upper, upper, divided(_substitute(plan.lower, lower, x), 0)),
            lambda x: _substitute(plan.lower, lower, divided(_substitute(plan.upper, upper, x, True), 1), True),
        )
