"""Two gradients that the state gives no sign of: in a forcing whose amplitude is 0, and through a switch in `f`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeis import Problem

from .common import save
from .methods import Method, ours, peer

CASES = {
    "y' = a sin 5t - y, at a = 0": (
        Problem(lambda t, y, a: a * jnp.sin(5 * t) - y, 0.0, 0.0, 40.0, 0.0),
        (np.sin(200) - 5 * np.cos(200) + 5 * np.exp(-40)) / 26,
    ),
    "y' = where(y > 1/2, -a y, -3 y), at a = 1": (
        Problem(lambda t, y, a: jnp.where(y > 0.5, -a * y, -3 * y), 1.0, 0.0, 1.0, 1.0),
        -12 * np.log(2) * np.exp(-3),
    ),
}


def gradient(method: Method, problem: Problem) -> float:
    def end(a: Any) -> Any:
        return method.run(replace(problem, args=a), 1e-8, None, 1000).y

    return float(jax.grad(end)(problem.args))


def main() -> None:
    errors = {}
    for name, (problem, exact) in CASES.items():
        print(f"{name}: the gradient in a is {exact:.7f}. At tolerances of 1e-8:")
        for method in (ours(), peer("Tsit5")):
            found, side = gradient(method, problem), f"{method.side} {method.name}"
            errors[f"{name}, {side}"] = abs(found - exact)
            print(f"  {side} gives {found:.7g}, which is off by {abs(found - exact):.1e}")
    save("derivatives", errors)
