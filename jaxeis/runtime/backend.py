"""The one place that chooses between native code and XLA. It is asked when a program is lowered for a platform."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from math import inf, prod
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, mapped_aval
from jax.interpreters import ad, mlir

from ..native import Unsupported
from ..native.flatten import Flattener, variables
from . import report
from .arrays import Array, Mask, chosen, merged
from .cost import Cost, cost_of
from .tracing import Program

Function = Callable[[list[Array]], list[Array]]

# By default, native code serves where it was measured to be about as fast as XLA or faster, forward and in reverse.
_MOST_ELEMENTS = 2**16
"""Numbers that one call of the user's functions computes. XLA spreads longer loops over the cores, and fuses more."""
_MOST_PRODUCTS = 2**17
"""Multiplications in their matrix products. XLA's libraries block larger ones for the cache."""
_MOST_THIN_PRODUCTS = 2**13
"""Multiplications in products of a matrix and a vector. They are slower: each entry is read for just one."""
_MOST_SERIAL = 2**11
"""Numbers that native code computes one at a time, by the C library, where XLA may have a formula for vectors."""
_MOST_OPERATIONS = 200
"""Operations on large arrays. Each is a loop for the emitter, and more take longer to compile than on XLA."""
_MOST_IN_A_LONE_SCAN = 1500
"""Numbers that `f` computes, and twice its multiplications. With no lanes and no control, XLA wins from here on."""
_MOST_SUMMED = 2**25
"""A parameter that lanes share gets a cotangent in each. This many numbers of those are held at the most."""
_MOST_SHARED = 1024
"""By default, a lane holds no more numbers of them than this, plus a few states. XLA needs none for each lane."""
_LARGE_STATE = 128
"""From this many unknowns on, lanes run one by one, as a state fills the SIMD vectors by itself."""
_LARGE_LANE = 4096
"""They also do if a lane's argument has this many numbers, as it would have to be copied to interleave the lanes."""
_LEAST_SHARED_WORK = 20_000
"""Lanes that compute fewer numbers in all are done before another thread could begin."""
_SHARING_REGISTERS = 4
"""A vector of directions spans so many. More would save little, and leave the other cores no vector to take."""
_FEWEST_PAIRED_LANES = 64
"""Fewer lanes are worth more on another core."""
_COSTLY_FLOPS = 2048
"""XLA runs a program with fewer than half so many operations on the calling thread. It counts none in native code."""

_failures: list[str] = []
"""The first failure of the native compiler. Only that one gives a warning."""


class Preference(NamedTuple):
    native: bool | None = False
    """As the user gave it."""
    obstacle: str | None = None
    """What is known, when tracing, to rule native code out."""
    unknowns: int = 0
    most_shared: float = inf
    """The most numbers in a result that is summed over lanes."""
    subject: str = ""
    """What the log calls the program. With none, the log says nothing of it."""
    factorizes: bool = False
    """Whether much of its work is on matrices that have no derivative, and that many directions can therefore share."""
    work: float = inf
    """The numbers that one lane computes, where that is known."""
    carried: float = inf
    """The numbers that one lane carries from step to step, where that is known."""

    @property
    def wants_native(self) -> bool:
        return self.native is not False and self.obstacle is None

    def refuse(self, obstacle: str) -> None:
        if self.native:
            raise ValueError(
                f"native=True, but native code does not cover {obstacle}. Leave native out, and XLA will run "
                "this solve."
            )
        self.log("native=False" if self.native is False else f"native code does not cover {obstacle}")

    def log(self, reason: str, native: bool = False) -> None:
        if self.subject:
            report.ran(self.subject, reason, native)


def preference(native: bool | None, unknowns: int, programs: Iterable[Jaxpr], suits: bool | None = None) -> Preference:
    """For a state of this many real numbers, and the user's functions.

    A stiff solve says whether native code `suits` its linear algebra, which then outweighs plain work on the state.
    """
    programs = list(programs)
    if any(program.effects for program in programs):
        obstacle = "effects, such as prints, checks, references and collectives"
        Preference(native).refuse(obstacle := obstacle + report.place(x for p in programs for x in p.eqns if x.effects))
        return Preference(native, obstacle)
    if native is not None:
        return Preference(native, None, unknowns)
    if suits is False:
        return Preference(None, "a dense Jacobian of this size")
    cost = reduce(Cost.then, map(cost_of, programs), Cost())
    if suits:
        is_heavy = cost.largest > _MOST_ELEMENTS + 4 * unknowns
    else:
        is_heavy = (
            cost.elements + 2 * unknowns > _MOST_ELEMENTS or cost.serial > _MOST_SERIAL or cost.loops > _MOST_OPERATIONS
        )
    if is_heavy or cost.products > _MOST_PRODUCTS or cost.thin_products > _MOST_THIN_PRODUCTS:
        return Preference(None, "so much work on large arrays")
    return Preference(None, None, unknowns, _MOST_SHARED + (cost.elements if suits else 4 * unknowns))


def for_scan(wanted: Preference, f: Program, is_alone: bool) -> Preference:
    """With any obstacle that tracing can foresee. A scan that is bound for XLA is better left to JAX's derivatives."""
    if wanted.native is None and wanted.wants_native:
        try:
            if jax.default_backend() != "cpu":
                raise Unsupported("any platform but the CPU")
            if jax.sharding.get_abstract_mesh().explicit_axes:
                raise Unsupported("inputs that are sharded outside shard_map")
            if is_alone and f.cost.elements + 2 * f.cost.products > _MOST_IN_A_LONE_SCAN:
                raise Unsupported("so much work on arrays in one scan")
            Flattener().call(f.jaxpr, [variables(var.aval) for var in f.jaxpr.invars])
        except Unsupported as obstacle:
            wanted = wanted._replace(obstacle=f"{obstacle}{report.place(obstacle.equations)}")
        except Exception:  # It will come again when the scan is lowered, and is reported there.
            pass
    if not wanted.wants_native:
        wanted.refuse(str(wanted.obstacle))
    return wanted


class Spread(NamedTuple):
    """One axis of lanes, over which a function is mapped."""

    size: int
    arguments: Mask
    results: Mask
    """The arguments and the results that have the axis. A result without it is a sum over the lanes."""
    directions: bool = False
    """Whether the lanes differ only in the tangent or cotangent of a derivative, as under `jacfwd` and `jacrev`."""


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


def _donates(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program takes over a buffer of its caller's: a reference, or a donated argument.

    Such a program must not run on the calling thread. A Ctrl-C during the solve would be raised before the caller had
    stored the result, and both the old value and the new one would be lost. So it gets enough work to look costly.
    """
    functions = context.module_context.module.body.operations
    marks = [str(x.attributes["arg_attrs"]) for x in functions if "arg_attrs" in x.attributes]
    return any("aliasing_output" in x or "buffer_donor" in x for x in marks)


def native_version(
    context: mlir.LoweringRuleContext,
    wanted: Preference,
    one_lane: Callable[[], tuple[Function, Sequence[Spread]]],
    unread: Sequence[int],
    failures: list[Exception],
) -> Function | None:
    """What is being lowered for a CPU, as a call to native code; or None, to leave it to XLA.

    The `unread` results are not computed. An error in the compiler goes into `failures`. If it is the
    program's own, XLA's path will raise it too.
    """
    if not wanted.wants_native:
        wanted.refuse(str(wanted.obstacle))
        return None
    try:
        _check_context(context)
        function, axes = one_lane()
        is_read = [i not in unread for i in range(len(context.avals_out))]
        axes = [axis._replace(results=chosen(axis.results, is_read)) for axis in axes]
        avals = cast(Sequence[jax.core.ShapedArray], context.avals_in)
        call = _compiled(lambda args: chosen(function(args), is_read), axes, avals, wanted, _donates(context))
    except Unsupported as obstacle:
        wanted.refuse(f"{obstacle}{report.place(obstacle.equations)}")
        return None
    except Exception as error:  # A new JAX may have changed anything.
        if wanted.native:
            raise
        wanted.log(f"the compiler failed with {error!r}")
        failures.append(error)
        return None
    wanted.log("native=True" if wanted.native else "that is expected to be faster on this CPU", native=True)
    return lambda args: merged([*map(ad.zeros_like_aval, context.avals_out)], is_read, call(args))


def warn_once(error: Exception) -> None:
    if not _failures:
        _failures.append(message := f"{type(error).__name__}: {error}")
        warnings.warn(
            f"jaxeis could not compile native code, so this solve runs on XLA, which may be slower. ({message}) "
            "Pass native=True to see the traceback, or native=False to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )


def _compiled(
    function: Function, axes: Sequence[Spread], avals: Sequence[jax.core.ShapedArray], wanted: Preference, donates: bool
) -> Function:
    from ..native.call import compiled, lane_by_lane
    from ..native.target import host

    shape = tuple(axis.size for axis in axes)
    if not all(isinstance(size, int) and size for size in shape):
        raise Unsupported(f"lanes of shape {shape}")
    present = [[axis.arguments[i] for axis in axes] for i in range(len(avals))]
    lane = [without_lanes(x, sum(own)) for x, own in zip(avals, present)]
    jaxpr = jax.make_jaxpr(function)(lane)
    summed = [tuple(k for k, axis in enumerate(axes) if not axis.results[i]) for i in range(len(jaxpr.out_avals))]
    shared = sum(x.size for x, over in zip(jaxpr.out_avals, summed) if over)
    if shared > wanted.most_shared or prod(shape) * shared > _MOST_SUMMED:
        raise Unsupported("so many lanes with so many shared parameters")
    own_sizes = [x.size for x, own in zip(lane, present) if any(own)]
    wide = wanted.factorizes and all(axis.directions for axis in axes)
    if apart := max(own_sizes, default=0) >= _LARGE_LANE or bool(axes) and wanted.unknowns >= _LARGE_STATE and not wide:
        call = lane_by_lane(jaxpr, shape, present)
    else:
        # A tiny system's step mostly waits for its own results. Two run side by side, if they fill half the registers.
        is_paired = prod(shape) >= _FEWEST_PAIRED_LANES and 4 * wanted.carried <= host().registers
        registers = _SHARING_REGISTERS if wide else 2 if is_paired else 1
        threaded = prod(shape) * wanted.work > _LEAST_SHARED_WORK
        call = compiled(jaxpr, prod(shape) if axes else None, [*map(any, present)], registers, threaded)

    def flat(x: Array, own: Mask) -> Array:
        if apart or not any(own):
            return x
        rest, partial = x.shape[sum(own) :], [size if flag else 1 for size, flag in zip(shape, own)]
        return jnp.broadcast_to(x.reshape(*partial, *rest), shape + rest).reshape(prod(shape), *rest)

    def mapped(args: list[Array]) -> list[Array]:
        ballast = [jax.lax.optimization_barrier(jnp.zeros(_COSTLY_FLOPS, jnp.float32)) + 1] if donates else []
        found = call(*map(flat, args, present), unread=ballast)
        found = [x.reshape(shape + x.shape[1:]) if axes else x for x in found]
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
