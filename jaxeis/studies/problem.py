"""The `Problem` type."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..integrate.problem.field import VectorField, check_signature
from ..runtime.arrays import Array, Scalar, Tree


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem, `y' = f(t, y, args)` from `y(t0) = y0` to `t1`.

    Attributes:
        f, y0, t0, t1, args: as for `solve`.
        exact: the solution `exact(t)`, shaped like `y0` and written with `jax.numpy`, if it is known.
    """

    f: VectorField
    y0: Tree
    t0: float
    t1: float
    args: Any = None
    exact: Callable[[Array], Tree] | None = None

    def __post_init__(self) -> None:
        check_signature(self.f, "f", "t, y, args")
        if self.exact is not None:
            check_signature(self.exact, "exact", "t")


def system(y0: Sequence[float], t1: float, slopes: Callable[..., Sequence[Scalar]], t0: float = 0.0) -> Problem:
    """A problem from `slopes(t, *components)`."""
    return Problem(lambda t, y, args: jnp.stack(slopes(t, *y)), np.array(y0, float), t0, t1)
