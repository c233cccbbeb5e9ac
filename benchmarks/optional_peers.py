"""Peers for small systems, timed if they are installed: tinydiffeq, and heyoka, which is not JAX."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeis import Problem

from .contest import Entry, enter
from .methods import Method, Run
from .workloads import Workload


def tiny_method(name: str, most: int, first_dt: float = 1e-2, atol: Callable[[Any], Any] = lambda x: x) -> Method:
    """tinydiffeq's `while` loop going forward, and for a gradient its scan, of just the length that is needed."""
    import tinydiffeq as tiny

    def run(p: Problem, setting: Any, ts: Any = None, tries: int | None = None) -> Run:
        found = tiny.solve_ode(
            lambda y, t, _, args: p.f(t, y, args),
            getattr(tiny, name)(),
            p.t0,
            p.t1,
            jnp.asarray(p.y0),
            p=p.args,
            dt_0=first_dt,
            save_at=tiny.SaveAt(t_1=True) if ts is None else tiny.SaveAt(ts=jnp.asarray(ts)),
            controller=tiny.PIController(rtol=setting, atol=atol(setting)),
            max_steps=tries or most,
            adaptive_loop="bounded" if tries else "forward",
        )
        return Run(jnp.where(found.ok, found.xs, jnp.nan), 0, found.num_steps)

    return Method("tinydiffeq", name, True, run)


def tinydiffeq(workload: Workload, wanted: np.ndarray, guess: int) -> Entry | None:
    """Its output times cost in proportion to `max_steps`, so it is timed with the fewest that will do."""
    if not find_spec("tinydiffeq") or workload.equations is None or workload.axes:
        return None
    if not (entry := enter(workload, tiny_method("Tsit5", guess), wanted)):
        return None
    fitted = jax.jit(workload.solver(tiny_method("Tsit5", entry.tries + 4), entry.setting))
    return entry._replace(call=partial(fitted, *workload.inputs))


def heyoka(workload: Workload, wanted: np.ndarray) -> list[Entry | None]:
    """Taylor's method, compiled for each tolerance; forward only. Lanes go in its vector batches, on every core."""
    if not find_spec("heyoka") or workload.equations is None:
        return []
    sizes = [2 * import_module("heyoka").recommended_simd_size(), 32] if workload.axes else [1]
    probes = {f"batches of {size}" if size > 1 else "Taylor": _heyoka_probe(workload, size) for size in sizes}
    return [enter(workload, Method("heyoka", x, True, run), wanted, partial(partial, run)) for x, run in probes.items()]


def _heyoka_probe(workload: Workload, size: int) -> Callable[..., Run]:
    import heyoka as hy

    assert workload.equations is not None and workload.ts is not None
    problem, ts, workers = workload.problem, workload.ts, os.cpu_count() or 1
    state = hy.make_vars(*(f"y{i}" for i in range(np.shape(problem.y0)[-1])))
    system = list(zip(state, workload.equations(hy, hy.time, hy.par[0], *state)))
    starts, parameters = np.broadcast_arrays(np.atleast_2d(problem.y0).T, np.atleast_2d(problem.args))
    grid, pool = np.repeat(ts[:, None], size, 1), ThreadPoolExecutor(workers)

    @cache
    def integrators(order: int) -> list[Any]:
        """The tolerance acts through the order alone."""
        options = {"tol": np.exp(2 * (1.5 - order)), "fast_math": True}
        if size == 1:
            return [hy.taylor_adaptive(system, problem.y0, pars=[problem.args], **options)]
        return [hy.taylor_adaptive_batch(system, starts[:, :size].copy(), **options) for _ in range(workers)]

    def share(integrator: Any, firsts: np.ndarray) -> list[np.ndarray]:
        found = []
        for i in firsts:
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = starts[:, i : i + size], parameters[:1, i : i + size]
            found.append(integrator.propagate_grid(grid)[-1])
        return found

    def probe(tolerance: float, *_: Any) -> Run:
        own = integrators(int(np.ceil(1 - np.log(tolerance) / 2)))
        if size == 1:
            own[0].time, own[0].state[:] = 0.0, problem.y0
            found = own[0].propagate_grid(ts)
            return Run(found[-1], 0, found[3])
        parts = pool.map(share, own, np.array_split(np.arange(0, starts.shape[1], size), workers))
        return Run(np.concatenate([x for part in parts for x in part], axis=2).transpose(2, 0, 1), 0, 0)

    return probe
