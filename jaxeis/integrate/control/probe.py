"""Error control for derivatives.

The state's error says nothing of a mode that is at rest, or of a forcing of no amplitude. So in taking a derivative,
each step carries one tangent, `z' = (∂f/∂y) z + (∂f/∂args) p`, and its error counts. The directions `z(t0)` and `p`
are fixed, so the steps do not depend on the real tangents, and derivatives stay linear in those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Mask, Tree, add, cast, chosen, merged, pattern, scale, select, zeros_like
from ...runtime.lanes import rarely
from ...runtime.mesh import on_mesh
from ..problem.system import State, System
from ..problem.tolerance import Tolerance, magnitudes
from ..steppers.protocol import Front, Stepper, Trial
from .pace import Track

_SLACK = 3.0
"""The probe's tolerance, in units of the state's."""
_FLOOR = 0.01
"""A component of the probe counts as being at least this share of the largest."""
_LARGEST = 1e8
"""Beyond this it is scaled down, so that it cannot overflow."""


class Tangent(NamedTuple):
    front: Front
    gain: Array
    """What it has been scaled by."""


@dataclass(frozen=True)
class Probe:
    tolerance: Tolerance
    parameters: Mask
    """The leaves of the field that the derivative is taken in."""
    seeded: bool
    """Whether it is also taken in something that moves the state at the start of a leg."""
    transposes: bool
    """Whether `f` has only a reverse derivative of its own."""
    shares_step: bool
    """Whether the step that carries it can serve as the state's. Not if that is being differentiated itself."""

    def _push(self, function: Callable[[System, Tree], Tree], system: System, x: Tree, z: Tree, gain: Array) -> Tree:
        """`function(system, x)`, and its derivative along `z` and `p`."""
        leaves, structure = jax.tree.flatten(system.field)
        moving = on_mesh(chosen(leaves, self.parameters))
        directions = [
            pattern(p, i + 1) * cast(jnp.maximum(abs(p), 1) * cast(gain, p.real), p) for i, p in enumerate(moving)
        ]

        def call(moving: list[Array], x: Tree) -> Tree:
            field = jax.tree.unflatten(structure, merged(leaves, self.parameters, moving))
            return function(replace(system, field=field.transposed() if self.transposes else field), x)

        return jax.jvp(call, (moving, x), (directions, z))

    def restart(
        self, system: System, stepper: Stepper, t: Array, idle: Front, live: Array, last: Tangent | None = None
    ) -> Tangent:
        """The probe at the start of a leg, whose first front is `idle`."""
        z, gain = (zeros_like(idle.y), jnp.ones_like(t)) if last is None else (last.front.y, last.gain)
        if self.seeded:  # As large as the state, or as the least that the tolerance holds to `rtol`.
            least = [jnp.minimum(atol / jnp.maximum(rtol, 1e-30), 1) for rtol, atol in zip(*self.tolerance)]
            sizes = [cast(abs(y) + cast(x, y.real), y) for y, x in zip(idle.y, least)]
            z = add(z, scale(gain, [pattern(size, -i % 97) * size for i, size in enumerate(sizes)]))
        if system.mass is not None and system.mass.algebraic is not None:
            z = self._push(lambda system, y: stepper.consistent(system, t, y, live)[0], system, idle.y, z, gain)[1]
        return Tangent(zeros_like(idle)._replace(y=z, before=z), gain)

    def follow(
        self, step: Callable[[System, Front], Trial], system: System, front: Front, tangent: Tangent, counts: Array
    ) -> tuple[Trial, Track, Tangent]:
        """The step; the probe's track through it, which is ignored unless it `counts`; and the probe after it."""
        trial, pushed = self._push(step, system, front, *tangent)
        sizes = magnitudes(tangent.front.y, pushed.front.y)
        largest = system.largest(sizes)
        squared = self.tolerance.squared_norm(system.mean, [x + cast(_FLOOR * largest, x) for x in sizes])
        # Where the derivative does not exist, it must not stop the solve.
        finite = squared(pushed.front.y) < jnp.inf

        def norm(values: State) -> Array:
            return jnp.where(counts & finite, squared(values) * (1 / _SLACK**2), 0)

        after = Tangent(pushed.front, tangent.gain)
        return trial, Track(tangent.front, pushed, norm), _bounded(after, tangent, finite, largest)


def _bounded(after: Tangent, before: Tangent, finite: Array, largest: Array) -> Tangent:
    def mend() -> Tangent:
        kept = select(finite, after, before._replace(front=zeros_like(before.front)._replace(y=before.front.y)))
        return scale(jnp.where(finite & (largest > _LARGEST), 1 / _LARGEST, 1.0), kept)

    return rarely(~finite | (largest > _LARGEST), mend, after)
