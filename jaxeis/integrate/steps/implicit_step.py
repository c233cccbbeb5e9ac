"""The step for stiff problems: an implicit block scheme with `B = 0`, made linearly implicit.

Each entry takes one step of Newton's method from a prediction of the scheme's own order. So the scheme keeps its order
with any matrix in that step, and one Jacobian and one factorization serve many steps. The state is one real vector, and
the history is its Nordsieck coefficients. Offsets from `y` are held divided by `dt`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...linear.protocol import Function
from ...runtime import mesh
from ...runtime.arrays import Array, add, cast, get, repeated
from ...runtime.sums import Stacked, combine, outer, product
from ...schemes.order import integral_weights, power_weights
from . import collocation
from .history import powers_of
from .records import NewtonSteps, StepResult
from .tableau import Tableau


class Newton(NamedTuple):
    """The equation `M y' = f`, as a step sees it."""

    slope: Callable[[Array, Array], Array]
    """`f`, of the time in steps and the state."""
    solve: Function
    """Applies the inverse of `M - shift J`."""
    mass: Function


class ImplicitTables(NamedTuple):
    nodes: np.ndarray
    from_history: np.ndarray
    """To each entry's prediction, and then to its part of `A V` less that."""
    from_stage: np.ndarray
    """What each entry's slope, times `gamma`, adds to the predictions."""
    to_history: np.ndarray
    """From the entries."""
    gamma: np.ndarray
    """The diagonal of `R`."""

    @staticmethod
    def of(tableau: Tableau) -> "ImplicitTables":
        check(tableau)
        return ImplicitTables.at(np.asarray(tableau.offsets), np.asarray(tableau.R))

    @staticmethod
    def at(nodes: np.ndarray, R: np.ndarray) -> "ImplicitTables":
        """The truncation order fixes `A`, so it is not needed."""
        k, fine = np.arange(1, len(nodes)), nodes.astype(np.longdouble)
        new, lower = (fine + 1)[:, None], np.tril(R, -1)
        values, slopes = new**k / k, new ** (k - 1)
        from_history = np.vstack([values - lower @ slopes, -R[0, 0] * slopes])
        tables = (nodes, from_history, lower.T / R[0, 0], k[:, None] * power_weights(fine)[1:], R[0, 0])
        return ImplicitTables(*(np.array(x, float) for x in tables))


def start(tables: ImplicitTables, newton: Newton, y: Array, dt: Array) -> StepResult:
    """By collocation. Its check is what the last sweep of Newton's method changed."""
    nodes, size = collocation.NODES, cast(dt, y)
    slopes, errors = collocation.collocate(*newton, y, dt)
    table = np.eye(len(tables.to_history), len(nodes)) @ power_weights(nodes - 1)
    table, totals = np.vstack([table, integral_weights(nodes, np.ones(1))]), np.append(np.eye(len(table))[0], 1)
    sums = combine(table, totals, Stacked(slopes)).tree
    history, increment = sums[:-1], size * sums[-1]
    samples = (([y], [slopes[0]]), ([y + increment], [history[0]]))
    error, check = size * errors
    # No entry has a correction of its own, so each stands for the end.
    last_sweep = NewtonSteps(*repeated((jnp.ones_like(dt), y + increment, jnp.zeros_like(y)), len(tables.nodes)))
    return StepResult([increment], [history], [error], [check], [size * history[1]], samples, last_sweep)


def step(
    tables: ImplicitTables, newton: Newton, y: Array, old: Array, dt: Array, ratio: Array, stiff_share: float
) -> StepResult:
    """The step from `y` and its `old` history, which was made for a step that is `ratio` times shorter.

    Its error is the last entry's correction, in which the stiff modes have the weight `stiff_share`.
    """
    stages, size, gamma = len(tables.nodes), cast(dt, y), cast(tables.gamma, y)

    def visit(rows: Stacked, stage: tuple[Array, ...]) -> tuple[Stacked, tuple[Array, Array]]:
        i, time, weights, lag = stage
        predicted = get(rows.tree, i)
        correction = newton.solve(gamma * newton.slope(time, y + size * predicted) + newton.mass(lag))
        return add(rows, outer(weights, correction - lag)), (predicted, correction)

    rows = product(tables.from_history, Stacked(cast(powers_of(ratio, len(old)), y)[:, None] * old)).tree
    stage_tables = (np.arange(stages, dtype=np.uint32), tables.nodes + 1, tables.from_stage, rows[stages:])
    predicted, corrections = mesh.scan(visit, Stacked(rows[:stages]), stage_tables)[1]
    entries, correction = predicted + corrections, corrections[-1]
    history = product(tables.to_history, Stacked(entries - entries[-1:])).tree

    # The solve takes out the stiff modes, whose errors do not add up from step to step.
    error = stiff_share * correction + (1 - stiff_share) * newton.solve(newton.mass(correction))
    increment, curvature = size * entries[-1], size * (history[0] - old[0])
    samples = (([y], [old[0]]), ([y + increment], [history[0]]))
    times = cast(tables.nodes + 1, dt)
    taken = NewtonSteps(times, y[None] + size * predicted, size * corrections)
    return StepResult([increment], [history], [size * error], [0 * y], [curvature], samples, taken)


def check(tableau: Tableau) -> None:
    R, facts, stages = tableau.R, tableau.facts, tableau.stages
    if facts is None:
        raise ValueError("An implicit scheme needs known coefficients to change its step. Give steps or dt.")
    steady = R is not None and R[0, 0] > 0 and (np.diag(R) == R[0, 0]).all() and not tableau.B.any()
    ordered = (np.diff(tableau.c) > 0).all() and np.ptp(tableau.c) <= 2
    if not (steady and ordered and 5 <= stages <= facts.truncation_order + 1):
        raise ValueError(
            "This scheme cannot change its step on a stiff problem. That needs B = 0, one number on the diagonal of R, "
            "five or more entries in order within two steps, and a truncation order of one less. "
            "Give steps or dt, or leave scheme out."
        )
