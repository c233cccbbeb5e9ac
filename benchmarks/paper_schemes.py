"""The paper's eis3b on a sweep and an ensemble, against itself in NumPy, and Diffrax and RK4 at equal error."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxeis
from jaxeis.studies.tables import table

from .common import fastest, save
from .contest import Entry, contest, enter, reference
from .methods import RK4, ours, peer
from .workloads import Workload, duffing, ensemble

SCHEME = "eis3b"
METHODS = [ours(SCHEME, False), peer("Tsit5", False), peer("Dopri8", False), RK4]
SWEEP_ERRORS = [1e-4, 1e-5, 1e-6, 1e-7, 1e-8]


def numpy_loop(y0: np.ndarray, stiffness: Any, t1: float, steps: int) -> np.ndarray:
    """The scheme on Duffing's equation, with all lanes at once. `y0` has shape (..., 2)."""
    scheme, dt = jaxeis.get_scheme(SCHEME), t1 / steps
    c = scheme.c.reshape((-1,) + (1,) * (y0.ndim - 1))

    def f(t: Any, y: np.ndarray) -> np.ndarray:
        x, v = y[..., 0], y[..., 1]
        return np.stack([v, -0.2 * v - stiffness * x - 0.5 * x * x * x + 0.3 * np.cos(1.2 * t)], axis=-1)

    V, h = np.stack([y0] * scheme.stages), c * dt  # One RK4 step to each entry.
    k1 = f(0 * h, V)
    k2 = f(h / 2, V + h[..., None] / 2 * k1)
    k3 = f(h / 2, V + h[..., None] / 2 * k2)
    V = V + h[..., None] / 6 * (k1 + 2 * k2 + 2 * k3 + f(h, V + h[..., None] * k3))
    for n in range(steps):
        V = np.tensordot(scheme.A, V, 1) + dt * np.tensordot(scheme.B, f((n + c) * dt, V), 1)
    return V[-1]


def entries_for(workload: Workload, target: float) -> list[Entry]:
    wanted = reference(workload)
    return [entry for method in METHODS if (entry := enter(workload, method, wanted, target))]


def numpy_time(workload: Workload, counts: list[int]) -> float:
    problem = workload.problem
    runs = [partial(numpy_loop, problem.y0, problem.args, problem.t1, steps) for steps in counts]
    assert abs(runs[-1]() - reference(workload)).max() < 2e-8
    return fastest({0: lambda: [run() for run in runs]})[0]


def time_ensemble() -> dict[str, dict[str, float]]:
    workload = ensemble("Duffing", duffing)
    entries = entries_for(workload, 1e-8)
    times = {
        kind: {side: x["seconds"] for side, x in sides.items()} for kind, sides in contest(workload, entries).items()
    }
    times["forward"]["NumPy"] = numpy_time(workload, [entries[0].setting])
    return times


def time_sweep() -> dict[str, dict[str, float]]:
    """One system at the five step sizes that give each method the errors `SWEEP_ERRORS`, in one call."""
    workload = Workload("sweep", "Duffing", jaxeis.Problem(duffing, np.array([1.0, 0.0]), 0.0, 20.0, 1.0))
    levels = [entries_for(workload, target) for target in SWEEP_ERRORS]

    def sweep(entries: Any, *inputs: Any) -> Any:
        return jnp.stack([workload.solver(e.method, e.setting, e.tries + 2)(*inputs).y for e in entries])

    times: dict[str, dict[str, float]] = {"forward": {}, "gradient": {}}
    for kind, sides in times.items():
        calls = {}
        for entries in zip(*levels):
            run: Any = partial(sweep, entries)
            function = jax.grad(lambda *x, run=run: (run(*x) ** 2).sum(), (0, 1)) if kind == "gradient" else run
            calls[entries[0].method] = partial(jax.jit(function), *workload.inputs)
        for method, seconds in fastest(calls).items():
            sides[method.side] = min(seconds, sides.get(method.side, np.inf))
    times["forward"]["NumPy"] = numpy_time(workload, [entries[0].setting for entries in levels])
    return times


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    results = {"sweep": time_sweep(), "ensemble of 2048": time_ensemble()}
    peers = ["NumPy", "Diffrax", "RK4"]
    rows = [
        [
            work,
            kind,
            f"{1e3 * x['jaxeis']:.3g}",
            *(f"{x[side] / x['jaxeis']:.2f}" if side in x else "-" for side in peers),
        ]
        for work, kinds in results.items()
        for kind, x in kinds.items()
    ]
    print(f"The peer's time over {SCHEME}'s; below 1, the peer wins.")
    print(table(["work", "", "ms", *peers], rows, left=2))
    save("paper_schemes", results)


if __name__ == "__main__":
    main()
