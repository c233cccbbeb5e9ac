"""`learn`: coefficients by gradient descent, through the solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..integrate.problem.arguments import count, require
from ..integrate.problem.checking import refuse
from ..schemes.scheme import Scheme, conditions_of
from ..studies.problem import Problem
from . import arguments, pair, shortfalls
from .cases import Cases
from .joined import Joined
from .objective import EqualObjective, Measure, Objective
from .origin import FromNothing, FromScheme, Origin
from .progress import Progress
from .tolerance import MOST_STEPS, ToleranceObjective

if TYPE_CHECKING:
    import optax

_EXTENTS = (0.3, 0.0)
_WIDE = 0.4
"""A real extent for each evaluation. Whoever asks for more has steps that stability limits."""


@dataclass(frozen=True)
class Learned:
    """The result of `learn`.

    Attributes:
        scheme: the best scheme found.
        history: its loss after each iteration through the solver, those that polish included: the mean of
            log10(error), plus any penalty. With `implicit`, it is log10 of the evaluations over the default's.
        interrupted: whether Ctrl-C ended the search early.
        cost: with `rtol`, its evaluations over the default's at equal error, on starts that it was not trained on.
            With `implicit`, the same at tolerances that it was not trained at.
    """

    scheme: Scheme
    history: np.ndarray
    interrupted: bool
    cost: float | None


def learn(
    problems: Problem | str | Sequence[Problem | str],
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
    evaluations: int | None = None,
) -> Learned:
    """Find a scheme with a small error on `problems`, by improving `init` or from nothing.

    Every scheme visited is error inhibiting, of order `stages + 1` by default. The work is done in float64,
    whether or not that is switched on. Ctrl-C ends it early with the best scheme so far.

    Args:
        problems: one `Problem`, the name of a built-in one or of a set, or several. A broad set gives a scheme that
            carries over.
        init: a scheme, or its name, to improve. Its `c` moves too, and so does what is not zero in its `R`. Its
            order, its copied entries, EIS+ and its SSP coefficient are kept, or a warning says which was lost.
        stages: in place of `init`: search among schemes of 2 to 8 stages, or up to 10 with `evaluations`.
        parallel: with `stages`, keep `R=None`, so that a step can be one batched call of `f`.
        seed, starts: with `stages`, the random starts. They descend as one batch on a loss with no
            solve in it, and the best eighth go on through the solver.
        optimizer: an optax optimizer. Any extra arguments are `value`, `grad` and `value_fn`.
            The default is Adam with a decaying rate.
        iterations: the optimizer's steps through the solver.
        polish: iterations of BFGS afterwards. The default is 5 × `iterations`, or none with your own `optimizer`.
        steps: the step counts to train at. The default spends 400 and 800 evaluations on a problem.
        error: "trajectory" (the root mean square over all steps), "max", "end", or a function from
            the errors, shape (steps - 1, unknowns), to a positive number.
        stability: the real and imaginary stability extents to keep, each at most 200. Those far beyond `init`'s are
            approached gradually.
        max_coefficient: a bound on Σ|a| and on each entry of `B` and `R`. Large coefficients magnify
            round-off. The default is 4 to 10 as the stages need (3^stages with `parallel`; more with copies), or
            1.5 times the largest in `init`.
        name: the name of the result.
        progress: show a bar. The default shows one on a terminal.
        rtol: in place of `steps`: train through the adaptive solver around this tolerance, or several,
            for the fewest evaluations at equal error. `atol` follows it. Errors are taken at 24 output times, from
            starts scattered about the given ones. Where the companion of `init` saves evaluations, it is learned
            too. A result that is no better than the default, on other such starts, comes with a warning.
        truncation_order: less than the stages gives up order, for freedom that wide stability needs.
        hold_nodes: keep the `c` of `init`, as a companion for it must. If `init` has copies and `truncation_order` is
            less than its own, the other coefficients are then searched from nothing.
        ssp: keep at least this SSP coefficient, at the highest order that can, unless `truncation_order` is given.
            The search is then SLSQP, for `iterations` from each start that reaches it.
        implicit: find an A-stable scheme for `stiff=True`, of order `stages`, which may be 5 or 6. It is trained
            through the stiff solver at tolerances around `rtol`, by default from 1e-4 to 1e-8, for `iterations`
            generations of an evolution strategy. One start in eight is taken to an A-stable scheme first.
        evaluations: with `stages`, evaluate only so many entries in a step, at least 2. The others are copies from the
            step before, which gives a high order for few evaluations, and less stability.
    """
    # Imported here, as optax and SciPy's optimizers would add much to the time that `import jaxeis` takes.
    from .methods import adam
    from .search import Search
    from .ssp import highest_order
    from .stiff_search import learn_implicit

    problems, measure = arguments.as_problems(problems), arguments.as_measure(error)
    iterations = count("iterations", iterations)
    if implicit:
        unused = {"parallel": parallel or None, "optimizer": optimizer, "polish": polish, "steps": steps, "ssp": ssp}
        unused |= {"truncation_order": truncation_order, "hold_nodes": hold_nodes or None, "evaluations": evaluations}
        refuse("explicit schemes. Leave it out with implicit=True", **unused, stability=stability != _EXTENTS or None)
        given = (init, stages, seed, count("starts", starts), iterations, rtol, max_coefficient, name)
        with jax.enable_x64(True):
            return Learned(*learn_implicit(problems, measure, Progress(progress), *given))
    polish = 5 * iterations * (optimizer is None) if polish is None else polish and count("polish", polish)
    if rtol is not None and steps is not None:
        raise ValueError("Both rtol and steps were given. Give one: rtol trains for adaptive steps, steps for equal.")
    tolerances = None if rtol is None else arguments.as_tolerances(rtol)
    arguments.check_origin(init, stages)
    origin: Origin
    if init is None:
        require(not hold_nodes, "hold_nodes keeps the nodes of init. Give init in place of stages.")
        origin = FromNothing(*arguments.as_stages(stages, evaluations), bool(parallel), seed, count("starts", starts))
    else:
        refuse("a search from nothing, as init keeps its own copies. Give stages in its place", evaluations=evaluations)
        facts = conditions_of(init := arguments.as_explicit_scheme(init, bool(parallel), rtol is not None))
        is_special = truncation_order is None and (facts.postprocessable or facts.truncation_order > init.stages)
        origin = FromScheme(init, bool(hold_nodes), is_special)
        if (
            hold_nodes
            and truncation_order
            and origin.evaluations < origin.stages
            and truncation_order < facts.truncation_order
        ):
            # With a long history, no gradient leads from a leader to a companion of wide stability.
            layout = (origin.stages, origin.evaluations, origin.parallel)
            origin = FromNothing(*layout, seed, count("starts", starts), init)
        elif ssp is None and rtol is None and optimizer is None and facts.ssp_coefficient:
            ssp = shortfalls.KEPT_SSP * facts.ssp_coefficient
    degree = arguments.as_degree(truncation_order, origin.stages)
    counts = arguments.as_counts(steps, origin.stages, origin.evaluations)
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
            cases, narrow = Cases(problems, tolerances, measure, seed), limits[0].real <= _WIDE * family.evaluations
            if isinstance(origin, FromScheme) and narrow and truncation_order is None:
                family, points, limits = pair.where_it_pays(origin.init, cases, family, points, limits[0])
            objective = ToleranceObjective(cases, family, stretch=narrow)
            failure = f"failed on these problems, or took over {MOST_STEPS} steps. Give a looser rtol"
        search, interrupted, cost = Search(family, limits, points, bar), False, None
        try:
            if ssp is not None:
                degrees = range(origin.highest_degree, 0, -1) if truncation_order is None else [degree]
                degrees = degrees[:1] if family.further else degrees
                convexity, points, reached = highest_order(map(origin.starts, degrees), ssp, bar)
                search = Search(convexity.family, limits, points, bar)
                search.train_within(objective, convexity, reached, iterations)
            else:
                if is_new := isinstance(origin, FromNothing):
                    search.scout(iterations, 2 * polish)
                optimizer = optimizer or adam(0.001 if is_new or tolerances else 0.02, iterations)
                search.train(objective, optimizer, iterations, polish, origin.reach(limits[0]))
            if not np.isfinite(search.loss):
                raise ValueError(f"Every start {failure}, or shorter spans; for stiff problems, pass implicit=True.")
            if cases is not None:
                cost = shortfalls.held_back_cost(search.family.scheme(search.best, name), cases)
        except KeyboardInterrupt:
            interrupted = True
        scheme = search.family.scheme(search.best, name)
        shortfalls.warn_of_broken_limits(scheme, limits[0], ssp or 0.0)
        if isinstance(origin, FromScheme):
            shortfalls.warn_of_losses(conditions_of(origin.init), conditions_of(scheme), ssp, truncation_order)
    return Learned(scheme, np.array(search.history), interrupted, cost)
