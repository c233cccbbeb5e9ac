"""`analyze`: everything that a scheme's coefficients imply, in one report."""

from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..schemes.catalogue import as_scheme
from ..schemes.cost import copied_entries, shared_row
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from .rounding import rounding_note
from .stability import STABILITY_TOLERANCE, damping, stability_angle, stability_extent

_MEANINGS = {
    "C1": "A has rank one",
    "C2": "A keeps the vector of ones",
    "C3": "A can be diagonalized",
    "C4": "A sends tau to zero",
}
_BY_TREES = "It is a Runge-Kutta method. The order is that of its result, by rooted trees; its stages have less."


@dataclass(frozen=True)
class Report:
    """What `analyze` finds. `print` it, or read its fields.

    Attributes:
        name, stages: the scheme's.
        truncation_order: p, where the truncation error is `tau dt^p u^(p+1) + O(dt^(p+1))`.
        order: the global order: p + 1 if the error is inhibited, else p; 0 where the scheme does not converge.
            For a Runge-Kutta method it is that of the result, by rooted trees.
        tau: shape (stages,); `Fraction`s for a scheme of fractions, else floats.
        conditions: "C1" … "C4", each mapped to whether it holds.
        error_inhibiting: whether all four hold; or, for an `A` of higher rank, whether its other eigenvalues lie
            inside the unit circle and its left eigenvector for 1 is orthogonal to `tau`.
        postprocessable: whether the EIS+ conditions hold, so that `postprocess=True` gives order p + 2.
        zero_stable: whether the powers of `A` are bounded.
        real_stability, imag_stability: how far `λ dt` may go along the negative real and imaginary axes.
        evals_per_step: states that `f` is evaluated on in a step.
        calls_per_step: calls of `f` that must follow one another; 1 where `R` is None.
        storage: states that one step must hand to the next, slopes included.
        tolerance: the relative size below which a condition counts as met; 0 for fractions.
        stability_tolerance: how far above 1 the spectral radius may be.
        a_stable: whether it is stable in the whole left half-plane.
        stability_angle: the half-angle, in degrees, of the sector about the negative real axis in which it is.
        damping: the spectral radius at infinity; infinite for an explicit scheme.
        ssp_coefficient: the multiple of Euler's step up to which equal steps keep every convex bound that Euler's
            method keeps; 0 if there is none.
        note: what to know besides, such as that rounded coefficients have cost the order.
    """

    name: str | None
    stages: int
    truncation_order: int
    order: int
    tau: np.ndarray
    conditions: dict[str, bool]
    error_inhibiting: bool
    postprocessable: bool
    zero_stable: bool
    real_stability: float
    imag_stability: float
    evals_per_step: int
    calls_per_step: int
    storage: int
    tolerance: float
    stability_tolerance: float
    a_stable: bool
    stability_angle: float
    damping: float
    ssp_coefficient: float
    note: str | None

    def as_dict(self) -> dict[str, Any]:
        """The fields, fit for JSON. Fractions become strings."""
        return asdict(self) | {"tau": [str(x) if isinstance(x, Fraction) else float(x) for x in self.tau]}

    def __str__(self) -> str:
        def answer(holds: bool) -> str:
            return "yes" if holds else "no"

        def extent(value: float) -> str:
            return f"{value:.3f}  ({value / max(self.evals_per_step, 1):.3f} an evaluation)"

        rows = {
            "truncation order": self.truncation_order,
            "order": f"{self.order}" + ("" if self.zero_stable else "  (not zero-stable: it diverges)"),
            "tau": ", ".join(str(x) if isinstance(x, Fraction) else f"{x:.4e}" for x in self.tau),
            **{f"{key}: {_MEANINGS[key]}": answer(holds) for key, holds in self.conditions.items()},
            "error inhibiting": answer(self.error_inhibiting),
            "can be post-processed": f"yes, to order {self.order + 1}" if self.postprocessable else "no",
            "real stability": extent(self.real_stability),
            "imaginary stability": extent(self.imag_stability),
            "evaluations a step": f"{self.evals_per_step}, in {self.calls_per_step} call(s) of f",
            "storage": f"{self.storage} states",
        }
        if self.ssp_coefficient:
            rows["SSP coefficient"] = extent(self.ssp_coefficient)
        if self.damping < np.inf:
            rows["A-stable"] = answer(self.a_stable) + (
                "" if self.a_stable else f", to {self.stability_angle:.1f} degrees"
            )
            rows["damping at infinity"] = f"{self.damping:.3f}"
        judged = f"to a relative {self.tolerance:g}" if self.tolerance else "exactly"
        return "\n".join(
            [
                f"{self.name or 'Scheme'}: {self.stages} stages",
                *(f"  {label:<32}{value}" for label, value in rows.items()),
                f"Conditions are judged {judged}; stable means a spectral radius "
                f"within 1 + {self.stability_tolerance:g}.",
                *filter(None, [self.note]),
            ]
        )


def analyze(
    scheme: Scheme | str, *, tolerance: float | None = None, stability_tolerance: float = STABILITY_TOLERANCE
) -> Report:
    """Report a scheme's orders, the conditions C1 to C4, its stability and its cost.

    Args:
        scheme: a `Scheme` with known coefficients, or a name.
        tolerance: for floats, a condition holds when its residual is below this fraction of its
            terms. The default is 1e-11, or 1e-5 for float32. Fractions are judged exactly.
        stability_tolerance: how far above 1 the spectral radius may be where the scheme counts as stable.
    """
    scheme = as_scheme(scheme)
    facts = conditions_of(scheme, tolerance)
    coefficients = coefficients_of(scheme)
    evals = scheme.stages - len(copied_entries(coefficients))
    angle = stability_angle(scheme, stability_tolerance) * facts.zero_stable
    note = rounding_note(scheme) if tolerance is None else None
    return Report(
        name=scheme.name,
        stages=scheme.stages,
        truncation_order=facts.truncation_order,
        order=facts.order,
        tau=np.asarray(facts.tau),
        conditions=facts.paper,
        error_inhibiting=facts.error_inhibiting,
        postprocessable=facts.postprocessable,
        zero_stable=facts.zero_stable,
        real_stability=stability_extent(scheme, -1, stability_tolerance),
        imag_stability=stability_extent(scheme, 1j, stability_tolerance),
        evals_per_step=evals,
        calls_per_step=evals if coefficients.R.any() else 1,
        storage=scheme.stages + (scheme.stages if shared_row(np.asarray(coefficients.A)) is None else 1),
        tolerance=facts.tolerance,
        stability_tolerance=stability_tolerance,
        a_stable=angle == 90,
        stability_angle=angle,
        damping=damping(scheme) if scheme.implicit else float("inf"),
        ssp_coefficient=facts.ssp_coefficient,
        note=note or (_BY_TREES if facts.order > facts.entry_order else None),
    )
