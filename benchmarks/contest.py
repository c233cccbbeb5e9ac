"""Timing several methods on one workload, at equal error, each side at its best."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .common import fastest
from .methods import Method, cheapest, peer
from .workloads import Workload

# A gradient is timed only for a method whose forward time is within this factor of its side's best.
_CONTENDER = 1.4


class Entry(NamedTuple):
    """A method at the cheapest setting that meets the target."""

    method: Method
    setting: Any
    error: float
    evals: int
    tries: int
    call: Callable[[], Any]
    curve: list[tuple[float, float]]
    """The time and error of every setting tried on the way."""


def reference(workload: Workload, method: Method | None = None) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.jit(workload.solver(method or peer("Dopri8"), 1e-14))(*workload.inputs).y)


def probe_for(workload: Workload, method: Method) -> Callable[..., Callable[[], Any]]:
    return method.compiled(lambda method, setting, *inputs: workload.solver(method, setting)(*inputs))


def enter(workload: Workload, method: Method, wanted: np.ndarray, probe: Any = None) -> Entry | None:
    """`probe(setting, y0, args)` gives the call. It was compiled before, or is for a method that is not JAX."""
    inputs, runs = workload.inputs, {}
    probe = probe or probe_for(workload, method)

    def call(setting: Any) -> Callable[[], Any]:
        return probe(setting, *inputs)

    def error_at(setting: Any) -> float:
        found = jax.block_until_ready(call(setting)())
        unit = 1 if workload.floor is None else abs(wanted) + workload.floor
        error = float(np.nan_to_num(abs(np.asarray(found.y) - wanted) / unit, nan=np.inf, posinf=np.inf).max())
        seconds = fastest({0: call(setting)}, seconds=0.01, rounds=1)[0]
        runs[setting] = (error, int(np.max(found.evals)), int(np.max(found.tries)), seconds)
        return error

    if (setting := cheapest(error_at, method.adaptive, workload.target)) is None:
        return None
    curve = [(run[3], run[0]) for _, run in sorted(runs.items()) if np.isfinite(run[0])]
    return Entry(method, setting, *runs[setting][:3], call(setting), curve)


def _compiled(workload: Workload, entry: Entry, gradient: bool) -> tuple[Any, float]:
    """The program, and the seconds that tracing and compiling it took."""
    solver = workload.solver(entry.method, entry.setting, entry.tries + 4)

    def forward(y0: Any, args: Any) -> Any:
        return solver(y0, args).y

    def loss(y0: Any, args: Any) -> Any:
        return jnp.sum(forward(y0, args) ** 2)

    begun = time.perf_counter()
    program = jax.jit(jax.grad(loss, (0, 1)) if gradient else forward).lower(*workload.inputs).compile()
    return partial(program, *workload.inputs), time.perf_counter() - begun


def contest(workload: Workload, entries: Sequence[Entry], gradients: Sequence[str]) -> dict[str, dict[str, Any]]:
    """For "forward" and "gradient", each side's best method and its time. `gradients` are the sides that have one."""

    def best(
        entries: Sequence[Entry], programs: Sequence[tuple[Any, float]]
    ) -> tuple[dict[str, Any], dict[int, float]]:
        times, sides = fastest(dict(enumerate(call for call, _ in programs))), {}  # type: ignore[var-annotated]
        for i in sorted(times, key=times.__getitem__):
            method, setting, error, evals = entries[i][:4]
            facts = {"method": method.name, "setting": setting, "error": error, "evals": evals}
            sides.setdefault(method.side, facts | {"seconds": times[i], "compiling": programs[i][1]})
        return sides, times

    # A count of steps is compiled in, as a user would; a tolerance costs nothing as an argument.
    forward, times = best(
        entries, [(x.call, np.nan) if x.method.adaptive else _compiled(workload, x, False) for x in entries]
    )
    near = [x for i, x in enumerate(entries) if times[i] <= _CONTENDER * forward[x.method.side]["seconds"]]
    near = [x for x in near if x.method.side in gradients]
    return {"forward": forward, "gradient": best(near, [_compiled(workload, x, True) for x in near])[0] if near else {}}


def ratios(result: dict[str, Any], side: str) -> str:
    """The peer's time over ours, forward / gradient."""
    kinds = [result[kind] for kind in ("forward", "gradient")]
    return " / ".join(f"{x[side]['seconds'] / x['jaxeis']['seconds']:.1f}" if side in x else "-" for x in kinds)


def milliseconds(result: dict[str, Any]) -> str:
    return " / ".join(f"{1e3 * result[kind]['jaxeis']['seconds']:.3g}" for kind in ("forward", "gradient"))


def compiling(result: dict[str, Any]) -> float:
    """Diffrax's time to compile the gradient, over ours."""
    return float(result["gradient"]["Diffrax"]["compiling"] / result["gradient"]["jaxeis"]["compiling"])
