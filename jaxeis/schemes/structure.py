"""What a solver must know of a scheme when it compiles. Traced values cannot show it, so it travels beside them."""

from functools import lru_cache
from math import ceil
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, namespace
from . import trees
from .conditions import SINGLE_TOLERANCE, Conditions
from .cost import copied_entries
from .order import Coefficients, product

Copies = tuple[tuple[int, int], ...]
"""`(i, j)` for each new entry `i` that is the old entry `j` itself."""


class Structure(NamedTuple):
    """The defaults are those of the paper's schemes. They also stand for coefficients that were never known."""

    implicit: bool = False
    copies: Copies = ()
    runge_kutta_result: int | None = None
    """The one old entry that a step reads, as an explicit Runge-Kutta method does. It then needs no start."""
    continuous_order: int = 0
    """That of such a method's output between the steps."""
    truncation_order: int | None = None
    order: int | None = None
    """Both are None if the truncation order is the number of stages, or if the scheme does not converge."""
    postprocessable: bool = False
    ssp_start_steps: int = 0
    """If a first block has bounds to keep: the Euler steps that fit between two entries, at the longest stable step."""
    shared_row: bool = False
    output: int | None = None
    """Only a family knows these two: that all rows of `A` move together, and the entry that ends on `t1`."""

    def __repr__(self) -> str:
        own = (f"{key}={x}" for key, x in self._asdict().items() if x != self._field_defaults[key])
        return f"structure({', '.join(own)})"

    def imposed(self, scheme: Coefficients) -> Coefficients:
        """`scheme`, with the values that this structure fixes. They have no derivative, so training keeps them."""
        (A, B, c, R), xp = scheme, namespace(scheme)
        identity = np.eye(len(c))
        R = namespace(R).tril(R, 0 if self.implicit else -1)
        if self.copies:
            sources, is_copy = np.zeros_like(identity), np.zeros((len(c), 1), bool)
            for i, j in self.copies:
                sources[i, j] = is_copy[i] = True
            A, B, R = xp.where(is_copy, sources, A), xp.where(is_copy, 0, B), xp.where(is_copy, 0, R)
            # A copy stands one step before its source. Their times move together, by the mean of their changes.
            lags = (sources - identity)[is_copy[:, 0]]
            c = c - product(np.linalg.pinv(lags), product(lags, c) - 1)
        if self.runge_kutta_result is not None:
            A = identity[[self.runge_kutta_result] * len(c)]
            B = xp.where(A == 1, B, 0)
        return Coefficients(A, B, c, R)

    def fits(self, scheme: Coefficients) -> Array:
        """Whether traced values have this structure, as nearly as training in float32 keeps it."""
        misses = [jnp.ravel(x - y) for x, y in zip(scheme, self.imposed(scheme))]
        return ~(abs(jnp.concatenate(misses)) > SINGLE_TOLERANCE).any()


@lru_cache(maxsize=256)
def read_structure(facts: Conditions) -> Structure:
    scheme = _, _, c, R = facts.floats
    implicit, coupled = bool(np.diag(R).any()), bool(R.any())
    result = trees.carried_entry(scheme) if coupled and not implicit else None
    is_usual = facts.truncation_order == len(c) and result is None or facts.order < 1
    is_started = result is None and not implicit and c[output_entry(scheme)] > c.min()
    return Structure(
        implicit=implicit,
        copies=tuple(copied_entries(scheme).items()),
        runge_kutta_result=result,
        continuous_order=0 if result is None else trees.continuous_order(scheme, result),
        truncation_order=None if is_usual else facts.truncation_order,
        order=None if is_usual else facts.order,
        postprocessable=facts.postprocessable,
        ssp_start_steps=ceil(np.diff(np.sort(c)).max() * facts.ssp_coefficient) if is_started else 0,
    )


def output_entry(scheme: Coefficients) -> Array | int:
    """The last entry, as in the paper, unless that would need `f` beyond `t1`; then the last of the latest."""
    c, xp = scheme.c, namespace(scheme.c, scheme.R)
    latest = len(c) - 1 - xp.argmax(c[::-1])
    # The margin keeps Butcher's c = (1, 0) from switching entries when it is perturbed.
    return xp.where(~scheme.R.any() & (c.max() - c[-1] <= 1.001), len(c) - 1, latest)[()]
