"""What a long implicit step can get wrong while its error estimate is small. The state is one real vector."""

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array
from ...runtime.lanes import rarely
from ..control import constants
from ..control.attempt import Attempt
from ..control.signs import is_faint

CROSSING_EVALS = 4


def damps_a_growth(attempt: Attempt, sign: Array, usual_sign: Array) -> Array:
    """Whether the step damps a mode that grows faster than `1 / shift`.

    The determinant of its matrix then has another `sign` than for short steps.
    """
    (old,), (new,) = attempt.y_old, attempt.y_new
    # What is exactly at rest, or exactly absent, stays so.
    seeded = (is_faint(attempt.ivp, [old])[0] & (old != 0)).any()
    return (sign * usual_sign < 0) & (seeded | (old != new).all())


def crosses_zero_wrongly(attempt: Attempt, error: Array, side: Array) -> tuple[Array, Array, Array]:
    """Whether the step jumps over zero to where the model means nothing, as past the pole of a saturated uptake.

    A change of sign is spurious if `f` at zero does not point across. It is harmless for as long as `f` points back,
    and where `f` is linear over the step. On a fine grid, the neighbours alone decide where `f` points at zero.
    `side` is the sign that each component has by rights, or 0 if it has had none. The other results are `side` after
    the step, and whether `f` had to be examined.
    """
    (old,), (new,), mass = attempt.y_old, attempt.y_new, attempt.ivp.mass
    way, flipped = jnp.sign(new), jnp.sign(old) != jnp.sign(new)
    doubtful = (side * way < 0) & (flipped | (jnp.abs(new) > jnp.abs(old))) & (error <= 1)
    onward = way if mass is None else way * jnp.sign(mass.matrix.values).astype(way.dtype)

    def examine() -> tuple[jax.Array, jax.Array]:
        states = jnp.stack([*(jnp.where(doubtful, x, new) for x in (0, old, (old + new) / 2)), new])
        slopes = mesh.scan(lambda _, y: (None, attempt.slope(1.0, [y])[0]), None, states)[1]
        across, earlier, _, beyond = onward[None] * slopes > 0
        is_linear = jnp.abs(slopes[1] + slopes[3] - 2 * slopes[2]) < constants.LINEAR_BEND * jnp.abs(
            slopes[3] - slopes[1]
        )
        wrong = doubtful & ~across & beyond & (flipped | ~earlier) & ~is_linear
        # An algebraic component must not pass a pole at zero, beyond which its constraint has another root.
        wrong |= doubtful & flipped & (onward == 0) & jnp.isinf(slopes[0]).any()
        return jnp.any(wrong), jnp.asarray(doubtful & (across | is_linear & beyond))

    wrong, crossed = rarely(doubtful, examine, (jnp.bool_(False), jnp.zeros_like(doubtful)))
    (atol,) = attempt.ivp.required_accuracy.tolerance.bounds([jnp.zeros_like(new)])
    clear = jnp.abs(new) > constants.CLEAR_OF_ZERO * atol
    return wrong, jnp.where(crossed | clear | (side == 0), way, side), jnp.any(doubtful)
