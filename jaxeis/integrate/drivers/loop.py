"""Running a solve in a differentiable loop, which stops when every lane is done."""

from dataclasses import replace
from functools import partial

import jax

from ...runtime.arrays import Array, Tree, chosen, is_inexact, merged
from ...runtime.lanes import Lanes, on_one_cpu
from ...runtime.loop import Loop
from ...runtime.tracing import Traced, equations
from ..output.solution import Solution
from ..packing import is_small
from ..system import System, View
from .results import with_rows
from .stepping import Stepping

_GROUP = 32


def run_loop(system: System, checkpoints: int) -> Solution:
    if not (system.progress or any(x.has_effects for x in _functions(system))):
        return _run(system, checkpoints, inline=False)
    # Prints, checks and references must be in plain sight of JAX. The derivative comes from a run without them.
    quiet = jax.tree.map(
        lambda x: x.quiet() if _is_function(x) else x, replace(system, progress=False), is_leaf=_is_function
    )
    return jax.tree.map(_graft, _run(system, checkpoints, inline=True), _run(quiet, checkpoints, inline=False))


def _is_function(part: Tree) -> bool:
    return isinstance(part, Traced)


def _functions(system: System) -> list[Traced]:
    return list(filter(_is_function, jax.tree.leaves(system, is_leaf=_is_function)))


def _graft(value: Array, source: Array) -> Array:
    """`value`, with the derivative of `source`. Where none is taken, `source` is never computed."""
    graft = jax.custom_jvp(lambda value, source: value)
    graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
    return graft(value, source) if is_inexact(value) else value


def _run(system: System, checkpoints: int, inline: bool) -> Solution:
    leaves, structure = jax.tree.flatten(system)
    dynamic = [isinstance(leaf, jax.Array) for leaf in leaves]
    constants = merged(leaves, dynamic, [None] * len(leaves))
    marked = jax.tree.map(lambda _: False, system)

    def mask(*names: str) -> list[bool]:
        parts = jax.tree.map(lambda _: True, {name: getattr(system, name) for name in names})
        return chosen(jax.tree.leaves(replace(marked, **parts)), dynamic)

    def build(args: list[Array], lanes: Lanes, sensitive: bool) -> Stepping:
        return Stepping(
            View(lambda xs: jax.tree.unflatten(structure, merged(constants, dynamic, xs)), args, lanes, 0, sensitive)
        )

    # An event's time depends on everything.
    timing = [True] * sum(dynamic) if system.events else mask("span", "marks", "pace", "jumps")
    names = frozenset().union(*(x.names for x in _functions(system)))
    check = partial(_check_forward_mode, system.field.modes)
    loop, args = (
        Loop(build, timing, mask("stepper"), checkpoints, _group(system), names, check),
        chosen(leaves, dynamic),
    )
    return with_rows(system, *loop.run(jax.lax.stop_gradient(args) if inline else args, inline))


def _check_forward_mode(modes: str) -> None:
    if modes == "reverse":
        raise TypeError(
            "f holds a custom_vjp, and so has no forward derivative, which a second derivative of this solve needs. "
            "Use equal steps, with a known number of them and no checkpoint, or give f a custom_jvp."
        )


def _group(system: System) -> int:
    """Lanes go in groups where each is little work. A matrix product gains from having them all."""
    values: Tree = [var.aval for x in equations(system.field.function.program.jaxpr) for var in x.outvars]
    products = [x for x in equations(system.field.function.program.jaxpr) if x.primitive.name == "dot_general"]
    values += [var.aval for x in products for var in x.invars]
    return _GROUP * (on_one_cpu() and all(is_small(x, 512) for x in values if hasattr(x, "size")))
