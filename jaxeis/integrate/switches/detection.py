"""Finding the operations in `f`'s program at which its value may jump, and which a derivative can move."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from ...runtime.arrays import Mask, chosen, is_inexact

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
ROUNDINGS = frozenset({"floor", "ceil", "round", "convert_element_type"})
_JUMPING = COMPARISONS | ROUNDINGS | {"sign", "rem"}

_KEEP_ZERO = {
    *("abs", "add", "asinh", "atan", "broadcast_in_dim", "convert_element_type", "copy", "erf", "expm1", "log1p"),
    *("max", "min", "neg", "pvary", "reshape", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh"),
}
"""Their result is 0 if all their operands are."""
_ELEMENTWISE = {
    *_KEEP_ZERO,
    *_JUMPING,
    *("and", "cos", "div", "eq", "exp", "integer_pow", "log", "mul", "ne", "not", "or", "pow", "select_n"),
}
_LARGEST_GUARD = 1e-6
"""A denominator that is compared with no more than this is only being kept from 0."""


def jumps(equation: JaxprEqn) -> bool:
    """Whether it is a step function of real numbers."""
    name = equation.primitive.name
    if name not in _JUMPING or not jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return False
    return name != "convert_element_type" or jnp.issubdtype(equation.params["new_dtype"], jnp.integer)


def holds_jumps(equation: JaxprEqn) -> bool:
    """Whether it may hide a switch. A custom rule is its author's affair, and `jnp.interp` is continuous."""
    if equation.primitive.name.startswith("custom_") or equation.params.get("name") == "_interp":
        return False
    if type(equation.params.get("_prim")).__name__ == "SearchSorted":
        return True
    return any(jumps(x) or holds_jumps(x) for inner in jaxprs_in_params(equation.params) for x in inner.eqns)


def switches(jaxpr: Jaxpr, moving: Mask) -> list[JaxprEqn]:
    """In a program that is `inlined`, those that depend smoothly on a `moving` input, and whose jump may be seen.

    A loop that could not be opened is among them if it may hold one.
    """
    moves, reaching, found = set(chosen(jaxpr.invars, moving)), _reaching(jaxpr), []
    for i, equation in enumerate(jaxpr.eqns):
        name = equation.primitive.name
        if not _any_of(equation.invars, moves) or name == "stop_gradient":
            continue
        if _any_of(equation.outvars, reaching) and (
            holds_jumps(equation)
            or jumps(equation)
            and not (_is_continuous(jaxpr, i) or _guards_a_division(jaxpr, equation))
        ):
            found.append(equation)
        if not jumps(equation) or name == "rem":
            moves.update(var for var in equation.outvars if hasattr(var.aval, "dtype") and is_inexact(var.aval))
    return found


def _any_of(variables: Sequence[Var | Literal], among: set[Var]) -> bool:
    return any(isinstance(var, Var) and var in among for var in variables)


def _reaching(jaxpr: Jaxpr) -> set[Var]:
    """The variables that the results depend on, other than through `stop_gradient`."""
    found = {var for var in jaxpr.outvars if isinstance(var, Var)}
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name != "stop_gradient" and _any_of(equation.outvars, found):
            found.update(var for var in equation.invars if isinstance(var, Var))
    return found


def _is_continuous(jaxpr: Jaxpr, place: int) -> bool:
    """Whether the jump provably cancels, as in `where(x > 0, x, 0.1 * x)` and in `v * where(v > 0, left, right)`.

    It follows two sets through elementwise operations: what is 0 at the switch, and what jumps there.
    """
    switch = jaxpr.eqns[place]
    name, sides, shape = switch.primitive.name, switch.invars, switch.outvars[0].aval.shape  # type: ignore[attr-defined]
    if name != "sign" and name not in COMPARISONS:
        return False
    zero, jumping = set[Var](), {switch.outvars[0]}

    def is_zero(var: Var | Literal) -> bool:
        return not np.any(var.val) if isinstance(var, Literal) else var in zero

    def same(a: Var | Literal, b: Var | Literal) -> bool:
        return a is b or isinstance(a, Literal) and isinstance(b, Literal) and np.array_equal(a.val, b.val)

    if name == "sign" or any(map(is_zero, sides)):
        zero.update(var for var in sides if isinstance(var, Var))
    for equation in jaxpr.eqns:
        kind, operands, results = equation.primitive.name, equation.invars, equation.outvars
        aligned = kind in _ELEMENTWISE and results[0].aval.shape in (shape, ())  # type: ignore[attr-defined]
        if aligned and (
            (kind in _KEEP_ZERO and all(map(is_zero, operands)))
            or (kind == "mul" and any(map(is_zero, operands)))
            or (kind == "div" and is_zero(operands[0]) and not is_zero(operands[1]))
            or (kind == "integer_pow" and is_zero(operands[0]) and equation.params["y"] > 0)
            or (kind == "select_n" and all(map(is_zero, operands[1:])))
            or (kind == "sub" and len(sides) == 2 and any(all(map(same, operands, x)) for x in (sides, sides[::-1])))
        ):
            zero.add(results[0])
        elif _any_of(operands, jumping):
            if not aligned:
                return False
            jumping.add(results[0])
    return not _any_of(jaxpr.outvars, jumping)


def _guards_a_division(jaxpr: Jaxpr, switch: JaxprEqn) -> bool:
    """Whether all that it selects is a quotient, or the denominator that it keeps from 0: `where(r > 0, a / r, 0)`."""
    tiny = [isinstance(var, Literal) and np.all(np.abs(var.val) <= _LARGEST_GUARD) for var in switch.invars]
    if switch.primitive.name not in COMPARISONS or not any(tiny):
        return False
    vanishing, quotients = {var for var in switch.invars if isinstance(var, Var)}, set[Var]()
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name in ("abs", "sqrt") and _any_of(equation.outvars, vanishing):
            vanishing.update(var for var in equation.invars if isinstance(var, Var))
    flags, divides = {switch.outvars[0]}, False
    for equation in jaxpr.eqns:
        kind, operands, results = equation.primitive.name, equation.invars, equation.outvars
        if _any_of(operands, flags):
            if kind in ("broadcast_in_dim", "reshape", "not", "pvary"):
                flags.update(results)
                continue
            if kind != "select_n" or not _any_of(operands[1:], vanishing | quotients):
                return False
        if kind == "div" and _any_of(operands[1:], vanishing):
            divides = True
            quotients.update(results)
        elif kind in _ELEMENTWISE and _any_of(operands, quotients):
            quotients.update(results)
        elif kind in _KEEP_ZERO - {"add", "sub"} | {"mul", "pow", "integer_pow", "select_n"}:
            vanishing.update(results if _any_of(operands, vanishing) else ())
    return divides
