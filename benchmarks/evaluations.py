"""Evaluations that adaptive steps spend, against Tsit5 and Dopri8: on varying problems, and on DETEST."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxeis import Problem
from jaxeis.studies.detest import DETEST, TRAINED_ON_THE_EQUATION
from jaxeis.studies.problems import VARYING
from jaxeis.studies.tables import table

from .common import end_error, geometric_mean, save
from .methods import Method, ours, peer

METHODS = {"jaxeis": ours(), "Tsit5": peer("Tsit5", True), "Dopri8": peer("Dopri8", True)}
TOLERANCES = 10.0 ** -(np.arange(8, 61) / 4)
SHOWN = [1e-3, 1e-6, 1e-9]
TARGETS = [1e-4, 1e-8, 1e-11]


def curve(method: Method, problem: Problem, periodic: bool = False) -> np.ndarray:
    """The error and the evaluations at each of `TOLERANCES`, shape (2, tolerances)."""
    run = jax.jit(partial(method.run, problem, tries=20_000))
    # An orbit that closes is known better than SciPy computes it.
    error = partial(end_error, problem, wanted=problem.y0 if periodic else None)
    return np.transpose([(error(found.y), int(found.evals)) for found in map(run, TOLERANCES)])


def evals_at(points: np.ndarray, target: float) -> float:
    """The evaluations for an error of `target`, by a line through the points nearest to it.

    A fit, because the error at one tolerance can be small by luck. NaN if no tolerance comes close.
    """
    errors, evals = np.log(points[:, np.isfinite(points[0])])
    if errors.min() > np.log(3 * target):
        return np.nan
    near = np.argsort(abs(errors - np.log(target)))[:10]
    return float(np.exp(np.polyval(np.polyfit(errors[near], evals[near], 1), np.log(target))))


def varying() -> dict[str, Any]:
    curves = {name: [curve(m, p, name != "relaxation") for m in METHODS.values()] for name, p in VARYING.items()}
    costs = {f"{x:.0e}": {name: [evals_at(c, x) for c in three] for name, three in curves.items()} for x in TARGETS}
    rows = []
    for target, problems in costs.items():
        reached = [three for three in problems.values() if np.isfinite(three).all()]
        for name, (mine, *peers) in [*problems.items(), ("geometric mean", map(geometric_mean, zip(*reached)))]:
            rows.append([target, name, f"{mine:.0f}", *(f"{mine / theirs:.2f}" for theirs in peers)])
    print(table(["error", "problem", "evaluations", "of Tsit5's", "of Dopri8's"], rows, left=2))
    return costs


def detest() -> dict[str, Any]:
    results, rows = {}, []
    shown = [int(np.argmin(abs(np.log(TOLERANCES / x)))) for x in SHOWN]
    for name, problem in DETEST.items():
        mine, *peers = (curve(method, problem) for method in METHODS.values())
        # At the error that each tolerance asks for, or at the least that the problem lets us reach.
        ratios = [evals_at(mine, x) / np.fmin.reduce([evals_at(c, x) for c in peers]) for x in SHOWN]
        results[name] = {"points": [c[:, shown].T.tolist() for c in (mine, *peers)], "ratios": ratios}
        cells = [" / ".join(f"{c[0, i]:.0e} ({c[1, i]:.0f})" for c in (mine, *peers)) for i in shown]
        rows.append([name + "*" * (name in TRAINED_ON_THE_EQUATION), *cells, " ".join(f"{x:.1f}" for x in ratios)])
    print("\nError (evaluations) of jaxeis / Tsit5 / Dopri8 at each tolerance; * marks an equation trained on.")
    print("Last, our evaluations over the better peer's, at errors of those three sizes.")
    print(table(["problem", *map("{:.0e}".format, SHOWN), "at equal error"], rows, left=4))
    return results


def main() -> None:
    save("adaptive", {"varying": varying(), "detest": detest()})
