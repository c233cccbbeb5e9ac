"""Equal steps: sweeps against a plain scan, control loops and solves against Diffrax, and how they scale."""

import sys
from typing import Any

import jax
import numpy as np

from . import control_loop, sweeps
from .common import save, table
from .contest import compiling, contest, enter, milliseconds, ratios, reference
from .methods import RK4, ours, peer
from .workloads import Workload, small

_RANDOM = np.random.default_rng(0)
WORKLOADS = [
    small("2048 lanes", "rigid body", _RANDOM.uniform(-1, 1, (2048, 3)), 20.0, _RANDOM.uniform(0.2, 0.8, 2048), 1e-8),
    small("2048 lanes", "ABC flow", _RANDOM.uniform(-1, 1, (2048, 3)), 10.0, _RANDOM.uniform(0.4, 0.8, 2048), 1e-8),
    small("one system", "Henon-Heiles", [0, 0.1, 0.35, 0.1], 300.0, 1.0, 1e-8),
]


def measure(workload: Workload) -> dict[str, Any]:
    print(f"{workload.row}: {workload.name}", file=sys.stderr)
    wanted, methods = reference(workload), [ours(adaptive=False), peer("Tsit5", False), peer("Dopri8", False), RK4]
    entries = [entry for method in methods if (entry := enter(workload, method, wanted))]
    return {"row": workload.row, "name": workload.name} | contest(workload, entries, ["jaxeis", "Diffrax", "RK4"])


def main() -> None:
    results = [measure(workload) for workload in WORKLOADS]
    rows = [
        [f"{x['row']}: {x['name']}", milliseconds(x), ratios(x, "Diffrax"), ratios(x, "RK4"), f"{compiling(x):.2f}"]
        for x in results
    ]
    print("The peer's time over ours, forward / gradient. Last, Diffrax's time to compile the gradient over ours.")
    print(table(["work", "ms", "Diffrax", "RK4", "compiling"], rows, left=1))

    sweep, loops = sweeps.measure(), control_loop.measure()
    over = {kind: {side: times["plain"] / x for side, x in times.items()} for kind, times in sweep.items()}
    rows = [
        ["16 step sizes by 16 parameters, over a plain scan", f"{over['sweep']['default']:.1f}"],
        ["its gradient in parametrize's parameters", f"{over['gradient']['default']:.1f}"],
        ["compiling that gradient", f"{over['compiling']['default']:.2f}"],
        ["the first two rows with native=False", f"{over['sweep']['XLA']:.1f}; {over['gradient']['XLA']:.1f}"],
        ["Henon-Heiles alone, over Diffrax: a solve; a gradient", ratios(results[-1], "Diffrax").replace(" /", ";")],
        *(
            [
                f"a control loop's gradient, over {peer}: {'; '.join(loops)}",
                "; ".join(f"{x[peer] / x['jaxeis']:.1f}" for x in loops.values()),
            ]
            for peer in ("Diffrax at its best", "Diffrax's defaults")
        ),
    ]
    print("\n" + table(["work", "times faster"], rows, left=1))
    costs = (f"{sweep['sweep'][x] / sweep['sweep'][f'{x}, unwatched'] - 1:.0%} {x}" for x in ("default", "XLA"))
    print(f"\nWatching for instability adds to the sweep: {', '.join(costs)}.")
    scaling: dict[str, Any] = {}
    if jax.default_backend() == "cpu":  # On a GPU, a million steps of one small system would take minutes.
        scaling = {f"a step of a gradient, {x}": y for x, y in sweeps.long_gradients().items()}
        scaling["a point of a rod, in ten implicit steps"] = sweeps.rods()
    for name, times in scaling.items():
        print(f"Microseconds for {name}: " + ", ".join(f"{1e6 * x:.3g} of {n:,}" for n, x in times.items()))
    save("equal_steps", {"solves": results, "sweep": sweep, "control loop": loops, "scaling": scaling})
