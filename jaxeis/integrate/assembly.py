"""Choosing the pieces of a solve: its stepper, its pace and their guards."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, magnitude, pattern
from ..runtime.packing import Packing
from .control.adaptive import Adaptive
from .control.estimate import Guard
from .control.even import Even
from .control.guards import sign
from .control.guards.detection import DetectStiffness
from .control.guards.implicit import GrowingMode, ZeroCrossing
from .control.guards.reuse import Reuse
from .control.guards.scaling import PerUnitStep, TimeRounding
from .control.guards.team import TeamChoice
from .control.switching import Switching
from .drivers.job import Job
from .events.jumps import Jumps
from .output.failure import first_failure, not_finite
from .output.solution import Status
from .problem.field import Field
from .problem.flat import Flat
from .problem.span import Span
from .problem.system import System
from .problem.tolerance import Accuracy, magnitudes
from .request import Recipe, Request
from .steppers.equal import Equal
from .steppers.implicit import Implicit
from .steppers.stiff import Stiff
from .steppers.tableau import Tableau, tableau_of
from .steppers.team import Team
from .steppers.varying import Varying


def assemble(recipe: Recipe, request: Request, field: Field, tableau: Tableau, packing: Packing | None) -> Job:
    y0, span, steps = request.y0, request.span, request.steps
    if isinstance(steps, Even):
        job = equal_steps(
            field, y0, span, tableau, recipe.steps or steps.steps, recipe.postprocess, request.given, packing
        )
        job = replace(job, pace=Even(recipe.steps or steps.steps, tableau.lead, jax.lax.stop_gradient(steps.longest)))
    elif recipe.switches:
        job = _switching(recipe, request, System.of(field, y0, span, Flat.like(y0)), steps, tableau)
    elif tableau.implicit:
        job = _stiff(recipe, request, System.of(field, y0, span, Flat.like(y0)), steps, tableau)
    else:
        job = _explicit(recipe, request, System.of(field, y0, span), steps, tableau)
    code = first_failure(
        (jnp.logical_not(request.valid), Status.INVALID_INPUT),
        (not_finite(field, y0), Status.INVALID_START),
        (request.too_many, Status.MAX_STEPS),
    )
    options = {name: getattr(request, name) for name in ("marks", "jumps", "events", "save")}
    code = jnp.where(code == Status.OK.value, job.code, code)
    return replace(job, code=code, max_steps=recipe.max_steps, dense=recipe.dense, progress=recipe.progress, **options)


def equal_steps(
    field: Field,
    y0: Tree,
    span: Span,
    tableau: Tableau,
    steps: Array | int | None,
    postprocess: bool = False,
    given: Tree = None,
    packing: Packing | None = None,
) -> Job:
    system = System.of(field, y0, span, Flat.like(y0) if tableau.implicit else packing)
    parts = (tableau, postprocess, None if given is None else jax.vmap(system.packing.pack)(given))
    stepper = Implicit(*parts, field.modes == "both") if tableau.implicit else Equal(*parts)
    return Job(system, stepper, Even(steps, tableau.lead), first_failure())


def _adaptive(recipe: Recipe, request: Request, system: System, accuracy: Accuracy, inhibiting: bool) -> Adaptive:
    guards = [PerUnitStep()] * (not inhibiting) + [TimeRounding()] * system.field.function.reads_first
    return Adaptive(
        accuracy.packed(system.packing), recipe.max_steps, tuple(guards), has_jumps=request.jumps is not None
    )


def _explicit(recipe: Recipe, request: Request, system: System, accuracy: Accuracy, tableau: Tableau) -> Job:
    stepper, chooser = Varying.of(tableau if recipe.explicit is None else tableau_of(recipe.explicit)), None
    if recipe.explicit is not None and recipe.explicit.companion is not None:
        companion = Varying.of(tableau_of(recipe.explicit.companion))
        stepper, chooser = Team.led_by(stepper, companion), TeamChoice(companion.power)
    pace, size = _adaptive(recipe, request, system, accuracy, stepper.inhibiting), sum(x.size for x in system.y0)
    guards: list[Guard[Tree]] = [*pace.guards]
    if stepper.real_extent is not None and isinstance(size, int) and size <= sign.MOST_UNKNOWNS:
        guards.append(sign.KeepSign(stepper.power))
    pace = replace(pace, guards=tuple(guards), chooser=chooser, second_start=True)
    return Job(system, stepper, pace, first_failure())


def _stiff(recipe: Recipe, request: Request, system: System, accuracy: Accuracy, tableau: Tableau) -> Job:
    system, (y0,) = replace(system, mass=request.mass), system.y0
    assert request.solver is not None
    pace, mass = _adaptive(recipe, request, system, accuracy, True), request.mass.matrix if request.mass else None
    solver, floor = jax.lax.stop_gradient((request.solver, pace.accuracy.tolerance.atol[0].astype(y0.dtype)))
    stepper = Stiff.of(tableau, solver, mass, floor)
    guards = (*pace.guards, sign.KeepSign(stepper.power, growth=0.7, decays=False), GrowingMode(mass is None))
    guards += (ZeroCrossing(),) * bool(mass is None or mass.pattern and mass.pattern.is_diagonal)
    pace = replace(
        pace, guards=guards, chooser=Reuse.given(solver.costs, recipe.own_pattern), watches_stiffness=False, fine=True
    )
    pace = replace(pace, least_growth=1.2 if solver.costs[1] > 10 else 1.0)
    job = Job(system, stepper, pace, first_failure())
    return (
        job
        if request.mass is None or request.mass.algebraic is None
        else _initialized(job, stepper, pace.accuracy, request.jumps, recipe.initialize)
    )


def _switching(recipe: Recipe, request: Request, system: System, accuracy: Accuracy, tableau: Tableau) -> Job:
    first, second = (choose(recipe, request, system, accuracy, tableau) for choose in (_explicit, _stiff))
    assert isinstance(first.pace, Adaptive) and isinstance(second.pace, Adaptive) and isinstance(second.stepper, Stiff)
    watching = replace(first.pace, guards=(*first.pace.guards, DetectStiffness()), fine=True)
    assert isinstance(first.stepper, Varying)
    stepper = replace(first.stepper, padding=max(second.stepper.terms - first.stepper.terms, 0))
    return replace(first, stepper=stepper, pace=Switching((watching, second.pace), second.stepper))


def _initialized(job: Job, stepper: Stiff, accuracy: Accuracy, jumps: Jumps | None, guessed: bool) -> Job:
    """The start, on the constraints. That gives its algebraic part a derivative too."""
    system = job.system
    t = system.time(
        jnp.zeros_like(system.span.length), None if jumps is None else jax.lax.stop_gradient(jumps.bounds[0])
    )
    y0, found = stepper.consistent(system, t, system.y0, jnp.bool_(True))
    (given,), (start,), (bound,) = jax.lax.stop_gradient(
        (system.y0, y0, accuracy.tolerance.bounds(magnitudes(system.y0)))
    )
    trial = pattern(start, 1) * (
        magnitude(start) + jnp.where(start == 0, jnp.maximum(bound, 1e-6 * magnitude(start).max()), 0)
    )
    higher = ~stepper.constraints(system, t).determine(start, trial) & (found | (not guessed))
    off = (magnitude(start - given) > 10 * bound + 30 * jnp.finfo(start.dtype).eps * magnitude(start).max()).any() & (
        not guessed
    )
    code = first_failure((higher, Status.HIGHER_INDEX), (~found | off, Status.INCONSISTENT_START))
    return replace(job, system=replace(system, y0=y0), code=code)
