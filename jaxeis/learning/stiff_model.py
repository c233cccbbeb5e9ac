"""What the stiff stepper does with a scheme on `y' = λ y`: how stable it is, and a model of its error. No solve is run.

A-stability alone does not get a solve past a fast oscillation. A step sees an oscillation that is far below the
tolerance as a large error, so the scheme must damp it. And a change of step, or a matrix that is a little stale,
excites it again, unless the scheme is chosen against that too.
"""

import numpy as np

from ..integrate.steps.implicit_step import ImplicitTables
from ..schemes.order import Coefficients, tau_of

_FREQUENCIES = np.geomspace(0.2, 60, 48)
"""Of `λ dt` on the imaginary axis. Beyond them, `B = 0` gives the damping."""
_DAMPING, _UNRESOLVED = 0.15, 3.5
"""A step takes this share from an oscillation whose frequency is well above the second number."""
_WAVES = (1j * np.array([3.5, 4.5, 5.5, 7, 9, 12, 16])[:, None], [1.15, 0.85, 1, 1], [0, 0, 0.04, -0.04])
_DECAYS = (-np.array([1.0, 3, 8, 20])[:, None], [1.4, 0.6, 1, 1], [0, 0, 0.1, -0.1])
"""Disturbed steps: `λ dt`, the ratio of each step to the last, and the relative error of the matrix."""
_MOST_WAVE_GROWTH, _MOST_DECAY_GROWTH = 1.1, 0.9
_UNSEEN = (0.8 * np.array([-0.5, -1, -0.7 + 0.7j, 0.5j, 1j]), 1.0, -1.0)
"""Modes that the matrix leaves out, as a user's `linear_solve` may. The step is explicit for them."""
_WIDEST = 1.99
"""The steps that a block may span."""


def tables_of(scheme: Coefficients) -> ImplicitTables:
    return ImplicitTables.at(np.asarray(scheme.c), np.asarray(scheme.R))


def _growth(tables: ImplicitTables, *cases: np.ndarray | list[float] | float) -> np.ndarray:
    """The spectral radius of `implicit_step.step`, as a map of the state and the history."""
    z, ratio, stale = (x.reshape(-1, 1) for x in np.broadcast_arrays(*cases))
    stages, gamma = len(tables.nodes), tables.gamma
    y, *history = np.eye(stages, dtype=complex)
    rows, entries = tables.from_history @ (history * (ratio ** np.arange(1, stages))[..., None]), []
    for i, weights in enumerate(tables.from_stage):
        predicted, lag = rows[:, i], rows[:, i + stages]
        correction = (gamma * z * (y + predicted) + lag) / (1 - gamma * z * (1 + stale))
        entries.append(predicted + correction)
        rows[:, :stages] += weights[:, None] * (correction - lag)[:, None]
    last = entries[-1][:, None]
    step = np.concatenate([y + last, tables.to_history @ (np.stack(entries, 1) - last)], 1)
    return abs(np.linalg.eigvals(step)).max(1)


def margins(scheme: Coefficients, size: float, strictness: float = 1.0) -> np.ndarray:
    """Numbers of order one that are positive where the limits are kept. `strictness` 0 asks for A-stability only."""
    tables, slack = tables_of(scheme), 3 * (1 - strictness)
    # Near 0 the damping is a part of the scheme's tiny error, so it is measured in that.
    unit = 1 / (1 + (_UNRESOLVED / _FREQUENCIES) ** (2 * (len(scheme.c) // 2 + 1)))
    damping = -np.log(_growth(tables, 1j * _FREQUENCIES, 1.0, 0.0)) / unit
    return np.concatenate(
        [
            np.arcsinh(5 * (damping - strictness * _DAMPING)),
            _MOST_WAVE_GROWTH + slack - _growth(tables, *_WAVES),
            _MOST_DECAY_GROWTH + slack - _growth(tables, *_DECAYS),
            np.arcsinh(10 * (1.005 + slack - _growth(tables, *_UNSEEN))),
            [_WIDEST + scheme.c[0], 1 - np.abs(scheme.R).max() / size],
        ]
    )


def model_error(scheme: Coefficients) -> float:
    """A stand-in for log10 of the error: the steady one on `y' = λ (y - u) + u'` with `u = exp(μ t)`, for several λ.

    A part of the truncation error is added, as steps that change their size do not inhibit all of it.
    """
    A, _, c, R = scheme
    theta, z, eye = 0.5j, np.array([-0.3, 0.3j, -0.3j, 1j, -1j, -1.0, -5.0, 5j])[:, None, None], np.eye(len(c))
    defect = (np.exp(theta) * (eye - theta * R) - A) @ np.exp(theta * c)
    errors = np.linalg.solve(np.exp(theta) * (eye - z * R) - A, defect[:, None])[:, -1]
    local = 0.1 * abs(theta) ** len(c) * tau_of(scheme, len(c))
    return float(np.log10((abs(errors) ** 2).mean() + (local**2).mean()) / 2)
