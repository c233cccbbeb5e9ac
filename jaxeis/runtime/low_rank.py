"""The derivative of a function along directions of rank one in its matrices.

A tangent of the weights `W` in `x @ W` costs a second product. Along `u vᵀ` it is `(x @ u) v`, which is nearly free.
"""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .arrays import Array, Mask, cast, chosen, pattern
from .tracing import Program, Traced

Use = tuple[JaxprEqn, int, bool]
"""A product that reads a matrix, which of its operands that is, and whether the matrix is transposed on the way."""


def _uses(jaxpr: Jaxpr, matrix: Var, transposed: bool = False) -> list[Use] | None:
    """None if the matrix is anything but a plain factor of products."""
    if getattr(matrix.aval, "ndim", 0) != 2 or any(var is matrix for var in jaxpr.outvars):
        return None
    found: list[Use] = []
    for equation in jaxpr.eqns:
        places = [i for i, var in enumerate(equation.invars) if var is matrix]
        if not places:
            continue
        name, uses = equation.primitive.name, None
        if name in ("transpose", "convert_element_type"):
            swaps = tuple(equation.params.get("permutation", (0, 1))) == (1, 0)
            uses = _uses(jaxpr, equation.outvars[0], transposed != swaps)
        elif name == "dot_general" and len(places) == 1:
            (summed, _), (batch, _) = equation.params["dimension_numbers"]
            uses = [(equation, places[0], transposed)] if len(summed) == 1 and not batch else None
        if uses is None:
            return None
        found += uses
    return found


def _variables(program: Program, captured: int, leaves: int) -> list[Var]:
    """The inputs that stand for so many `captured` values, and for the last arguments, up to `leaves` in all."""
    inputs = [var for i, var in enumerate(program.jaxpr.invars) if i not in program.tables]
    return inputs[:captured] + inputs[len(inputs) - (leaves - captured) :]


def factors(function: Traced, candidates: Mask) -> list[bool]:
    """Which `candidates` are matrices that it only multiplies by. They are its captured values and last arguments."""
    program, found, taken = function.program, [], set[int]()
    for var, candidate in zip(_variables(program, len(function.captured), len(candidates)), candidates):
        uses = _uses(program.jaxpr, var) if candidate and jax.sharding.get_abstract_mesh().empty else None
        products = {id(equation) for equation, _, _ in uses or ()}
        found.append(bool(products) and not products & taken)
        taken |= products if found[-1] else set()
    return found


def with_distances(function: Traced, matrices: Mask) -> Traced:
    """The function with one more argument for each of those `matrices`: the distance along its direction.

    The distances must be 0, as they count only in a derivative.
    """
    return Traced(function.captured, _rewritten(function.program, len(function.captured), tuple(matrices)))


@lru_cache(maxsize=4)
def _rewritten(program: Program, captured: int, matrices: tuple[bool, ...]) -> Program:
    jaxpr, distances, added = program.jaxpr, [], dict[int, list[JaxprEqn]]()
    for salt, matrix in enumerate(chosen(_variables(program, captured, len(matrices)), matrices)):
        kind = jax.ShapeDtypeStruct((), jnp.finfo(matrix.aval.dtype).dtype)  # type: ignore[attr-defined]
        distances.append(distance := jax.make_jaxpr(lambda x: x)(kind).jaxpr.invars[0])
        for equation, place, transposed in _uses(jaxpr, matrix) or ():
            other, (result,) = equation.invars[1 - place], equation.outvars
            shape = equation.invars[place].aval.shape  # type: ignore[attr-defined]
            moved = partial(_moved, equation.params, place, shape, (2 * salt + transposed, 2 * salt + (not transposed)))
            template = jax.make_jaxpr(moved)(result.aval, other.aval, kind).jaxpr
            plain, (call,) = template.invars[0], template.eqns
            inputs: list[Var | Literal] = [plain, other, distance]
            added[id(equation)] = [equation.replace(outvars=[plain]), call.replace(invars=inputs, outvars=[result])]
    equations = [new for old in jaxpr.eqns for new in added.get(id(old), [old])]
    inputs = [*jaxpr.invars, *distances]
    changed = jaxpr.replace(invars=inputs, eqns=equations, debug_info=jaxpr.debug_info.with_unknown_names())
    return Program((program, matrices), changed, program.out_tree, program.tables, program.copied)


def _moved(
    parameters: dict[str, Any], place: int, shape: tuple[int, int], salts: tuple[int, int], *operands: Array
) -> Array:
    """The product, which is the first of the `operands`, with a derivative in the distance, which is the last."""
    numbers = parameters["dimension_numbers"]
    (summed,) = numbers[0][place]

    def push(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        (product, other, _), (tangent, _, distance) = primals, tangents
        tangent = jnp.zeros_like(product) if isinstance(tangent, SymbolicZero) else tangent
        if isinstance(distance, SymbolicZero):
            return product, tangent
        inner, outer = (pattern(jnp.zeros(shape[k], product.dtype), salts[k] + 101) for k in (summed, 1 - summed))
        along = jnp.moveaxis(cast(other, product), numbers[0][1 - place][0], -1)
        along = (along * jnp.expand_dims(inner, range(along.ndim - 1))).sum(-1) * cast(distance, product)
        change = along[..., None] * jnp.expand_dims(outer, range(along.ndim))
        return product, tangent + (change if place else jnp.moveaxis(change, -1, 0))

    function = jax.custom_jvp(lambda product, other, distance: product)
    function.defjvp(push, symbolic_zeros=True)
    return function(*operands)
