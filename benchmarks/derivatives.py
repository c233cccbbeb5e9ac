"""The error of a gradient that the state gives no sign of: that in a forcing whose amplitude is 0."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeis import Problem

from .common import save
from .methods import Method, ours, peer

_FORCED = Problem(lambda t, y, a: a * jnp.sin(5 * t) - y, 0.0, 0.0, 40.0)
_EXACT = (np.sin(200) - 5 * np.cos(200) + 5 * np.exp(-40)) / 26


def error(method: Method) -> float:
    def end(amplitude: Any) -> Any:
        return method.run(replace(_FORCED, args=amplitude), 1e-8, None, 1000).y

    return float(abs(jax.grad(end)(0.0) - _EXACT))


def main() -> None:
    errors = {f"{x.side} {x.name}": error(x) for x in (ours(), peer("Tsit5"))}
    print(
        f"The gradient is {_EXACT:.4f}. At tolerances of 1e-8, it is off by:",
        *(f"{k} {v:.1e}" for k, v in errors.items()),
        sep="\n",
    )
    save("derivatives", errors)
