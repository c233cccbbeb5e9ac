"""Choosing the method for a solve."""

from dataclasses import replace

import jax.numpy as jnp

from ...runtime import residuals
from ...runtime.arrays import Array, Tree
from ...runtime.packing import Packing
from ...schemes.catalogue import as_scheme
from ..problem.flat import Flat
from ..problem.ivp import IVP
from ..problem.options import Options
from ..problem.status import Status, first_failure
from .adaptive_explicit import AdaptiveExplicit
from .adaptive_implicit import AdaptiveImplicit
from .automatic import Automatic
from .constraints import consistent_start, has_constraints
from .fixed_explicit import FixedExplicit
from .fixed_implicit import FixedImplicit
from .implicit_step import ImplicitTables
from .protocol import Method
from .tableau import Tableau, tableau_of


def choose_method(options: Options, ivp: IVP, packing: Packing | None = None) -> tuple[Method[Tree, Tree], IVP, Array]:
    """The method; `ivp`, packed for it; and the code of any failure that the inputs already show."""
    tableau = tableau_of(as_scheme(ivp.scheme or options.scheme))
    code = first_failure(
        (jnp.logical_not(ivp.valid), Status.INVALID_INPUT),
        (ivp.field.not_finite(ivp.y0), Status.INVALID_START),
        (ivp.steps is not None and ivp.steps.too_many, Status.MAX_STEPS),
    )
    is_flat = tableau.implicit or options.stiff_scheme is not None
    ivp = replace(ivp, scheme=None).packed(Flat.like(ivp.y0) if is_flat else packing)
    if ivp.accuracy is None:
        return fixed_method(ivp, tableau, options.postprocess), ivp, code
    if tableau.implicit:
        if has_constraints(ivp):
            ivp, found = consistent_start(ivp, guessed=options.initialize)
            code = jnp.where(code == Status.OK.value, found, code)
        return _implicit(options, ivp, tableau), ivp, code
    tableaus = [tableau, *map(tableau_of, options.companions)]
    explicit = AdaptiveExplicit.of(ivp, tableaus, options.max_steps, compensated_time=is_flat)
    if options.stiff_scheme is None:
        return explicit, ivp, code
    return Automatic(explicit, _implicit(options, ivp, tableau_of(options.stiff_scheme))), ivp, code


def _implicit(options: Options, ivp: IVP, tableau: Tableau) -> AdaptiveImplicit:
    return AdaptiveImplicit.of(ivp, ImplicitTables.of(tableau), options.max_steps, options.detected_sparsity)


def fixed_method(ivp: IVP, tableau: Tableau, postprocess: bool = False) -> FixedExplicit:
    """For a packed `ivp`, which must be `Flat` if the scheme is implicit."""
    if tableau.implicit:
        return FixedImplicit(tableau, postprocess, ivp.first_block, forward=ivp.field.modes == "both")
    return FixedExplicit(tableau, postprocess, ivp.first_block, looped=residuals.are_large(ivp.field.function, ivp.y0))
