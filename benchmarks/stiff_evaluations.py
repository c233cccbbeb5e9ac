"""Evaluations on stiff problems: against `peer6`, SciPy's Radau and LSODA. `stiff` runs it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxeis
from jaxeis import Problem
from jaxeis.studies.problem import system
from jaxeis.studies.stiff_problems import ABSOLUTE, STIFF

from .common import ORDER, geometric_mean, table

_TOLERANCES = np.geomspace(1e-4, 1e-9, 48)


def _mount(rate: float, damping: float) -> Problem:
    return system([0, 0], 20.0, lambda t, x, v: (rate * v, rate * (jnp.sin(t) ** 3 - x - 2 * damping * v)))


def row_of_masses(t: Any, y: jax.Array, args: None) -> jax.Array:
    x, v = y.reshape(2, -1)
    return jnp.concatenate([v, 1e6 * (jnp.diff(jnp.pad(x, 1), 2) + jnp.sin(t) ** 3 / len(x)) - v])


def _heat(t: Any, u: jax.Array, args: None) -> jax.Array:
    return len(u) ** 2 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + jnp.exp(-t)


def _beam(t: Any, y: jax.Array, args: None) -> jax.Array:
    """The elastic beam of the Test Set, after Hairer and Wanner: the angles of its 40 pieces, and their rates."""
    (angles, rates), n = y.reshape(2, -1), len(y) // 2
    push = jnp.where(t <= np.pi, 1.5 * jnp.sin(t) ** 2, 0) * (jnp.cos(angles) + jnp.sin(angles))
    moments = n**4 * jnp.diff(jnp.concatenate([-angles[:1], angles, angles[-1:]]), 2) + n**2 * push
    links = np.diag([1, *[2] * (n - 2), 3]) - np.eye(n, k=1) - np.eye(n, k=-1)
    even, odd = (links * part(angles[:, None] - angles[None]) for part in (jnp.cos, jnp.sin))
    return jnp.concatenate([rates, even @ moments + odd @ jnp.linalg.solve(even, odd @ moments + rates**2)])


def _following(rate: Callable[[Any], Any]) -> Problem:
    """A pendulum, and a sensor that follows it at a rate which changes."""
    return system([1, 0, 1], 100.0, lambda t, x, v, z: (v, -jnp.sin(x), (0.5 + rate(t)) * (x - z)))


_GRID = 4000
HARD = {
    "a spring at 1e3, damped by 1 %": (_mount(1e3, 0.01), 1e-6),
    "at 1e4, damped by 0.1 %": (_mount(1e4, 1e-3), 1e-6),
    "an oscillation that dies away": (system([1, 0], 1e5, lambda t, x, v: (v, -x - 0.02 * v)), 1e-6),
    "a row of 10 masses": (Problem(row_of_masses, np.zeros(20), 0.0, 10.0), 1e-5),
    "heat on 4000 points": (Problem(_heat, np.sin(2 * np.pi * np.arange(_GRID) / _GRID), 0.0, 1.0), 1e-6),
    "BEAM": (Problem(_beam, np.zeros(80), 0.0, 5.0), 1e-4),
}
"""Each with its tolerance."""
PASSING = {
    "stiff at first": _following(lambda t: 1e5 * jnp.exp(-t)),
    "stiff for a while": _following(lambda t: 1e4 * jnp.exp(-((t - 20) ** 2))),
    "stiff now and then": _following(lambda t: 1e4 * jnp.exp(20 * (jnp.cos(t / 5) - 1))),
}


def scipy_solver(problem: Problem, floor: float = 1.0) -> Any:
    """With `f` and its Jacobian compiled by JAX. A large Jacobian is sparse and constant here."""
    f = jax.jit(lambda t, y: problem.f(t, y, None))
    jacobian, is_large = jax.jit(jax.jacfwd(f, 1)), len(problem.y0) >= _GRID
    jac = sparse.csc_array(jacobian(0.0, problem.y0)) if is_large else lambda t, y: np.asarray(jacobian(float(t), y))

    def run(method: str, tolerance: float, t1: float = problem.t1, **options: Any) -> Any:
        options |= {"rtol": tolerance, "atol": floor * tolerance, "jac": jac}
        return solve_ivp(lambda t, y: np.asarray(f(float(t), y)), (problem.t0, t1), problem.y0, method, **options)

    return run


def _ours(problem: Problem, tolerance: Any, floor: float = 1.0, **options: Any) -> jaxeis.Solution:
    span = (problem.f, problem.y0, problem.t0, problem.t1)
    return jaxeis.solve(*span, rtol=tolerance, atol=floor * tolerance, **options)


def _cost(evals: Any, errors: Any) -> float:
    """The evaluations that an error of 1 would take, in the mean. Only ratios mean much."""
    return geometric_mean(np.asarray(evals) * np.asarray(errors) ** (1 / ORDER))


def over_peer6(name: str, times: int) -> float:
    problem, floor = STIFF[name], ABSOLUTE[name]
    ts = np.linspace(problem.t0, problem.t1, times + 1)[1:]
    wanted = scipy_solver(problem, floor)("Radau", 1e-12, t_eval=ts).y.T

    def cost(scheme: str) -> float:
        found = jax.vmap(lambda x: _ours(problem, x, floor, scheme=scheme, ts=ts))(_TOLERANCES)
        return _cost(found.evals, (abs(found.ys - wanted) / (abs(wanted) + floor)).max((1, 2)))

    return cost("stiff6") / cost("peer6")


def over_radau(name: str) -> list[str]:
    problem, tolerance = HARD[name]
    theirs = scipy_solver(problem)("Radau", tolerance).nfev
    mine, before = (int(_ours(problem, tolerance, scheme=x).evals) for x in ("stiff6", "peer6"))
    return [name, f"{tolerance:.0e}", str(theirs), str(mine), f"{mine / theirs:.1f}", str(before)]


def over_lsoda(name: str) -> list[str]:
    problem, tolerances = PASSING[name], [1e-5, 1e-6, 1e-7, 1e-8]
    ts, scipy = np.linspace(0, problem.t1, 25), scipy_solver(problem)
    wanted, runs = scipy("LSODA", 1e-13, t_eval=ts).y.T, [scipy("LSODA", x, t_eval=ts) for x in tolerances]
    found = jax.vmap(lambda x: _ours(problem, x, stiff="auto", ts=ts))(np.array(tolerances))
    evals, errors = np.array([(x.nfev, abs(x.y.T - wanted).max()) for x in runs]).T
    at_error = _cost(found.evals, abs(found.ys - wanted).max((1, 2))) / _cost(evals, errors)
    return [name, f"{geometric_mean(found.evals / evals):.2f}", f"{at_error:.2f}"]


def main() -> dict[str, Any]:
    ratios = {name: [over_peer6(name, times) for times in (24, 1)] for name in STIFF}
    ratios["geometric mean"] = [geometric_mean(column) for column in zip(*ratios.values(), strict=True)]
    print("\nThe evaluations of stiff6 over peer6's, at equal error, for tolerances from 1e-4 to 1e-9.")
    rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in ratios.items()]
    print(table(["problem", "at 24 output times", "at the end alone"], rows))
    hard, passing = [*map(over_radau, HARD)], [*map(over_lsoda, PASSING)]
    print("\nEvaluations at the same tolerance.")
    print(table(["problem", "tolerance", "Radau", "stiff6", "ratio", "peer6"], hard))
    print('\nThe evaluations of stiff="auto" over LSODA\'s, for tolerances from 1e-5 to 1e-8.')
    print(table(["problem", "at the same tolerance", "at equal error"], passing))
    return {"over peer6": ratios, "over Radau": hard, "over LSODA": passing}
