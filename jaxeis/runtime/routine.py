"""A call that keeps its identity under JAX's transformations.

`custom_vjp` rules out forward mode, and `custom_jvp` cannot say how to transpose a loop. A `Routine`
supplies both directions, its own batching, and the form in which it is finally compiled.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array, Tree
from .tracing import Program, trace

Arrays = Sequence[Array]
Mask = tuple[bool, ...]
Dims = Sequence[int | None]


def is_inexact(value: Any) -> bool:
    """Whether a value, or a type, can have a derivative."""
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return bool(jax.dtypes.issubdtype(dtype, jnp.inexact))


def chosen(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [value for value, keep in zip(values, mask) if keep]


def merged(values: Sequence[Any], mask: Sequence[bool], replacements: Sequence[Any]) -> list[Any]:
    """`values`, with the places marked in `mask` filled from `replacements` in turn."""
    supply = iter(replacements)
    return [next(supply) if replace else value for value, replace in zip(values, mask)]


def perturbed(args: Arrays, tangents: Arrays) -> Mask:
    """Which arguments of a primitive have a tangent that is not known to be zero."""
    return tuple(not isinstance(t, ad.Zero) and is_inexact(x) for x, t in zip(args, tangents))


def restricted(function: Callable[[Arrays], Arrays], args: Arrays, wrt: Mask) -> Callable[[Arrays], Arrays]:
    """`function`, as a map from the arguments marked in `wrt` to its inexact outputs."""
    return lambda moving: [out for out in function(merged(args, wrt, moving)) if is_inexact(out)]


def pushforward(function: Callable[[Arrays], Arrays], args: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
    return jax.jvp(restricted(function, args, wrt), (chosen(args, wrt),), (list(tangents),))[1]


def pullback(function: Callable[[Arrays], Arrays], args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
    """A cotangent of None is a zero that need not be computed with."""
    used, smooth = [x is not None for x in cotangents], restricted(function, args, wrt)
    return jax.vjp(lambda moving: chosen(smooth(moving), used), chosen(args, wrt))[1](chosen(cotangents, used))[0]


class Routine:
    """A program from a list of arrays to a list of arrays. Subclasses replace the rules below.

    Tangents go with the arguments marked in `wrt`, and cotangents with the inexact outputs.
    """

    skips_zeros = False
    """Whether `pullback` takes None for a cotangent that is zero."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def __repr__(self) -> str:
        return type(self).__name__

    def __call__(self, args: Arrays) -> list[Array]:
        """Apply the routine, as one operation."""
        return _call.bind(*args, routine=self, jaxpr=self.program.jaxpr)

    def run(self, args: Arrays) -> list[Array]:
        """Apply the plain program."""
        return jax.tree.leaves(self.program([], list(args)))

    def primal(self, args: Arrays) -> Arrays:
        """Apply the routine, as part of a derivative."""
        return self(args)

    def lower(self, args: Arrays, platforms: Sequence[str]) -> Arrays:
        return self.run(args)

    def pushforward(self, args: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
        return pushforward(self.run, args, wrt, tangents)

    def pullback(self, args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        raise NotImplementedError

    def batch(self, args: Arrays, dims: Dims) -> tuple[Arrays, Dims]:
        raise NotImplementedError


def closed_program(function: Callable[[Arrays], Tree], args: Arrays) -> Program:
    """Trace a function that reaches traced values through `args` alone."""
    program, captured = trace(function, list(args))
    assert not captured
    return program


class _WithPullback(Routine):
    def __init__(self, program: Program, rule: Callable[[Arrays, Mask, Arrays], Arrays]) -> None:
        super().__init__(program)
        self.rule = rule

    def pullback(self, args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return self.rule(args, wrt, cotangents)

    def batch(self, args: Arrays, dims: Dims) -> tuple[Arrays, Dims]:
        def rule(args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
            lanes = jax.vmap(lambda a, c: self.rule(a, wrt, c), (list(dims), 0))(list(args), cotangents)
            pairs = zip(lanes, chosen(dims, wrt))
            return [x.sum(0) if dim is None else jnp.moveaxis(x, 0, dim) for x, dim in pairs]

        outputs = with_pullback(jax.vmap(self.run, (list(dims),)), rule, args)
        return outputs, [0] * len(outputs)


def with_pullback(
    function: Callable[[Arrays], Arrays], rule: Callable[[Arrays, Mask, Arrays], Arrays], args: Arrays
) -> list[Array]:
    """`function(args)`, with `rule` for reverse mode and JAX's own forward mode."""
    return _WithPullback(closed_program(function, args), rule)(args)


# Two primitives: the routine, and its derivative, which is linear in the tangents that follow `args`.
# Each also carries the jaxpr, so that whatever walks a program sees inside.
_call = Primitive("jaxeis_call")
_tangent = Primitive("jaxeis_tangent")
_call.multiple_results = _tangent.multiple_results = True


def _apply_tangent(*operands: Array, routine: Routine, wrt: Mask, jaxpr: Any) -> Arrays:
    return routine.pushforward(operands[: len(wrt)], wrt, operands[len(wrt) :])


def _call_jvp(args: Arrays, tangents: Arrays, *, routine: Routine, jaxpr: Any) -> tuple[Arrays, Arrays]:
    wrt = perturbed(args, tangents)
    moving = _tangent.bind(*args, *chosen(tangents, wrt), routine=routine, wrt=wrt, jaxpr=jaxpr)
    avals = routine.program.out_avals
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in avals]
    return routine.primal(args), merged(zeros, [is_inexact(aval) for aval in avals], moving)


def _tangent_jvp(operands: Arrays, tangents: Arrays, **params: Any) -> tuple[Arrays, Arrays]:
    wrt = tuple(not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0 for t in tangents)
    function = restricted(lambda xs: _apply_tangent(*xs, **params), operands, wrt)
    return jax.jvp(function, (chosen(operands, wrt),), (chosen(tangents, wrt),))


def _tangent_transpose(cotangents: Arrays, *operands: Any, routine: Routine, wrt: Mask, jaxpr: Any) -> Arrays:
    args, tangents = operands[: len(wrt)], operands[len(wrt) :]
    wanted = [ad.is_undefined_primal(tangent) for tangent in tangents]
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(operands)
    cotangents = [
        None if isinstance(x, ad.Zero) and routine.skips_zeros else ad.instantiate_zeros(x) for x in cotangents
    ]
    found = routine.pullback(args, tuple(merged(wrt, wrt, wanted)), cotangents)
    return [None] * len(args) + merged([None] * len(tangents), wanted, found)


def _tangent_batch(operands: Arrays, dims: Dims, **params: Any) -> tuple[Arrays, Dims]:
    outputs = jax.vmap(partial(_apply_tangent, **params), tuple(dims))(*operands)
    return outputs, [0] * len(outputs)


def _lower_call(context: Any, *operands: Any, routine: Routine, jaxpr: Any) -> Any:
    platforms = context.platforms or context.module_context.platforms
    return mlir.lower_fun(lambda *args: routine.lower(args, platforms))(context, *operands)


def effects_of(jaxpr: Any) -> set[Any]:
    """The effects that a call of `jaxpr` passes on to its caller."""
    return {effect for effect in jaxpr.effects if not hasattr(effect, "input_index")}


_call.def_impl(lambda *args, routine, jaxpr: routine.run(args))
_call.def_effectful_abstract_eval(lambda *_, routine, jaxpr: (routine.program.out_avals, effects_of(jaxpr)))
ad.primitive_jvps[_call] = _call_jvp
batching.primitive_batchers[_call] = lambda args, dims, *, routine, jaxpr: routine.batch(args, dims)
mlir.register_lowering(_call, _lower_call)

_tangent.def_impl(_apply_tangent)
_tangent.def_abstract_eval(
    lambda *_, routine, wrt, jaxpr: [a.to_tangent_aval() for a in routine.program.out_avals if is_inexact(a)]
)
ad.primitive_jvps[_tangent] = _tangent_jvp
ad.primitive_transposes[_tangent] = _tangent_transpose
batching.primitive_batchers[_tangent] = _tangent_batch
mlir.register_lowering(_tangent, mlir.lower_fun(_apply_tangent))
