"""Time to an error of 1e-8 in float64 and 1e-4 in float32, against Diffrax, RK4 in a scan and odeint."""

import argparse
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxeis.runtime.kernel import one_kernel
from jaxeis.studies.tables import table

from .common import RESULTS, fastest, save
from .contest import Entry, compiled, contest, enter, reference
from .methods import ODEINT, RK4, Method, ours, peer
from .workloads import WORKLOADS, Workload

TARGETS = {"float64": 1e-8, "float32": 1e-4}
ROWS = ["ensemble", "single", "neural", "pde", "compile"]
PEERS = ["Diffrax", "RK4", "odeint"]


def candidates(row: str, precision: str) -> list[Method]:
    if row == "pde":
        return [ours("wide3", False), peer("Tsit5", False), peer("Dopri8", False), RK4, ODEINT]
    schemes = ["accurate6"] + ["cheap4"] * (precision == "float32")
    both = [ours(scheme, adaptive) for scheme in schemes for adaptive in (False, True)]
    return both + [peer(name, adaptive) for name in ("Tsit5", "Dopri8") for adaptive in (False, True)] + [RK4, ODEINT]


def time_of_f_alone(workload: Workload, evals: int) -> float:
    """That many evaluations in a row, each made to wait for the last by the least that will do it."""

    def run(y0: Any, args: Any) -> Any:
        f = workload.problem.f
        return one_kernel(lambda compact: jax.lax.fori_loop(0, evals, lambda n, y: y + 1e-4 * f(0.01 * n, y, args), y0))

    return fastest({0: partial(jax.jit(jax.vmap(run) if workload.mapped else run), *workload.inputs)}, 0.3)[0]


def compile_times() -> dict[str, float]:
    """Seconds to trace and compile the gradient of a single system, the least of three turns."""
    workload = next(x for x in WORKLOADS if x.row == "single")
    methods = [
        make(name, adaptive) for adaptive in (False, True) for make, name in ((ours, "accurate6"), (peer, "Tsit5"))
    ]
    best = dict.fromkeys((method.name for method in methods), np.inf)
    for method in methods * 3:
        jax.clear_caches()
        begun = time.perf_counter()
        compiled(workload, Entry(method, 1e-8 if method.adaptive else 500, 0, 0, 500, 0, []), gradient=True)
        best[method.name] = min(best[method.name], time.perf_counter() - begun)
    return best


def draw(precision: str, panels: list[tuple[Workload, list[Entry]]]) -> None:
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    colours = {"jaxeis": "#0072B2", "Diffrax": "#D55E00", "RK4": "#009E73", "odeint": "0.4"}
    for i, (workload, entries) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, i + 1)
        for side, colour in colours.items():
            if mine := [entry for entry in entries if entry.method.side == side]:
                entry = min(mine, key=lambda entry: entry.rough_time)
                seconds, errors = np.transpose(entry.curve)
                axes.loglog(1e3 * seconds, errors, "o-", color=colour, markersize=3, label=entry.method.name)
        axes.axhline(TARGETS[precision], color="0.8", zorder=0)
        axes.set(title=f"{workload.row}: {workload.name}", xlabel="milliseconds", ylabel="error")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.legend(fontsize=8)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"speed-{precision}.png", dpi=130)


def line(result: dict[str, Any]) -> list[str]:
    def pair(value: Any, side: str = "jaxeis") -> str:
        return " / ".join(value(result[kind]) if side in result[kind] else "-" for kind in ("forward", "gradient"))

    def ratio(side: str, key: str = "seconds") -> str:
        return pair(lambda sides: f"{sides[side][key] / max(sides['jaxeis'][key], 1e-9):.1f}", side)

    best = result["forward"]
    return [
        f"{result['row']}: {result['name']}",
        " vs ".join(best[side]["method"] for side in ("jaxeis", "Diffrax") if side in best),
        pair(lambda sides: f"{1e3 * sides['jaxeis']['seconds']:.3g}"),
        *map(ratio, PEERS),
        f"{best['jaxeis']['seconds'] / result['f_alone']:.1f}",
        ratio("Diffrax", "bytes"),
        ratio("RK4", "bytes"),
    ]


def measure(workload: Workload, precision: str) -> tuple[dict[str, Any], list[Entry]]:
    print(f"{precision}, {workload.row}: {workload.name}", file=sys.stderr)
    wanted = reference(workload)
    with jax.enable_x64(precision == "float64"):
        found = (enter(workload, method, wanted, TARGETS[precision]) for method in candidates(workload.row, precision))
        entries = [entry for entry in found if entry]
        result: dict[str, Any] = {"row": workload.row, "name": workload.name} | contest(workload, entries)
        return result | {"f_alone": time_of_f_alone(workload, result["forward"]["jaxeis"]["evals"])}, entries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--precisions", nargs="+", choices=TARGETS, default=list(TARGETS))
    options = parser.parse_args()
    results: dict[str, Any] = {}
    header = ["work", "forward winners", "ms", *PEERS, "over f alone", "memory: Diffrax", "RK4"]
    for precision in options.precisions:
        # In float32 the PDE would be limited by stability just the same.
        chosen = [x for x in WORKLOADS if x.row in options.rows and (x.row, precision) != ("pde", "float32")]
        if measured := [measure(workload, precision) for workload in chosen]:
            results[precision] = [result for result, _ in measured]
            draw(precision, [(workload, entries) for workload, (_, entries) in zip(chosen, measured)])
            print(f"\n{precision}, error {TARGETS[precision]:g}. The peer's cost over ours, forward / gradient.")
            print(table(header, [line(result) for result in results[precision]], left=2), flush=True)
    if "compile" in options.rows:
        with jax.enable_x64(True):
            times = results["compile"] = compile_times()
        print("\nCompiling a gradient:")
        for kind in ("", " adaptive"):
            mine, theirs = times["accurate6" + kind], times["Tsit5" + kind]
            print(f"  {kind.strip() or 'fixed'} steps: {mine:.2f} s, Tsit5 {theirs:.2f} s, ratio {theirs / mine:.2f}")
    save("speed", results)


if __name__ == "__main__":
    main()
