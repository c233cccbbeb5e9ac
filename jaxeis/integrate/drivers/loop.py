"""Running a solve in a differentiable loop, which stops when every lane is done."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax

from ...runtime import backend
from ...runtime.arrays import Array, Tree, chosen, is_inexact, merged
from ...runtime.loop import Loop, Sensitivity
from ...runtime.reversal import MOST_CHECKPOINTS
from ...runtime.tracing import Traced
from ..control.adaptive import Adaptive
from ..control.probe import Probe
from ..control.switching import Switching
from ..output import progress
from ..output.solution import Solution
from ..problem.field import derivatives
from .job import Job
from .machine import Solving
from .results import with_rows

_SAVED_STATES = 170
"""A solve may hold this many until its gradient is taken, whatever their size. Diffrax holds about as many."""


class Settings(NamedTuple):
    checkpoints: int = MOST_CHECKPOINTS
    native: bool | None = None
    control_derivatives: bool = False
    most_native: float = backend.MOST_UNKNOWNS
    """The largest state on which native code is the faster."""
    saved_bytes: int = 2**18
    """What a solve may hold until its gradient is taken. Where a scan has many solves, each holds that much."""


def run_loop(job: Job, settings: Settings) -> Solution:
    if not (job.progress or any(x.has_effects for x in _functions(job))):
        return _run(job, settings, inline=False)
    backend.Preference(settings.native).refuse("effects, such as progress=True, prints, checks and references")
    # Prints, checks and references must be in plain sight of JAX. The derivative comes from a run without them.
    quiet = jax.tree.map(
        lambda x: x.quiet() if _is_function(x) else x, replace(job, progress=False), is_leaf=_is_function
    )
    settings = settings._replace(native=False)
    found = _run(job, settings, inline=True)
    if job.progress:
        progress.finish(found.code)
    return jax.tree.map(_graft, found, _run(quiet, settings, inline=False))


def _is_function(part: Tree) -> bool:
    return isinstance(part, Traced)


def _functions(job: Job) -> list[Traced]:
    return list(filter(_is_function, jax.tree.leaves(job, is_leaf=_is_function)))


def _graft(value: Array, source: Array) -> Array:
    """`value`, with the derivative of `source`. Where none is taken, `source` is never computed."""
    graft = jax.custom_jvp(lambda value, source: value)
    graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
    return graft(value, source) if is_inexact(value) else value


def _run(job: Job, settings: Settings, inline: bool) -> Solution:
    leaves, structure = jax.tree.flatten(job)
    dynamic = [isinstance(leaf, jax.Array) for leaf in leaves]
    constants, unmarked = merged(leaves, dynamic, [None] * len(leaves)), [False] * len(leaves)

    def build(sensitivity: Sensitivity | None, args: list[Array]) -> Solving:
        job, probe = jax.tree.unflatten(structure, merged(constants, dynamic, args)), None
        if sensitivity is None:
            return Solving(job, job, False, None)
        still = jax.tree.unflatten(structure, merged(constants, dynamic, jax.lax.stop_gradient(args)))
        if settings.control_derivatives:
            probe = _probe(
                still, jax.tree.unflatten(structure, merged(unmarked, dynamic, sensitivity.wrt)), sensitivity
            )
        return Solving(job, still, True, probe)

    timing = jax.tree.unflatten(
        structure, [job.events is not None] * len(leaves)
    )  # An event's time depends on everything.
    timing = replace(
        timing,
        system=replace(timing.system, span=_marked(job.system.span)),
        **{name: _marked(getattr(job, name)) for name in ("marks", "pace", "jumps")},
    )
    unknowns = sum(x.size * (1 + (x.dtype.kind == "c")) for x in job.system.y0)
    held = sum(x.size * x.dtype.itemsize for x in job.system.y0)
    loop = Loop(
        build,
        chosen(jax.tree.leaves(timing), dynamic),
        settings.checkpoints,
        max(settings.saved_bytes, _SAVED_STATES * held if isinstance(held, int) else 0),
        backend.preference(settings.native, unknowns, settings.most_native, (x.program.jaxpr for x in _functions(job))),
        job.system.field.coupled.union(*(x.names for x in _functions(job))),
        partial(_check_forward_mode, job.system.field.modes),
    )
    args = chosen(leaves, dynamic)
    return with_rows(job, *loop.run(jax.lax.stop_gradient(args) if inline else args, inline))


def _marked(tree: Tree) -> Tree:
    return jax.tree.map(lambda _: True, tree)


def _probe(job: Job, wrt: Job, sensitivity: Sensitivity) -> Probe | None:
    """For a derivative in the leaves that are true in `wrt`. Output times and `save` do not reach the state."""
    parameters = jax.tree.leaves(wrt.system.field)
    seeded = any(jax.tree.leaves((replace(wrt.system, field=None), wrt.stepper, wrt.jumps, wrt.events)))  # type: ignore[arg-type]
    if not (seeded or any(parameters)):
        return None
    field, y = job.system.field, job.system.packing.unpack(job.system.y0)
    modes = derivatives(field, y, parameters)
    if modes == "none" or modes == "reverse" and derivatives(field.transposed(), y, parameters) != "both":
        return None
    assert isinstance(job.pace, Adaptive | Switching)
    return Probe(job.pace.accuracy.tolerance, parameters, seeded, modes == "reverse", not sensitivity.pushed)


def _check_forward_mode(modes: str) -> None:
    if modes == "reverse":
        raise TypeError(
            "f holds a custom_vjp, and so has no forward derivative, which a second derivative of this solve needs. "
            "Use equal steps, with a known number of them and no checkpoint, or give f a custom_jvp."
        )
