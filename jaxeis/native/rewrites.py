"""Primitives that are written in terms of simpler ones. Keywords are the primitive's parameters."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from . import Unsupported
from .expansion import expand

_MOST_ROWS = 64
_UNROLLED = 8


def _position(extreme: Callable[..., jax.Array], x: jax.Array, *, axes: tuple[int], index_dtype: np.dtype) -> jax.Array:
    """That of the first NaN, or else of the first extreme."""
    hit = (x == extreme(x, axes, keepdims=True)) | (x != x)
    return jnp.where(hit, jax.lax.broadcasted_iota(index_dtype, x.shape, axes[0]), x.shape[axes[0]] - 1).min(axes)


def _running(combine: Callable[..., jax.Array], x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    if x.shape[axis] < 2:
        return x
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    later = jax.lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:], unroll=_UNROLLED)[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], later])[:: -1 if reverse else 1], 0, axis)


def _sort(*xs: jax.Array, dimension: int, is_stable: bool, num_keys: int) -> list[jax.Array]:
    """Each element's rank is the number of those that come before it. NaN comes last."""
    if xs[0].shape[dimension] > _MOST_ROWS or any(map(jnp.iscomplexobj, xs[:num_keys])):
        raise Unsupported(f"a sort of complex numbers, or of more than {_MOST_ROWS}")
    rows = [jnp.moveaxis(x, dimension, -1) for x in xs]
    index = np.arange(rows[0].shape[-1], dtype=np.int32)
    before = jnp.asarray(index[:, None] < index)
    for key in rows[:num_keys][::-1]:
        a, b = key[..., :, None], key[..., None, :]
        before = (a < b) | (a == a) & (b != b) | before & ((a == b) | (a != a) & (b != b))
    order = (before.sum(-2, np.int32)[..., None, :] == index[:, None]).argmax(-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1, mode="clip"), -1, dimension) for x in rows]


def _check_matrix(a: jax.Array) -> None:
    if a.shape[-1] != a.shape[-2] or a.shape[-1] > _MOST_ROWS:
        raise Unsupported(f"linear algebra on a matrix of shape {a.shape}")


def _lu(a: jax.Array) -> Sequence[jax.Array]:
    _check_matrix(a)
    if a.ndim > 2:
        return jax.vmap(_lu)(a)
    index = jnp.arange(len(a), dtype=np.int32)

    def eliminate(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        sizes = abs(carry[0][:, k].real) + abs(carry[0][:, k].imag)
        pivot = jnp.where(index >= k, sizes, -1).argmax().astype(np.int32)
        a, order = (x.at[k].set(x[pivot]).at[pivot].set(x[k]) for x in carry)
        factors = a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k])
        lower = jnp.where(index == k, factors[:, None], jnp.where(index > k, a - factors[:, None] * a[k], a))
        return (jnp.where(index[:, None] > k, lower, a), order), pivot

    (a, order), pivots = jax.lax.scan(eliminate, (a, index), index)
    return a, pivots, order


def _triangular_solve(
    a: jax.Array,
    b: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> jax.Array:
    _check_matrix(a)
    a, b, index = a.conj() if conjugate_a else a, b if left_side else b.mT, jnp.arange(a.shape[-1])
    if transpose_a == left_side:
        a, lower = a.mT, not lower

    def substitute(b: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        x = b[..., k, None, :] / (1 if unit_diagonal else a[..., k, k, None, None])
        waiting = (index > k if lower else index < k)[:, None]
        return jnp.where(index[:, None] == k, x, jnp.where(waiting, b - a[..., :, k, None] * x, b)), None

    x = jax.lax.scan(substitute, b, index, reverse=not lower)[0]
    return x if left_side else x.mT


def _cholesky(a: jax.Array) -> jax.Array:
    """From the lower triangle. All NaN unless the matrix is positive definite."""
    _check_matrix(a)
    if a.ndim > 2:
        return jax.vmap(_cholesky)(a)
    index = jnp.arange(len(a))

    def eliminate(a: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jnp.where(index >= k, a[:, k] / jnp.sqrt(a[k, k].real), 0)
        return a - column[:, None] * column.conj(), column

    lower = jax.lax.scan(eliminate, a, index)[1].T
    return jnp.where(jnp.where(index[:, None] == index, lower.real > 0, True).all(), lower, jnp.nan)


def _digamma(x: jax.Array) -> jax.Array:
    """By reflection to positive numbers, a recurrence up to 10 or more, and the asymptotic series there."""
    z = jnp.where(x < 0, 1 - x, x)
    w = 1 / (z + 10)
    series = sum(c / (2 * k) * w ** (2 * k) for k, c in enumerate(special.bernoulli(14)[2::2].tolist(), 1))
    found = jnp.log(z + 10) - w / 2 - series - sum(1 / (z + k) for k in range(10))
    found -= jnp.where(x < 0, np.pi / jnp.tan(np.pi * (x - jnp.round(x))), 0)
    return jnp.where((x <= 0) & (x == jnp.round(x)), jnp.nan, found)


def _convolution(
    x: jax.Array,
    kernel: jax.Array,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: jax.lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: np.dtype | None = None,
) -> jax.Array:
    """As a sum of shifted slices of `x`; or, if the result is the smaller, with a slice for each of its places."""
    x, kernel = x.transpose(dimension_numbers.lhs_spec), kernel.transpose(dimension_numbers.rhs_spec)
    widths = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in zip(padding, lhs_dilation)]
    x, taps = jax.lax.pad(x, jnp.zeros((), x.dtype), widths), kernel.shape[2:]
    shape = [(n - (k - 1) * d - 1) // s + 1 for n, k, d, s in zip(x.shape[2:], taps, rhs_dilation, window_strides)]
    if batch_group_count > 1 or min(*shape, *taps) < 1 or min(prod(shape), prod(taps)) > _MOST_ROWS:
        raise Unsupported(f"a convolution with a kernel of shape {taps} and a result of shape {tuple(shape)}")
    # The axes are now the batch, the group, the features out and in, and then those of space.
    x = x.reshape(len(x), feature_group_count, 1, -1, *x.shape[2:])
    kernel, space = kernel.reshape(1, feature_group_count, -1, *kernel.shape[1:]), tuple(range(4, x.ndim))

    def window(place: Sequence[int], spacing: Sequence[int], sizes: Sequence[int], steps: Sequence[int]) -> jax.Array:
        starts = [i * gap for i, gap in zip(place, spacing)]
        limits = [start + (size - 1) * step + 1 for start, size, step in zip(starts, sizes, steps)]
        return jax.lax.slice(x, [0] * 4 + starts, [*x.shape[:4], *limits], [1] * 4 + [*steps])

    if prod(taps) <= prod(shape):
        terms = (
            window(tap, rhs_dilation, shape, window_strides) * kernel[(..., *(slice(i, i + 1) for i in tap))]
            for tap in np.ndindex(*taps)
        )
        found = reduce(jnp.add, terms).sum(3)
    else:
        sums = [(window(at, window_strides, taps, rhs_dilation) * kernel).sum((3, *space)) for at in np.ndindex(*shape)]
        found = jnp.stack(sums, -1)
    found = found.reshape(len(x), -1, *shape).astype(preferred_element_type or x.dtype)
    return found.transpose(np.argsort(dimension_numbers.out_spec).tolist())


def _routine(*operands: jax.Array, routine: Any, residuals: bool, **_: object) -> list[jax.Array]:
    """A `Routine` says itself what it stands for."""
    return (routine.with_residuals if residuals else routine.apply)(list(operands))


REWRITES: dict[str, Callable[..., jax.Array | Sequence[jax.Array]]] = {
    "argmax": partial(_position, jnp.max),
    "argmin": partial(_position, jnp.min),
    "call_hi_primitive": expand,
    "cholesky": _cholesky,
    "conv_general_dilated": _convolution,
    "cummax": partial(_running, jnp.maximum),
    "cummin": partial(_running, jnp.minimum),
    "cumprod": partial(_running, jnp.multiply),
    "cumsum": partial(_running, jnp.add),
    "digamma": _digamma,
    "jaxeis_call": _routine,
    "lu": _lu,
    "sort": _sort,
    "sum_of_products": lambda left, right, axis: jax.lax.reduce_sum(jax.lax.mul(left, right), (axis,)),
    "triangular_solve": _triangular_solve,
}
