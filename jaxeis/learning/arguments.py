"""The checks on what `learn` is given."""

from collections.abc import Sequence

import numpy as np

from ..integrate.problem.arguments import count, real, require
from ..integrate.steps import implicit_step
from ..integrate.steps.step_tables import why_fixed
from ..integrate.steps.tableau import tableau_of
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme
from ..studies.catalogue import named_problems
from ..studies.problem import Problem
from .objective import MEASURES, Measure
from .penalties import Limits

_EVALUATIONS = (400, 800)
_LONGEST_EXTENT = 200
"""The real extent of Chebyshev's method with ten stages, the most that a search takes."""


def as_problems(problems: Problem | str | Sequence[Problem | str]) -> list[Problem]:
    return [problem for _, problem in named_problems(problems)]


def as_measure(error: str | Measure) -> Measure:
    measure = error if callable(error) else MEASURES.get(error)
    if measure is None:
        raise ValueError(f"Unknown error measure {error!r}. Give a function, or one of: {', '.join(MEASURES)}.")
    return measure


def as_tolerances(rtol: float | Sequence[float]) -> list[float]:
    found = real("rtol", rtol if np.ndim(rtol) else [rtol], ndim=1).tolist()
    require(bool(found) and all(1e-14 <= x < 1 for x in found), "rtol must be from 1e-14 to 1, but it is {}.", rtol)
    return found


def as_counts(steps: int | Sequence[int] | None, stages: int, evaluations: int) -> list[int]:
    if steps is None:
        return [budget // evaluations for budget in _EVALUATIONS]
    counts = [count("steps", n) for n in (steps if np.ndim(steps) else [steps])]  # type: ignore[union-attr]
    least = -(-stages // evaluations) + 1
    message = f"steps must hold one or more counts of at least {least}, but it is {{}}."
    require(min(counts, default=0) >= least, message, steps)
    return counts


def as_limits(stability: tuple[float, float], size: float) -> Limits:
    extents, size = real("stability", stability, ndim=1), float(real("max_coefficient", size))
    usable = extents.shape == (2,) and all(0 <= extent <= _LONGEST_EXTENT for extent in extents)
    wanted = f"the real and imaginary extents, two numbers from 0 to {_LONGEST_EXTENT}"
    require(usable, f"stability must be {wanted}, but it is {{}}.", stability)
    require(size > 1, "max_coefficient must be above 1, as Σa = 1, but it is {}.", size)
    return Limits(float(extents[0]), float(extents[1]), size)


def as_stages(stages: int | None, evaluations: int | None) -> tuple[int, int]:
    stages = count("stages", stages)
    evaluations = stages if evaluations is None else count("evaluations", evaluations)
    most = 8 if evaluations == stages else 10
    require(2 <= stages <= most, "stages must be from 2 to 8, or to 10 with fewer evaluations, but it is {}.", stages)
    require(
        2 <= evaluations <= stages, f"evaluations must be from 2 to the {stages} stages, but it is {{}}.", evaluations
    )
    return stages, evaluations


def as_explicit_scheme(init: Scheme | str, parallel: bool, adaptive: bool) -> Scheme:
    tableau = tableau_of(scheme := as_scheme(init))
    require(
        not scheme.implicit, "init is implicit. Pass implicit=True, or start from an explicit scheme such as 'eis3a'."
    )
    if adaptive and (cause := why_fixed(tableau)):
        cure = "Start from a scheme such as 'accurate6'."
        raise ValueError(f"rtol trains for adaptive steps, but init cannot change its step: {cause}. {cure}")
    new = tableau.c[tableau.evaluated]
    if len(new) < 2 or np.ptp(new) > 1 or len(set(tableau.c.tolist())) < scheme.stages or tableau.one_step:
        raise ValueError(
            "init needs two or more entries at distinct times within one step, and must be no Runge-Kutta method. "
            "Start from a scheme such as 'eis3a', or give stages."
        )
    require(
        tableau.R is None or not parallel, "parallel=True keeps R=None, but init has an R. Give stages in its place."
    )
    return scheme


def check_origin(init: object, stages: object) -> None:
    if (init is None) == (stages is None):
        raise ValueError("Give one of init, a scheme to improve, and stages, to find one from nothing.")


def as_stiff_stages(stages: int | None) -> int:
    stages = count("stages", stages)
    require(stages in (5, 6), "With implicit=True, stages must be 5 or 6, but it is {}.", stages)
    return stages


def as_stiff_scheme(init: Scheme | str) -> Scheme:
    scheme = as_scheme(init)
    require(scheme.implicit, "implicit=True improves an implicit scheme, but init is explicit. Start from 'stiff6'.")
    implicit_step.check(tableau_of(scheme))
    return scheme


def as_degree(degree: int | None, stages: int) -> int:
    degree = stages if degree is None else count("truncation_order", degree)
    require(degree <= stages, f"truncation_order must be from 1 to the {stages} stages, but it is {{}}.", degree)
    return degree


def as_ssp(ssp: float, stages: int, parallel: bool) -> float:
    """A step cannot go further than its Euler steps in a row do, and only first order goes as far."""
    ssp = float(real("ssp", ssp))
    require(ssp > 0, "ssp must be a positive multiple of Euler's step, but it is {}. Leave it out for none.", ssp)
    if parallel and ssp >= 1:
        raise ValueError(f"ssp is {ssp:g}, but a scheme with R=None stays below 1. Ask for less, or allow an R.")
    if ssp >= stages:
        raise ValueError(f"ssp is {ssp:g}, but {stages} stages stay below {stages}. Ask for less, or give more stages.")
    return ssp
