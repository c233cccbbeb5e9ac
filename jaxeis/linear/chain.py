"""A sparse Jacobian by the chain rule on its entries, at about the cost of the function itself.

A species in a hundred reactions needs a hundred colours, and so as many products. Here each tangent in the derivative's
program is held as the entries of its own Jacobian, whose places are known when tracing.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..runtime.arrays import Array, is_traced
from .dependence import CALLS, INDEXED_MOVES, MOVES, Item, called, evaluate, known, places_of, scatter_places
from .matrix import Pattern
from .protocol import Function

_MOST_ENTRIES = 10**6


class NotCovered(Exception):
    """The derivative has an operation that no rule here covers."""


class _Term(NamedTuple):
    """Entry k adds `values[sources[k]]` to the derivative of the flat element `elements[k]` in input `columns[k]`."""

    elements: np.ndarray
    columns: np.ndarray
    values: Array
    sources: np.ndarray

    def kept(self, which: np.ndarray, elements: np.ndarray) -> "_Term":
        return _Term(elements, self.columns[which], self.values, self.sources[which])


class _Primal(NamedTuple):
    value: Array
    item: Item


_Tangent = list[_Term]


def _pick(values: Array, indices: np.ndarray) -> Array:
    if len(indices) == len(values) and (indices == np.arange(len(values))).all():
        return values
    return (
        values[indices]
        if isinstance(values, np.ndarray)
        else values.at[indices].get(mode="clip", wrap_negative_indices=False)
    )


def _total(terms: _Tangent, places: np.ndarray, size: int) -> Array:
    """The entries, added up at their `places`; those at -1 are dropped."""
    values = jnp.concatenate([_pick(term.values, term.sources) for term in terms])
    return (
        jnp.zeros_like(values, shape=size)
        .at[np.where(places < 0, size, places)]
        .add(values, mode="drop", wrap_negative_indices=False)
    )


def _merged(terms: _Tangent) -> _Tangent:
    """Few terms, so that a product with them is few operations, and their number cannot double with each."""
    if len(terms) <= 3:
        return terms
    pairs, places = np.unique(np.hstack([(term.elements, term.columns) for term in terms]), axis=1, return_inverse=True)
    return [_Term(pairs[0], pairs[1], _total(terms, places.ravel(), pairs.shape[1]), np.arange(pairs.shape[1]))]


def _read(terms: _Tangent, origins: np.ndarray) -> _Tangent:
    """The tangent whose flat element i is the old one's `origins[i]`."""
    order, found = np.argsort(origins, axis=None, kind="stable"), []
    ordered = origins.ravel()[order]
    for term in terms:
        first, last = (np.searchsorted(ordered, term.elements, side) for side in ("left", "right"))  # type: ignore[call-overload]
        if (count := int((last - first).sum())) > _MOST_ENTRIES:
            raise NotCovered
        which = np.repeat(np.arange(len(first)), last - first)
        found.append(term.kept(which, order[np.arange(count) - (np.cumsum(last - first) - last)[which]]))
    return [term for term in found if len(term.elements)]


def _written(terms: _Tangent, targets: np.ndarray) -> _Tangent:
    """The tangent to whose flat element `targets[i]` the old one's element i is added."""
    moved = [(term, targets.ravel()[term.elements]) for term in terms]
    return [term.kept(elements >= 0, elements[elements >= 0]) for term, elements in moved if (elements >= 0).any()]


def _by_element(equation: JaxprEqn, xs: Sequence[_Primal | _Tangent], i: int, terms: _Tangent) -> _Tangent:
    """The operation, which is linear in operand i, on each entry of that. Any other tangent counts as 0."""
    shape, name, found = equation.outvars[0].aval.shape, equation.primitive.name, []  # type: ignore[attr-defined]

    def spread(var: Var | Literal) -> np.ndarray:
        return np.broadcast_to(places_of(var.aval.shape), shape)  # type: ignore[attr-defined]

    terms = terms if equation.invars[i].aval.shape == shape else _read(terms, spread(equation.invars[i]))  # type: ignore[attr-defined]
    if name in ("add", "add_any", "stored", "copy") or name == "sub" and i == 0:
        return terms
    for term in _merged(terms):
        operands: list[Array] = [values := jnp.asarray(_pick(term.values, term.sources))] * len(xs)
        for k, (x, var) in enumerate(zip(xs, equation.invars)):
            if k != i and (isinstance(x, list) or name == "select_n" and k):
                operands[k] = jnp.zeros_like(values)
            elif k != i and isinstance(x, _Primal):
                operands[k] = (
                    _pick(jnp.ravel(x.value), spread(var).ravel()[term.elements])
                    if np.ndim(x.value)
                    else jnp.asarray(x.value)
                )
        values = -values if name == "sub" else equation.primitive.bind(*operands, **equation.params)
        found.append(_Term(term.elements, term.columns, values, np.arange(len(values))))
    return found


def _indices(x: _Primal | _Tangent) -> np.ndarray:
    if not isinstance(x, _Primal) or x.item.value is None:
        raise NotCovered
    return x.item.value


def _linear(equation: JaxprEqn, xs: Sequence[_Primal | _Tangent]) -> list[_Tangent]:
    """An operand that is no tangent is a coefficient, an index, or zero."""
    name, shapes = equation.primitive.name, [var.aval.shape for var in equation.invars]  # type: ignore[attr-defined]
    shape, tangents = equation.outvars[0].aval.shape, [(i, x) for i, x in enumerate(xs) if isinstance(x, list)]  # type: ignore[attr-defined]
    if any(np.dtype(var.aval.dtype).kind != "f" for var in equation.outvars):  # type: ignore[attr-defined]
        raise NotCovered
    if name in ("add", "add_any", "sub", "mul", "div", "neg", "select_n", "convert_element_type", "stored", "copy"):
        return [[term for i, terms in tangents for term in _by_element(equation, xs, i, terms)]]
    if moved := len(xs) if name in MOVES else INDEXED_MOVES.get(name, 0):
        starts = np.cumsum([1, *map(prod, shapes[:moved])])
        labels = [start + places_of(each) for start, each in zip(starts.tolist(), shapes[:moved])]
        found = evaluate(
            equation, [*labels, *map(_indices, xs[moved:])], **{"fill_value": 0} if name == "gather" else {}
        )
        return [[term for i, terms in tangents for term in _read(terms, each - starts[i])] for each in found]
    if name == "reduce_sum":
        targets = np.broadcast_to(np.expand_dims(places_of(shape), tuple(equation.params["axes"])), shapes[0])
        return [_written(tangents[0][1], targets)]
    if name == "scatter-add" or name == "scatter" and equation.params["unique_indices"]:
        targets, own = scatter_places(equation, _indices(xs[1])), places_of(shape).ravel()
        own[targets[(targets >= 0) & (name == "scatter")]] = -1
        return [[term for i, terms in tangents for term in _written(terms, targets if i else own)]]
    raise NotCovered


def _call(closed: Jaxpr | ClosedJaxpr, arguments: Sequence[_Primal | _Tangent]) -> list[_Primal | _Tangent]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [*(_Primal(x, known(None if is_traced(x) else x)) for x in consts), *arguments]
    held = dict(zip((*jaxpr.constvars, *jaxpr.invars), given))

    def read(var: Var | Literal) -> _Primal | _Tangent:
        return _Primal(var.val, known(var.val)) if isinstance(var, Literal) else held[var]

    for equation in jaxpr.eqns:
        xs, primitive = [*map(read, equation.invars)], equation.primitive
        primals = [x for x in xs if isinstance(x, _Primal)]
        found: Sequence[_Primal | _Tangent]
        if primitive.name in CALLS:
            found = _call(called(equation), xs)
        elif len(primals) < len(xs):
            found = _linear(equation, xs)
        elif equation.effects:
            raise NotCovered
        else:
            values = primitive.bind(*(x.value for x in primals), **equation.params)
            items = Item.results(equation, [x.item for x in primals])
            found = [*map(_Primal, values if primitive.multiple_results else [values], items)]
        held.update(zip(equation.outvars, found))
    return [*map(read, jaxpr.outvars)]


def entries(f: Function, y: Array, pattern: Pattern) -> Array:
    """Those of the Jacobian in `pattern`."""
    size, closed = len(y), jax.make_jaxpr(lambda y, v: jax.jvp(f, (y,), (v,))[1])(y, y)
    unit = _Term(np.arange(size), np.arange(size), np.ones(1, y.dtype), np.zeros(size, int))
    (terms,) = _call(closed, [_Primal(y, known(None)), [unit]])
    if not isinstance(terms, list) or not terms:
        raise NotCovered
    keys = pattern.rows.astype(np.int64) * size + pattern.columns
    wanted = np.concatenate([term.elements.astype(np.int64) * size + term.columns for term in terms])
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return _total(terms, np.where(keys[places] == wanted, places, -1), len(keys))
