"""A sum of a few products as one operation, with derivatives of its own kind.

XLA runs such a sum fastest when it is written out, term by term. But JAX would then trace every term, and transpose
each into an array of its own. So it stays whole until it is lowered.
"""

from collections.abc import Sequence
from functools import lru_cache, partial, reduce

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array
from .mesh import vary, varying_axes

_MOST_TERMS = 32
"""A longer sum is left to a reduction."""


def sum_of_products(left: Array, right: Array, axis: int = 0) -> jax.Array:
    """`(left * right).sum(axis)`, for arrays of one dtype and rank."""
    return _sum.bind(*vary((left, right), varying_axes((left, right))), axis=axis)


def _reduced(left: Array, right: Array, *, axis: int) -> jax.Array:
    return jax.lax.reduce_sum(jax.lax.mul(left, right), (axis,))


def _written_out(left: Array, right: Array, *, axis: int) -> jax.Array:
    count = left.shape[axis]
    if not isinstance(count, int) or count != right.shape[axis] or not 0 < count <= _MOST_TERMS:
        return _reduced(left, right, axis=axis)
    return reduce(jax.lax.add, map(jax.lax.mul, jnp.unstack(left, axis=axis), jnp.unstack(right, axis=axis)))


@lru_cache(maxsize=256)
def _type(left: jax.core.ShapedArray, right: jax.core.ShapedArray, axis: int, *context: object) -> jax.core.ShapedArray:
    with jax.enable_x64(True):  # The operands keep their width, even if the caller has switched float64 off since.
        return jax.make_jaxpr(partial(_reduced, axis=axis))(left, right).out_avals[0]  # type: ignore[return-value]


def _transposed(bar: Array, other: Array, kind: jax.core.ShapedArray, axis: int) -> Array:
    """The cotangent of an operand of this type. It is summed over the axes along which the operand was broadcast."""
    bar = jnp.expand_dims(bar, axis)
    summed = [k for k, size in enumerate(kind.shape) if size == 1 and (bar.shape[k] != 1 or other.shape[k] != 1)]
    if len(summed) == 1:
        found = jnp.expand_dims(sum_of_products(other, bar, summed[0]), summed)
    else:
        found = jnp.expand_dims(jax.lax.reduce_sum(jax.lax.mul(other, bar), summed), summed)
    return jnp.broadcast_to(found, kind.shape) if found.shape != kind.shape else found


def _batched(operands: Sequence[Array], dims: Sequence[int | None], *, axis: int) -> tuple[Array, int]:
    left, right = (x[None] if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims))
    return sum_of_products(left, right, axis + 1), 0


_sum = Primitive("sum_of_products")
_sum.def_impl(_reduced)
_sum.def_abstract_eval(lambda left, right, axis: _type(left, right, axis, jax.sharding.get_abstract_mesh()))
ad.defbilinear(
    _sum,
    lambda bar, left, right, axis: _transposed(bar, right, left.aval, axis),
    lambda bar, left, right, axis: _transposed(bar, left, right.aval, axis),
)
batching.primitive_batchers[_sum] = _batched
mlir.register_lowering(_sum, mlir.lower_fun(_reduced, multiple_results=False))
mlir.register_lowering(_sum, mlir.lower_fun(_written_out, multiple_results=False), platform="cpu")
