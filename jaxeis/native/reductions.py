"""Rules for reductions and matrix products."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod

import numpy as np

from .arrays import Array, Arrays, Formula, Read, from_values, in_order
from .elementwise import maximum, minimum
from .graph import Node
from .movement import Axes, along
from .storage import Place
from .sweep import sweep
from .values import BOOL, Value, any_of, multiply_add

Combine = Callable[[Value, Value], Value]

_MOST_TERMS = 16
"""A longer reduction is a loop."""
_FEWEST_LOOPED = 8
"""So is a product of matrices with this many terms, which written out would take long to compile."""
_PARTIAL_SUMS = 4
"""A loop keeps this many, so that an addition need not wait for the one before."""


def _extreme(dtype: np.dtype, sign: int) -> float:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign > 0 if dtype == BOOL else sign * np.inf


def _pairwise(combine: Combine, values: Sequence[Value]) -> Value:
    half = len(values) // 2
    return combine(_pairwise(combine, values[:half]), _pairwise(combine, values[half:])) if half else values[0]


def _total(arrays: Arrays, combine: Combine, neutral: Value, x: Array) -> Value:
    """Of a vector: SIMD vectors are combined first, and then their elements."""
    width = arrays.width
    head, tail = (
        along(arrays, x, 0, part) for part in (slice(x.size - x.size % width), slice(x.size - x.size % width, None))
    )
    found = list(arrays.small(tail))
    if isinstance(head, Formula):
        first = neutral.widened(arrays.lanes if head.varying else width)
        indices = [in_order(head.shape), *head.indices]
        (total,) = sweep(
            arrays.scratch, indices, lambda p, xs: [combine(xs[0], head.at(p[1:]))], width, carried=[first]
        )
    elif head.size:
        total = _pairwise(combine, arrays.vectors(head))
    if head.size:
        found += [total] if width == 1 else [total.element(i) for i in range(width)]
    return _pairwise(combine, found)


def _reduce(
    combine: Combine, neutral: Callable[[np.dtype], float], arrays: Arrays, node: Node, x: Array, *, axes: Axes
) -> Array:
    start, terms = (
        np.broadcast_to(np.array(neutral(node.dtype)).astype(node.dtype), node.shape),
        prod(x.shape[k] for k in axes),
    )
    if x.size == 0:
        return start
    rows = arrays.move(lambda a: np.moveaxis(a, axes, range(len(axes))).reshape(terms, *node.shape), x)
    if start.size == 1:
        return from_values([_total(arrays, combine, arrays.scalar(start), arrays.reshape(rows, (terms,)))], node.shape)
    if terms <= _MOST_TERMS or not isinstance(rows, Formula):
        return reduce(partial(arrays.map, combine, node.dtype), (along(arrays, rows, 0, k) for k in range(terms)))
    totals = arrays.copy(start, node.dtype, node.varying)
    accumulate(arrays, combine, Read(totals, np.broadcast_to(in_order(node.shape), rows.shape)), rows)
    return Formula.of(totals, node.shape)


def accumulate(arrays: Arrays, combine: Combine, target: Read, x: Formula) -> None:
    """Combine each element of `x`, in order, with the one that `target` gives for it. Those may repeat."""
    assert target.indices is not None

    def visit(places: list[Place], _: list[Value]) -> list[Value]:
        target.storage.store(places[0], combine(target.storage.load(places[0]), x.at(places[1:])))
        return []

    rows = np.atleast_1d(target.indices.squeeze())
    contiguous = bool((np.diff(rows) == 1).all()) and (rows.ndim < 3 and (np.diff(rows, 2, 0) == 0).all())
    sweep(arrays.scratch, [target.indices, *x.indices], visit, arrays.width if contiguous else 1)


_sum = partial(_reduce, operator.add, lambda _: 0)


def _dot_general(
    arrays: Arrays,
    node: Node,
    left: Array,
    right: Array,
    *,
    dimension_numbers: tuple[tuple[Axes, Axes], tuple[Axes, Axes]],
    preferred_element_type: np.dtype | None = None,
) -> Array:
    factors = []
    for side, (x, summed, batch) in enumerate(zip((left, right), *dimension_numbers)):
        free = [k for k in range(len(x.shape)) if k not in (*summed, *batch)]
        others = [1] * (len(node.shape) - len(batch) - len(free))
        sizes = [[x.shape[k] for k in axes] for axes in (summed, batch, free)]
        shape = (prod(sizes[0]), *sizes[1], *(others + sizes[2] if side else sizes[2] + others))
        x = arrays.computed(
            x
            if isinstance(x, Formula) and x.dtype == node.dtype
            else arrays.map(lambda v: v.astype(node.dtype), node.dtype, x)
        )
        order = (*summed, *batch, *free)
        factors.append(arrays.move(lambda a, order=order, shape=shape: a.transpose(order).reshape(shape), x))  # type: ignore[misc]
    return _sum_of_products(arrays, node, *factors, axes=(0,))


def _sum_of_products(arrays: Arrays, node: Node, left: Array, right: Array, *, axes: Axes) -> Array:
    shape, multiply = (
        np.broadcast_shapes(left.shape, right.shape),
        operator.and_ if node.dtype == BOOL else operator.mul,
    )
    terms, is_matrix = shape[axes[0]], all(x.size > shape[axes[0]] for x in (left, right))
    long = terms > _MOST_TERMS or is_matrix and terms >= _FEWEST_LOOPED and prod(node.shape) > arrays.most_unrolled
    if (
        node.dtype.kind == "f"
        and long
        and prod(node.shape) > 1
        and (found := _in_a_loop(arrays, node, left, right, axes[0]))
    ):
        return arrays.settled(found)
    if node.dtype == BOOL or not 0 < shape[axes[0]] <= _MOST_TERMS or prod(node.shape) == 1:
        total = RULES["reduce_or" if node.dtype == BOOL else "reduce_sum"]
        return total(arrays, node, arrays.map(multiply, node.dtype, left, right), axes=axes)
    factors = [arrays.computed(x) if x.shape != shape else x for x in (left, right)]

    def term(k: int) -> list[Array]:
        return [along(arrays, x, axes[0], min(k, x.shape[axes[0]] - 1)) if x.shape else x for x in factors]

    summed = arrays.map(multiply, node.dtype, *term(0))
    for k in range(1, shape[axes[0]]):
        summed = arrays.map(multiply_add, node.dtype, *term(k), summed)
    return summed


def _in_a_loop(arrays: Arrays, node: Node, left: Array, right: Array, axis: int) -> Formula | None:
    """A sum of products whose totals stay in registers. None if the terms do not lie at even distances in memory."""
    shape = np.broadcast_shapes(left.shape, right.shape)
    factors = [arrays.formula(arrays.broadcast(x, shape)) for x in (left, right)]
    terms, indices = shape[axis], [np.moveaxis(each, axis, 0) for x in factors for each in x.indices]
    strides = [int((each[1] - each[0]).flat[0]) for each in indices]
    if any((np.diff(each, axis=0) != stride).any() for each, stride in zip(indices, strides)):
        return None
    totals, count = arrays.allocate(node.dtype, node.shape, node.varying), len(factors[0].reads)

    def visit(places: list[Place], _: list[Value]) -> list[Value]:
        def pair(k: Value) -> tuple[Value, Value]:
            moved = [place.moved(k * stride) for place, stride in zip(places[1:], strides)]
            return factors[0].at(moved[:count]), factors[1].at(moved[count:])

        def add_terms(i: Value, sums: list[Value]) -> list[Value]:
            return [multiply_add(*pair((i + 1) * len(sums) + k), total) for k, total in enumerate(sums)]

        index, (rounds, rest) = arrays.function.index, divmod(terms, _PARTIAL_SUMS)
        sums = arrays.function.repeat(
            rounds - 1, add_terms, [operator.mul(*pair(index(k))) for k in range(_PARTIAL_SUMS)]
        )
        rest_terms = [operator.mul(*pair(index(k))) for k in range(terms - rest, terms)]
        totals.store(places[0], _pairwise(operator.add, [*sums, *rest_terms]))
        return []

    sweep(
        arrays.scratch,
        [in_order(node.shape), *(each[0].reshape(node.shape) for each in indices)],
        visit,
        arrays.width,
        True,
    )
    return Formula.of(totals, node.shape)


def _least(arrays: Arrays, node: Node, x: Array) -> Array:
    """Over the elements, and over the lanes too."""
    value = arrays.scalar(RULES["reduce_min"](arrays, Node((), node.dtype), x, axes=range(len(x.shape))))
    found = ~any_of(~value) if node.dtype == BOOL else _pairwise(minimum, [*map(value.element, range(value.width))])
    return from_values([found], ())


RULES: dict[str, Callable[..., Array]] = {
    "dot_general": _dot_general,
    "least": _least,
    "reduce_and": partial(_reduce, operator.and_, lambda _: -1),
    "reduce_max": partial(_reduce, maximum, partial(_extreme, sign=-1)),
    "reduce_min": partial(_reduce, minimum, partial(_extreme, sign=1)),
    "reduce_or": partial(_reduce, operator.or_, lambda _: 0),
    "reduce_prod": partial(_reduce, operator.mul, lambda _: 1),
    "reduce_sum": _sum,
    "sum_of_products": _sum_of_products,
    "reduce_xor": partial(_reduce, operator.xor, lambda _: 0),
}
