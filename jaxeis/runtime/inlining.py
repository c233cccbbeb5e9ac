"""A program as one list of operations, for an analysis that must see inside its calls, branches and short loops."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..native.expansion import expand
from ..native.flatten import scan_counts
from .arrays import Array

Rule = Callable[[JaxprEqn, list[Array]], Sequence[Array] | None]
"""The results of an operation on these operands; or None, to have it run as it is."""

_LONGEST_SCAN = 32


def interpret(program: Any, arguments: Sequence[Array], rule: Rule) -> list[Array]:
    """Evaluate a jaxpr, open or closed, with a `rule` that may take the place of any operation."""
    jaxpr: Jaxpr = getattr(program, "jaxpr", program)
    values: dict[Var, Array] = dict(zip(jaxpr.constvars, getattr(program, "consts", ())))
    values.update(zip(jaxpr.invars, arguments))

    def read(var: Var | Literal) -> Array:
        return jnp.asarray(var.val, var.aval.dtype) if isinstance(var, Literal) else values[var]  # type: ignore[attr-defined]

    for equation in jaxpr.eqns:
        found = rule(equation, [*map(read, equation.invars)])
        if found is None:
            inputs = list(dict.fromkeys(var for var in equation.invars if isinstance(var, Var)))
            names = jaxpr.debug_info.with_unknown_names()
            alone = Jaxpr([], inputs, equation.outvars, [equation], equation.effects, names)
            found = jax.core.eval_jaxpr(alone, [], *(values[var] for var in inputs))
        values.update(zip(equation.outvars, found))
    return [*map(read, jaxpr.outvars)]


def inlined(jaxpr: Jaxpr, opens: Callable[[JaxprEqn], bool]) -> Any:
    """A closed jaxpr, in which each call, branch and short scan that it `opens` is written out.

    All arms of such a branch run, and the result is selected. Loops of unknown length and custom rules stay whole.
    """

    def rule(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
        name, params = equation.primitive.name, equation.params
        if not opens(equation):
            return None
        if name == "cond" and params.get("branches_platforms") is None:
            arms = [interpret(arm, operands[1:], rule) for arm in params["branches"]]
            return [jax.lax.select_n(operands[0], *cases) for cases in zip(*arms)]
        if name == "call_hi_primitive":
            expanded = jax.make_jaxpr(partial(expand, **params))(*operands)
            return interpret(expanded, operands, rule)
        if name == "scan":
            return _unrolled(equation, operands, partial(interpret, params["jaxpr"], rule=rule))
        if name in ("jit", "closed_call", "remat2", "checkpoint"):
            return interpret(params.get("jaxpr") or params["call_jaxpr"], operands, rule)
        return None

    return jax.make_jaxpr(lambda *xs: interpret(jaxpr, xs, rule))(*(var.aval for var in jaxpr.invars))


def _unrolled(
    equation: JaxprEqn, operands: list[Array], body: Callable[[list[Array]], list[Array]]
) -> list[Array] | None:
    """The results of a scan, pass by pass; or None if it is too long."""
    length = equation.params["length"]
    if not isinstance(length, int) or not 0 < length <= _LONGEST_SCAN:
        return None
    fixed, carried = scan_counts(equation.params)
    constants, carry, scanned, rows = (
        operands[:fixed],
        operands[fixed : fixed + carried],
        operands[fixed + carried :],
        {},
    )
    for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
        found = body([*constants, *carry, *(x[i] for x in scanned)])
        carry, rows[i] = found[:carried], found[carried:]
    return [*carry, *map(jnp.stack, zip(*(rows[i] for i in range(length))))]
