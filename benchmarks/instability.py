"""Which runs on equal steps fail as unstable, beside their true errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeis import Status, get_scheme, solve

from .common import save, table

SCHEMES = ["accurate6", "cheap4", "ssp4", "eis2", "eis3a", "rk4", "dopri8"]
STEP_COUNTS = [23, 200, 1500]
DT, SOUND, RUINED = 0.05, 0.5, 1e3
"""Each model has rates of up to a few over `DT`. An error is relative to the largest value of the solution."""


class Model(NamedTuple):
    """`f(t, y, (rate, span))`, for each of the `rates`."""

    f: Callable[[Any, Any, Any], Any]
    y0: Any
    rates: Any


def _spring(y: Any, rate: Any, force: Any = 0.0, gain: Any = 0.0) -> Any:
    return jnp.stack([y[1] + gain * y[0], force - rate**2 * y[0] + gain * y[1]])


def _pulse(t: Any, middle: Any, width: Any) -> Any:
    return jnp.exp(-(((t - middle) / width) ** 2))


def _lorenz(y: Any) -> Any:
    return jnp.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def _burgers(u: Any) -> Any:
    flux = jnp.maximum(jnp.maximum(u, 0), -jnp.minimum(jnp.roll(u, -1), 0)) ** 2 / 2
    return jnp.roll(flux, 1) - flux


_X, _RATES, _SHARES = np.arange(24) / 24, np.geomspace(1, 200, 32), np.linspace(0.3, 0.995, 32)
MODELS = {
    "tracker": Model(lambda t, y, p: -p[0] * (y - jnp.cos(t)) - jnp.sin(t), [1], _RATES),
    "late stiffness": Model(lambda t, y, p: -p[0] * (t / p[1]) ** 4 * (y - jnp.cos(t)), [1], _RATES),
    "early stiffness": Model(lambda t, y, p: -p[0] * _pulse(t, 0, p[1] / 4) * (y - jnp.cos(t)) - y, [0], _RATES),
    "spring": Model(lambda t, y, p: _spring(y, p[0]), [1, 0], _RATES),
    "heat": Model(lambda t, u, p: p[0] / 4 * (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u), _X < 0.3, _RATES),
    "upwind": Model(lambda t, u, p: p[0] / 2 * (jnp.roll(u, 1) - u), _X < 0.3, _RATES),
    "from rest": Model(lambda t, y, p: _spring(y, p[0], jnp.sin(t) ** 3), [0, 0], _RATES),
    "resonance": Model(lambda t, y, p: _spring(y, p[0], jnp.sin(p[0] * t)), [0, 0], _RATES / 3),
    "logistic growth": Model(lambda t, y, p: p[0] * y * (1 - y), [1e-12], _RATES / 3),
    "growing spiral": Model(lambda t, y, p: _spring(y, p[0], gain=15 / p[1]), [1e-9, 0], _RATES / 3),
    "switched on": Model(lambda t, y, p: jnp.where(t > p[0] * p[1], 1e3, 0.0) - 5 * y, [1e-9], _SHARES),
    "a kick": Model(lambda t, y, p: _pulse(t, p[0] * p[1], 2 * DT) - 10 * y, [0], _SHARES),
    "growing kicks": Model(lambda t, y, p: 1e6 ** (t / p[1]) * (t * p[0] % 1 < 0.2) - 10 * y, [0], _SHARES),
    "chaos": Model(lambda t, y, p: p[0] * _lorenz(y) * 5 / jnp.maximum(p[1], 5), [1e-9, 0, 0], _SHARES),
    "a shock": Model(
        lambda t, u, p: p[0] * _burgers(u) + u * (1 - u * u) * 20 / p[1], 1e-6 * np.sin(2 * np.pi * _X), _RATES / 4
    ),
}


def runs(model: Model, steps: int, schemes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The error and the status of each run. The coefficients are traced, so that unstable states are kept."""
    span, y0 = DT * steps, np.asarray(model.y0, float)
    ts = np.linspace(0, span, 21)

    def lanes(**options: Any) -> Any:
        return jax.vmap(lambda rate: solve(model.f, y0, 0.0, span, args=(rate, span), ts=ts, **options))(model.rates)

    right = np.asarray(lanes(steps=40 * steps, scheme="rk4").ys)
    found = [jax.jit(lambda scheme: lanes(steps=steps, scheme=scheme))(get_scheme(name)) for name in schemes]
    with np.errstate(all="ignore"):
        errors = [abs(np.asarray(x.ys) - right).max((1, 2)) / abs(right).max((1, 2)) for x in found]
    return np.nan_to_num(errors, nan=np.inf), np.array([x.code for x in found])


def main() -> None:
    results = {}
    for name, model in MODELS.items():
        errors, codes = np.concatenate([runs(model, steps, SCHEMES) for steps in STEP_COUNTS], axis=1)
        sound, ruined = errors < SOUND, errors > RUINED
        counts = (sound, sound & (codes != 0), ruined, ruined & (codes == Status.UNSTABLE), ruined & (codes == 0))
        results[name] = [int(x.sum()) for x in counts]
        jax.clear_caches()
    results["all"] = np.sum([*results.values()], 0).tolist()
    print(f"A run is sound if its error is below {SOUND}, and ruined if it is above {RUINED:g}.")
    header = ["model", "sound", "of them failed", "ruined", "of them UNSTABLE", "of them ok"]
    print(table(header, [[name, *counts] for name, counts in results.items()], left=1))
    save("instability", results)
