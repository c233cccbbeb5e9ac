"""How truncation errors become the global error, for u' = λ(t) u (Sections 2 and 3 of the paper).

`rate` is λ: a number, or a function of time. Entry `i` of block `n` stands at `t0 + (n + c[i]) dt`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Scheme, coefficients_of
from .stability import amplification

Rate = complex | Callable[[float], Any]


class GrowthBound(NamedTuple):
    """The result bounds the solution operator: ‖S(t_n, t_ν)‖ ≤ K exp(alpha (t_n - t_ν)) for all ν ≤ n, in the 2-norm.

    Attributes:
        K: the factor.
        alpha: the rate of growth.
    """

    K: float
    alpha: float


class ErrorHistory(NamedTuple):
    """The errors of a solve from an exact first block.

    Attributes:
        truncation: τ_n = (U_(n+1) - Q_n U_n) / dt, shape (steps, stages).
        error: E_n = U_n - V_n, as dt Σ_ν S(t_n, t_(ν+1)) τ_ν; shape (steps + 1, stages).
        survival: ‖Q_(n+1) τ_n‖ / ‖τ_n‖, shape (steps,). It is O(dt) where the error is inhibited.
    """

    truncation: np.ndarray
    error: np.ndarray
    survival: np.ndarray


def _on_blocks(function: Rate, scheme: Scheme, t0: float, dt: float, steps: int) -> np.ndarray:
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be an integer that is not negative, but it is {steps!r}.")
    if not (np.isfinite(dt) and dt != 0):
        raise ValueError(f"dt is {dt}. Give the size of the step, a number other than zero.")
    times = t0 + (np.arange(steps + 1)[:, None] + coefficients_of(scheme).c) * dt
    values = [function(t) if callable(function) else function for t in times.flat]
    return np.array(values).reshape(times.shape)


def _step_matrices(scheme: Scheme, rate: Rate, t0: float, dt: float, steps: int) -> np.ndarray:
    z = dt * _on_blocks(rate, scheme, t0, dt, steps)
    return np.asarray(amplification(coefficients_of(scheme), z[:-1], z[1:]))


def solution_operator(scheme: Scheme | str, rate: Rate, t0: float, dt: float, steps: int) -> np.ndarray:
    """`S = Q_(steps-1) … Q_0`, which takes the block at `t0` over `steps` steps; shape (stages, stages).

    The equation is `u' = rate u`, where `rate` is a number or a function of the time.
    """
    scheme = as_scheme(scheme)
    operator = np.eye(scheme.stages)
    for Q in _step_matrices(scheme, rate, t0, dt, steps):
        operator = Q @ operator
    return operator


def growth_bound(scheme: Scheme | str, rate: Rate, t0: float, dt: float, steps: int) -> GrowthBound:
    """The constants of the paper's Definition 2, over these steps.

    `alpha` is the equation's own fastest growth rate, and `K` the least that goes with it. The scheme
    is stable if `K` stays bounded as `dt` falls over a fixed span.
    """
    scheme = as_scheme(scheme)
    alpha = float((np.sign(dt) * _on_blocks(rate, scheme, t0, dt, steps).real).max())
    operators, K = np.empty((0, scheme.stages, scheme.stages)), 1.0
    for Q in _step_matrices(scheme, rate, t0, dt, steps) * np.exp(-alpha * abs(dt)):
        operators = Q @ np.concatenate([operators, np.eye(scheme.stages)[None]])
        K = max(K, float(np.linalg.norm(operators, 2, axis=(1, 2)).max()))
        if K > 1e150:
            return GrowthBound(np.inf, alpha)
    return GrowthBound(K, alpha)


def duhamel_error(
    scheme: Scheme | str, rate: Rate, exact: Callable[[float], Any], t0: float, dt: float, steps: int
) -> ErrorHistory:
    """The global error, rebuilt from the truncation errors by Duhamel's sum. `exact` is a solution u(t)."""
    scheme = as_scheme(scheme)
    U = _on_blocks(exact, scheme, t0, dt, steps)
    Q = _step_matrices(scheme, rate, t0, dt, steps + 1)
    tau = (U[1:] - np.einsum("nij,nj->ni", Q[:-1], U[:-1])) / dt
    error = np.zeros((steps + 1, scheme.stages), tau.dtype)
    for n in range(steps):  # Horner's rule for the sum.
        error[n + 1] = Q[n] @ error[n] + dt * tau[n]
    with np.errstate(invalid="ignore"):
        survival = np.linalg.norm(np.einsum("nij,nj->ni", Q[1:], tau), axis=1) / np.linalg.norm(tau, axis=1)
    return ErrorHistory(tau, error, survival)
