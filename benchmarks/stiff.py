"""Stiff problems, against Diffrax's Kvaerno5, tinydiffeq's Rodas5P, and SciPy's solvers; then large ones."""

import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, cast

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxeis
from jaxeis import Problem
from jaxeis.studies.stiff_problems import ABSOLUTE, STIFF

from . import large_stiff, stiff_evaluations
from .common import draw_times, geometric_mean, save, table
from .contest import contest, enter, probe_for
from .methods import Method, Run
from .optional_peers import tiny_method
from .stiff_evaluations import scipy_solver
from .workloads import Workload

_MOST_STEPS, _CELLS = 2**15, 25
_PACES = np.linspace(0.95, 1.05, 128)
"""Lanes run the same problem at these speeds, so one reference serves them all."""


def _brusselator(t: Any, y: Any, args: None) -> Any:
    """With diffusion on a line, as Hairer and Wanner have it."""
    u, v = y.reshape(2, _CELLS)
    spread = [
        0.02 * (_CELLS + 1) ** 2 * jnp.diff(jnp.pad(x, 1, constant_values=edge), 2) for x, edge in ((u, 1), (v, 3))
    ]
    return jnp.concatenate([1 + u * u * v - 4 * u + spread[0], 3 * u - u * u * v + spread[1]])


_LINE = np.append(1 + np.sin(2 * np.pi * np.arange(1, _CELLS + 1) / (_CELLS + 1)), np.full(_CELLS, 3.0))
PROBLEMS = STIFF | {"brusselator": Problem(_brusselator, _LINE, 0.0, 10.0)}
COLUMNS = {"to 1e-4": 1e-4, "to 1e-8": 1e-8, "128 lanes": 1e-6, "gradient": 1e-6}
_COSTLY = ("rober", "hires", "pollu")
"""The problems on which lanes and gradients are timed too."""


def methods(floor: float) -> list[Method]:
    def ours(p: Problem, tolerance: Any, *_: Any) -> Run:
        found = jaxeis.solve(p.f, p.y0, p.t0, p.t1, args=p.args, stiff=True, rtol=tolerance, atol=floor * tolerance)
        return Run(found.y, found.evals, found.factorizations)

    def kvaerno(p: Problem, tolerance: Any, _: Any, tries: int | None) -> Run:
        controller = diffrax.PIDController(tolerance, floor * tolerance, pcoeff=0.3, icoeff=0.4)
        options: dict[str, Any] = {
            "adjoint": diffrax.RecursiveCheckpointAdjoint(tries or 1),
            "max_steps": tries or _MOST_STEPS,
        }
        span = (p.t0, p.t1, None, p.y0, p.args)
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(cast(Any, p.f)),
            diffrax.Kvaerno5(),
            *span,
            stepsize_controller=controller,
            throw=False,
            **options,
        )
        return Run(found.ys[0], 0, found.stats["num_steps"])

    found = [Method("jaxeis", "stiff=True", True, ours), Method("Diffrax", "Kvaerno5", True, kvaerno)]
    if find_spec("tinydiffeq"):
        found.append(tiny_method("Rodas5P", _MOST_STEPS, 1e-6, lambda x: floor * x))
    return found


def measure(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    print(name, file=sys.stderr)
    problem, floor = PROBLEMS[name], ABSOLUTE.get(name, 1.0)
    scipy, contenders = scipy_solver(problem, floor), methods(floor)
    exact = scipy("LSODA", 1e-13, _PACES[-1] * problem.t1, dense_output=True).sol
    paced = replace(problem, f=lambda t, y, pace: pace * problem.f(t, y, None), args=1.0)
    single = Workload("stiff", name, paced, 0.0, floor=floor)
    probes, results, curves = [probe_for(single, method) for method in contenders], {}, {}
    for column, target in list(COLUMNS.items())[: 4 if name in _COSTLY else 2]:
        workload, wanted, compiled = single._replace(target=target), exact(problem.t1), probes
        if column == "128 lanes":
            workload = workload._replace(problem=replace(paced, args=_PACES), axes=(None, 0))
            wanted, compiled = exact(_PACES * problem.t1).T, [probe_for(workload, method) for method in contenders]
        entries = [x for method, probe in zip(contenders, compiled) if (x := enter(workload, method, wanted, probe))]
        found = contest(workload, entries, ["jaxeis", "Diffrax"] if column == "gradient" else [])
        results[column] = found["gradient" if column == "gradient" else "forward"]
        if column == "to 1e-8":
            curves = {f"{x.method.side} {x.method.name}": x.curve for x in entries}
    for method in ("Radau", "BDF", "LSODA"):
        for tolerance in (1e-4, 1e-6, 1e-8):
            begun, wanted = time.perf_counter(), exact(problem.t1)
            error = (abs(scipy(method, tolerance, problem.t1).y[:, -1] - wanted) / (abs(wanted) + floor)).max()
            curves.setdefault(f"SciPy {method}", []).append((time.perf_counter() - begun, error))
    return results, curves


def main() -> None:
    measured = {name: measure(name) for name in PROBLEMS}
    results, rows = {name: found for name, (found, _) in measured.items()}, []
    for side, label in (("Diffrax", "Kvaerno5"), ("tinydiffeq", "Rodas5P")):
        ratios = {
            name: {key: x[side]["seconds"] / x["jaxeis"]["seconds"] for key, x in found.items() if side in x}
            for name, found in results.items()
        }
        columns = {key: [x[key] for x in ratios.values() if key in x] for key in COLUMNS}
        ratios["geometric mean"] = {key: geometric_mean(x) for key, x in columns.items() if x}
        rows += [
            [label, name, *(f"{x[key]:.1f}" if key in x else "-" for key in COLUMNS)] for name, x in ratios.items()
        ]
    print("The peer's time over ours, at equal relative error. Lanes and gradients are to 1e-6.")
    print(table(["peer", "problem", *COLUMNS], rows, left=2))
    draw_times("stiff", {name: curves for name, (_, curves) in measured.items()})
    save("stiff", {"small": results, "evaluations": stiff_evaluations.main(), "large": large_stiff.main()})
