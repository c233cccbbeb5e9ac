"""Stiffness that falls during a solve: drawn systems whose solution is known, and a rectifier."""

from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.integrate import solve_ivp

from jaxeis import Problem, solve

from .common import save, table

Draw = dict[str, jax.Array]
DRAWS, _TIMES = 200_000, np.linspace(0, 10, 41)
FALLS: dict[str, Callable[[jax.Array, jax.Array, jax.Array], jax.Array]] = {
    "switched off": lambda t, when, width: jnp.where(t < when, 1.0, 0.0),
    "fading": lambda t, when, width: jax.nn.sigmoid((when - t) / width),
    "coming and going": lambda t, when, width: jax.nn.sigmoid(jnp.sin(6 * t / when + when) / width),
}
RECTIFIER = Problem(lambda t, v, _: 1e5 * jnp.maximum(jnp.sin(t) - v, 0) - 0.1 * v, np.zeros(1), 0.0, 20.0)
"""A diode charges a capacitor."""


def _wave(t: ArrayLike) -> jax.Array:
    return jnp.cos(jnp.array([1.0, 0.7, 1.3]) * t + jnp.arange(3.0))


def _drawn(count: int) -> dict[str, np.ndarray]:
    """Systems of three modes in a random basis, whose condition number is up to 25. The first mode's rate changes."""
    random = np.random.default_rng(0)
    left, right = np.linalg.qr(random.normal(size=(2, count, 3, 3)))[0]
    basis = left * random.uniform(1, 5, (count, 1, 1)) ** np.arange(3) @ right
    return {
        "basis": basis,
        "inverse": np.linalg.inv(basis),
        "rates": 10 ** random.uniform([3, -1, 0], [9, 2, 8], (count, 3)),
        "when": random.uniform(2, 8, count),
        "width": 10 ** random.uniform(-2, -0.5, count),
        "tolerance": 10 ** random.uniform(-8, -3, count),
    }


def errors_in_tolerances(fall: str, count: int, stiff: object = True) -> np.ndarray:
    """The largest error of each drawn system; NaN where the solve failed."""

    def f(t: jax.Array, y: jax.Array, p: Draw) -> jax.Array:
        """Its solution is `_wave`, whatever the rates."""
        rates = p["rates"].at[0].multiply(FALLS[fall](t, p["when"], p["width"]))
        value, slope = jax.jvp(_wave, (t,), (jnp.ones_like(t),))
        return slope - p["basis"] @ (rates * (p["inverse"] @ (y - value)))

    def error(p: Draw) -> jax.Array:
        wanted = jax.vmap(_wave)(_TIMES)
        ys = solve(f, wanted[0], 0.0, 10.0, args=p, rtol=p["tolerance"], ts=_TIMES, stiff=stiff).ys  # type: ignore[arg-type]
        return abs(ys - wanted).max() / p["tolerance"]

    return np.asarray(jax.jit(jax.vmap(error))(_drawn(count)))


def rectifier(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Its evaluations, and its errors in tolerances, at tolerances from 1e-3 to 1e-7."""
    f, y0, span = RECTIFIER.f, RECTIFIER.y0, (RECTIFIER.t0, RECTIFIER.t1)
    ts, tolerances = np.linspace(*span, 41), np.geomspace(1e-3, 1e-7, count)
    options = {"t_eval": ts, "rtol": 1e-12, "atol": 1e-12, "max_step": 0.01, "args": (None,)}
    wanted = solve_ivp(jax.jit(f), span, y0, "LSODA", **options).y[0]
    found = jax.lax.map(lambda x: solve(f, y0, *span, rtol=x, max_dt=0.5, ts=ts, stiff=True), tolerances)
    return np.asarray(found.evals), np.asarray(abs(found.ys[..., 0] - wanted).max(1) / tolerances)


def main() -> None:
    rows = []
    for stiff, fall in product((True, "auto"), FALLS):
        errors = errors_in_tolerances(fall, DRAWS, stiff)
        rows.append([fall, stiff, (errors > 100).sum(), np.isnan(errors).sum(), f"{np.nanmax(errors):.0f}"])
    print(
        table(
            [f"in {DRAWS:,} systems, the stiffness is", "stiff", "over 100 tolerances off", "failed", "worst"],
            rows,
            left=1,
        )
    )
    evals, errors = rectifier(3000)
    print(f"The rectifier takes {np.median(evals):.0f} evaluations in the median, and {evals.max()} at most.")
    print(f"Its worst error is {errors.max():.0f} tolerances.")
    save("falling", {"drawn": rows, "rectifier": [np.median(evals), evals.max(), errors.max()]})
