"""Running a `SolveLoop` in the differentiable `Loop`, as native code or on XLA."""

from dataclasses import replace
from math import inf

import jax
import jax.numpy as jnp

from ...runtime import backend, report
from ...runtime.arrays import Array, Tree, is_inexact
from ...runtime.checkpoints import Room
from ...runtime.loop import Loop
from ...runtime.tracing import Traced
from ...schemes.catalogue import as_scheme
from ..methods.equal import EqualSteps
from ..methods.protocol import Method
from ..output import progress
from ..output.failure import with_failed_derivatives, with_failed_values
from ..output.solution import Solution
from ..plan import Plan
from ..problem.field import derivatives
from ..problem.ivp import IVP
from ..problem.status import OK
from . import results
from .builder import USUAL_STEPS, USUAL_STIFF_STEPS, Inputs, Layout, SolveBuilder, off_cpu, subject_of

_SAVED_STATES = 170
"""A solve may hold this many until its gradient is taken, whatever their size. Diffrax holds about as many."""
_SAVED_BYTES, _STIFF_SAVED_BYTES = 2**18, 2**21
"""Or this much, if that is more; where a scan has many solves, each holds it. A stiff step costs more to take again."""


def run_loop(plan: Plan, ivp: IVP, method: Method, code: Array) -> Solution:
    if not (plan.progress or any(x.has_effects for x in _functions(ivp))):
        return _run(plan, ivp, method, code, inline=False)
    obstacle = "effects, such as progress=True, prints, checks and references"
    obstacle += report.place(x for function in _functions(ivp) for x in function.program.jaxpr.eqns if x.effects)
    backend.Preference(plan.native, subject=subject_of(ivp)).refuse(obstacle)
    # Prints, checks and references must be in plain sight of JAX. The derivative comes from a run without them.
    quiet = jax.tree.map(lambda x: x.quiet() if _is_function(x) else x, ivp, is_leaf=_is_function)
    plan = replace(plan, native=False)
    # A run in plain sight is traced before its device is known, so it has to go by the default one.
    found = _run(plan, ivp if jax.default_backend() == "cpu" else off_cpu(ivp), method, code, inline=True)
    if plan.progress:
        progress.finish(found.code)
    return jax.tree.map(_graft, found, _run(replace(plan, progress=False), quiet, method, code, inline=False))


def preference_of(plan: Plan, ivp: IVP) -> backend.Preference:
    suits = None if ivp.solver is None else ivp.unknowns <= ivp.solver.most_native
    found = backend.preference(plan.native, ivp.unknowns, [x.program.jaxpr for x in _functions(ivp)], suits)
    found = found._replace(subject=subject_of(ivp), factorizes=ivp.solver is not None)
    if not plan.scan:
        return found
    if plan.steps is not None and ivp.solver is None:
        stages = as_scheme(ivp.scheme or plan.scheme).stages
        work = plan.steps * stages * (ivp.field.function.program.cost.elements + stages * ivp.unknowns)
        blocks = 1 if ivp.output_times is None else 2
        found = found._replace(work=work, carried=blocks * (stages + 1) * ivp.unknowns if plan.scheme else inf)
    smooth = [isinstance(x, jax.Array) and is_inexact(x) for x in jax.tree.leaves(ivp.field)]
    if plan.native is None and derivatives(ivp.field, ivp.y0, smooth) != "both":
        found = found._replace(obstacle=found.obstacle or "the second derivative of a scan whose f has no forward one")
    return backend.for_scan(found, ivp.field.function.program, not plan.mapped and ivp.solver is None)


def _is_function(part: Tree) -> bool:
    return isinstance(part, Traced)


def _functions(ivp: IVP) -> list[Traced]:
    return list(filter(_is_function, jax.tree.leaves(ivp, is_leaf=_is_function)))


def _graft(value: Array, source: Array) -> Array:
    """`value`, with the derivative of `source`. Where none is taken, `source` is never computed."""
    graft = jax.custom_jvp(lambda value, source: value)
    graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
    return graft(value, source) if is_inexact(value) else value


def _run(plan: Plan, ivp: IVP, method: Method, code: Array, inline: bool) -> Solution:
    inputs, functions, is_stiff = Inputs(ivp, method, code), _functions(ivp), ivp.solver is not None
    layout, state_bytes = Layout.of(inputs), sum(x.size * x.dtype.itemsize for x in ivp.y0)
    loop = Loop(
        builder=SolveBuilder(plan, layout, layout.arguments(_moves_times(inputs))),
        room=Room(plan.checkpoints, USUAL_STIFF_STEPS if is_stiff else USUAL_STEPS),
        saved_bytes=max(
            _STIFF_SAVED_BYTES if is_stiff else _SAVED_BYTES,
            _SAVED_STATES * state_bytes if isinstance(state_bytes, int) else 0,
        ),
        preference=preference_of(plan, ivp),
        names=ivp.field.coupled.union(*(x.names for x in functions)),
    )
    arguments = layout.arguments(inputs)
    (end, summary), rows = loop.run(jax.lax.stop_gradient(arguments) if inline else arguments, inline)
    whole = ivp.events is None and ivp.save is None
    keeps_unstable = isinstance(method, EqualSteps) and method.keeps_unstable
    found = with_failed_values(ivp.field, results.solution(ivp, method, end, summary, rows), whole, keeps_unstable)
    found = with_failed_derivatives(found, keeps_unstable)
    return replace(found, code=jnp.where(summary.code == OK, found.code, summary.cause))


def _moves_times(inputs: Inputs) -> Inputs:
    """For each leaf, whether the times of steps or of outputs depend on it. An event's time depends on everything."""
    flags = jax.tree.map(lambda _: True, inputs)
    if inputs.ivp.events is not None:
        return flags
    ivp = jax.tree.map(lambda _: False, inputs.ivp)
    fixed = {name: getattr(ivp, name) for name in ("field", "y0", "mass", "solver", "save")}
    jumps = ivp.jumps and flags.ivp.jumps._replace(action=ivp.jumps.action)
    return flags._replace(ivp=replace(flags.ivp, jumps=jumps, **fixed))
