"""The compiled part of a solve."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ..linear.dense import Dense
from ..runtime.arrays import take
from ..runtime.memory import fitting
from ..runtime.mesh import own_settings
from ..runtime.packing import Packing, for_mapped_scan
from ..runtime.programs import Programs
from ..schemes.catalogue import as_scheme
from .assembly import assemble
from .drivers.job import Job
from .drivers.loop import run_loop
from .drivers.scan import run_scan
from .output.failure import conclude
from .output.solution import Solution
from .request import Recipe, Request
from .steppers.implicit import Implicit
from .steppers.tableau import tableau_of


def _run(recipe: Recipe, request: Request) -> Solution:
    field, tableau = request.field, tableau_of(as_scheme(request.scheme or recipe.scheme))
    assert field is not None
    no_times = request.marks is not None and request.marks.shape[0] == 0
    request = request._replace(marks=field.clock(jnp.zeros(1) if no_times else request.marks))

    def drive(packing: Packing | None = None) -> Solution:
        job = assemble(recipe, request, field, tableau, packing)
        needs = _needs(job, recipe, request)
        for need in needs:
            fitting(job.code, *need)
        found = run_scan(job) if recipe.loop is None else run_loop(job, recipe.loop)
        for need in needs:  # Again on the result, which a `vmap` or a gradient will reach.
            found = replace(found, y=jax.tree.map(lambda x, need=need: fitting(x, *need), found.y))
        return found

    with own_settings(request):
        tiny = recipe.mapped and not tableau.implicit
        found = for_mapped_scan(drive, request.y0, field.function.program.jaxpr) if tiny else drive()
        found = conclude(field, found, whole=request.events is None and request.save is None)
    return replace(found, ys=take(found.ys, slice(0))) if no_times else found


def _needs(job: Job, recipe: Recipe, request: Request) -> list[tuple[int, int, str]]:
    """The bytes that one lane takes, forward and in reverse mode; and what to say if they cannot be had."""
    state, stepper, found = sum(x.size * x.dtype.itemsize for x in job.system.y0), job.stepper, []
    if job.dense:
        size = 2 * job.dense * (len(stepper.nodes) + 3) * state
        cure = "Lower max_steps, or give ts in its place, with save if only a part of the state is wanted."
        found.append((size, 2 * size, f"dense=True would store {job.dense:,} steps in {{}}. {cure}"))
    if isinstance(stepper, Implicit) or isinstance(request.solver, Dense):
        matrix = state * job.system.y0[0].size
        cure = "Solve fewer lanes at a time, with jax.lax.map, or give a tolerance and linear_solve"
        kept = 2 * len(stepper.nodes) * (recipe.steps or 0) if recipe.loop is None else 0
        cure += "; for a gradient on equal steps, pass checkpoint=True." if kept else "."
        found.append(
            (6 * matrix, (6 + kept) * matrix, f"The dense Jacobians are too large: they would take {{}}. {cure}")
        )
    return found


run = Programs(_run)
