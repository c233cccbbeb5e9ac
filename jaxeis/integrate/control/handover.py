"""When `stiff="auto"` hands over from explicit steps to implicit ones, and when it hands back."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, pattern
from ...runtime.lanes import rarely
from ..steps.adaptive_implicit import AdaptiveImplicit
from . import stiffness
from .attempt import Attempt


class Handover(NamedTuple):
    is_implicit: Array
    """Which kind of step comes next."""
    wait: Array
    """The steps until the next look at the Jacobian. An explicit step counts only if it is suspect."""


def following(attempt: Attempt, last: Handover, accepted: Array, attempts: Array) -> tuple[Handover, Array | int]:
    """The state after an attempt, and the evaluations that any look took.

    The first look from explicit steps does not wait, or unstable steps would excite an oscillation that implicit ones
    take long to damp.
    """
    step, stepper, tuning = attempt.step, attempt.stepper, attempt.tuning
    is_implicit = isinstance(stepper, AdaptiveImplicit)
    counts = step.live & (accepted & ~step.is_start if is_implicit else _is_suspect(attempt) | ~accepted)
    wait = last.wait - counts.astype(jnp.int32)
    due = counts & (wait <= 0)
    if isinstance(stepper, AdaptiveImplicit):
        changes = rarely(due, lambda: _is_mild(attempt, stepper.tables.gamma) & due, jnp.zeros_like(due))
        wait = jnp.where(changes, 0, jnp.where(due, tuning.implicit_wait, wait))
        return Handover(~changes, wait), 0
    changes = rarely(due, lambda: _is_stiff(attempt, attempts) & due, jnp.zeros_like(due))
    wait = jnp.where(changes, tuning.implicit_wait, jnp.where(due, tuning.suspect_steps, wait))
    return Handover(changes, wait), stiffness.EVALS * due.astype(jnp.int32)


def _is_suspect(attempt: Attempt) -> Array:
    """Whether the solution is far smoother than an explicit step can use.

    The step is about √(curvature × level) of the solution's time scale, and one of order 6 could be level^(1/6).
    """
    tuning, level = attempt.tuning, attempt.ivp.required_accuracy.level
    smooth = jnp.maximum(tuning.smooth_curvature, level ** (-2 / 3) / tuning.implicit_gain**2)
    return (jnp.sqrt(attempt.norms.curvature) < smooth) & (attempt.norms.error > tuning.suspect_error**2)


def _is_stiff(attempt: Attempt, salt: Array) -> jax.Array:
    """Whether the fastest mode explains why."""
    ivp, tuning = attempt.ivp, attempt.tuning
    reach = stiffness.spectral_radius(ivp, partial(attempt.slope, 0.0), attempt.y_old, salt) * attempt.step.dt
    is_slow = jnp.sqrt(attempt.norms.curvature) * ivp.required_accuracy.level < tuning.slow_solution**2
    return jnp.where(is_slow, tuning.stiff_reach, tuning.surely_stiff_reach) < reach


def _is_mild(attempt: Attempt, gamma: Array) -> jax.Array:
    """Whether an explicit step of this length would be stable. That costs no evaluation.

    With `W = I - gamma dt J`, the eigenvalues of `I - W⁻¹` are near 1 for stiff modes, and else near `-gamma dt λ`.
    """

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        v = v - attempt.solve(v)
        size = stiffness.length(attempt.ivp, [v])
        return v / jnp.maximum(size, 1e-30).astype(v.dtype), size

    sizes, mild = mesh.scan(iterate, pattern(attempt.y_old[0], 0), None, length=3)[1], gamma * attempt.tuning.mild_reach
    return jnp.sqrt(sizes[-1] * sizes[-2]) < mild / (1 + mild)
