"""Error control for derivatives.

The state's error says nothing of a mode that is at rest, or of a forcing of no amplitude. So in taking a derivative,
each step carries one tangent, `z' = (∂f/∂y) z + (∂f/∂args) p`, and its error counts. The directions `z(t0)` and `p`
are fixed, so the steps do not depend on the real tangents, and derivatives stay linear in those. For a second
derivative the step also carries the second derivative along the same direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ...runtime import low_rank
from ...runtime.arrays import (
    Array,
    Mask,
    add,
    all_finite,
    cast,
    chosen,
    merged,
    pattern,
    scale,
    select,
    static,
    zeros_like,
)
from ...runtime.mesh import on_mesh
from ..problem.field import Field, derivatives
from ..problem.ivp import IVP, Interval, Vector
from ..problem.tolerance import magnitudes
from ..steps.constraints import has_constraints, projected
from ..steps.records import StepInput, StepResult
from ..tuning import Tuning
from .attempt import Norms
from .step_size import compensates_time

Input = TypeVar("Input")
Output = TypeVar("Output")

_LARGEST = 1e8
"""Beyond this size the probe is scaled down, so that it cannot overflow."""
_SHORTEST_STEP = 100.0
"""The probe does not count on steps shorter than this many roundings of the time, which cross a jump in `f`."""
_LOW_RANK = 256
"""A matrix of parameters with this many entries is moved along a direction of rank one, which needs no product."""


class Tangent(NamedTuple):
    z: list[Vector]
    """For each order of derivative."""
    history: list[Vector]
    scale: Array
    """What `z` and `p` have been multiplied by, to keep `z` in range."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probe:
    parameters: tuple[bool, ...] = static()
    """The leaves of the field that the derivative is taken in."""
    matrices: tuple[bool, ...] = static()
    """Those of them that move along a direction of rank one."""
    seeded: bool = static()
    """Whether the derivative is also taken in something that moves the state at the start of an interval."""
    transposes: bool = static()
    """Whether `f` has only a reverse derivative of its own."""
    order: int = static()
    tuning: Tuning = static()
    shares_step: bool = static(True)
    """Whether the step that carries the probe can serve as the state's. Not if that is being differentiated itself."""
    directions: list[Array] | None = None
    """`p`: an array for each parameter, or for a matrix only its size."""

    @staticmethod
    def of(ivp: IVP, tuning: Tuning, parameters: Mask, seeded: bool, order: int) -> "Probe | None":
        """None if there is nothing to probe, or if `f` cannot be differentiated."""
        if not (seeded or any(parameters)):
            return None
        field, y = ivp.field, ivp.packing.unpack(ivp.y0)
        modes = derivatives(field, y, parameters)
        if modes == "none" or modes == "reverse" and derivatives(field.transposed(), y, parameters) != "both":
            return None
        large = [flag and _size(x) >= _LOW_RANK for flag, x in zip(parameters, jax.tree.leaves(field))]
        matrices = low_rank.factors(field.function, large) if modes == "both" and order == 1 else [False] * len(large)
        order = order if modes == "both" else 1
        return Probe(tuple(parameters), tuple(matrices), seeded, modes == "reverse", order, tuning)

    def direction_makers(self) -> list[Callable[[Array], Array]]:
        """For each parameter, the function from its value to its entry of `directions`."""
        matrices = chosen(self.matrices, self.parameters)
        return [_matrix_size if flag else partial(_direction, i + 1) for i, flag in enumerate(matrices)]

    def _push(
        self, function: Callable[[IVP, Input], Output], ivp: IVP, x: Input, z: list[Input], size: Array
    ) -> tuple[Output, list[Output]]:
        """`function(ivp, x)`, and its derivatives along `z` and `size` times `p`."""
        assert self.directions is not None
        leaves, structure = jax.tree.flatten(ivp.field)
        matrices = chosen(self.matrices, self.parameters)
        # A matrix stays as it is. What moves is its distance along its direction, from 0.
        values = zip(chosen(leaves, self.parameters), self.directions, matrices)
        moving = on_mesh([jnp.zeros_like(p) if is_matrix else value for value, p, is_matrix in values])
        whole = [flag and not is_matrix for flag, is_matrix in zip(self.parameters, self.matrices)]

        def call(moving: list[Array], x: Input) -> Output:
            field: Field = jax.tree.unflatten(
                structure, merged(leaves, whole, chosen(moving, [not x for x in matrices]))
            )
            if any(matrices):
                function_ = low_rank.with_distances(field.function, self.matrices)
                field = replace(field, function=function_, args=[*field.args, *chosen(moving, matrices)])
            return function(replace(ivp, field=field.transposed() if self.transposes else field), x)

        def pushed(moving: list[Array], x: Input, z: Input) -> tuple[Output, Output]:
            return jax.jvp(call, (moving, x), (p, z))

        p = on_mesh(scale(size, self.directions))
        if self.order == 1:
            value, first = pushed(moving, x, z[0])
            return value, [first]
        (value, first), (_, second) = jax.jvp(pushed, (moving, x, z[0]), (p, *z))
        return value, [first, second]

    def restart(
        self, ivp: IVP, interval: Interval, y: Vector, history: Vector, last: Tangent | None, live: Array
    ) -> Tangent:
        """The probe at the start of an interval, where the state is `y`."""
        z, size = ([zeros_like(y)] * self.order, jnp.ones_like(ivp.span.length)) if last is None else last[::2]
        if self.seeded:  # As large as the state, or as the least that the tolerance holds to `rtol`.
            least = [
                jnp.minimum(atol / jnp.maximum(rtol, 1e-30), 1) for rtol, atol in zip(*ivp.required_accuracy.tolerance)
            ]
            sizes = [cast(jnp.abs(x) + cast(floor, x.real), x) for x, floor in zip(y, least)]
            z = [add(z[0], scale(size, [pattern(x, -i % 97) * x for i, x in enumerate(sizes)])), *z[1:]]
        if has_constraints(ivp):
            z = self._push(lambda ivp, y: projected(ivp, interval, y, live)[0], ivp, y, z, size)[1]
        return Tangent(z, [zeros_like(history)] * self.order, size)

    def follow(
        self,
        take: Callable[[IVP, tuple[Vector, Vector]], StepResult],
        ivp: IVP,
        step: StepInput,
        y: Vector,
        history: Vector,
        old: Tangent,
    ) -> tuple[StepResult, Norms, Tangent]:
        """The step that `take` makes from `y` and its `history`; the probe's norms in it; and the probe after it."""
        result, pushed = self._push(take, ivp, (y, history), [*zip(old.z, old.history)], old.scale)
        z = add(old.z, [x.increment for x in pushed])
        sizes = [*map(magnitudes, old.z, z)]
        largest = [*accumulate(map(ivp.largest, sizes), jnp.maximum)]
        each = (
            Norms.of(change, ivp.squared_norm([x + cast(self.tuning.probe_floor * most, x) for x in size]))
            for change, size, most in zip(pushed, sizes, largest)
        )
        norms = reduce(partial(jax.tree.map, jnp.maximum), each)
        # Where the derivative does not exist, it must not stop the solve.
        finite = all_finite(norms) & (largest[-1] < jnp.inf)
        new = (z, [x.history for x in pushed])
        z, slopes = select(finite, new, (old.z, zeros_like(old.history)))
        shrink = jnp.where(finite & (largest[-1] > _LARGEST), 1 / _LARGEST, 1.0)
        z, slopes = ([scale(shrink ** (k + 1), x) for k, x in enumerate(orders)] for orders in (z, slopes))
        least = 0 if compensates_time(ivp) else _SHORTEST_STEP * jnp.finfo(step.t.dtype).eps * step.t
        counted = jax.tree.map(
            lambda x: jnp.where(finite & (step.dt > least), x * self.tuning.probe_slack**-2, 0), norms
        )
        return result, counted, Tangent(z, slopes, shrink * old.scale)


def _size(x: Array) -> int:
    return x.size if isinstance(x.size, int) else 0


def _direction(salt: int, parameter: Array) -> Array:
    """Each entry moves by about its own size, or by 1 if that is more."""
    return pattern(parameter, salt) * cast(jnp.maximum(jnp.abs(parameter), 1), parameter)


def _matrix_size(matrix: Array) -> Array:
    """Each entry moves by the matrix's typical size, or by that of a matrix which keeps lengths if that is more."""
    return jnp.sqrt(jnp.maximum(jnp.square(jnp.abs(matrix)).mean(), matrix.size**-0.5))
