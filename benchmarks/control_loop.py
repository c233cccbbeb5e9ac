"""The gradient of a control loop, whose control changes after each short solve. `equal_steps` runs it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxeis

from .common import fastest

PIECES, STARTS, PERIOD, TOLERANCE = 100, 32, 0.05, 1e-6
Piece = Callable[[Any, Any], Any]
"""From a state and a torque to the state a period later."""


def pendulum(t: Any, y: Any, torque: Any) -> Any:
    return jnp.stack([y[1], torque - 9.81 * jnp.sin(y[0]) - 0.1 * y[1]])


def ours(**options: Any) -> Piece:
    return lambda y, torque: jaxeis.solve(pendulum, y, 0.0, PERIOD, args=torque, **options).y


def peer(adaptive: bool, tuned: bool = True, **options: Any) -> Piece:
    """Diffrax's Tsit5. If it is `tuned`, it tries the whole period first, and has room for only a few steps."""
    controller: Any = diffrax.PIDController(TOLERANCE, TOLERANCE) if adaptive else diffrax.ConstantStepSize()
    term: Any = diffrax.ODETerm(pendulum)
    options |= {"max_steps": 8 if adaptive else 1, "throw": False} if tuned else {}
    solve = partial(diffrax.diffeqsolve, term, diffrax.Tsit5(), 0.0, PERIOD, PERIOD if tuned or not adaptive else None)
    return lambda y, torque: solve(y, torque, stepsize_controller=controller, **options).ys[0]


def cost(piece: Piece, weights: Any, starts: Any) -> Any:
    def period(y: Any, _: None) -> tuple[Any, Any]:
        torque = weights[2] @ jnp.tanh(y @ weights[:2])
        y = piece(y, torque)
        return y, y @ y + 0.01 * torque**2

    return jax.vmap(lambda y: jax.lax.scan(period, y, length=PIECES)[1].mean())(starts).mean()


def measure() -> dict[str, dict[str, float]]:
    """For one step a piece and for a tolerance: each side's seconds. Every gradient meets the tolerance."""
    random = np.random.default_rng(0)
    inputs = jnp.asarray(random.normal(size=(3, 16)) / 3), jnp.asarray(random.uniform(-2, 2, (STARTS, 2)))

    def gradient(piece: Piece) -> Callable[[], Any]:
        return partial(jax.jit(jax.grad(partial(cost, piece))), *inputs)

    wanted, results = gradient(ours(steps=20, scheme="dopri8"))(), {}
    for row, adaptive in (("one step a piece", False), ("a tolerance", True)):
        calls = {
            "jaxeis": gradient(ours(rtol=TOLERANCE) if adaptive else ours(steps=1)),
            "checkpoints": gradient(peer(adaptive)),
            "direct": gradient(peer(adaptive, adjoint=diffrax.DirectAdjoint())),
            "Diffrax's defaults": gradient(peer(adaptive, tuned=False)),
        }
        for call in calls.values():
            assert abs(call() - wanted).max() < TOLERANCE * abs(wanted).max()
        times = fastest(calls, seconds=3)
        results[row] = times | {"Diffrax at its best": min(times["checkpoints"], times["direct"])}
    return results
