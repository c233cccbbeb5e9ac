"""Adaptive steps for stiff problems: an implicit block scheme with `B = 0`, made linearly implicit.

Each entry takes one step of Newton's method from a prediction of the scheme's own order. So the scheme keeps its order
with any matrix in that step, and one Jacobian and one factorization serve many steps.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...linear.matrix import Matrix
from ...linear.protocol import Factors, LinearSolver
from ...runtime import mesh
from ...runtime.arrays import Array, Tree, add, cast, get, zeros_like
from ...runtime.lanes import any_lane
from ...runtime.sums import Stacked, combine, listed, outer, product, stacked
from ...schemes.order import integral_weights, power_weights
from ..problem.system import Slope, State, System
from . import collocation
from .block import shifted
from .constraints import Constraints
from .history import Front, History
from .protocol import Trial
from .tableau import Tableau

_TRUST = 0.06
"""The last entry's correction is the error of an extrapolation, far above the entry's own. This much of it counts."""


class Linearization(NamedTuple):
    """Which matrix `M - shift J` a step uses."""

    number: Array
    """It changes with the Jacobian."""
    t: Array
    y: Array
    shift: Array


class Setup(NamedTuple):
    """That matrix, ready for solves. It follows from a `Linearization`, so it is kept but never stored."""

    number: Array
    shift: Array
    jacobian: Tree
    factors: Factors


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stiff(History):
    """It works on a flat state, a list of one real vector. Offsets from `y` are held divided by `dt`."""

    nodes: Array
    from_history: Array
    """From `Front.powers` to each entry's prediction, and then to its part of `A V` less that."""
    from_stage: Array
    """What each entry's slope adds to those rows."""
    from_entries: Array
    """From the entries to `Front.powers`."""
    solver: LinearSolver
    mass: Matrix | None
    floor: Array
    """The absolute tolerance."""
    gamma: float = field(metadata={"static": True})
    power: int = field(metadata={"static": True})
    factors: Factors | None = None
    live: Array | None = None
    checks: bool = field(default=True, metadata={"static": True})
    """Whether a step judges its matrix, which one that is only repeated need not."""
    inhibiting = True
    start_power = collocation.STAGES + 1
    handover = 0.7
    growth, start_growth = 1.3, 10.0

    @staticmethod
    def of(tableau: Tableau, solver: LinearSolver, mass: Matrix | None, floor: Array) -> "Stiff":
        check(tableau)
        R = np.asarray(tableau.R)
        stages, nodes, gamma = tableau.stages, tableau.offsets, R[0, 0]
        k, fine = np.arange(1, stages), nodes.astype(np.longdouble)
        new, lower = (fine + 1)[:, None], np.tril(R, -1)
        values, slopes = new**k / k, new ** (k - 1)
        from_history = np.vstack([values - lower @ slopes, -gamma * slopes])
        from_entries = k[:, None] * power_weights(fine)[1:]
        tables = (nodes, from_history, np.vstack([lower, 0 * lower]).T, from_entries)
        return Stiff(*(x.astype(float) for x in tables), solver, mass, floor, float(gamma), stages)  # type: ignore[call-arg, arg-type]

    @property
    def terms(self) -> int:
        return len(self.nodes) - 1

    def evals(self, first: bool) -> int:
        return collocation.EVALS if first else len(self.nodes) + 1

    def restarts(self, first: bool, log_ratio: Array, rejections: Array) -> Array:
        """Its history is not worth having while the step could grow much faster than it allows, or fails twice."""
        return log_ratio > np.log(3) if first else rejections

    def shift(self, first: Array, dt: Array) -> Array:
        return jnp.where(first, collocation.GAMMA, self.gamma) * dt

    def blank_cache(self, system: System) -> Setup:
        def setup(y: Array) -> Tree:
            jacobian = self.solver.jacobian(lambda y: 2 * y, system.span.t0, y)
            return jacobian, self.solver.factorize(jacobian, system.span.t0)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(setup, system.y0[0]))
        return Setup(jnp.int32(-1), jnp.zeros_like(system.span.t0), *blank)

    def prepared(self, system: System, choice: Linearization, cache: Setup, live: Array) -> Setup:
        # Loops of one pass or none, which work in place where a branch would copy.
        def differentiate(cache: Setup) -> Setup:
            found = self.solver.jacobian(lambda y: system.f(choice.t, [y])[0], choice.t, choice.y)
            return cache._replace(number=choice.number, shift=jnp.full_like(cache.shift, jnp.inf), jacobian=found)

        def factorize(cache: Setup) -> Setup:
            return cache._replace(shift=choice.shift, factors=self.solver.factorize(cache.jacobian, choice.shift))

        cache = mesh.while_loop(lambda x: any_lane(live & (x.number != choice.number)), differentiate, cache)
        return mesh.while_loop(lambda x: any_lane(live & (abs(x.shift - choice.shift) > 0)), factorize, cache)

    def member(self, first: bool, choice: Linearization, cache: Setup, live: Array, judged: bool) -> "Stiff":
        """A lane that is not live may have no factors yet, and must still get finite numbers."""
        return replace(self, factors=cache.factors, live=live, checks=judged)

    def _solve(self, b: Array) -> Array:
        assert self.factors is not None and self.live is not None
        return jnp.where(self.live, self.solver.solve(self.factors, b), 0)

    def _mass(self, x: Array) -> Array:
        return x if self.mass is None else self.mass @ x

    def constraints(self, system: System, t: Array) -> Constraints:
        assert system.mass is not None
        still, solver, shift = jax.lax.stop_gradient(
            (system, self.solver, 1e-10 * jnp.minimum(system.span.length, 1) + 1e-30)
        )
        f, fixed = (
            partial(lambda x, t, y: x.f(t, [y])[0], *pair) for pair in ((system, t), (still, jax.lax.stop_gradient(t)))
        )
        return Constraints(system.mass, solver, jax.lax.stop_gradient(t), f, fixed, shift)

    def consistent(self, system: System, t: Array, y: State, live: Array) -> tuple[State, Array]:
        if system.mass is None or system.mass.algebraic is None:
            return y, jnp.bool_(True)
        found, done = self.constraints(system, t).project(y[0], jax.lax.stop_gradient(self.floor), live)
        return [found], done

    def begin(self, slope: Slope, front: Front, dt: Array) -> Trial:
        (y,), nodes = front.y, collocation.NODES
        slopes, errors = collocation.collocate(lambda x, y: slope(x, [y])[0], self._solve, self._mass, y, dt)
        table = np.eye(len(front.powers), len(nodes)) @ power_weights(nodes - 1)
        totals = np.append(np.eye(len(table))[0], 1)
        *powers, gain = listed(
            combine(np.vstack([table, integral_weights(nodes, np.ones(1))]), totals, Stacked([slopes]))
        )
        moved, lost = shifted(front.y, [cast(dt, y) * gain[0]])
        samples, (defect, unconverged) = [(front.y, [slopes[0]]), (moved, powers[0])], cast(dt, y) * errors
        return Trial(Front(moved, front.y, lost, powers), [defect], samples, other_error=[unconverged])

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> Trial:
        """After the entries comes a second Newton step for the last, which shows whether the matrix still serves."""
        (y,), stages, size = front.y, len(self.nodes), cast(dt, front.y[0])
        # The change that it starts from is never 0, nor lost in rounding.
        least = (1e3 * float(jnp.finfo(y.dtype).eps) * abs(y) + 1e-3 * self.floor) / jnp.where(
            size == 0, 1, jnp.abs(size)
        )

        def nudged(correction: Array) -> Array:
            return jax.lax.stop_gradient(correction + jnp.where(correction < 0, -least, least))

        def visit(carry: tuple[Stacked, Array], stage: tuple[Array, ...]) -> tuple[tuple[Stacked, Array], Tree]:
            (rows, last), (i, time, weights, again) = carry, stage
            (predicted,), (lag,), nudge = (
                get(rows.tree, i),
                get(rows.tree, i + stages),
                jnp.where(again, nudged(last), 0),
            )
            predicted, lag = (predicted + nudge, lag - nudge) if self.checks else (predicted, lag)
            correction = self._solve(self.gamma * slope(time, [y + size * predicted])[0] + self._mass(lag))
            rows = add(rows, outer(weights, [(correction - lag) * (1 / self.gamma)]))
            return (rows, correction), (predicted + correction, correction)

        rows = product(self.from_history, stacked(self.stretched(front, ratio)[: self.terms]))
        order = np.minimum(np.arange(stages + self.checks), stages - 1)
        again = np.arange(len(order)) == stages
        tables = (order.astype(np.uint32), self.nodes[order] + 1, self.from_stage[order], again)
        entries, corrections = mesh.scan(visit, (rows, jnp.zeros_like(y)), tables)[1]
        last, correction = entries[stages - 1], corrections[stages - 1]
        powers = listed(product(self.from_entries, Stacked([entries[:stages] - last[None]])))
        powers += [zeros_like(front.y)] * (len(front.powers) - self.terms)
        moved, lost = shifted(front.y, add(front.lost, [size * last]))
        nudge, undone = nudged(correction), jax.lax.stop_gradient(correction - corrections[-1])
        # A matrix that is far too large would hide the error, along with the correction.
        share = abs(undone / jnp.where(nudge == 0, 1, nudge))
        error = (
            _TRUST
            * size
            * jnp.where(share < 0.2, (correction + 1e-3 * nudge) * 0.2 / jnp.maximum(share, 1e-15), correction)
        )
        samples = [(front.y, front.powers[0]), (moved, powers[0])]
        return Trial(Front(moved, front.y, lost, powers), [error], samples, ([size * nudge], [size * (nudge - undone)]))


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
