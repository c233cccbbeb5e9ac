"""Timing, references and reporting, for all the benchmarks."""

import json
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.integrate import solve_ivp
from tabulate import tabulate

from jaxeis import Problem

RESULTS = Path("results")
ORDER = 6
"""An error is taken to fall with this power of the evaluations."""


def fastest(calls: Mapping[Any, Callable[[], Any]], seconds: float = 1.0, rounds: int = 4) -> dict[Any, float]:
    """The least time of each call. They take turns, so that a busy moment hurts all alike.

    A quick call is repeated within its turn, as it would be in a user's loop, so that caches and threads are warm.
    """
    best, deadline = dict.fromkeys(calls, np.inf), time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        for name, call in calls.items():
            turn = begun = time.perf_counter()
            while begun < turn + 0.003:
                jax.block_until_ready(call())
                best[name], begun = min(best[name], time.perf_counter() - begun), time.perf_counter()
        rounds -= 1
    return best


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.log(list(values)).mean()))


@cache
def scipy_solution(problem: Problem) -> Callable[[Any], np.ndarray]:
    """The solution at any time, by SciPy's DOP853 on short steps."""
    shape = np.shape(problem.y0)
    slope = jax.jit(lambda t, y: problem.f(t, y.reshape(shape), problem.args).ravel())
    dense = solve_ivp(
        lambda t, y: np.asarray(slope(t, y)),
        (problem.t0, problem.t1),
        np.ravel(problem.y0),
        "DOP853",
        rtol=2.3e-14,
        atol=1e-16,
        max_step=(problem.t1 - problem.t0) / 1000,
        dense_output=True,
    ).sol
    return lambda t: dense(float(t)).reshape(shape)


def end_error(problem: Problem, y: Any, wanted: Any = None) -> float:
    """The max-norm error at `t1`; infinite for a solve that failed."""
    errors = np.abs(np.asarray(y) - (scipy_solution(problem)(problem.t1) if wanted is None else wanted))
    return float(max(errors.max(), 1e-16)) if np.isfinite(errors).all() else np.inf


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 0) -> str:
    """The first `left` columns are aligned left."""
    return tabulate(rows, header, disable_numparse=True, stralign="right", colalign=["left"] * left)


def save(name: str, results: Any) -> None:
    """Write `results/NAME.json`, with what it was measured on."""
    machine = {"cpu": platform.machine(), "cores": os.cpu_count(), "device": jax.devices()[0].device_kind}
    versions = {"jax": jax.__version__, "diffrax": diffrax.__version__}
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(
        json.dumps(machine | versions | {"results": results}, indent=1, default=float)
    )
    print(f"\nWrote {RESULTS / name}.json")


def draw_times(name: str, panels: Mapping[str, Mapping[str, list[tuple[float, float]]]]) -> None:
    """Write `results/NAME.png`: in each panel, each method's points of (seconds, error)."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    labels = max(panels.values(), key=len)
    colours = dict(zip(labels, ["#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "0.4"]))
    for i, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, i + 1)
        for label, curve in curves.items():
            colour = colours.get(label, "0.7")
            seconds, errors = np.transpose([point for point in curve if point[1] < 1])
            axes.loglog(
                errors, 1e3 * seconds, "o-", color=colour, ms=3, lw=2.5 if "jaxeis" in label else 1.2, label=label
            )
        axes.set(title=title, xlabel="error", ylabel="milliseconds")
        axes.set_xlim(*np.clip(axes.get_xlim(), 1e-12, 1e-1)[::-1])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.grid(color="0.92")
        axes.legend(fontsize=8)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=110)
