"""What a long implicit step can get wrong while its error estimate is small. Both work on a flat state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ....runtime import mesh
from ....runtime.arrays import Array
from ....runtime.lanes import rarely
from ...problem.system import System
from ...steppers.stiff import Stiff
from .. import sizing
from ..estimate import Estimate, Guard, Limit
from .sign import is_negligible


def _refused(estimate: Estimate, error: Array, refuse: Array) -> Array:
    return jnp.where(refuse, jnp.maximum(error, sizing.error_for(jnp.float32(2), estimate.stepper.power)), error)


@dataclass(frozen=True)
class GrowingMode(Guard[Array]):
    """A step damps a mode that grows faster than `1 / shift`. The determinant of its matrix has then changed sign.

    Its state is the sign for short steps, or 0 until that is known.
    """

    identity: bool
    """Whether there is no mass matrix, so that the sign is 1."""

    def init(self, system: System) -> Array:
        return jnp.int32(self.identity)

    def update(self, state: Array, estimate: Estimate, error: Array) -> Limit[Array]:
        assert isinstance(estimate.stepper, Stiff) and estimate.stepper.factors is not None
        sign, (before,), (after,) = estimate.stepper.factors.sign, estimate.before, estimate.after
        # What is exactly at rest, or exactly absent, stays so.
        seeded = (is_negligible(estimate.accuracy.tolerance, [before])[0] & (before != 0)).any()
        refuse = (sign * state < 0) & (seeded | (before != after).all())
        # A constraint's sign may change at a jump, so a start sets it anew.
        known = state if self.identity else sign
        return Limit(_refused(estimate, error, refuse & (self.identity or not estimate.attempt.first)), known, state)


class Signs(NamedTuple):
    side: Array
    """The sign that each component has by rights, or 0 if it has had none."""
    evals: Array


@dataclass(frozen=True)
class ZeroCrossing(Guard[Signs]):
    """A step may jump over zero to where the model means nothing, as past the pole of a saturated uptake.

    A change of sign is spurious if `f` at zero does not point across. It is harmless for as long as `f` points back.
    """

    def init(self, system: System) -> Signs:
        return Signs(jnp.sign(system.y0[0]), jnp.int32(0))

    def update(self, state: Signs, estimate: Estimate, error: Array) -> Limit[Signs]:
        (before,), (after,), mass = estimate.before, estimate.after, estimate.system.mass
        way, flipped = jnp.sign(after), jnp.sign(before) != jnp.sign(after)
        doubtful = (state.side * way < 0) & (flipped | (abs(after) > abs(before))) & (error <= 1)
        onward = way if mass is None else way * jnp.sign(mass.matrix.values).astype(way.dtype)

        def examine() -> tuple[jax.Array, jax.Array]:
            def points_on(_: None, y: Array) -> tuple[None, Array]:
                return None, onward * estimate.attempt.slope(jnp.ones(()), [y])[0] > 0

            states = jnp.stack([jnp.where(doubtful, 0, after), jnp.where(doubtful, before, after), after])
            across, earlier, beyond = mesh.scan(points_on, None, states)[1]
            return jnp.any(doubtful & ~across & beyond & (flipped | ~earlier)), jnp.asarray(doubtful & across)

        refuse, crossed = rarely(doubtful, examine, (jnp.bool_(False), jnp.zeros_like(doubtful)))
        clear = abs(after) > 100 * estimate.accuracy.tolerance.bounds([jnp.zeros_like(after)])[0]
        side = jnp.where(crossed | clear, way, jnp.where(state.side == 0, way, state.side))
        evals = state.evals + 3 * doubtful.any().astype(jnp.int32)
        return Limit(_refused(estimate, error, refuse), Signs(side, evals), state._replace(evals=evals))

    def work(self, state: Signs) -> tuple[Array, int]:
        return state.evals, 0
