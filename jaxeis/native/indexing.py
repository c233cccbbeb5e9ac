"""Rules for reading and writing at indices. Every index is clamped before it is used, whatever the mode promises.

A rule in `UPDATES` may write into its first operand, if the emitter has marked that as `spare`.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from . import Unsupported
from .arrays import Array, Arrays, Formula, Read, Shape, from_values, is_known
from .elementwise import clamped, maximum, minimum
from .graph import Node
from .movement import Axes, along
from .reductions import Combine, accumulate
from .storage import Place, Storage
from .sweep import sweep
from .values import BOOL, INDEX, Value, any_of, where

_LONG_ROW = 16


def _strides(shape: Shape) -> list[int]:
    return [prod(shape[k + 1 :]) for k in range(len(shape))]


def _window(shape: Shape, sizes: Axes) -> np.ndarray:
    """The flat indices of a window of these sizes, in the corner of an array."""
    return np.zeros(sizes, np.int32) + sum(s * i for s, i in zip(_strides(shape), np.indices(sizes, np.int32, True)))


def _corner(arrays: Arrays, shape: Shape, sizes: Axes, starts: Sequence[Array]) -> Value:
    found = arrays.function.index(0)
    for start, length, size, stride in zip(starts, shape, sizes, _strides(shape)):
        found = found + clamped(arrays.scalar(start), length - size) * stride if length > size else found
    return found


def _dynamic_slice(arrays: Arrays, node: Node, x: Array, *starts: Array, slice_sizes: Axes) -> Array:
    corner, window = _corner(arrays, x.shape, slice_sizes, starts), _window(x.shape, slice_sizes)
    if corner.known is not None or window.size == 0:
        return _take(arrays, x, window + (corner.known or 0))
    found = Formula.of(storage := arrays.stored(x), node.shape, window, corner)
    if is_known(x) and corner.width > 1 and window.size >= _LONG_ROW:
        return _remembered(arrays, found, corner)
    # A copy, so that the storage is free to be written to.
    return (
        arrays.settled(found)
        if found.size <= arrays.most_unrolled or not storage.writable
        else Formula.of(arrays.stored(found), node.shape)
    )


def _remembered(arrays: Arrays, rows: Formula, corner: Value) -> Formula:
    """A row of a constant table for each lane. Gathering is slow, so it is done only when some lane changes its row."""
    function, here = arrays.function, Place([arrays.function.index(0)])
    last = arrays.scratch.reserve(INDEX, 1, arrays.lanes)
    found = arrays.scratch.reserve(rows.dtype, rows.size, arrays.lanes)
    with function.at_entry():
        last.store(here, function.index(-1))

    def gather() -> list[Value]:
        arrays.write(Read(found, None), rows)
        last.store(here, corner)
        return []

    function.branch(any_of(last.load(here).compare("ne", corner)), gather, lambda: [])
    found.steady = True
    return Formula.of(found, rows.shape)


def _take(arrays: Arrays, x: Array, indices: np.ndarray) -> Array:
    return arrays.move(lambda a: a.ravel()[indices.ravel()].reshape(indices.shape), x)


def _writable(arrays: Arrays, node: Node, x: Array, spare: bool) -> Storage:
    storage = x.whole if spare and isinstance(x, Formula) else None
    return storage if storage and (storage.lanes > 1) == node.varying else arrays.copy(x, node.dtype, node.varying)


def _dynamic_update_slice(arrays: Arrays, node: Node, x: Array, new: Array, *starts: Array, spare: bool) -> Array:
    corner, window = _corner(arrays, x.shape, new.shape, starts), _window(x.shape, new.shape)
    if corner.known is not None and x.size <= arrays.most_unrolled:
        found = arrays.small(x).flatten()
        found[window.ravel() + corner.known] = arrays.small(new).ravel()
        return found.reshape(node.shape)
    arrays.write(Read(storage := _writable(arrays, node, x, spare), window, corner), new)
    return Formula.of(storage, node.shape)


class _Windows(NamedTuple):
    """For each element of a gather's result, or of a scatter's updates."""

    corners: Array
    """The flat index at which its window starts, once that is moved within the array."""
    inside: Array
    """Whether it did not have to be moved."""
    offsets: np.ndarray


def _windows(arrays: Arrays, shape: Shape, indices: Array, sizes: Axes, dimensions: Sequence[Axes]) -> _Windows:
    window_axes, dropped, indexed, batched, batched_indices = dimensions
    batch, strides = indices.shape[:-1], _strides(shape)
    corners: Array = np.zeros(batch, INDEX)
    inside: Array = np.ones(batch, BOOL)
    for k, axis in enumerate(indexed):
        index, most = along(arrays, indices, len(batch), k), shape[axis] - sizes[axis]
        corners = arrays.map(partial(_moved, most, strides[axis]), INDEX, corners, index)
        inside = arrays.map(partial(_within, most), BOOL, inside, index)
    kept = [size for axis, size in enumerate(sizes) if axis not in (*dropped, *batched)]
    lanes = np.zeros(batch, int) + sum(
        strides[a] * np.indices(batch, sparse=True)[b] for a, b in zip(batched, batched_indices)
    )

    def spread(a: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(a.reshape(a.shape + (1,) * (len(batch) + len(kept) - a.ndim)), (*batch, *kept))
        return np.moveaxis(whole, range(len(batch), whole.ndim), window_axes)

    offsets = np.add.outer(lanes, _window(shape, sizes).reshape(kept))
    return _Windows(arrays.move(spread, corners), arrays.move(spread, inside), spread(np.asarray(offsets)))


def _moved(most: int, stride: int, corner: Value, index: Value) -> Value:
    return corner + clamped(index, most) * stride


def _within(most: int, inside: Value, index: Value) -> Value:
    return inside & index.astype(INDEX).compare("eq", clamped(index, most))


def _clips(mode: GatherScatterMode) -> bool:
    if mode.name not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise Unsupported(f"indexing in the mode {mode}")
    return mode.name == "CLIP"


def _gather(
    arrays: Arrays,
    node: Node,
    x: Array,
    indices: Array,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: GatherScatterMode,
    fill_value: float = 0,
) -> Array:
    corners, inside, offsets = _windows(arrays, x.shape, indices, slice_sizes, dimension_numbers)
    if is_known(corners) or offsets.size == 0:
        found = _take(arrays, x, offsets + (corners if offsets.size else 0))  # type: ignore[operator]
    else:
        storage = arrays.stored(x)

        def load(corner: Value, offset: Value) -> Value:
            index = corner + offset
            return storage.load(Place([index] if arrays.lanes > 1 else [*map(index.element, range(index.width))]))

        found = arrays.map(load, node.dtype, corners, offsets.astype(INDEX), indexed=(storage,))
    if _clips(mode) or mode.name == "PROMISE_IN_BOUNDS" or is_known(inside) and np.all(np.asarray(inside)):
        return found
    return arrays.map(where, node.dtype, inside, found, np.array(fill_value).astype(node.dtype))


def _scatter(
    combine: Combine | None,
    arrays: Arrays,
    node: Node,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    spare: bool,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    update_jaxpr: object = None,
    update_consts: Sequence[object] = (),
) -> Array:
    if combine is None and update_jaxpr is not None:
        raise Unsupported("a scatter that applies a function")
    if updates.size == 0 or x.size == 0:
        return x
    combine, (window_axes, dropped, _, batched, _) = combine or (lambda old, new: new), dimension_numbers
    lengths = iter(updates.shape[k] for k in window_axes)
    sizes = [1 if axis in (*dropped, *batched) else next(lengths) for axis in range(len(x.shape))]
    corners, inside, offsets = _windows(arrays, x.shape, indices, sizes, dimension_numbers)
    inside = np.ones(updates.shape, BOOL) if _clips(mode) else inside
    if is_known(corners) and is_known(inside):
        kept = np.flatnonzero(inside)  # type: ignore[arg-type]
        places = offsets + corners  # type: ignore[operator]
        if len(kept) < updates.size:
            places, updates = np.ravel(places)[kept], _take(arrays, updates, kept)
        return _scatter_known(arrays, node, combine, x, spare, np.asarray(places), updates)
    storage, parts = _writable(arrays, node, x, spare), [arrays.formula(a) for a in (corners, inside, updates)]

    def visit(places: list[Place], _: list[Value]) -> list[Value]:
        supply = iter(places[1:])
        corner, wanted, new = (part.at([next(supply) for _ in part.reads]) for part in parts)
        old = storage.load(place := places[0].moved(corner))
        storage.store(place, where(wanted, combine(old, new), old))
        return []

    sweep(arrays.scratch, [offsets, *(each for part in parts for each in part.indices)], visit, 1)
    return Formula.of(storage, node.shape)


def _scatter_known(
    arrays: Arrays, node: Node, combine: Combine, x: Array, spare: bool, places: np.ndarray, updates: Array
) -> Array:
    if max(x.size, updates.size // 4) <= arrays.most_unrolled:
        found = list(arrays.small(x).flat)
        for place, new in zip(places.flat, arrays.small(updates).flat):
            found[place] = combine(found[place], new)
        return from_values(found, node.shape)
    storage = _writable(arrays, node, x, spare)
    if updates.size:
        accumulate(arrays, combine, Read(storage, places), arrays.formula(updates))
    return Formula.of(storage, node.shape)


RULES: dict[str, Callable[..., Array]] = {"dynamic_slice": _dynamic_slice, "gather": _gather}
UPDATES: dict[str, Callable[..., Array]] = {
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, operator.add),
    "scatter-max": partial(_scatter, maximum),
    "scatter-min": partial(_scatter, minimum),
    "scatter-mul": partial(_scatter, operator.mul),
    "scatter-sub": partial(_scatter, operator.sub),
}
