"""Adaptive steps for stiff problems: an implicit block scheme with `B = 0`, made linearly implicit.

Each entry takes one step of Newton's method from a prediction of the scheme's own order, so a step has one Jacobian
and one factorization. A Rosenbrock step makes the history, and serves alone where it is the faster.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, add, cast, get, pin, scale
from ...schemes.order import power_weights
from . import linear, rosenbrock
from .block import shifted
from .history import Front, History
from .protocol import Slope, Trial
from .sums import Stacked, listed, outer, stacked, weighted_sums
from .tableau import Tableau

_LOOSE = 3e-6
"""From this tolerance on, the Rosenbrock step serves alone."""
_TRUST = 0.04
"""The last entry's correction is the error of an extrapolation, far above the entry's own. This much of it counts."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stiff(History):
    """It works on a flat state, a list of one real vector. Offsets from `y` are held divided by `dt`."""

    nodes: Array
    gamma: Array
    from_history: Array
    """From `Front.powers` to each entry's prediction, and then to its part of `A V` less that."""
    from_stage: Array
    """What each entry's slope adds to those rows."""
    from_entries: Array
    """From the entries to `Front.powers`."""
    mass: Array | None
    forward: bool = field(metadata={"static": True})
    """Whether `f` has a forward derivative."""
    interpolates: bool = field(metadata={"static": True})
    """Whether anything reads the solution within a step. A stiff component's error there need not show at the end."""
    power: int = field(metadata={"static": True})
    implicit = inhibiting = True
    start_power = 5
    handover = 0.7
    growth, start_growth = 1.3, 5.0

    @staticmethod
    def of(tableau: Tableau, forward: bool, interpolates: bool) -> "Stiff":
        check(tableau)
        R: Array = tableau.R
        stages, nodes, gamma = tableau.stages, tableau.offsets, R[0, 0]
        k, fine = np.arange(1, stages), nodes.astype(np.longdouble)
        new, lower = (fine + 1)[:, None], np.tril(R, -1)
        values, slopes = new**k / k, new ** (k - 1)
        from_history = np.vstack([values - lower @ slopes, -gamma * slopes])
        from_entries = k[:, None] * power_weights(fine)[1:]
        tables = (nodes, gamma, from_history, np.vstack([lower, 0 * lower]).T, from_entries)
        return Stiff(*(x.astype(float) for x in tables), None, forward, interpolates, stages)  # type: ignore[call-arg, arg-type]

    @property
    def terms(self) -> int:
        return len(self.nodes) - 1

    def evals(self, first: bool) -> int:
        return 2 + rosenbrock.STAGES + self.interpolates if first else 1 + len(self.nodes)

    def reach(self, level: Array, speed: Array, decay: Array, elapsed: Array) -> Array:
        """Steps that grow with the time that has passed follow every decaying mode alike."""
        return level ** (1 / self.power) * jnp.maximum(3 / speed, 5 * elapsed)

    def restarts(self, level: Array, first: Array, room: Array, rejections: Array) -> Array:
        """Its history is not worth having while the step could grow much faster than it allows, or fails twice."""
        return jnp.where(first, (level >= _LOOSE) | (room > np.log(1.5)), rejections)

    def _solver(self, slope: Slope, y: Array, shift: Array) -> Tree:
        matrix = linear.jacobian(lambda y: slope(0.0, [y])[0], y, self.forward)[1]
        return linear.solver(linear.step_matrix(self.mass, matrix, shift))

    def begin(self, slope: Slope, y: Tree, dt: Array) -> Trial:
        def flat(steps: Array, y: Array) -> Array:
            return slope(steps, [y])[0]

        solve, drift = self._solver(slope, y[0], rosenbrock.GAMMA * dt), rosenbrock.drift(flat, y[0], dt, self.forward)
        found = rosenbrock.stages(flat, solve, self.mass, y[0], dt, drift, self.interpolates)
        rows = listed(weighted_sums(rosenbrock.weights(self.terms, self.interpolates), Stacked([found.tree])))
        powers, gain, errors = rows[: self.terms], rows[self.terms], rows[self.terms + 1 :]
        moved, lost = shifted(y, scale(dt, gain))
        return Trial(Front(moved, y, lost, powers), scale(dt, [sum(abs(x) for (x,) in errors)]))

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> Trial:
        (y,), stages, size = front.y, len(self.nodes), cast(dt, front.y[0])
        solve = self._solver(slope, y, self.gamma * dt)

        def visit(rows: Stacked, stage: tuple[Array, Array, Array]) -> tuple[Stacked, Tree]:
            i, time, weights = stage
            (predicted,), (lag,) = pin(get(rows.tree, i)), pin(get(rows.tree, i + stages))
            held = lag if self.mass is None else linear.times(self.mass, lag)
            correction = pin(solve(pin(cast(self.gamma, y) * slope(time, [y + size * predicted])[0] + held)))
            new = (correction - lag) * cast(1 / self.gamma, y)
            return add(rows, outer(weights, [new])), (predicted + correction, correction)

        rows = weighted_sums(self.from_history, stacked(self.stretched(front, ratio)))
        tables = (np.arange(stages, dtype=np.uint32), self.nodes + 1, self.from_stage.copy())
        entries, corrections = mesh.scan(visit, rows, tables)[1]
        powers = listed(weighted_sums(self.from_entries, Stacked([entries - entries[-1]])))
        moved, lost = shifted(front.y, add(front.lost, [size * entries[-1]]))
        return Trial(Front(moved, front.y, lost, powers), [_TRUST * size * corrections[-1]])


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
