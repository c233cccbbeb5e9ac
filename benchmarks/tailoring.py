"""Schemes learned for a tolerance from three starts of one model, against the default on fresh starts."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

import jaxeis
from jaxeis.studies.problems import HELD_OUT
from jaxeis.studies.tables import table

from .common import geometric_mean, save
from .evaluations import curves, evals_at
from .methods import ours

MODELS = ["henon_heiles", "fitzhugh_nagumo", "repressilator"]
RTOL, TRAINED, FRESH = 1e-7, 3, 8


def measure(name: str) -> dict[str, Any]:
    model, random = HELD_OUT[name], np.random.default_rng(0)
    y0 = np.asarray(model.y0)
    starts = [
        replace(model, y0=y0 + 0.1 * abs(y0).max() * random.uniform(-1, 1, y0.shape)) for _ in range(TRAINED + FRESH)
    ]
    begun = time.perf_counter()
    scheme = jaxeis.learn(starts[:TRAINED], init="accurate6", rtol=RTOL).scheme
    seconds = time.perf_counter() - begun
    mine, default = (np.array([evals_at(x, RTOL) for x in curves(ours(s), starts[TRAINED:])]) for s in (scheme, None))
    return {"seconds": seconds, "ratio": geometric_mean(mine / default)}


def main() -> None:
    results = {name: measure(name) for name in MODELS}
    rows = [[name, f"{x['seconds']:.0f}", f"{x['ratio']:.2f}"] for name, x in results.items()]
    rows.append(["geometric mean", "", f"{geometric_mean(x['ratio'] for x in results.values()):.2f}"])
    print(table(["model", "seconds to learn", f"evaluations over the default's, at {RTOL:.0e}"], rows, left=1))
    save("tailoring", results)
