"""Running a solve in a differentiable loop, which stops when every lane is done."""

from dataclasses import replace

import jax

from ...runtime.arrays import Array, Tree, chosen, is_inexact, merged
from ...runtime.lanes import Lanes, on_one_cpu
from ...runtime.loop import Loop
from ...runtime.tracing import equations
from ..output.solution import Solution
from ..packing import is_small
from ..system import System, View
from .stepping import Stepping

_GROUP = 32


def run_loop(system: System, checkpoints: int) -> Solution:
    if not system.field.function.has_effects:
        return _run(system, checkpoints, inline=False)
    # Prints, checks and references must be in plain sight of JAX. The derivative comes from a run without them.
    quiet = replace(system, field=system.field.quiet())
    return jax.tree.map(_graft, _run(system, checkpoints, inline=True), _run(quiet, checkpoints, inline=False))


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

    like = jax.tree.map(jax.typeof, (system.field, system.y0))

    def build(args: list[Array], lanes: Lanes, sensitive: bool) -> Stepping:
        return Stepping(View(lambda xs: structure.unflatten(merged(constants, dynamic, xs)), args, lanes))

    def check_forward_mode() -> None:
        if not like[0].has_forward_mode(like[1]):
            raise TypeError(
                "f has no forward derivative (it may hold a custom_vjp), which a second derivative of this solve "
                "needs. Use equal steps, with a known number of them and no checkpoint, or give f a custom_jvp."
            )

    loop = Loop(
        build,
        mask("span", "marks", "pace"),
        mask("stepper"),
        checkpoints,
        _group(system),
        system.field.function.names,
        check_forward_mode,
    )
    args = chosen(leaves, dynamic)
    found, rows = loop.run(jax.lax.stop_gradient(args) if inline else args, inline)
    return replace(found, ys=rows["ys"][1]) if rows else found


def _group(system: System) -> int:
    """Lanes go in groups where each is little work. A matrix product gains from having them all."""
    values: Tree = [var.aval for x in equations(system.field.function.program.jaxpr) for var in x.outvars]
    products = [x for x in equations(system.field.function.program.jaxpr) if x.primitive.name == "dot_general"]
    values += [var.aval for x in products for var in x.invars]
    return _GROUP * (on_one_cpu() and all(is_small(x, 512) for x in values if hasattr(x, "size")))
