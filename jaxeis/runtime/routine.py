"""One operation with its own reverse mode and batching, and JAX's forward mode.

`custom_vjp` rules out forward mode, and `custom_jvp` cannot say how to transpose a loop. A `Routine` has
derivatives of any order in both modes, and is traced only when it is compiled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir, partial_eval

from . import backend
from .arrays import Array, Mask, chosen, is_inexact, merged
from .backend import Preference, Spread
from .lanes import Axis
from .mesh import own_settings

Arrays = list[Array]
Type = jax.core.ShapedArray


class Routine:
    """A function of a list of arrays. Tangents go with those marked in `wrt`, cotangents with the inexact outputs."""

    types: Sequence[Type]
    saved_types: Sequence[Type] = ()
    names: frozenset[Any] = frozenset()
    """The named axes that it uses."""
    preference: Preference = Preference()

    def __call__(self, args: Arrays, residuals: bool = False) -> Arrays:
        return _call.bind(*args, routine=self, residuals=residuals, x64=jax.config.values["jax_enable_x64"], unread=())

    def __repr__(self) -> str:
        return type(self).__name__

    def apply(self, args: Arrays) -> Arrays:
        raise NotImplementedError

    def jvp_body(self, args: Arrays) -> Arrays:
        """`apply`, as forward mode is to run through it."""
        return self.apply(args)

    def with_residuals(self, args: Arrays) -> Arrays:
        """The outputs, and then values that spare `vjp` some work."""
        return self.apply(args)

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        """Reverse mode, which by default is JAX's. `saved` may be empty."""
        return pull(self.jvp_body, args, wrt, cotangents)

    def vjp_of_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        """`vjp`, where it will not be differentiated itself. A lane that no cotangent reaches may then be left out."""
        return self.vjp(args, saved, wrt, cotangents)

    def differentiated(self, args: Arrays, wrt: Mask) -> "Routine":
        """The routine that takes its place once a derivative is asked for."""
        return self

    def for_second_derivative(self, wrt: Mask) -> "Routine":
        """The routine, with the same results, once a derivative of its derivative is asked for."""
        return self

    def check_forward_mode(self) -> None:
        """Raise if `vjp` has no forward derivative."""

    def unsaved(self) -> "Routine":
        """The routine that reads no saved values among its arguments."""
        return self

    def narrowed(self, needed: Mask) -> tuple["Routine", Mask]:
        """A routine with at least the results that are `needed`, and which of this one's it has."""
        return self, [True] * len(self.types)

    def off_cpu(self) -> "Routine":
        """The routine, with the same types, that any other device runs."""
        return self

    def mapped(self, batched: Mask, axis: Any) -> tuple["Routine", Mask]:
        """The routine over a leading axis of lanes, and the arguments that it wants that axis on."""
        return _Mapped(self, batched, axis), batched

    def spread(self) -> tuple["Routine", list[Spread]]:
        """The routine for one lane, and the axes of its lanes, the outermost first."""
        return self, []


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverLanes(Routine):
    """A routine that maps over the lanes of a `vmap` by itself. All its results have all its `axes`."""

    types: Sequence[Type] = ()
    axes: tuple[Axis, ...] = ()

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        if axis.name in self.names:
            return super().mapped(batched, axis)
        axes = (Axis(axis.size, batched, axis.explicit_mesh_axis), *self.axes)
        return replace(self, axes=axes, types=lane_types(self.types, axis)), batched

    def spread(self) -> tuple[Routine, list[Spread]]:
        axes = [Spread(axis.size, axis.batched, [True] * len(self.types)) for axis in self.axes]
        return replace(self, axes=(), types=one_lane_types(self.types, axes)), axes


def over_lanes(function: Callable[..., Any], axis: Any, in_axes: Any) -> Callable[..., Any]:
    """`function`, mapped over the axis that a batching rule was given."""
    in_axes = jax.tree.map(lambda batched: 0 if batched else None, in_axes)
    return jax.vmap(function, in_axes, axis_name=axis.name, axis_size=axis.size)


def lane_types(types: Sequence[Type], axis: Any) -> list[Type]:
    if axis.explicit_mesh_axis:  # What was traced without lanes may belong to no mesh.
        types = [x.update(sharding=x.sharding.update(mesh=jax.sharding.get_abstract_mesh())) for x in types]
    return [unmapped_aval(axis.size, 0, kind, axis.explicit_mesh_axis) for kind in types]  # type: ignore[misc]


def one_lane_types(types: Sequence[Type], axes: Sequence[Spread]) -> list[Type]:
    return [backend.without_lanes(kind, sum(axis.results[i] for axis in axes)) for i, kind in enumerate(types)]


def _push(function: Callable[[Arrays], Arrays], args: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
    def smooth(*moving: Array) -> Arrays:
        return list(filter(is_inexact, function(merged(args, wrt, moving))))

    return jax.jvp(smooth, chosen(args, wrt), list(tangents))[1]


def pull(function: Callable[[Arrays], Arrays], args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
    def smooth(moving: Arrays) -> Arrays:
        return list(filter(is_inexact, function(merged(args, wrt, moving))))

    return jax.vjp(smooth, chosen(args, wrt))[1](list(cotangents))[0]


class _Mapped(Routine):
    def __init__(self, inner: Routine, batched: Mask, axis: Any) -> None:
        self.inner, self.batched, self.axis = inner, list(batched), axis
        self.types, self.names, self.preference = lane_types(inner.types, axis), inner.names, inner.preference
        self.check_forward_mode = inner.check_forward_mode  # type: ignore[method-assign]

    def apply(self, args: Arrays) -> Arrays:
        return over_lanes(self.inner.apply, self.axis, (self.batched,))(args)

    def jvp_body(self, args: Arrays) -> Arrays:
        return over_lanes(self.inner.jvp_body, self.axis, (self.batched,))(args)

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return self._summed(self.inner.vjp, args, wrt, cotangents)

    def vjp_of_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return self._summed(self.inner.vjp_of_reached, args, wrt, cotangents)

    def _summed(self, vjp: Callable[..., Arrays], args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        lanes = over_lanes(lambda xs, bars: vjp(xs, [], wrt, bars), self.axis, (self.batched, True))
        return [x if own else x.sum(0) for x, own in zip(lanes(args, cotangents), chosen(self.batched, wrt))]

    def differentiated(self, args: Arrays, wrt: Mask) -> Routine:
        return self.for_second_derivative(wrt)

    def for_second_derivative(self, wrt: Mask) -> Routine:
        return _Mapped(self.inner.for_second_derivative(wrt), self.batched, self.axis)

    def unsaved(self) -> Routine:
        return _Mapped(self.inner.unsaved(), self.batched, self.axis)

    def off_cpu(self) -> Routine:
        return _Mapped(self.inner.off_cpu(), self.batched, self.axis)

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        return _Mapped(self.unsaved(), batched, axis), batched

    def spread(self) -> tuple[Routine, list[Spread]]:
        routine, axes = self.inner.spread()
        directions = isinstance(routine, _Derivative) and not any(routine.split(self.batched)[0])
        return routine, [Spread(self.axis.size, self.batched, [True] * len(self.types), directions), *axes]


class _Derivative(Routine):
    """A map that is linear in its last arguments. They follow those of `inner`, and `residual_count` saved values."""

    def __init__(
        self, inner: Routine, wrt: Mask, residual_count: int, types: Sequence[Type], fresh: bool = False
    ) -> None:
        self.inner, self.wrt, self.residual_count, self.types, self.fresh = inner, wrt, residual_count, types, fresh
        self.names, self.check_forward_mode = inner.names, inner.check_forward_mode  # type: ignore[method-assign]
        subject = inner.preference.subject.removeprefix("derivative of the ")
        self.preference = inner.preference._replace(subject=subject and f"derivative of the {subject}")

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        count, end = len(self.wrt), len(self.wrt) + self.residual_count
        return list(operands[:count]), list(operands[count:end]), list(operands[end:])

    def backward(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        @jax.custom_jvp
        def vjp(args: Arrays, saved: Arrays, cotangents: Arrays) -> Arrays:
            return self.inner.vjp_of_reached(args, saved, wrt, cotangents)

        @vjp.defjvp
        def _(primals: Any, tangents: Any) -> Any:  # What was saved has no derivative, so it is computed again.
            self.check_forward_mode()
            return jax.jvp(lambda xs, bars: self.inner.vjp(xs, [], wrt, bars), primals[::2], tangents[::2])

        return vjp(args, [] if self.fresh else saved, cotangents)

    def curvature(self, args: Arrays, wanted: Mask, cotangents: Arrays, tangents: Arrays) -> Arrays:
        """A Hessian is symmetric, so reverse mode over a derivative is forward mode over `vjp`."""
        if not any(wanted):
            return []
        return _push(lambda xs: self.backward(xs, [], wanted, cotangents), args, self.wrt, tangents)

    def differentiated(self, args: Arrays, wrt: Mask) -> Routine:
        return self.for_second_derivative(wrt)

    def for_second_derivative(self, wrt: Mask) -> Routine:
        """A second derivative may take other steps, so it cannot use the values that were saved."""
        inner = self.inner.for_second_derivative(own) if any(own := self.split(wrt)[0]) else self.inner
        return self if inner is self.inner else type(self)(inner, self.wrt, self.residual_count, self.types, fresh=True)

    def unsaved(self) -> Routine:
        return type(self)(self.inner.unsaved(), self.wrt, self.residual_count, self.types, fresh=True)

    def off_cpu(self) -> Routine:
        return type(self)(self.inner.off_cpu(), self.wrt, self.residual_count, self.types, self.fresh)

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        own, saved, linear = self.split(batched)
        if not any(own) and axis.name not in self.names:
            return super().mapped(batched, axis)
        inner, wanted = self.inner.mapped(merged(own, self.wrt, self.lanes_of(chosen(own, self.wrt), linear)), axis)
        routine = type(self)(inner, self.wrt, self.residual_count, lane_types(self.types, axis), fresh=True)
        return routine, [*wanted, *saved, *self.linear_lanes(wanted, linear)]

    def spread(self) -> tuple[Routine, list[Spread]]:
        inner, axes = self.inner.spread()
        smooth, own = [*map(is_inexact, self.inner.types)], []
        for size, arguments, results, _ in axes:
            given, found = self.ends(chosen(arguments, self.wrt), chosen(results, smooth))
            own.append(Spread(size, [*arguments, *[False] * self.residual_count, *given], found))
        return type(self)(inner, self.wrt, self.residual_count, one_lane_types(self.types, own), self.fresh), own

    def ends(self, arguments: Mask, results: Mask) -> tuple[Mask, Mask]:
        """From flags for the arguments and the results of `inner`, those for this linear map's inputs and outputs."""
        raise NotImplementedError

    def lanes_of(self, own: Mask, linear: Mask) -> Mask:
        raise NotImplementedError

    def linear_lanes(self, own: Mask, linear: Mask) -> Mask:
        raise NotImplementedError


class _Tangent(_Derivative):
    def apply(self, operands: Arrays) -> Arrays:
        args, _, tangents = self.split(operands)
        return _push(self.inner.jvp_body, args, self.wrt, tangents)

    def vjp(self, operands: Arrays, _: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        (args, saved, tangents), (wanted, _, linear) = self.split(operands), self.split(wrt)
        found = self.backward(args, saved, merged(self.wrt, self.wrt, linear), cotangents) if any(linear) else []
        return [*self.curvature(args, wanted, cotangents, tangents), *found]

    def narrowed(self, needed: Mask) -> tuple[Routine, Mask]:
        smooth = [*map(is_inexact, self.inner.types)]
        inner, kept = self.inner.narrowed(merged(smooth, smooth, needed))
        kept = chosen(kept, smooth)
        return _Tangent(inner, self.wrt, self.residual_count, chosen(self.types, kept), self.fresh), kept

    def ends(self, arguments: Mask, results: Mask) -> tuple[Mask, Mask]:
        return arguments, results

    def lanes_of(self, own: Mask, linear: Mask) -> Mask:
        return [a or b for a, b in zip(own, linear)]

    def linear_lanes(self, own: Mask, linear: Mask) -> Mask:
        return chosen(own, self.wrt)


class _Cotangent(_Derivative):
    def apply(self, operands: Arrays) -> Arrays:
        args, saved, cotangents = self.split(operands)
        return self.backward(args, saved, self.wrt, cotangents)

    def vjp(self, operands: Arrays, _: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
        (args, _, cotangents), (wanted, _, linear) = self.split(operands), self.split(wrt)
        self.check_forward_mode()
        found = chosen(_push(self.inner.jvp_body, args, self.wrt, tangents), linear) if any(linear) else []
        return [*self.curvature(args, wanted, cotangents, tangents), *found]

    def ends(self, arguments: Mask, results: Mask) -> tuple[Mask, Mask]:
        return results, arguments

    def lanes_of(self, own: Mask, linear: Mask) -> Mask:
        return [True] * len(own)

    def linear_lanes(self, own: Mask, linear: Mask) -> Mask:
        return [True] * len(linear)


def _run(*args: Array, routine: Routine, residuals: bool, **_: object) -> Arrays:
    return (routine.with_residuals if residuals else routine.apply)([jnp.asarray(x) for x in args])


def _lower(
    context: mlir.LoweringRuleContext,
    *args: Any,
    routine: Routine,
    residuals: bool,
    x64: bool,
    unread: tuple[int, ...],
    cpu: bool,
) -> Any:
    def one_lane() -> tuple[backend.Function, list[Spread]]:
        lane, axes = routine.spread()
        return lambda args: _in_its_precision(_run)(*args, routine=lane, residuals=residuals, x64=x64), axes

    if not cpu:
        routine = routine.off_cpu()
        routine.preference.refuse("any platform but the CPU")
    failures: list[Exception] = []
    with jax.enable_x64(x64):
        native = backend.native_version(context, routine.preference, one_lane, unread, failures) if cpu else None
    function = (lambda *xs: native(list(xs))) if native else partial(_run, routine=routine, residuals=residuals)
    lowered = mlir.lower_fun(_in_its_precision(function))(context, *args, x64=x64)
    for error in failures:
        backend.warn_once(error)
    return lowered


def _jvp(args: Arrays, tangents: Arrays, *, routine: Routine, residuals: bool, **_: object) -> tuple[Arrays, Arrays]:
    wrt = [not isinstance(t, ad.Zero) and is_inexact(jax.typeof(x)) for x, t in zip(args, tangents)]
    routine, count = routine.differentiated(args, wrt), len(routine.types)
    outputs = routine(args, residuals=True)
    smooth = [i < count and is_inexact(x) for i, x in enumerate(outputs)]
    types = [kind.to_tangent_aval() for kind in (*routine.types, *routine.saved_types)]
    tangent = _Tangent(routine, wrt, len(outputs) - count, chosen(types, smooth))
    found = merged([*map(ad.Zero, types)], smooth, tangent([*args, *outputs[count:], *chosen(tangents, wrt)]))
    return (outputs, found) if residuals else (outputs[:count], found[:count])


def _transpose(cotangents: Arrays, *args: Any, routine: Routine, **_: object) -> Arrays:
    wrt = [ad.is_undefined_primal(x) for x in args]
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(args)  # type: ignore[list-item]
    args = tuple(ad.zeros_like_aval(x.aval) if linear else x for x, linear in zip(args, wrt))
    routine, kept = routine.narrowed([not isinstance(x, ad.Zero) for x in cotangents])
    transposed = _Cotangent(routine, wrt, 0, [jax.typeof(x).to_ct_aval() for x in chosen(args, wrt)])
    return merged([None] * len(args), wrt, transposed([*args, *map(ad.instantiate_zeros, chosen(cotangents, kept))]))


def _batch(axis: Any, args: Arrays, dims: Any, *, routine: Routine, residuals: bool, **_: object) -> tuple[Arrays, Any]:
    if all(dim is None for dim in dims) and axis.name not in routine.names:
        outputs = routine(args, residuals)
        return outputs, [None] * len(outputs)
    mapped, batched = routine.mapped([dim is not None for dim in dims], axis)
    front = partial(batching.bdim_at_front, size=axis.size, mesh_axis=axis.explicit_mesh_axis)
    outputs = mapped([front(x, dim) if wanted else x for x, dim, wanted in zip(args, dims, batched)])
    # Whatever would read the saved values is being mapped too, and will do without them.
    unsaved = [ad.zeros_like_aval(kind) for kind in routine.saved_types] if residuals else []
    return [*outputs, *unsaved], [0] * len(outputs) + [None] * len(unsaved)


def _note_unread(is_read: list[bool], *given: Any) -> tuple[list[bool], JaxprEqn | None]:
    """XLA drops the work for results that nothing reads, but it cannot look into native code."""
    equation, unread = given[-1], tuple(i for i, flag in enumerate(is_read) if not flag)
    noted = equation.replace(params=equation.params | {"unread": unread})
    return [any(is_read)] * len(equation.invars), noted if any(is_read) else None


def _in_its_precision(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule may run after the `jax.enable_x64` block that the call was made in."""

    def wrapped(*args: Any, x64: bool, **params: Any) -> Any:
        with jax.enable_x64(x64), own_settings(args):
            return rule(*args, **params)

    return wrapped


_call = Primitive("jaxeis_call")
_call.multiple_results = True
_call.def_impl(_in_its_precision(_run))
_call.def_abstract_eval(
    lambda *_, routine, residuals, **others: [*routine.types, *(routine.saved_types if residuals else ())]
)
ad.primitive_jvps[_call] = _in_its_precision(_jvp)
ad.primitive_transposes[_call] = _in_its_precision(_transpose)
batching.fancy_primitive_batchers[_call] = _in_its_precision(_batch)
partial_eval.dce_rules[_call] = _note_unread
mlir.register_lowering(_call, partial(_lower, cpu=False))
mlir.register_lowering(_call, partial(_lower, cpu=True), platform="cpu")
