"""Refusing, when tracing, a size that cannot fit. Else the process would be killed, much later and with no word."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array

_ASSUMED = 2**36


@cache
def capacity() -> int:
    """In bytes, of all the devices."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    return _ASSUMED


def _check(size: int, message: str) -> None:
    if isinstance(size, int) and size > capacity():
        raise ValueError(message.format(f"{size / 1e9:,.0f} GB, and there are {capacity() / 1e9:,.0f}"))


def fitting(x: Array, forward: int, reverse: int, message: str) -> Array:
    """`x`, if each of its lanes can have so many bytes, and more in reverse mode. `message` has {} for the figures."""
    _check(forward, message)
    return _fitting.bind(x, forward=forward, reverse=reverse, message=message)


def _batch(xs: Sequence[Array], axes: Sequence[int], *, forward: int, reverse: int, message: str) -> tuple[Array, int]:
    lanes = xs[0].shape[axes[0]]
    return fitting(xs[0], lanes * forward, lanes * reverse, message), axes[0]


def _transpose(bar: Array, _: Array, *, forward: int, reverse: int, message: str) -> list[Array]:
    _check(reverse, message)
    return [bar]


_fitting = Primitive("fitting")
_fitting.def_impl(lambda x, **_: x)
_fitting.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_fitting, _transpose)
batching.primitive_batchers[_fitting] = _batch
mlir.register_lowering(_fitting, lambda _, x, **__: [x])
