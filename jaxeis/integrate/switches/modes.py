"""`f` with its switches laid open: each has a mode, which can be forced, and a condition whose level changes it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from ...runtime import mesh, report
from ...runtime.arrays import Array, Mask, Tree, in_all_lanes
from ...runtime.inlining import inlined, interpret
from ...runtime.singular import regularized
from ...runtime.tracing import Program
from ..problem.field import Field
from ..problem.ivp import IVP
from . import detection

MOST_SWITCHES = 128
"""Each entry of an array counts. Past this many, the largest arrays are left out."""


class Reading(NamedTuple):
    slope: Tree
    modes: Array
    """A whole number for each switch: what it would choose by itself, after any forced ones that it depends on."""
    conditions: Array
    """For each switch, a smooth function. The mode changes where that passes some level."""


class Modes:
    """For one program of `f`."""

    def __init__(self, program: Program, flat: Tree, sites: list[JaxprEqn]) -> None:
        self._program, self._flat, self._places, self.count = program, flat, dict[int, slice](), 0
        for site in sites:
            self._places[id(site)] = slice(self.count, self.count + _size(site))
            self.count += _size(site)
        self._run = jax.jit(self._interpreted)

    def read(self, field: Field, t: Array, y: Tree, forced: Array | None = None) -> Reading:
        """The switches take the `forced` modes, where those are not NaN."""
        leaves = jax.tree.leaves((field.function.captured, field.clock(t), mesh.vary(y, field.axes), field.args))
        return self._run(leaves, forced)

    def _interpreted(self, leaves: list[Array], forced: Array | None) -> Reading:
        modes, conditions = [], []

        def rule(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
            if (place := self._places.get(id(equation))) is None:
                return None
            value = equation.primitive.bind(*operands, **equation.params)
            mode, condition = _mode_and_condition(equation.primitive.name, value, *operands)
            modes.append(jax.lax.stop_gradient(mode).astype(float).ravel())
            conditions.append(jnp.broadcast_to(condition, value.shape).astype(float).ravel())
            if forced is None:
                return [value]
            given = forced[place].reshape(value.shape)
            in_mode = _in_mode(equation.primitive.name, jnp.nan_to_num(given), *operands).astype(value.dtype)
            return [jnp.where(jnp.isnan(given), value, in_mode)]

        slope = self._program.out_tree.unflatten(interpret(self._flat, self._program.inputs(leaves), rule))
        return Reading(slope, jnp.concatenate(in_all_lanes(modes)), jnp.concatenate(in_all_lanes(conditions)))


def _mode_and_condition(name: str, value: Array, x: Array, other: Array | float = 0.0) -> tuple[Array, Array]:
    if name == "rem":
        return jnp.round((x - value) / other), x / other
    return x > 0 if name == "sign" else value, x - other


def _in_mode(name: str, mode: Array, x: Array, other: Array | float = 0.0) -> Array:
    if name == "rem":
        return x - mode.astype(x.dtype) * other
    return 2 * mode - 1 if name == "sign" else mode


def _size(site: JaxprEqn) -> int:
    """More than the limit if it cannot be served: a loop, or an array that is sharded or of unknown size."""
    kind: jax.core.ShapedArray = site.outvars[0].aval  # type: ignore[assignment]
    is_plain = detection.jumps(site) and isinstance(kind.size, int) and not any(kind.sharding.spec)
    return kind.size if is_plain else MOST_SWITCHES + 1


def may_switch(field: Field) -> bool:
    return any(detection.jumps(x) or detection.holds_jumps(x) for x in field.function.program.jaxpr.eqns)


def modes_of(field: Field, parameters: Mask, timed: bool, equal_steps: bool) -> Modes | None:
    """The switches that move with the state, with these leaves of the field, or with the time if that is `timed`.

    None if there is none, or on `equal_steps`, which do not resolve a jump. The log names those that are left out.
    """
    if not may_switch(field):
        return None
    program, captured = field.function.program, len(field.function.captured)
    states = len(program.jaxpr.invars) - len(program.tables) - len(parameters) - 1
    moving = (*parameters[:captured], timed, *[True] * states, *parameters[captured:])
    if program.jaxpr.effects or any(program.copied) or field.names:
        report.switches_left_out("f holds a collective or a reference", [])
        return None
    flat, sites = _found(program, moving)
    if equal_steps:
        if sites:
            report.switches_left_out("the steps are equal; a tolerance in their place would mend that", sites[:1])
        return None
    served, total = [], 0
    for site in sorted(sites, key=_size):
        if (total := total + _size(site)) > MOST_SWITCHES:
            many = f"f has more than {MOST_SWITCHES} of them, or they are sharded"
            report.switches_left_out(many if detection.jumps(site) else "they are inside a long loop", [site])
            break
        served += [id(site)] * bool(_size(site))
    return Modes(program, flat, [site for site in sites if id(site) in served]) if served else None


def with_switches_noted(ivp: IVP) -> IVP:
    """For a scan, which is never told of a derivative: `ivp`, such that taking one has the log name its switches."""
    if not (report.logger.isEnabledFor(logging.INFO) and may_switch(ivp.field)):
        return ivp

    def push(values: Tree, tangents: Tree) -> Tree:
        field, _, span = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents)
        modes_of(ivp.field, jax.tree.leaves(field), any(span), equal_steps=True)
        filled = [jnp.zeros_like(y) if isinstance(x, SymbolicZero) else x for x, y in zip(tangents[1], values[1])]
        return same(*values), filled

    same = jax.custom_jvp(lambda field, y0, span: y0)
    same.defjvp(push, symbolic_zeros=True)
    return replace(ivp, y0=same(ivp.field, ivp.y0, ivp.span))


@lru_cache(maxsize=4)
def _found(program: Program, moving: tuple[bool, ...]) -> tuple[Tree, list[JaxprEqn]]:
    def opens(equation: JaxprEqn) -> bool:
        """A plain call is opened in any case, as what follows a switch may cancel its jump."""
        is_call = equation.primitive.name == "jit" and equation.params["name"] != "_interp"
        return is_call or detection.holds_jumps(equation)

    flat = inlined(regularized(program.jaxpr), opens)
    return flat, detection.switches(flat.jaxpr, [x is True for x in program.inputs(list(moving))])  # type: ignore[arg-type]
