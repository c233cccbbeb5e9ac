"""The compiled part of a solve: build the method of its plan, and run it."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ..linear.dense import Dense
from ..runtime import report
from ..runtime.arrays import take
from ..runtime.backend import Preference
from ..runtime.memory import Need, fitting
from ..runtime.mesh import own_settings
from ..runtime.packing import Packing, for_mapped_scan
from ..runtime.programs import Programs
from ..runtime.sums import hidden_if_complex
from .loop.runner import preference_of, run_loop
from .loop.scan import run_scan
from .methods.choice import method_for
from .methods.equal import EqualSteps
from .methods.protocol import Method
from .output.solution import Solution
from .plan import Plan
from .problem.ivp import IVP
from .problem.jacobian import for_accelerator
from .switches.modes import with_switches_noted


def run_plan(plan: Plan, given: IVP) -> Solution:
    """For a caller that compiles it as part of its own program."""
    report.logger.debug("The plan of a solve: %s", " ".join(plan.reasons))
    given = jax.tree.map(hidden_if_complex, given)
    no_times = given.output_times is not None and given.output_times.shape[0] == 0
    if no_times:
        given = replace(given, output_times=jnp.zeros(1))
    if plan.steps is not None and given.steps is not None:
        given = replace(given, steps=given.steps._replace(count=plan.steps))

    preference = preference_of(plan, given) if plan.scan else Preference()

    def solved(packing: Packing | None = None) -> Solution:
        method, ivp, code = method_for(plan, given, packing)
        needs = _memory_needs(plan, ivp, method)
        for need in needs:
            fitting(code, need)
        if plan.scan and isinstance(method, EqualSteps):
            found = run_scan(with_switches_noted(ivp), method, code, preference)
        else:
            found = run_loop(plan, ivp, method, code)
        for need in needs:  # Again on the result, which a `vmap` or a gradient will reach.
            found = replace(found, y=jax.tree.map(lambda x, need=need: fitting(x, need), found.y))
        return found

    is_parallel = plan.scheme is not None and plan.scheme.R is None
    with own_settings(given):
        found = (
            for_mapped_scan(solved, given.y0, given.field.function.program.jaxpr, is_parallel)
            if plan.mapped and not preference.wants_native
            else solved()
        )
    return replace(found, ys=take(found.ys, slice(0))) if no_times else found


def _memory_needs(plan: Plan, ivp: IVP, method: Method) -> list[Need]:
    state, stages, found = sum(x.size * x.dtype.itemsize for x in ivp.y0), len(method.nodes), []
    if plan.dense:
        size = 2 * plan.dense * (stages + 3) * state
        cure = "Lower max_steps, or give ts in its place, with save if only a part of the state is wanted."
        found.append(Need(size, 2 * size, f"dense=True would store {plan.dense:,} steps in {{}}. {cure}"))
    if isinstance(ivp.solver and for_accelerator(ivp.solver), Dense):
        matrices, states = 6 * state * ivp.y0[0].size, 4 * stages * (plan.steps or 0) * state
        cure = "Solve fewer lanes at a time, with jax.lax.map, or give linear_solve"
        cure += "; for a gradient on equal steps, pass checkpoint=True." if states else "."
        message = f"The implicit steps are too large: they would take {{}}. {cure}"
        found.append(Need(matrices, matrices + states, message, isinstance(ivp.solver, Dense)))
    return found


run = Programs(run_plan)
