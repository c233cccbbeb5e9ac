"""`learn`: coefficients by gradient descent, through the solver."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..analysis.conditions import Conditions
from ..analysis.stability import stability_extent
from ..integrate.methods.step_tables import why_fixed
from ..integrate.methods.tableau import tableau_of
from ..integrate.problem.arguments import count, require
from ..integrate.problem.checking import refuse
from ..schemes.catalogue import DEFAULT, STIFF, as_scheme
from ..schemes.scheme import Scheme, coefficients_of
from ..studies.problem import Problem
from . import arguments, pair
from .cases import Cases
from .joined import Joined
from .objective import EqualObjective, Measure, Objective
from .origin import FromNothing, FromScheme, Origin
from .penalties import Limits, coefficient_sizes
from .progress import Progress
from .stiff_cases import StiffCases
from .stiff_family import StiffFamily
from .tolerance import MOST_STEPS, ToleranceObjective

if TYPE_CHECKING:
    import optax

_EXTENTS, _STIFF_TOLERANCES = (0.3, 0.0), (1e-4, 1e-8)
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
        cost: with `rtol`, its evaluations over the default's at equal error, on starts that it was not trained on.
    """

    scheme: Scheme
    history: np.ndarray
    interrupted: bool = False
    cost: float | None = None


def learn(
    problems: Problem | Sequence[Problem],
    init: Scheme | str | None = None,
    *,
    stages: int | None = None,
    parallel: bool = False,
    seed: int = 0,
    starts: int = 32,
    optimizer: "optax.GradientTransformation | None" = None,
    iterations: int = 200,
    polish: int | None = None,
    steps: int | Sequence[int] | None = None,
    error: str | Measure = "trajectory",
    stability: tuple[float, float] = _EXTENTS,
    max_coefficient: float | None = None,
    name: str | None = None,
    progress: bool | None = None,
    rtol: float | Sequence[float] | None = None,
    truncation_order: int | None = None,
    hold_nodes: bool = False,
    ssp: float | None = None,
    implicit: bool = False,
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
        polish: iterations of BFGS afterwards. The default is 5 × `iterations`, or none with your own `optimizer`.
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
            for the fewest evaluations at equal error. `atol` follows it. Errors are taken at 24 output times, from
            starts scattered about the given ones. Where the companion of `init` saves evaluations, it is learned
            too. A result that is no better than the default, on other such starts, comes with a warning.
        truncation_order: less than the stages gives up order, for freedom that wide stability needs.
        hold_nodes: keep the `c` of `init`.
        ssp: keep at least this SSP coefficient, at the highest order that can, unless `truncation_order` is given.
            The search is then SLSQP, for `iterations` from each start that reaches it.
        implicit: find an A-stable scheme for `stiff=True`, of order `stages`, which may be 5 or 6. It is trained
            through the stiff solver at tolerances around `rtol`, by default from 1e-4 to 1e-8, for `iterations`
            generations of an evolution strategy. One start in eight is taken to an A-stable scheme first.
    """
    # Imported here, as optax and SciPy's optimizers would add much to the time that `import jaxeis` takes.
    from .methods import adam
    from .search import Search
    from .ssp import highest_order

    problems, measure = arguments.as_problems(problems), arguments.as_measure(error)
    iterations = count("iterations", iterations)
    if implicit:
        unused = {"parallel": parallel or None, "optimizer": optimizer, "polish": polish, "steps": steps, "ssp": ssp}
        unused |= {"truncation_order": truncation_order, "hold_nodes": hold_nodes or None}
        refuse("explicit schemes. Leave it out with implicit=True", **unused, stability=stability != _EXTENTS or None)
        given = (init, stages, seed, count("starts", starts), iterations, rtol, max_coefficient, name)
        with jax.enable_x64(True):
            return _implicit(problems, measure, Progress(progress), *given)
    polish = 5 * iterations * (optimizer is None) if polish is None else polish and count("polish", polish)
    if rtol is not None and steps is not None:
        raise ValueError("Both rtol and steps were given. Give one: rtol trains for adaptive steps, steps for equal.")
    tolerances = None if rtol is None else arguments.as_tolerances(rtol)
    origin = _origin(init, stages, bool(parallel), seed, starts, bool(hold_nodes), rtol is not None)
    degree, counts = arguments.as_degree(truncation_order, origin.stages), arguments.as_counts(steps, origin.stages)
    limits = [arguments.as_limits(stability, origin.size if max_coefficient is None else max_coefficient)]
    if ssp is not None:
        ssp = arguments.as_ssp(ssp, origin.stages, origin.parallel)
        require(rtol is None, "ssp holds on equal steps, and rtol trains for adaptive ones. Give steps in its place.")
        require(optimizer is None, "ssp needs a search under constraints, which optax has not. Leave optimizer out.")

    with jax.enable_x64(True):
        (family, points), cases, bar = origin.starts(degree), None, Progress(progress)
        objective: Objective
        if tolerances is None:
            objective = EqualObjective(Joined(problems), family, counts, measure)
            failure = f"diverged on these problems with steps={counts}. Give more steps"
        else:
            cases, narrow = Cases(problems, tolerances, measure, seed), limits[0].real <= _WIDE * family.stages
            if isinstance(origin, FromScheme) and narrow and truncation_order is None:
                family, points, limits = pair.where_it_pays(origin.init, cases, family, points, limits[0])
            objective = ToleranceObjective(cases, family, stretch=narrow)
            failure = f"failed on these problems, or took over {MOST_STEPS} steps. Give a looser rtol"
        search, interrupted = Search(family, limits, points, bar), False
        try:
            if ssp is not None:
                degrees = range(origin.highest_degree, 0, -1) if truncation_order is None else [degree]
                convexity, points, reached = highest_order(map(origin.starts, degrees), ssp, bar)
                search = Search(convexity.family, limits, points, bar)
                search.train_within(objective, convexity, reached, iterations)
            else:
                if init is None:
                    search.scout(iterations, 2 * polish)
                optimizer = optimizer or adam(0.001 if init is None or tolerances else 0.02, iterations)
                search.train(objective, optimizer, iterations, polish, origin.reach(limits[0]))
        except KeyboardInterrupt:
            interrupted = True
        if not (interrupted or np.isfinite(search.loss)):
            raise ValueError(f"Every start {failure}, or shorter spans; for stiff problems, pass implicit=True.")
        scheme = search.family.scheme(search.best, name)
        _warn_of_broken_limits(scheme, limits[0], ssp or 0.0)
        cost = None if cases is None or interrupted else _held_back_cost(scheme, cases)
    return Learned(scheme, np.array(search.history), interrupted, cost)


def _implicit(
    problems: list[Problem],
    measure: Measure,
    bar: Progress,
    init: Scheme | str | None,
    stages: int | None,
    seed: int,
    starts: int,
    generations: int,
    rtol: float | Sequence[float] | None,
    size: float | None,
    name: str | None,
) -> Learned:
    from .stiff_search import StiffSearch

    arguments.check_origin(init, stages)
    first = None if init is None else arguments.as_stiff_scheme(init)
    family = StiffFamily(arguments.as_stiff_stages(stages if first is None else first.stages))
    size = arguments.as_limits(_EXTENTS, 4.0 if size is None else size).size
    cases = StiffCases(problems, arguments.as_tolerances(_STIFF_TOLERANCES if rtol is None else rtol), measure, seed)
    search, cost, interrupted = StiffSearch(family, cases, size, seed, bar), None, False
    try:
        if first is None:
            search.scout(family.middle(), -(-starts // 8))
        elif not search.rate(family.point(first)):
            search.scout(family.point(first), 1)
        if search.best is None:
            cure = "Give another seed, or a larger max_coefficient."
            raise ValueError(f"No start led to an A-stable scheme of {family.stages} stages. {cure}")
        search.train(generations)
        _warn_unless_better(cost := search.cost(), STIFF)
    except KeyboardInterrupt:
        if search.best is None:
            raise
        interrupted = True
    return Learned(family.scheme(search.best, name), np.array(search.history), interrupted, cost)


def _origin(
    init: Scheme | str | None, stages: int | None, parallel: bool, seed: int, starts: int, hold: bool, adaptive: bool
) -> Origin:
    arguments.check_origin(init, stages)
    if stages is not None:
        require(not hold, "hold_nodes keeps the nodes of init. Give init in place of stages.")
        return FromNothing(arguments.as_stages(stages), parallel, seed, count("starts", starts))
    origin = FromScheme(init := as_scheme(init), hold)
    if adaptive and not init.implicit and (cause := why_fixed(tableau_of(init))):
        cure = "Start from a scheme such as 'accurate6'."
        raise ValueError(f"rtol trains for adaptive steps, but init cannot change its step: {cause}. {cure}")
    require(origin.parallel or not parallel, "parallel=True keeps R=None, but init has an R. Give stages in its place.")
    return origin


def _held_back_cost(scheme: Scheme, cases: Cases) -> float | None:
    try:
        cost = cases.cost(scheme)
    except KeyboardInterrupt:
        return None
    _warn_unless_better(cost, DEFAULT)
    return cost


def _warn_unless_better(cost: float, default: str) -> None:
    if not cost < 1:
        found = f"needs {cost:.2f} times its evaluations" if np.isfinite(cost) else "fails on some of them"
        cure = f"Keep the default, or give more iterations, or start from {default!r}."
        message = f"The learned scheme is no better than the default on held-back starts: it {found}. {cure}"
        warnings.warn(message, stacklevel=4)


def _warn_of_broken_limits(scheme: Scheme, limits: Limits, ssp: float) -> None:
    size = float(coefficient_sizes(coefficients_of(scheme)).max())
    broken = [f"its largest coefficient is {size:.3g}, above {limits.size:g}"] * (not size <= limits.size)
    for axis, way, wanted in (("real", -1, limits.real), ("imaginary", 1j, limits.imag)):
        if (extent := stability_extent(scheme, way)) < wanted:
            broken.append(f"its {axis} stability extent is {extent:.3g}, below {wanted:g}")
    if ssp and (found := Conditions(scheme).ssp_coefficient) < ssp:
        broken.append(f"its SSP coefficient is {found:.3g}, below {ssp:g}")
    if broken:
        cure = "Loosen the limits, or give more starts or iterations."
        warnings.warn(f"The best scheme found breaks the limits: {'; '.join(broken)}. {cure}", stacklevel=3)
