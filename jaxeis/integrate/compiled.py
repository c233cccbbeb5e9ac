"""The compiled part of a solve: a stepper and a driver are chosen, and run."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, take
from ..runtime.mesh import own_settings
from ..schemes.catalogue import TEAM, as_scheme
from ..schemes.scheme import Scheme
from . import constraints
from .control.even import Even
from .drivers.loop import run_loop
from .drivers.scan import run_scan
from .output.failure import conclude, first_failure, not_finite
from .output.solution import Solution, Status
from .packing import Flat
from .span import clipped
from .steppers.equal import Equal
from .steppers.implicit import Implicit
from .steppers.stiff import Stiff
from .steppers.tableau import tableau_of
from .steppers.team import Team
from .steppers.varying import Varying
from .system import System


class Setup(NamedTuple):
    """The traced inputs from which a system's `code` and `stepper` are made."""

    valid: Array
    too_many: Array
    scheme: Scheme | None
    given: Tree
    mass: Array | None


class Recipe(NamedTuple):
    """Those that are compiled in."""

    scheme: Scheme | None
    steps: int | None
    postprocess: bool
    checkpoints: int | None
    """None for a scan."""
    mapped: bool
    team: bool
    """Whether adaptive steps are left to the catalogue's team."""


@partial(jax.jit, static_argnames="recipe")
def run(system: System, setup: Setup, recipe: Recipe) -> Solution:
    field, scheme = system.field, as_scheme(setup.scheme or recipe.scheme)
    tableau = tableau_of(scheme)
    forward = field.modes == "both"
    with own_settings(system):
        if isinstance(pace := system.pace, Even):
            pace = Even(recipe.steps or pace.steps, tableau.lead, jax.lax.stop_gradient(pace.longest))
            parts = (tableau, recipe.postprocess, setup.given)
            system = replace(
                system, stepper=Implicit(*parts, forward) if tableau.implicit else Equal(*parts), pace=pace
            )
        elif tableau.implicit:
            interpolates = system.marks is not None or system.events is not None or system.dense > 0
            system = replace(system, stepper=Stiff.of(tableau, forward, interpolates))
        elif recipe.team:
            system = replace(system, stepper=Team.led_by(*(Varying.of(tableau_of(as_scheme(x))) for x in TEAM)))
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
        system = system if setup.mass is None else _with_mass(system, setup.mass)
        found = run_scan(system, recipe.mapped) if recipe.checkpoints is None else run_loop(system, recipe.checkpoints)
        found = conclude(field, found, whole=system.events is None and system.save is None)
    return replace(found, ys=take(found.ys, slice(0))) if no_times else found


def _with_mass(system: System, mass: Array) -> System:
    flat = Flat.like(system.y0)
    mass = jnp.stack([mass := mass.astype(flat.dtype), constraints.projector(mass)])
    field, y0, t0, tolerance, jumps = jax.lax.stop_gradient(
        (system.field, system.y0, system.span.t0, system.pace.tolerance, system.jumps)
    )
    (y,), (rtol,), (atol,) = flat.pack(y0), *map(flat.pack_sizes, tolerance)
    t = t0 if jumps is None else clipped(t0, *jumps.bounds[0])
    higher, off = constraints.inspect(
        lambda y: flat.slope(field, t, [y])[0], *jax.lax.stop_gradient(mass), y, atol + rtol * abs(y)
    )  # type: ignore[call-arg]
    code = first_failure((higher, Status.HIGHER_INDEX), (off, Status.INCONSISTENT_START), before=system.code)
    return replace(system, mass=mass, code=code)
