"""Compiling a whole solve as one CPU kernel. Values are unchanged by it, and other platforms never see it."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr

from .arrays import Tree
from .routine import Arrays, Dims, Mask, Routine, chosen, closed_program, merged, pullback, pushforward
from .tracing import Program, equations, trace

# What XLA can emit inside one kernel. Anything else there is a compile error, so this is an allow-list.
_ALLOWED = frozenset(
    """
    abs add add_any and atan2 broadcast_in_dim cbrt ceil clamp complex concatenate cond conj
    convert_element_type copy cos cosh custom_vmap_call div dot_general dynamic_slice dynamic_update_slice
    eq erf exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite jaxeis_call jaxeis_pin jit le le_to log
    log1p logistic lt lt_to max min mul ne neg not or pad platform_index pow real reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
_DTYPES = ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64", "complex64", "complex128")
# The attributes are not documented, so they are set only for the releases that the tests have run on.
_TESTED_JAXLIB = "0.10."
# From these sizes on, XLA hands the operation to a library, which a kernel cannot call.
_LIBRARY_SIZES = {"reduce_sum": 4096, "reduce_max": 4096, "reduce_min": 4096, "dot_general": 64}
# Past this many elements, threads gain more than one kernel saves.
_LARGEST = 2048
# Past this many operations, a kernel is slow to compile, and takes its compact form.
_LONGEST = 3000
_ARITHMETIC = ("add", "sub", "mul", "div")


def _fits_one_kernel(jaxpr: Jaxpr) -> bool:
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name not in _ALLOWED:
            return False
        limit = _LARGEST if name in _ARITHMETIC else _LIBRARY_SIZES.get(name)
        operands: list[Any] = [*equation.invars, *equation.outvars]
        if limit and any(prod(var.aval.shape) >= limit for var in operands):
            return False
        if any(var.aval.dtype.name not in _DTYPES for var in operands):
            return False
    # XLA puts a constant in place of an empty parameter too; see `_Kernel.lower`.
    inputs: list[Any] = [*jaxpr.constvars, *jaxpr.invars]
    return not jaxpr.effects and all(var.aval.size and var.aval.dtype.name in _DTYPES for var in inputs)


Forms = Callable[[Arrays, bool], Arrays]
"""A function of `(args, compact)`: its compact form compiles faster, and the other runs faster."""


class _Kernel(Routine):
    """Derivatives take the compact form, as they are large programs. Batches take the other."""

    skips_zeros = True

    def __init__(self, program: Program, forms: Forms) -> None:
        super().__init__(program)
        self.forms = forms

    def lower(self, args: Arrays, platforms: Sequence[str]) -> Arrays:
        if tuple(platforms) != ("cpu",):
            return self.run(args)
        # XLA aborts on a kernel with an unused parameter. So every one is also returned, and is first made
        # to depend on a random number, or XLA would put a constant in its place. The barrier keeps JAX from
        # forwarding any value around the call, so that the attributes land on the call itself.
        bit = jax.lax.rng_uniform(np.uint32(0), np.uint32(2), ())
        args = [jax.lax.select(bit < 2, x, jnp.full_like(x, bit)) for x in args]
        outputs, _ = jax.jit(lambda args: jax.lax.optimization_barrier((self.run(args), args)))(list(args))
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    def primal(self, args: Arrays) -> Arrays:
        return _apply(self.forms, args, compact=True)

    def pushforward(self, args: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
        def forms(xs: Arrays, compact: bool) -> Arrays:
            return pushforward(lambda a: self.forms(a, compact), xs[: len(wrt)], wrt, xs[len(wrt) :])

        return _apply(forms, [*args, *tangents], compact=True)

    def pullback(self, args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        used = [x is not None for x in cotangents]

        def forms(xs: Arrays, compact: bool) -> Arrays:
            given = merged([None] * len(used), used, xs[len(wrt) :])
            return pullback(lambda a: self.forms(a, compact), xs[: len(wrt)], wrt, given)

        return _apply(forms, [*args, *chosen(cotangents, used)], compact=True)

    def batch(self, args: Arrays, dims: Dims) -> tuple[Arrays, Dims]:
        outputs = _apply(lambda xs, _: jax.vmap(lambda a: self.forms(a, False), (list(dims),))(list(xs)), args)
        return outputs, [0] * len(outputs)


def _apply(forms: Forms, args: Arrays, compact: bool = False) -> Arrays:
    program = closed_program(lambda xs: forms(xs, compact), args)
    return _Kernel(program, forms)(args) if _fits_one_kernel(program.jaxpr) else program([], list(args))


def on_one_cpu() -> bool:
    """Whether programs are compiled for a single CPU device."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not jax.config.values["jax_disable_jit"]


def one_kernel(function: Callable[..., Tree]) -> Tree:
    """`function(compact=...)`, compiled on CPU as a single kernel where it is small and simple enough.

    XLA runs a loop's operations one by one through its runtime, which for a small state costs many
    times the arithmetic. It compiles only the very smallest loops whole, by marking them with two
    attributes. This sets the same attributes, on the function and on its derivatives and batches.
    Both forms of the function must give the same outputs, to rounding.
    """
    # With several devices the partitioner may add collectives, which a kernel cannot hold.
    if not on_one_cpu() or not jaxlib.__version__.startswith(_TESTED_JAXLIB):
        return function(compact=False)
    plain, captured = trace(partial(function, compact=False))
    if not _fits_one_kernel(plain.jaxpr):
        return plain(captured)
    small, more = trace(partial(function, compact=True))
    if not _fits_one_kernel(small.jaxpr):
        small, more = plain, captured
    long = sum(1 for _ in equations(plain.jaxpr)) > _LONGEST
    args = list({id(x): x for x in [*captured, *more]}.values())
    places = {id(x): i for i, x in enumerate(args)}
    choices = [(program, [places[id(x)] for x in xs]) for program, xs in ((plain, captured), (small, more))]

    def forms(xs: Arrays, compact: bool) -> Arrays:
        program, used = choices[compact]
        return jax.tree.leaves(program([xs[i] for i in used]))

    return jax.tree.unflatten(plain.out_tree, _apply(forms, args, compact=long))
