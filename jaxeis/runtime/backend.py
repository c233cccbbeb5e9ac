"""The one place that chooses between native code and XLA. It is asked when a program is lowered for a platform."""

from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, mapped_aval
from jax.interpreters import mlir

from ..native import Unsupported
from .arrays import Array, Mask
from .tracing import equations

Function = Callable[[list[Array]], list[Array]]

MOST_UNKNOWNS = 64
_MOST_PRODUCTS, _LARGEST_TEMPORARY = 4096, 2**14
"""Beyond these multiplications in the matrix products of `f`, or numbers in one of its arrays, XLA is the faster."""
_MOST_SUMMED = 2**25
"""A parameter that lanes share gets a cotangent in each. This many numbers of those are held at the most."""


class Preference(NamedTuple):
    native: bool | None = False
    """As the user gave it."""
    obstacle: str | None = None
    """What is known, when tracing, to rule native code out."""

    @property
    def wants_native(self) -> bool:
        return self.native is not False and self.obstacle is None

    def refuse(self, obstacle: str) -> None:
        if self.native:
            raise ValueError(
                f"native=True, but native code does not cover {obstacle}. Leave native out, and XLA will run "
                "this solve."
            )


def preference(native: bool | None, unknowns: int, most: float, programs: Iterable[Jaxpr]) -> Preference:
    """For a state of this many real numbers, and the user's functions."""
    found, programs = Preference(native), list(programs)
    if any(program.effects for program in programs):
        obstacle = "effects, such as prints, checks, references and collectives"
    elif not isinstance(unknowns, int) or unknowns > most:
        obstacle = f"a state as large as {unknowns} real numbers"
    else:
        return Preference(False) if native is None and any(_is_heavy(x, unknowns) for x in programs) else found
    found.refuse(obstacle)
    return Preference(native, obstacle)


def _is_heavy(program: Jaxpr, unknowns: int) -> bool:
    products, sizes = 0, [0]
    for equation in equations(program):
        sizes += [getattr(var.aval, "size", 0) for var in equation.outvars]
        if equation.primitive.name == "dot_general":
            shape, summed = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]  # type: ignore[attr-defined]
            products += sizes[-1] * prod(shape[k] for k in summed)
    known = all(isinstance(x, int) for x in (products, *sizes))
    return not known or products > _MOST_PRODUCTS or max(sizes) > _LARGEST_TEMPORARY + 4 * unknowns


class Spread(NamedTuple):
    """One axis of lanes, over which a function is mapped."""

    size: int
    arguments: Mask
    results: Mask
    """Those that have the axis. The others are sums over it."""


def without_lanes(kind: jax.core.ShapedArray, count: int) -> jax.core.ShapedArray:
    for size in kind.shape[:count]:
        kind = mapped_aval(size, 0, kind)  # type: ignore[assignment]
    return kind


def _check_context(context: mlir.LoweringRuleContext) -> None:
    """A call to this process's memory can be neither exported nor partitioned."""
    module = context.module_context
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        raise Unsupported("an export")
    axes = module.axis_context
    if mesh := getattr(axes, "mesh", None):
        whole = all(name in axes.manual_axes or size == 1 for name, size in mesh.shape.items())  # type: ignore[union-attr]
    else:
        whole = axes.num_devices == 1  # type: ignore[union-attr]
    if not whole:
        raise Unsupported("inputs that are sharded outside shard_map")


def native_version(
    context: mlir.LoweringRuleContext, wanted: Preference, one_lane: Callable[[], tuple[Function, Sequence[Spread]]]
) -> Function | None:
    """What is being lowered for a CPU, as a call to native code; or None, to leave it to XLA."""
    if not wanted.wants_native:
        return None
    try:
        _check_context(context)
        return _compiled(*one_lane(), context.avals_in)  # type: ignore[arg-type]
    except Unsupported as obstacle:
        wanted.refuse(str(obstacle))
    except (
        Exception
    ):  # A new JAX may have changed anything. If the fault is the program's own, XLA's path raises it too.
        if wanted.native:
            raise
    return None


def _compiled(function: Function, axes: Sequence[Spread], avals: Sequence[jax.core.ShapedArray]) -> Function:
    from ..native.call import compiled

    shape = tuple(axis.size for axis in axes)
    if not all(isinstance(size, int) and size for size in shape):
        raise Unsupported(f"lanes of shape {shape}")
    present = [[axis.arguments[i] for axis in axes] for i in range(len(avals))]
    lane = [without_lanes(x, sum(own)) for x, own in zip(avals, present)]
    jaxpr = jax.make_jaxpr(function)(lane)
    summed = [tuple(k for k, axis in enumerate(axes) if not axis.results[i]) for i in range(len(jaxpr.out_avals))]
    if prod(shape) * sum(x.size for x, over in zip(jaxpr.out_avals, summed) if over) > _MOST_SUMMED:
        raise Unsupported("so many lanes with so many shared parameters")
    call = compiled(jaxpr, prod(shape) if axes else None, [*map(any, present)])

    def flat(x: Array, own: Mask) -> Array:
        rest, partial = x.shape[sum(own) :], [size if flag else 1 for size, flag in zip(shape, own)]
        return jnp.broadcast_to(x.reshape(*partial, *rest), shape + rest).reshape(prod(shape), *rest) if any(own) else x

    def mapped(args: list[Array]) -> list[Array]:
        found = [x.reshape(shape + x.shape[1:]) if axes else x for x in call(*map(flat, args, present))]
        return [_total(x, over) for x, over in zip(found, summed)]

    return mapped


def _total(x: Array, axes: Sequence[int]) -> Array:
    """In a fixed order. XLA's own sum may follow the number of threads."""
    for axis in axes[::-1]:
        x = jnp.moveaxis(x, axis, 0)
        while len(x) > 64:
            x = sum(jnp.split(jnp.pad(x, [(0, -len(x) % 8)] + [(0, 0)] * (x.ndim - 1)), 8))  # type: ignore[assignment]
        x = x.sum(0)
    return x
