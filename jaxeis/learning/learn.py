"""`learn`: coefficients by gradient descent, through the solver."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..analysis.conditions import Conditions
from ..analysis.stability import stability_extent
from ..integrate.problem.arguments import count, real, require
from ..integrate.steppers.tableau import tableau_of
from ..integrate.steppers.varying import why_fixed
from ..runtime.arrays import take
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme, coefficients_of
from ..studies.problem import Problem
from .family import Family, Point
from .joined import Joined
from .objective import MEASURES, EqualObjective, Measure, Objective
from .penalties import Limits, coefficient_sizes
from .progress import Progress
from .tolerance import MOST_STEPS, ToleranceObjective

_EVALUATIONS = (400, 800)
_WIDE = 0.4
"""A real extent for each evaluation. Whoever asks for more has steps that stability limits."""


@dataclass(frozen=True)
class Learned:
    """The result of `learn`.

    Attributes:
        scheme: the best scheme found.
        history: its loss after each iteration through the solver, shape (iterations,): the mean of
            log10(error), plus any penalty.
        interrupted: whether Ctrl-C ended the search early.
    """

    scheme: Scheme
    history: np.ndarray
    interrupted: bool = False


def learn(
    problems: Problem | Sequence[Problem],
    init: Scheme | str | None = None,
    *,
    stages: int | None = None,
    parallel: bool = False,
    seed: int = 0,
    starts: int = 32,
    optimizer: Any = None,
    iterations: int = 200,
    polish: int | None = None,
    steps: int | Sequence[int] | None = None,
    error: str | Measure = "trajectory",
    stability: tuple[float, float] = (0.3, 0.0),
    max_coefficient: float | None = None,
    name: str | None = None,
    progress: bool | None = None,
    rtol: float | Sequence[float] | None = None,
    truncation_order: int | None = None,
    hold_nodes: bool = False,
) -> Learned:
    """Find a scheme with a small error on `problems`, by improving `init` or from nothing.

    Every scheme visited is error inhibiting, of order `stages + 1` by default. The work is done in float64,
    whether or not that is switched on. Ctrl-C ends it early with the best scheme so far.

    Args:
        problems: one `Problem`, or several. A broad set gives a scheme that carries over.
        init: a scheme, or its name, to improve. Its `c` moves too, and its `R` if it has one.
        stages: in place of `init`: search among schemes of 2 to 8 stages.
        parallel: with `stages`, keep `R=None`, so that a step is one batched call of `f`.
        seed, starts: with `stages`, the random starts. They descend as one batch on a loss with no
            solve in it, and the best eighth go on through the solver.
        optimizer: any optax optimizer. The default is Adam with a decaying rate.
        iterations: the optimizer's steps through the solver.
        polish: iterations of BFGS afterwards. The default is 5 × `iterations`, 20 × with `rtol`, or none with
            your own `optimizer`.
        steps: the step counts to train at. The default spends 400 and 800 evaluations on a problem.
        error: "trajectory" (the root mean square over all steps), "max", "end", or a function from
            the errors, shape (steps - 1, unknowns), to a positive number.
        stability: the real and imaginary stability extents to keep. Those far beyond `init`'s are approached
            gradually.
        max_coefficient: a bound on Σ|a| and on each entry of `B` and `R`. Large coefficients magnify
            round-off. The default is 4 to 10 as the stages need (3^stages with `parallel`), or
            1.5 times the largest in `init`.
        name: the name of the result.
        progress: show a bar. The default shows one on a terminal.
        rtol: in place of `steps`: train through the adaptive solver around this tolerance, or several,
            for the fewest evaluations at equal error. `atol` follows it. Errors are taken at 24 output times.
        truncation_order: less than the stages gives up order, for freedom that wide stability needs.
        hold_nodes: keep the `c` of `init`.
    """
    # Imported here, as optax would add much to the time that `import jaxeis` takes.
    from .methods import adam
    from .search import Search

    problems = _as_problems(problems)
    if (init is None) == (stages is None):
        raise ValueError("Give one of init, a scheme to improve, and stages, to find one from nothing.")
    measure = error if callable(error) else MEASURES.get(error)
    if measure is None:
        raise ValueError(f"Unknown error measure {error!r}. Give a function, or one of: {', '.join(MEASURES)}.")
    iterations = count("iterations", iterations)
    usual = (5 if rtol is None else 20) * iterations * (optimizer is None)
    polish = usual if polish is None else polish and count("polish", polish)

    if rtol is not None and steps is not None:
        raise ValueError("Both rtol and steps were given. Give one: rtol trains for adaptive steps, steps for equal.")
    tolerances = None if rtol is None else _as_tolerances(rtol)

    with jax.enable_x64(True):
        if init is None:
            require(not hold_nodes, "hold_nodes keeps the nodes of init. Give init in place of stages.")
            family, points, size = _from_nothing(stages, parallel, truncation_order, seed, starts)
        else:
            init = as_scheme(init)
            if rtol is not None and not init.implicit and (cause := why_fixed(tableau_of(init))):
                cure = "Start from a scheme such as 'accurate6'."
                raise ValueError(f"rtol trains for adaptive steps, but init cannot change its step: {cause}. {cure}")
            family, points, size = _from(init, parallel, truncation_order, hold_nodes)
        limits = _as_limits(stability, size if max_coefficient is None else max_coefficient)
        objective: Objective
        if tolerances is None:
            counts = _as_counts(steps, family.stages)
            objective = EqualObjective(Joined(problems), family, counts, measure)
            failure = f"diverged on these problems with steps={counts}. Give more steps"
        else:
            objective = ToleranceObjective(
                Joined(problems), family, tolerances, measure, stretch=limits.real <= _WIDE * family.stages
            )
            failure = f"failed on these problems, or took over {MOST_STEPS} steps. Give a looser rtol"
        search, interrupted = Search(family, limits, points, Progress(progress)), False
        try:
            if init is None:
                search.scout(iterations, 2 * polish)
            optimizer = optimizer or adam(0.001 if init is None or tolerances else 0.02, iterations)
            search.train(objective, optimizer, iterations, polish, _reach(init, limits))
        except KeyboardInterrupt:
            interrupted = True
        if not (interrupted or np.isfinite(search.loss)):
            raise ValueError(f"Every start {failure}, or shorter spans; stiff problems cannot be learned on.")
        scheme = family.scheme(search.best, name)
        _warn_of_broken_limits(scheme, limits)
    return Learned(scheme, np.array(search.history), interrupted)


def _from(init: Scheme, parallel: bool, degree: Any, hold: bool) -> tuple[Family, Point, float]:
    family, point = Family.around(init, _spare(init.stages, degree), bool(hold))
    require(family.parallel or not parallel, "parallel=True keeps R=None, but init has an R. Give stages in its place.")
    return family, take(point, None), max(4.0, 1.5 * float(coefficient_sizes(coefficients_of(init)).max()))


def _from_nothing(stages: Any, parallel: bool, degree: Any, seed: int, starts: int) -> tuple[Family, Point, float]:
    stages = count("stages", stages)
    require(2 <= stages <= 8, "stages must be from 2 to 8, but it is {}.", stages)
    family = Family(stages, bool(parallel), stages - 1, spare=_spare(stages, degree))
    keys = jax.random.split(jax.random.key(seed), count("starts", starts))
    return (
        family,
        jax.device_get(jax.vmap(family.random)(keys)),
        3.0**stages if parallel else max(4.0, 3.0 * stages - 14),
    )


def _spare(stages: int, degree: Any) -> int:
    degree = stages if degree is None else count("truncation_order", degree)
    require(degree <= stages, f"truncation_order must be from 1 to the {stages} stages, but it is {{}}.", degree)
    return stages - degree


def _reach(init: Scheme | None, limits: Limits) -> np.ndarray:
    """The share of each extent in `limits` that `init` has. Any scheme comes to 0.3 without help."""
    if init is None:
        return np.ones(2)
    had = np.maximum(Conditions(init).extents, 0.3)
    return had / np.maximum([limits.real, limits.imag], had)


def _as_tolerances(rtol: Any) -> list[float]:
    found = real("rtol", rtol if np.ndim(rtol) else [rtol], ndim=1).tolist()
    require(bool(found) and all(1e-14 <= x < 1 for x in found), "rtol must be from 1e-14 to 1, but it is {}.", rtol)
    return found


def _as_problems(problems: Any) -> list[Problem]:
    found = list(problems) if isinstance(problems, Iterable) else [problems]
    if not found or not all(isinstance(problem, Problem) for problem in found):
        raise TypeError("problems must be a jaxeis.Problem(f, y0, t0, t1), or a sequence of one or more.")
    return found


def _as_counts(steps: Any, stages: int) -> list[int]:
    if steps is None:
        return [evaluations // stages for evaluations in _EVALUATIONS]
    counts = [count("steps", n) for n in (steps if np.ndim(steps) else [steps])]
    require(min(counts, default=0) >= 2, "steps must hold one or more counts of at least 2, but it is {}.", steps)
    return counts


def _as_limits(stability: Any, size: Any) -> Limits:
    extents, size = real("stability", stability, ndim=1), float(real("max_coefficient", size))
    usable = extents.shape == (2,) and all(0 <= extent < np.inf for extent in extents)
    require(usable, "stability must be the real and imaginary extents, two numbers ≥ 0, but it is {}.", stability)
    require(size > 1, "max_coefficient must be above 1, as Σa = 1, but it is {}.", size)
    return Limits(float(extents[0]), float(extents[1]), size)


def _warn_of_broken_limits(scheme: Scheme, limits: Limits) -> None:
    size = float(coefficient_sizes(coefficients_of(scheme)).max())
    broken = [f"its largest coefficient is {size:.3g}, above {limits.size:g}"] * (not size <= limits.size)
    for axis, way, wanted in (("real", -1, limits.real), ("imaginary", 1j, limits.imag)):
        if (extent := stability_extent(scheme, way)) < wanted:
            broken.append(f"its {axis} stability extent is {extent:.3g}, below {wanted:g}")
    if broken:
        cure = "Loosen the limits, or give more starts or iterations."
        warnings.warn(f"The best scheme found breaks the limits: {'; '.join(broken)}. {cure}", stacklevel=3)
