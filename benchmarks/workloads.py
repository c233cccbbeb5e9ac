"""What the speed benchmarks solve. The right-hand sides are written as users write them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeis import Problem
from jaxeis.studies.problems import network

from .methods import Method, Run


class Workload(NamedTuple):
    row: str
    name: str
    problem: Problem
    mapped: bool = False
    """Whether `y0` and `args` have a leading axis of lanes, to be solved under `vmap`."""

    @property
    def inputs(self) -> Any:
        """`y0` and `args`, in the precision that is switched on."""
        return jax.tree.map(lambda x: jnp.asarray(x, float), (self.problem.y0, self.problem.args))

    def solver(self, method: Method, setting: Any, *tries: int) -> Callable[[Any, Any], Run]:
        def run(y0: Any, args: Any) -> Run:
            return method.run(replace(self.problem, y0=y0, args=args), setting, *tries)

        return jax.vmap(run) if self.mapped else run


def duffing(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack([y[1], -0.2 * y[1] - k * y[0] - 0.5 * y[0] ** 3 + 0.3 * jnp.cos(1.2 * t)])


def _van_der_pol(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack([y[1], 0.5 * k * (1 - y[0] ** 2) * y[1] - y[0] + 0.4 * jnp.sin(0.9 * t)])


def _pendulum(t: Any, y: Any, frequency: Any) -> Any:
    return jnp.stack([y[1], -0.3 * y[1] - jnp.sin(y[0]) + 0.3 * jnp.cos(frequency * t)])


def _kepler(t: Any, y: Any, mass: Any) -> Any:
    cube = (y[0] ** 2 + y[1] ** 2) ** 1.5
    return jnp.stack([y[2], y[3], -mass * y[0] / cube, -mass * y[1] / cube])


def _henon_heiles(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack([y[2], y[3], -y[0] - 2 * k * y[0] * y[1], -y[1] - k * (y[0] ** 2 - y[1] ** 2)])


def _coupled_pendulums(t: Any, y: Any, k: Any) -> Any:
    spring = 0.3 * k * (y[1] - y[0])
    return jnp.stack([y[2], y[3], spring - jnp.sin(y[0]), -spring - jnp.sin(y[1])])


def ensemble(name: str, f: Callable[..., Any], lanes: int = 2048) -> Workload:
    random = np.random.default_rng(0)
    problem = Problem(f, random.uniform(-1, 1, (lanes, 2)), 0.0, 20.0, random.uniform(0.5, 1.5, lanes))
    return Workload("ensemble", name, problem, mapped=True)


def advection(cells: int = 100_000) -> Workload:
    """A smooth wave with a trace of noise, which an unstable step would amplify."""
    y0 = np.sin(2 * np.pi * np.arange(cells) / 2000) + 1e-10 * np.random.default_rng(2).normal(size=cells)
    problem = Problem(lambda t, y, speed: speed * (jnp.roll(y, 1) - jnp.roll(y, -1)) / 2, y0, 0.0, 400.0, 1.0)
    return Workload("pde", "advection", problem)


WORKLOADS = [
    ensemble("Duffing", duffing),
    ensemble("van der Pol", _van_der_pol),
    ensemble("pendulum", _pendulum),
    Workload("single", "Kepler", Problem(_kepler, np.array([0.8, 0, 0, 1.5**0.5]), 0.0, 100.0, 1.0)),
    Workload("single", "Henon-Heiles", Problem(_henon_heiles, np.array([0, 0.1, 0.35, 0.1]), 0.0, 300.0, 1.0)),
    Workload("single", "two pendulums", Problem(_coupled_pendulums, np.array([1.0, 0, 0, 0]), 0.0, 300.0, 1.0)),
    Workload("neural", "tanh, one state", network(jnp.tanh, (16,), width=200, gain=1.3, t1=10.0, seed=1)),
    Workload("neural", "tanh, 64 states", network(jnp.tanh, (64, 16), width=200, gain=1.3, t1=4.0, seed=1)),
    Workload("neural", "silu, 16 states", network(jax.nn.silu, (16, 4), width=200, gain=1.3, t1=2.0, seed=1)),
    advection(),
]
