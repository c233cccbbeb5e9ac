"""Compiled programs, kept for as long as the user's function lives.

`jax.jit` would keep each one for good, along with the function: a loop over new lambdas would never stop growing.
"""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from math import prod
from types import MethodType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .arrays import Array, Tree, is_traced

Layout = tuple[tuple[tuple[int, ...], np.dtype] | None, ...]

_RECENT = 4
"""These many stay in any case, so that a lambda which is written anew for each call is compiled once."""


def _is_small(x: object) -> bool:
    """These go to the device as one vector, as each transfer takes about as long as a short solve."""
    return isinstance(x, np.ndarray | np.generic) and x.dtype in (np.float64, np.bool_) and x.size == 1


def _lasting(function: object) -> object:
    """What the user holds on to. A bound method, a partial and a module with new weights are new for each call."""
    if isinstance(function, partial):
        return _lasting(next(filter(callable, function.args), function.func))
    if isinstance(function, MethodType):
        return function.__func__
    return type(function) if is_dataclass(function) else function


class _Entry:
    def __init__(self, function: Callable[..., Tree]) -> None:
        self.call = jax.jit(function)


class Programs:
    """`jax.jit(function)`, with its first argument static."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._entries: weakref.WeakValueDictionary[Hashable, _Entry] = weakref.WeakValueDictionary()
        self._owned: dict[int, deque[_Entry]] = {}
        self._recent: deque[_Entry] = deque(maxlen=_RECENT)

    def __call__(self, owner: object, static: Hashable, *args: Tree) -> Tree:
        (leaves, structure), owner = jax.tree.flatten(args), _lasting(owner)
        # In the user's scan, reverse mode would store each part of a packed vector again for every pass.
        packs = not is_traced(leaves)
        layout = tuple((x.shape, x.dtype) if packs and _is_small(x) else None for x in leaves)
        key = (static, structure, layout)
        with self._lock:
            entry = self._entries.get(key) or self._entries.setdefault(key, _Entry(partial(self._unpacked, *key)))
            if id(owner) not in self._owned:
                with suppress(TypeError):
                    weakref.finalize(owner, self._owned.pop, id(owner), None)
                    self._owned[id(owner)] = deque(maxlen=16 * _RECENT)
            for kept in (self._recent, self._owned.get(id(owner), deque())):
                if entry not in kept:
                    kept.append(entry)
        packed = np.concatenate([np.zeros(0), *(x.ravel() for x, kind in zip(leaves, layout) if kind)])
        return entry.call(packed, [x for x, kind in zip(leaves, layout) if not kind])

    def _unpacked(
        self, static: Hashable, structure: PyTreeDef, layout: Layout, packed: Array, others: list[Array]
    ) -> Tree:
        leaves, start, supply = [], 0, iter(others)
        for kind in layout:
            if kind is None:
                leaves.append(next(supply))
                continue
            (shape, dtype), end = kind, start + prod(kind[0])
            part, start = packed[start:end].reshape(shape), end
            leaves.append(part != 0 if dtype.kind == "b" else part)
        return self._function(static, *structure.unflatten(leaves))
