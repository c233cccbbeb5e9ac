"""Timing several methods on one workload, at equal error, each side at its best."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .common import fastest
from .methods import ODEINT, Method, cheapest, peer
from .workloads import Workload

# A method is timed only if a rough first timing puts it within this factor of its side's best.
_CONTENDER = 2.0


class Entry(NamedTuple):
    """A method at the cheapest setting that meets the target."""

    method: Method
    setting: Any
    error: float
    evals: int
    tries: int
    rough_time: float
    curve: list[tuple[float, float]]
    """The time and error of every setting tried on the way."""


def reference(workload: Workload) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.jit(workload.solver(peer("Dopri8", True), 2e-15))(*workload.inputs).y)


def enter(workload: Workload, method: Method, wanted: np.ndarray, target: float) -> Entry | None:
    static = (0,) if method is ODEINT else ()
    probe = jax.jit(lambda setting, *inputs: workload.solver(method, setting)(*inputs), static_argnums=static)
    inputs, runs = workload.inputs, {}

    def error_at(setting: Any) -> float:
        found = jax.block_until_ready(probe(setting, *inputs))
        error = float(np.nan_to_num(np.abs(np.asarray(found.y) - wanted), nan=np.inf).max())
        timed = 1e-4 * target < error < 1e4 * target
        seconds = timed_once(partial(probe, setting, *inputs)) if timed or error <= target else np.nan
        runs[setting] = (error, int(np.max(found.evals)), int(np.max(found.tries)), seconds)
        return error

    setting = cheapest(error_at, method.adaptive, target)
    curve = [(run[3], run[0]) for _, run in sorted(runs.items()) if np.isfinite(run[3])]
    return None if setting is None else Entry(method, setting, *runs[setting], curve)


def timed_once(call: Callable[[], Any]) -> float:
    return fastest({0: call}, seconds=0.01, rounds=1)[0]


def compiled(workload: Workload, entry: Entry, gradient: bool) -> Any:
    solver = workload.solver(entry.method, entry.setting, entry.tries + 2)

    def forward(y0: Any, args: Any) -> Any:
        return solver(y0, args).y

    function = jax.grad(lambda *inputs: jnp.sum(forward(*inputs) ** 2), (0, 1)) if gradient else forward
    return jax.jit(function).lower(*workload.inputs).compile()


def contest(workload: Workload, entries: Sequence[Entry]) -> dict[str, dict[str, Any]]:
    """For "forward" and "gradient", each side's best method, with its time and memory."""
    leading = {e.method.side: min(x.rough_time for x in entries if x.method.side == e.method.side) for e in entries}
    entries = [entry for entry in entries if entry.rough_time <= _CONTENDER * leading[entry.method.side]]
    results: dict[str, dict[str, Any]] = {"forward": {}, "gradient": {}}
    for kind, sides in results.items():
        programs = [compiled(workload, entry, kind == "gradient") for entry in entries]
        times = fastest({i: partial(program, *workload.inputs) for i, program in enumerate(programs)})
        for i in sorted(times, key=times.__getitem__):
            method, setting, error, evals = entries[i][:4]
            memory = programs[i].memory_analysis().temp_size_in_bytes
            best = {"method": method.name, "setting": setting, "error": error, "evals": evals}
            sides.setdefault(method.side, best | {"seconds": times[i], "bytes": memory})
    return results
