"""The equation of one implicit stage on equal steps, solved to round-off with any `LinearSolver`.

The solver's matrix need only be near the true one. So both the root and its derivative come from iterations on the
true equation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from ...linear.protocol import Factors, Function, LinearSolver
from ...runtime import mesh, residuals
from ...runtime.arrays import Array, Mask, Tree, chosen, detached, merged, select
from ...runtime.lanes import any_lane
from ...runtime.routine import Arrays, Routine, Type, pull
from ..problem.field import Field
from ..problem.ivp import Equation

_MOST_JACOBIANS = 30
"""Where Newton's method converges at all, it needs far fewer."""
_FAST = 0.03
"""A matrix is kept while each change is at most this share of the one before."""
_NEAR, _SLOWEST = 1e-3, 0.9
"""Once the changes are this small, a new matrix would be no better, and they need only fall by the second factor."""
_LEFT_OVER = 0.02
"""The share of a rounding that an iteration may leave. It has one sign from step to step, and so adds up."""
_FAINT = 1e-6
"""A component counts as at least this share of the largest."""


class Stage(NamedTuple):
    """`x = given + shift f(t, anchor + x)`, on a flat state."""

    equation: Equation
    solver: LinearSolver
    t: Array
    anchor: Array
    given: Array
    shift: Array

    def f(self, y: Array) -> Array:
        return self.equation.f(self.t, [y])[0]

    def residual(self, x: Array) -> Array:
        return x - self.given - self.shift * self.f(self.anchor + x)

    def with_field(self, field: Field) -> "Stage":
        return self._replace(equation=replace(self.equation, field=field))

    def in_forward_mode(self) -> "Stage":
        field = self.equation.field
        return self.with_field(replace(field.transposed(), modes="both")) if field.modes == "reverse" else self

    def factors(self, x: Array) -> Factors:
        return self.solver.factorize(self.solver.jacobian(self.f, self.t, self.anchor + x), self.shift)


class _Iterate(NamedTuple):
    x: Array
    change: Array
    """The last one, relative to each component."""
    overall_change: Array
    """The same, relative to the largest component."""
    iterations: Array
    passes: Array
    converged: Array


def _iterated(prepare: Callable[[Array], Function], guess: Array, anchor: Array | float) -> _Iterate:
    """`prepare(x)` gives the function whose values are taken from `x`. It is renewed when it converges badly."""
    info = jnp.finfo(guess.dtype)

    def is_due(last: _Iterate) -> Array:
        return ~last.converged & (last.passes < _MOST_JACOBIANS) & (last.change < jnp.inf)

    def iterate(correction: Function, carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        last, is_new, going = carry
        step = correction(last.x)
        y = jnp.abs(anchor + last.x) + jnp.abs(last.x) + jnp.abs(step) + info.tiny
        size, overall = (jnp.abs(step) / (y + _FAINT * y.max())).max(), jnp.abs(step).max() / y.max()
        # It is done when the next change would be below rounding, or when rounding keeps the changes from falling.
        is_last = size * size <= _LEFT_OVER * info.eps * last.change
        settled = (size < info.eps**0.5) & (is_last | (size > _SLOWEST * last.change))
        stalled = is_new & (overall < info.eps**0.5) & (overall > _SLOWEST * last.overall_change)
        converged = (size <= 4 * info.eps) | (last.iterations > 0) & (settled | stalled)
        falls = size < jnp.where(size < _NEAR, _SLOWEST, _FAST) * last.change
        x, size, overall = select(is_new | (size < last.change), (last.x - step, size, overall), last[:3])
        found = select(going, _Iterate(x, size, overall, last.iterations + 1, last.passes + is_new, converged), last)
        return found, is_new & False, going & ~converged & (is_new | falls)

    def renewed(last: _Iterate) -> _Iterate:
        first = (last, jnp.bool_(True), is_due(last))
        return mesh.while_loop(lambda carry: any_lane(carry[2]), partial(iterate, prepare(last.x)), first)[0]

    zero = jnp.zeros_like(guess[0])
    first = _Iterate(guess, zero, zero, zero.astype(float), zero.astype(float), zero > 0)
    found = mesh.while_loop(lambda last: any_lane(is_due(last)), renewed, first)
    converged = found.converged & jnp.isfinite(found.x).all()
    return found._replace(x=jnp.where(converged, found.x, jnp.nan), converged=converged)


def solved(stage: Stage, guess: Array) -> tuple[Array, Array]:
    """The root, or NaN; and the evaluations, the factorizations and the failures that it took."""
    plain = detached(stage)

    def newton(near: Array) -> Function:
        factors = plain.factors(near)
        return lambda x: plain.solver.solve(factors, plain.residual(x))

    found = _iterated(newton, detached(guess), plain.anchor)
    work = jnp.stack([found.iterations + found.passes, found.passes, (~found.converged).astype(float)])
    field = stage.equation.field
    if field.function.has_effects:
        stage = stage.with_field(replace(field, function=field.function.quiet()))
    leaves, structure = jax.tree.flatten((stage, residuals.costly(found.x)))
    return _Root(structure, field.names, [jax.typeof(found.x)])([*map(jnp.asarray, leaves)])[0], work


@dataclass(frozen=True, eq=False, repr=False)
class _Root(Routine):
    """`_as_root`, as one operation. Inside a scan, some releases of JAX drop a bare rule from a second derivative."""

    structure: PyTreeDef
    names: frozenset[Any] = frozenset()
    types: Sequence[Type] = ()

    def apply(self, args: Arrays) -> Arrays:
        return [_as_root(*jax.tree.unflatten(self.structure, args))]

    def jvp_body(self, args: Arrays) -> Arrays:
        stage, root = jax.tree.unflatten(self.structure, args)
        return [_as_root(stage.in_forward_mode(), root)]

    def vjp_of_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return pull(self.apply, args, wrt, cotangents)


@jax.custom_jvp
def _as_root(stage: Stage, root: Array) -> Array:
    """`root`, with the derivative that the implicit function theorem gives it."""
    return root


@partial(_as_root.defjvp, symbolic_zeros=True)
def _(primals: tuple[Stage, Array], tangents: tuple[Stage, Array]) -> tuple[Array, Array]:
    (leaves, structure), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    stage, root, wrt = primals[0], _as_root(*primals), [not isinstance(x, SymbolicZero) for x in changes]

    def residual(*moving: Array) -> Array:
        return jax.tree.unflatten(structure, merged(leaves, wrt, moving)).residual(root)

    solve = partial(detached(stage.solver).solve, detached(stage).factors(detached(root)))
    b = -jax.jvp(residual, chosen(leaves, wrt), chosen(changes, wrt))[1]
    solves = partial(_refined, solve), partial(_refined, lambda x: jax.vjp(solve, x)[1](x)[0])
    return root, jax.lax.custom_linear_solve(jax.linearize(stage.in_forward_mode().residual, root)[1], b, *solves)


def _refined(solve: Function, apply: Callable[[Array], Tree], b: Array) -> Array:
    """The `x` with `apply(x) = b`, or NaN."""
    return _iterated(lambda _: lambda x: solve(apply(x) - b), jnp.zeros_like(b), 0.0).x
