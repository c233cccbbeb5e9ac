"""Compiled functions, kept for as long as they are likely to be called again."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax

from .tracing import Program


@dataclass(eq=False)
class _Owner:
    """Stands for one of the user's functions without keeping it alive."""

    token: object = field(default_factory=object)
    compiled: deque[Any] = field(default_factory=lambda: deque(maxlen=64))


_owners: WeakKeyDictionary[Any, _Owner] = WeakKeyDictionary()
_compiled: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_recent: deque[Any] = deque(maxlen=4)


def _owner_of(function: Callable[..., Any]) -> _Owner:
    try:
        return _owners.setdefault(getattr(function, "__self__", function), _Owner())
    except TypeError:  # It cannot be hashed or weakly referred to.
        return _Owner()


def jit_for(
    source: Callable[..., Any], programs: Sequence[Program], function: Callable[..., Any], **static: Hashable
) -> Any:
    """`jax.jit(partial(function, **static))`, shared between calls whose `programs` are equal.

    It lives while `source`, the user's function, does, or while it is among the last few used. One
    global `jax.jit` would instead keep an executable for every lambda that it ever saw.
    """
    owner = _owner_of(source)
    token = owner.token if any(program.opaque for program in programs) else None
    key = (function, token, *programs, *static.items())
    jitted = _compiled.get(key)
    if jitted is None:
        jitted = _compiled[key] = jax.jit(partial(function, **static))
    for keeper in (owner.compiled, _recent):
        if jitted in keeper:
            keeper.remove(jitted)
        keeper.append(jitted)
    return jitted
