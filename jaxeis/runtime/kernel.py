"""Any function of one lane as native code, with the lanes of a `vmap` as its vectors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from . import lanes
from .arrays import Array, Mask, Tree, chosen, is_traced
from .backend import Preference
from .routine import Arrays, OverLanes, Routine
from .unreached import Reach


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Kernel(OverLanes):
    """Where XLA runs it after all, its reverse mode is that of all the lanes together, as it is without a kernel."""

    program: ClosedJaxpr
    preference: Preference

    def apply(self, args: Arrays) -> Arrays:
        return lanes.each(self.axes, lambda xs: jaxpr_as_fun(self.program)(*xs), args)

    def vjp_of_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        found = self.vjp(args, saved, wrt, cotangents)
        return found if self.axes else [*map(Reach((), cotangents).masked, found)]

    def narrowed(self, needed: Mask) -> tuple[Routine, Mask]:
        program = ClosedJaxpr(
            self.program.jaxpr.replace(outvars=chosen(self.program.jaxpr.outvars, needed)), self.program.consts
        )
        return replace(self, program=program, types=chosen(self.types, needed)), needed


def call(preference: Preference, function: Callable[..., Tree], *args: Tree, in_sight: bool = False) -> Tree:
    """`function(*args)`. It may close over tracers.

    If it is to be `in_sight`, its operations also stand in the caller's jaxpr, where checkify can add to them. Unless
    something does, they are dropped before the program is compiled.
    """
    if not preference.wants_native:
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    traced, inner = [is_traced(x) for x in closed.consts], closed.jaxpr
    known = [not flag for flag in traced]
    jaxpr = inner.replace(
        constvars=chosen(inner.constvars, known), invars=[*chosen(inner.constvars, traced), *inner.invars]
    )
    program = ClosedJaxpr(jaxpr, chosen(closed.consts, known))
    operands = [*chosen(closed.consts, traced), *map(jnp.asarray, jax.tree.leaves(args))]
    if in_sight:
        jax.jit(jaxpr_as_fun(program))(*jax.lax.stop_gradient(operands))
    found = _Kernel(program=program, preference=preference, types=program.out_avals)(operands)  # type: ignore[arg-type]
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def scalar(preference: Preference, function: Callable[[Tree, Tree], Array], parameters: Tree, data: Tree) -> Array:
    """`function(parameters, data)`, whose value and derivative in `parameters` come from one call."""

    def with_derivative(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        value, gradient = call(preference, jax.value_and_grad(function), *primals)
        return value, sum((x * dx).sum() for x, dx in zip(*map(jax.tree.leaves, (gradient, tangents[0]))))  # type: ignore[return-value]

    wrapped = jax.custom_jvp(partial(call, preference, function))
    wrapped.defjvp(with_derivative)
    return wrapped(parameters, data)
