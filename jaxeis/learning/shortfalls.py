"""The warnings that a learned scheme comes with, where it falls short of what was asked for or of its start."""

import warnings

import numpy as np

from ..analysis.stability import stability_extent
from ..schemes.catalogue import DEFAULT
from ..schemes.conditions import Conditions
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from .cases import Cases
from .penalties import Limits, coefficient_sizes

KEPT_SSP = 0.999
"""The share of the SSP coefficient of `init` that is kept. One at its very optimum would leave no room to move."""


def warn_of_losses(old: Conditions, new: Conditions, ssp: float | None, truncation_order: int | None) -> None:
    """Of what `init` had. What the caller gave up by asking for less is no news."""
    lost = [f"its order, which was {old.order} and is {new.order}"] * (new.order < old.order and not truncation_order)
    lost += ["the EIS+ conditions"] * (old.postprocessable and not new.postprocessable)
    if ssp is None and new.ssp_coefficient < KEPT_SSP * old.ssp_coefficient:
        lost += [f"its SSP coefficient, which was {old.ssp_coefficient:.3g} and is {new.ssp_coefficient:.3g}"]
    if lost:
        cure = "To keep all that init has, leave out truncation_order, rtol and optimizer."
        warnings.warn(f"The learned scheme drops {'; and '.join(lost)}. {cure}", stacklevel=3)


def held_back_cost(scheme: Scheme, cases: Cases) -> float | None:
    try:
        cost = cases.cost(scheme)
    except KeyboardInterrupt:
        return None
    warn_unless_better(cost, DEFAULT)
    return cost


def warn_unless_better(cost: float, default: str) -> None:
    if not cost < 1:
        found = f"needs {cost:.2f} times its evaluations" if np.isfinite(cost) else "fails on some of them"
        cure = f"Keep the default, or give more iterations, or start from {default!r}."
        message = f"The learned scheme is no better than the default on held-back starts: it {found}. {cure}"
        warnings.warn(message, stacklevel=4)


def warn_of_broken_limits(scheme: Scheme, limits: Limits, ssp: float) -> None:
    size = float(coefficient_sizes(coefficients_of(scheme)).max())
    broken = [f"its largest coefficient is {size:.3g}, above {limits.size:g}"] * (not size <= limits.size)
    for axis, way, wanted in (("real", -1, limits.real), ("imaginary", 1j, limits.imag)):
        if (extent := stability_extent(scheme, way)) < wanted:
            broken.append(f"its {axis} stability extent is {extent:.3g}, below {wanted:g}")
    if ssp and (found := conditions_of(scheme).ssp_coefficient) < ssp:
        broken.append(f"its SSP coefficient is {found:.3g}, below {ssp:g}")
    if broken:
        cure = "Loosen the limits, or give more starts or iterations."
        warnings.warn(f"The best scheme found breaks the limits: {'; '.join(broken)}. {cure}", stacklevel=3)
