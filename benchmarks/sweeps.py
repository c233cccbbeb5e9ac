"""A sweep against the paper's formula in a plain scan, and how equal steps scale. `equal_steps` runs it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxeis
from jaxeis.integrate import plan

from .common import fastest

STEPS, START = 400, np.array([2.0, 0.0])
Solver = Callable[[jaxeis.Scheme, Any, Any], Any]
"""From a scheme, a step and a parameter to the last state."""


def van_der_pol(t: Any, y: Any, mu: Any) -> Any:
    return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def plain(scheme: jaxeis.Scheme, dt: Any, mu: Any) -> Any:
    """`V' = A V + dt B F(V)`, from a first block by RK4. It has no compensated sums, and no checks."""
    f = partial(van_der_pol, 0.0, mu=mu)

    def rk4(h: Any) -> Any:
        k1 = f(START)
        k2 = f(START + h / 2 * k1)
        k3 = f(START + h / 2 * k2)
        return START + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(START + h * k3))

    def step(V: Any, _: None) -> tuple[Any, None]:
        return scheme.A @ V + dt * (scheme.B @ jax.vmap(f)(V)), None

    return jax.lax.scan(step, jax.vmap(rk4)(scheme.c * dt), length=STEPS)[0][-1]


def ours(native: bool | None) -> Solver:
    return lambda scheme, dt, mu: jaxeis.solve(van_der_pol, START, 0.0, STEPS * dt, STEPS, scheme, mu, native=native).y


def _compiled(function: Callable[..., Any], *inputs: Any) -> tuple[Callable[[], Any], float]:
    """The call, and the seconds that tracing and compiling it took."""
    jax.clear_caches()
    begun = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    return partial(program, *inputs), time.perf_counter() - begun


def measure() -> dict[str, dict[str, float]]:
    """For the sweep, its gradient and compiling that: each side's seconds. Every side has the same error."""
    (parameters, build), grid = jaxeis.parametrize("eis3a"), (jnp.linspace(0.005, 0.025, 16), jnp.linspace(0.1, 1, 16))
    sides = {"plain": plain, "default": ours(None), "XLA": ours(False)}

    def sweep(solver: Solver, scheme: jaxeis.Scheme, dts: Any, mus: Any) -> Any:
        return jax.vmap(lambda dt: jax.vmap(partial(solver, scheme, dt))(mus))(dts)

    def loss(solver: Solver, parameters: Any, *grid: Any) -> Any:
        return (sweep(solver, build(parameters), *grid) ** 2).sum()

    forward = {name: _compiled(partial(sweep, x, jaxeis.get_scheme("eis3a")), *grid)[0] for name, x in sides.items()}
    with patch.object(plan, "is_a_stable", lambda _: True):  # Steps that are A-stable are not watched.
        for name in ("default", "XLA"):
            forward[f"{name}, unwatched"] = _compiled(partial(sweep, sides[name], jaxeis.get_scheme("eis3a")), *grid)[0]
    np.testing.assert_allclose(forward["default"](), forward["plain"](), atol=1e-8)
    gradients = {name: _compiled(jax.value_and_grad(partial(loss, x)), parameters, *grid) for name, x in sides.items()}
    return {
        "sweep": fastest(forward, seconds=3),
        "gradient": fastest({name: call for name, (call, _) in gradients.items()}, seconds=3),
        "compiling": {name: seconds for name, (_, seconds) in gradients.items()},
    }


def long_gradients() -> dict[str, dict[int, float]]:
    """The seconds for each step of one gradient, by default and on XLA."""

    def gradient(steps: int, native: bool | None) -> Callable[[], Any]:
        end = jax.grad(lambda mu: jaxeis.solve(van_der_pol, START, 0.0, 100.0, steps, args=mu, native=native).y[0])
        return partial(jax.jit(end), 1.0)

    times = {x: fastest({n: gradient(n, x) for n in (10**4, 10**5, 10**6)}, rounds=3) for x in (None, False)}
    return {name: {n: t / n for n, t in times[x].items()} for name, x in (("default", None), ("XLA", False))}


def rods() -> dict[int, float]:
    """The seconds for each point of a rod, for ten implicit steps."""

    def heat(t: Any, u: Any, _: None) -> Any:
        return (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

    end = jax.jit(lambda u: jaxeis.solve(heat, u, 0.0, 0.01, 10, stiff=True).y)
    calls = {n: partial(end, jnp.sin(jnp.pi * jnp.arange(1, n + 1) / (n + 1))) for n in (2000, 20_000)}
    return {n: t / n for n, t in fastest(calls, rounds=2).items()}
