"""Derivatives of a function at its singular points: `y ** 0.7`, a norm or `(K / y) ** n` where `y` is 0.

A partial derivative is infinite there, and times a tangent of 0 it is NaN, though the solution's derivative exists.
So such a partial counts as 0. That is wrong at one point in time at the most, which error control makes up for.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from .arrays import Array

_SINGULAR = ("pow", "sqrt", "cbrt", "log")


def _guarded(primitive: Primitive, parameters: dict[str, Any], *operands: Array) -> Array:
    plain = partial(primitive.bind, **parameters)
    function = jax.custom_jvp(lambda *xs: plain(*xs))

    def push(xs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value, terms = function(*xs), []
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):

                def slope(xs: Sequence[Array], i: int = i) -> Array:
                    return jax.jvp(lambda v: plain(*xs[:i], v, *xs[i + 1 :]), (xs[i],), (jnp.ones_like(xs[i]),))[1]

                # Taken again at a harmless point, so that no derivative of a higher order is NaN either.
                regular = jnp.isfinite(slope(jax.lax.stop_gradient(list(xs))))
                terms.append(
                    jnp.where(regular, slope([jnp.where(regular, x, jnp.ones_like(x)) for x in xs]), 0) * tangent
                )
        return value, reduce(jnp.add, terms)

    function.defjvp(push, symbolic_zeros=True)
    return function(*operands)


@jax.custom_jvp
def _phase(z: Array) -> Array:
    """The sign of a complex number. Older releases of JAX give it no derivative at all."""
    return jax.lax.sign(z)


@_phase.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    turn = jnp.where(z == 0, 0, (dz / jnp.where(z == 0, 1, z)).imag)
    return _phase(z), _phase(z) * jax.lax.complex(jnp.zeros_like(turn), turn)


@cache
def _replacement(
    primitive: Primitive, parameters: tuple[tuple[str, Any], ...], *avals: jax.core.ShapedArray
) -> JaxprEqn:
    function = _phase if primitive.name == "sign" else partial(_guarded, primitive, dict(parameters))
    (equation,) = jax.make_jaxpr(function)(*avals).eqns
    return equation


def regularized(jaxpr: Jaxpr) -> Jaxpr:
    """The same values, with finite derivatives. A quotient is guarded only on its way into a power."""
    makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}

    def divides(var: Var | Literal) -> bool:
        maker = None if isinstance(var, Literal) else makers.get(var)
        return maker is not None and maker.primitive.name == "div" and not isinstance(maker.invars[1], Literal)

    powers = [x for x in jaxpr.eqns if x.primitive.name in ("pow", "integer_pow", "square") and divides(x.invars[0])]
    chosen = {id(x) for power in powers for x in (power, makers[power.invars[0]])}  # type: ignore[index]

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        name, dtype = equation.primitive.name, getattr(equation.outvars and equation.outvars[0].aval, "dtype", bool)
        is_singular = jnp.issubdtype(dtype, jnp.floating) and (name in _SINGULAR or id(equation) in chosen)
        if is_singular or name == "sign" and jnp.issubdtype(dtype, jnp.complexfloating):
            avals = (x.aval for x in equation.invars)
            new = _replacement(equation.primitive, tuple(equation.params.items()), *avals)
            return equation.replace(primitive=new.primitive, params=new.params)
        if name.startswith("custom_"):
            return equation
        parameters = {key: inside(value, regularized) for key, value in equation.params.items()}
        same = all(new is old for new, old in zip(parameters.values(), equation.params.values()))
        return equation if same else equation.replace(params=parameters)

    equations = [*map(rewrite, jaxpr.eqns)]
    return jaxpr if all(new is old for new, old in zip(equations, jaxpr.eqns)) else jaxpr.replace(eqns=equations)


def inside(parameter: Any, change: Callable[[Jaxpr], Jaxpr]) -> Any:
    """An equation's parameter, with each jaxpr in it changed; the very same object if none is."""
    if type(parameter) is tuple:
        found = tuple(inside(x, change) for x in parameter)
        return parameter if all(new is old for new, old in zip(found, parameter)) else found
    if isinstance(parameter, Jaxpr):
        return change(parameter)
    if isinstance(parameter, ClosedJaxpr):
        return parameter if (new := change(parameter.jaxpr)) is parameter.jaxpr else ClosedJaxpr(new, parameter.consts)
    return parameter
