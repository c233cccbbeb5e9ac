"""Peers for one small system, timed if they are installed: tinydiffeq, and heyoka, which is not JAX."""

from collections.abc import Callable
from functools import partial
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


def heyoka(workload: Workload, wanted: np.ndarray) -> Entry | None:
    """Taylor's method, compiled for each tolerance; forward, on one small system."""
    if not find_spec("heyoka") or workload.equations is None or workload.axes:
        return None
    import heyoka as hy

    state = hy.make_vars(*(f"y{i}" for i in range(len(workload.problem.y0))))
    system = list(zip(state, workload.equations(hy, hy.time, hy.par[0], *state)))
    integrators, (start, ts, parameters) = {}, (workload.problem.y0, workload.ts, [workload.problem.args])

    def probe(tolerance: float, *_: Any) -> Run:
        order = int(np.ceil(1 - np.log(tolerance) / 2))  # The tolerance acts through the order alone.
        if order not in integrators:
            integrators[order] = hy.taylor_adaptive(system, start, tol=tolerance, pars=parameters, fast_math=True)
        integrator = integrators[order]
        integrator.time, integrator.state[:] = 0.0, start
        found = integrator.propagate_grid(ts)
        return Run(found[-1], 0, found[3])

    return enter(workload, Method("heyoka", "Taylor", True, probe), wanted, probe)
