"""The compiled part of a solve: a stepper and a driver are chosen, and run."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, take
from ..runtime.mesh import own_settings
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from .control.even import Even
from .drivers.loop import run_loop
from .drivers.scan import run_scan
from .output.failure import conclude, first_failure, not_finite
from .output.solution import Solution, Status
from .steppers.equal import Equal
from .steppers.tableau import tableau_of
from .steppers.varying import Varying
from .system import System


class Setup(NamedTuple):
    """The traced inputs from which a system's `code` and `stepper` are made."""

    valid: Array
    too_many: Array
    scheme: Scheme | None
    given: Tree


class Recipe(NamedTuple):
    """Those that are compiled in."""

    scheme: Scheme | None
    steps: int | None
    postprocess: bool
    checkpoints: int | None
    """None for a scan."""
    mapped: bool


@partial(jax.jit, static_argnames="recipe")
def run(system: System, setup: Setup, recipe: Recipe) -> Solution:
    field, tableau = system.field, tableau_of(as_scheme(setup.scheme or recipe.scheme))
    with own_settings(system):
        if isinstance(pace := system.pace, Even):
            pace = Even(recipe.steps or pace.steps, tableau.lead, jax.lax.stop_gradient(pace.longest))
            system = replace(system, stepper=Equal(tableau, recipe.postprocess, setup.given), pace=pace)
        else:
            system = replace(system, stepper=Varying.of(tableau))
        code = first_failure(
            (jnp.logical_not(setup.valid), Status.INVALID_INPUT),
            (not_finite(field, system.y0), Status.INVALID_START),
            (setup.too_many, Status.MAX_STEPS),
        )
        no_times = system.marks is not None and system.marks.shape[0] == 0
        span, marks = field.clock((system.span, jnp.zeros(1) if no_times else system.marks))
        system = replace(system, span=span, marks=marks, code=code)
        found = run_scan(system, recipe.mapped) if recipe.checkpoints is None else run_loop(system, recipe.checkpoints)
        found = conclude(field, found, whole=system.events is None and system.save is None)
    return replace(found, ys=take(found.ys, slice(0))) if no_times else found
