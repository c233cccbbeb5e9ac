"""Building the method that a plan describes."""

from dataclasses import replace

import jax.numpy as jnp

from ...runtime import residuals, stages
from ...runtime.arrays import Array, is_traced
from ...runtime.packing import Packing
from ...schemes.catalogue import as_scheme
from ..plan import Plan
from ..problem.flat import Flat
from ..problem.ivp import IVP
from ..problem.status import Status, first_failure
from ..steps.adaptive_explicit import AdaptiveExplicit
from ..steps.adaptive_implicit import AdaptiveImplicit
from ..steps.constraints import consistent_start, has_constraints
from ..steps.fixed_explicit import FixedExplicit
from ..steps.fixed_implicit import FixedImplicit
from ..steps.implicit_step import ImplicitTables
from ..steps.step_tables import StepTables
from ..steps.tableau import Tableau, tableau_of
from .adaptive import AdaptiveSteps
from .equal import EqualSteps


def method_for(plan: Plan, ivp: IVP, packing: Packing | None = None) -> tuple[EqualSteps | AdaptiveSteps, IVP, Array]:
    """The method; `ivp`, packed for it; and the code of any failure that the inputs already show."""
    tableau = tableau_of(as_scheme(ivp.scheme or plan.scheme))
    stiff = tableau if tableau.implicit else plan.stiff_scheme and tableau_of(plan.stiff_scheme)
    code = first_failure(
        (jnp.logical_not(ivp.valid), Status.INVALID_INPUT),
        (ivp.field.not_finite(ivp.y0), Status.INVALID_START),
        (ivp.steps is not None and ivp.steps.too_many, Status.MAX_STEPS),
    )
    ivp = replace(ivp, scheme=None).packed(Flat.like(ivp.y0) if stiff else packing)
    if ivp.accuracy is None:
        return EqualSteps(fixed_stepper(ivp, tableau, plan.postprocess), plan.watches_growth), ivp, code
    if has_constraints(ivp):
        ivp, found = consistent_start(ivp, guessed=plan.initialize)
        code = jnp.where(code == Status.OK.value, found, code)
    explicit = None if tableau.implicit else _adaptive_explicit(plan, ivp, tableau)
    implicit = AdaptiveImplicit(ImplicitTables.of(stiff), plan.tuning.stiff_share) if stiff else None
    return AdaptiveSteps(plan, explicit, implicit), ivp, code


def _adaptive_explicit(plan: Plan, ivp: IVP, leader: Tableau) -> AdaptiveExplicit:
    tableaus = [leader, *map(tableau_of, plan.companions)]
    tables = StepTables.of(tableaus, short=plan.short_start, caution=plan.tuning.companion_caution)
    written_out = not is_traced(tables) and (tables.is_parallel or stages.is_small(ivp.field.function, ivp.y0))
    return AdaptiveExplicit(tables, written_out, plan.keeps_signs)


def fixed_stepper(ivp: IVP, tableau: Tableau, postprocess: bool = False) -> FixedExplicit:
    """For a packed `ivp`, which must be `Flat` if the scheme is implicit."""
    if tableau.implicit:
        return FixedImplicit(tableau, postprocess, ivp.first_block)
    is_large, is_small = (test(ivp.field.function, ivp.y0) for test in (residuals.are_large, stages.is_small))
    return FixedExplicit(
        tableau, postprocess, ivp.first_block, "looped" if is_large else "apart" if is_small else "batched"
    )
