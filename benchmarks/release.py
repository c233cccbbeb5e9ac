"""Evaluations and times over those of another checkout, such as the last release's. Name it with --against."""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

import jax
import numpy as np

import jaxeis

from .common import ORDER, fastest, geometric_mean, save, table
from .everyday import WORKLOADS
from .snapshot import NEARBY, error_of, solved
from .snapshot_cases import SETS, Case, solution
from .workloads import Workload


def _imported(checkout: Path) -> ModuleType:
    """Under another name, so that both run in one process and can take turns."""
    spec = spec_from_file_location("other_jaxeis", checkout / "jaxeis" / "__init__.py")
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _states(library: ModuleType, case: Case, tolerance: float) -> tuple[jax.Array, jax.Array | np.ndarray]:
    """And the evaluations. Handing back a whole `Solution` takes JAX longer than a short solve does."""
    found = solved(library, case, tolerance)
    return found.ys, found.evals


def _ratios(other: ModuleType, case: Case) -> list[tuple[float, float]]:
    """For each tolerance: our evaluations and our time over the other's, at equal error."""
    wanted, found = solution(case), []
    for tolerance in case.tolerances:
        costs, calls, evals = [], {}, []
        for library in (jaxeis, other):
            runs = [(solved(library, case, x), x) for x in (tolerance * NEARBY).tolist()]
            costs.append(geometric_mean(x.evals * error_of(case, x, wanted, rtol) ** (1 / ORDER) for x, rtol in runs))
            calls[library] = jax.jit(partial(_states, library, case, tolerance))
            evals.append(int(calls[library]()[1]))
        ours, theirs = np.array([*fastest(calls, seconds=0.2).values()]) / evals
        found.append((costs[0] / costs[1], costs[0] / costs[1] * ours / theirs))
    jax.clear_caches()
    return found


def _everyday(other: ModuleType, workload: Workload) -> list[str]:
    """Our time over the other's at one tolerance, for the solve and for its gradient."""
    problem = workload.problem

    def total(library: ModuleType) -> Callable[[jax.Array, jax.Array], jax.Array]:
        def ys(y0: jax.Array, args: jax.Array) -> jax.Array:
            return library.solve(
                problem.f, y0, problem.t0, problem.t1, args=args, rtol=workload.target, ts=workload.ts
            ).ys

        return lambda *given: ((jax.vmap(ys, workload.axes) if workload.axes else ys)(*given) ** 2).sum()

    cells = [f"{workload.row}: {workload.name}"]
    with jax.enable_x64(not workload.single_precision):
        for transform in (lambda x: x, partial(jax.grad, argnums=(0, 1))):
            calls = {x: partial(jax.jit(transform(total(x))), *workload.inputs) for x in (jaxeis, other)}
            jax.block_until_ready([call() for call in calls.values()])
            ours, theirs = fastest(calls).values()
            cells.append(f"{ours / theirs:.2f}")
    return cells


def main(checkout: str | None) -> None:
    if checkout is None:
        print("No checkout was given, so there is nothing to compare with.")
        return
    other, rows = _imported(Path(checkout)), []
    for name, cases in SETS.items():
        evals, times = zip(*(x for case in cases.values() for x in _ratios(other, case)))
        rows.append([name, *(f"{mean(x):.2f}" for x in (evals, times) for mean in (geometric_mean, max))])
    print("Our cost over the other's, at equal error. Below 1, we have gained.")
    print(table(["set", "evaluations", "worst", "time", "worst"], rows, left=1), end="\n\n")
    everyday = [_everyday(other, workload) for workload in WORKLOADS]
    print(table(["at one tolerance", "time", "of the gradient"], everyday, left=1))
    save("release", {"sets": rows, "everyday": everyday})
