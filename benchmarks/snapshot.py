"""The errors and the counts of adaptive steps on the problem sets, against those stored in snapshot.json."""

import json
from pathlib import Path
from types import ModuleType

import numpy as np

import jaxeis

from .common import ORDER, geometric_mean, table
from .snapshot_cases import SETS, Case, solution

FILE = Path(__file__).with_suffix(".json")
COUNTS = ("steps", "rejections", "evaluations", "factorizations")
NEARBY = np.geomspace(0.6, 1 / 0.6, 16)
"""Counts are erratic, so a figure is the mean over these multiples of its tolerance."""
_ROUND_OFF = 1e-3
"""An error below this many tolerances counts as this many, as no step was spent on it."""

Figures = dict[str, float]
"""The `COUNTS`, and the largest "error" at any output time, in tolerances."""


def solved(library: ModuleType, case: Case, rtol: float) -> jaxeis.Solution:
    problem, options = case.problem, {"ts": case.ts, "rtol": rtol, "atol": case.floor * rtol, **case.options}
    if "events" in options:
        options["events"] = library.Event(**vars(options["events"]))
    return library.solve(problem.f, problem.y0, problem.t0, problem.t1, args=problem.args, **options)


def error_of(case: Case, found: jaxeis.Solution, wanted: np.ndarray, rtol: float) -> float:
    errors = abs(np.reshape(found.ys, wanted.shape) - wanted) / (abs(wanted) + case.floor)
    return max(errors.max() / rtol, _ROUND_OFF)


def measure(name: str, case: Case) -> dict[str, Figures]:
    """One entry for each of the case's tolerances."""
    wanted = solution(case)

    def run(rtol: float) -> list[float]:
        found = solved(jaxeis, case, rtol)
        counts = (found.steps, found._rejected, found.evals, found.factorizations)
        return [*map(float, counts), error_of(case, found, wanted, rtol)]

    figures = {}
    for tolerance in case.tolerances:
        *counts, errors = np.transpose([run(float(x)) for x in tolerance * NEARBY])
        means = dict(zip(COUNTS, np.mean(counts, 1))) | {"error": geometric_mean(errors)}
        figures[f"{name} at {tolerance:.0e}"] = {key: float(f"{x:.4g}") for key, x in means.items()}
    return figures


def measure_set(name: str) -> dict[str, Figures]:
    return {key: x for case in SETS[name].items() for key, x in measure(*case).items()}


def stored() -> dict[str, dict[str, Figures]]:
    return json.loads(FILE.read_text(encoding="utf-8"))


def cost_ratio(new: Figures, old: Figures) -> float:
    """The evaluations at equal error."""
    return new["evaluations"] / old["evaluations"] * (new["error"] / old["error"]) ** (1 / ORDER)


def _store(found: dict[str, dict[str, Figures]]) -> None:
    """With one line for each case, so that a change is easy to read."""
    lines = {
        name: [f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in cases.items()] for name, cases in found.items()
    }
    sets = [f" {json.dumps(name)}: {{\n" + ",\n".join(each) + "\n }" for name, each in lines.items()]
    FILE.write_text("{\n" + ",\n".join(sets) + "\n}\n", encoding="utf-8")


def main(store: bool = False) -> None:
    found, rows = {name: measure_set(name) for name in SETS}, []
    if store:
        _store(found)
    before = stored()
    for name, cases in found.items():
        old = before[name]
        costs = {key: cost_ratio(x, old[key]) for key, x in cases.items()}
        means = [geometric_mean((x[k] + 1) / (old[key][k] + 1) for key, x in cases.items()) for k in COUNTS]
        worst = max(costs, key=costs.__getitem__)
        rows.append([name, worst, *(f"{x:.3f}" for x in (costs[worst], geometric_mean(costs.values()), *means))])
    print("Today's figures over the stored ones, as geometric means. A cost is the evaluations at equal error.")
    print(table(["set", "worst case", "its cost", "cost", *COUNTS], rows, left=2))
