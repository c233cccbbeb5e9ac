"""The stages of an explicit step in a loop, so that a program holds one copy of `f`.

Row `i` of a stack of slopes becomes `f(times[i], y + Σ_j weights[i, j] rows[j])`, for `first <= i < stop`. The weights
are strictly lower triangular. The rows before `first` are given, and only stages past the `history` may read them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from . import lanes, mesh
from .arrays import Array, Mask, Tree, add, chosen, get, is_traced, merged, select, take, zeros_like
from .cost import real_size
from .lanes import Axis
from .routine import Arrays, Routine, Type, lane_types
from .sums import Stacked, inner_products, product, stored, weighted_sum, with_row
from .tracing import Traced

_MOST_WRITTEN_OUT = 400
"""The most numbers that `f` and one stage's sum may compute, for the stages to be worth writing out."""


def is_small(f: Traced, y: Tree) -> bool:
    """Whether the loop's own work would show beside that of `f`, so that stages are better written out."""
    cost = f.program.cost
    return cost.elements + cost.products + 12 * sum(map(real_size, jax.tree.leaves(y))) <= _MOST_WRITTEN_OUT


class Stages(NamedTuple):
    f: Callable[[Array, Tree], Tree]
    """A pytree, such as a `jax.tree_util.Partial`, whose leaves are all that it depends on."""
    times: Array
    weights: Array
    y: Tree
    history: Tree
    """The first rows, along a leading axis."""
    rest: Tree
    """The other rows. They must be finite, as a weight of 0 does not hide a NaN."""

    def state(self, i: Array, rows: Tree) -> Tree:
        """The state at which stage `i` evaluates `f`."""
        return stored(add(self.y, weighted_sum(get(self.weights, i), Stacked(rows))))


def _loop(first: Array | int, stop: Array | int, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    if not is_traced(first, stop):  # A scan, which JAX can differentiate in both modes.
        return mesh.scan(lambda carry, i: (body(i, carry), None), carry, jnp.arange(first, stop, dtype=jnp.int32))[0]
    return mesh.while_loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, body(*c)), (jnp.int32(first), carry))[1]


def evaluate(stages: Stages, first: Array | int, stop: Array | int) -> Tree:
    """All the rows. Traced bounds must be the same in every lane, and rule out reverse mode."""

    def visit(i: Array, rows: Tree) -> Tree:
        return with_row(rows, i, stages.f(get(stages.times, i), stages.state(i, rows)))

    return _loop(first, stop, visit, jax.tree.map(lambda *x: jnp.concatenate(x), stages.history, stages.rest))


def replay(stages: Stages, first: Array | int, stop: Array | int, known: Array | bool, names: mesh.Axes) -> Tree:
    """`evaluate`, for reverse mode. If the slopes are `known`, `stages.rest` holds them already.

    `names` are the named axes that `f` uses.
    """
    stages = stages._replace(times=jnp.asarray(stages.times), weights=jnp.asarray(stages.weights))
    args, structure = jax.tree.flatten((stages, jnp.int32(first), jnp.int32(stop), jnp.bool_(known)))
    args = [jnp.asarray(x) for x in args]
    routine = _Replay(structure, names)
    closed = jax.make_jaxpr(routine.apply)(args)
    return jax.tree.unflatten(jax.tree.structure(stages.y), replace(routine, types=closed.out_avals)(args))


@dataclass(frozen=True, eq=False, repr=False)
class _Replay(Routine):
    """Its reverse mode visits the stages backward, with one `vjp` of `f` for each.

    A `custom_vjp` could do that for one lane. Under `vmap` it would give every lane its own cotangent of the
    parameters that they share, where this maps the lanes inside the `vjp`.
    """

    structure: PyTreeDef
    names: frozenset[Any]
    axes: tuple[Axis, ...] = ()
    types: Any = ()

    @property
    def saved_types(self) -> list[Type]:  # type: ignore[override]
        return list(self.types)

    def _each(self, function: Callable[..., Tree], args: Arrays, *values: Tree) -> Tree:
        """`function(stages, *values)` in every lane."""
        return lanes.each(self.axes, lambda xs, *ys: function(self.structure.unflatten(xs)[0], *ys), args, *values)

    def apply(self, args: Arrays) -> Arrays:
        first, stop, known = args[-3:]
        return jax.tree.leaves(self._each(lambda stages: evaluate(stages, first, jnp.where(known, first, stop)), args))

    def with_residuals(self, args: Arrays) -> Arrays:
        return 2 * self.apply(args)

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        (stages, first, stop, _), wanted = self.structure.unflatten(args), self.structure.unflatten(wrt)[0]
        layout = jax.tree.structure(stages.y)
        rows, bars = (jax.tree.unflatten(layout, x) for x in (saved or self.apply(args), cotangents))
        # The loop gathers the cotangents of what `f` reads. Those of the linear part follow from its result.
        count = len(jax.tree.leaves((stages.f, stages.times)))
        in_f = [flag and k < count for k, flag in enumerate(wrt)]

        def visit(done: Array, carry: Tree) -> Tree:
            """Row `i` of `bars` changes from the cotangent of its slope to that of its state."""
            i, (bars, gathered) = first + stop - 1 - done, carry

            def inputs(stages: Stages, rows: Tree, bars: Tree) -> Tree:
                column = get(stages.weights.T, i) + (jnp.arange(len(stages.weights)) == i).astype(stages.weights.dtype)
                return stages.state(i, rows), stored(weighted_sum(column, Stacked(bars)))

            def slope(moving: Arrays, y: Tree) -> Tree:
                return self._each(lambda stages, y: stages.f(get(stages.times, i), y), merged(args, in_f, moving), y)

            y, slope_bar = self._each(inputs, args, rows, bars)
            more, y_bar = jax.vjp(slope, chosen(args, in_f), y)[1](slope_bar)
            return self._each(lambda _, bars, y_bar: with_row(bars, i, y_bar), args, bars, y_bar), add(gathered, more)

        def linear_part(stages: Stages, rows: Tree, bars: Tree) -> Arrays:
            index, old = jnp.arange(len(stages.weights)), len(jax.tree.leaves(stages.history)[0])
            visited = ((index >= first) & (index < stop)).astype(stages.weights.dtype)
            read = product(stages.weights[old:, :old].T, Stacked(take(bars, slice(old, None)))).tree
            found = (
                visited[:, None] * inner_products(bars, rows, stages.weights) if wanted.weights else stages.weights,
                weighted_sum(visited, Stacked(bars)),
                jax.vmap(select)(index[:old] < first, add(take(bars, slice(old)), read), zeros_like(read)),
                zeros_like(stages.rest),
            )
            return jax.tree.leaves(found)

        bars, gathered = _loop(first, stop, visit, (bars, zeros_like(chosen(args, in_f))))
        return [*gathered, *chosen(self._each(linear_part, args, rows, bars), wrt[count:])]

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        stages, *bounds = self.structure.unflatten(batched)
        if axis.name in self.names or any(bounds):
            return super().mapped(batched, axis)
        linear = {name: jax.tree.map(lambda _: True, getattr(stages, name)) for name in Stages._fields[2:]}
        wanted = jax.tree.leaves((stages._replace(**linear), *bounds))
        axes = (Axis(axis.size, wanted, axis.explicit_mesh_axis), *self.axes)
        return replace(self, axes=axes, types=lane_types(self.types, axis)), wanted
