"""Refusing a size that cannot fit, before it runs. Else the process would be killed, much later and with no word.

A size that fits on no device is refused when tracing. The device is known only when the program is lowered, and it is
checked then.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array

Value = TypeVar("Value")

_ASSUMED = 2**36
_GROUPS, _OWN_GROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Need(NamedTuple):
    """The bytes that one lane takes."""

    forward: int
    reverse: int
    message: str
    """What to say if they cannot be had, with {} for the figures."""
    on_cpu: bool = True
    """If not, only other devices take them."""


def _container_limits() -> list[int]:
    """Those of Linux's control groups, in either version, from this process's group up to the root."""
    names, found = ["/"], []
    with suppress(OSError):
        names += [line.split(":", 2)[-1] for line in _OWN_GROUP.read_text().splitlines()]
    for group in {x for name in names for x in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents)}:
        for file in (_GROUPS / group / "memory.max", _GROUPS / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No limit is written as "max".
                found.append(int(file.read_text()))
    return found


@cache
def capacity(platform: str) -> float:
    """In bytes, of all the devices of this platform. It is infinite if they are not here, as in an export."""
    if platform == "cpu":
        total = _ASSUMED
        with suppress(AttributeError, ValueError, OSError):
            total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return min([total, *_container_limits()]) * jax.process_count()
    with suppress(RuntimeError, KeyError, TypeError):
        return jax.local_devices(backend=platform)[0].memory_stats()["bytes_limit"] * jax.device_count(platform)
    return float("inf")


def _check(need: Need, platforms: Sequence[str]) -> None:
    most = max(capacity(x) if need.on_cpu or x != "cpu" else float("inf") for x in platforms)
    if isinstance(need.forward, int) and need.forward > most:
        raise ValueError(need.message.format(f"{need.forward / 1e9:,.0f} GB, and there are {most / 1e9:,.0f}"))


def fitting(x: Array, need: Need) -> Array:
    """`x`, if each of its lanes can have what it needs."""
    _check(need, ["cpu", jax.devices()[0].platform])
    return _fitting.bind(x, need=need)


def _batch(xs: Sequence[Array], axes: Sequence[int], *, need: Need) -> tuple[Array, int]:
    lanes = xs[0].shape[axes[0]]
    return fitting(xs[0], need._replace(forward=lanes * need.forward, reverse=lanes * need.reverse)), axes[0]


def _lower(platform: str, _: mlir.LoweringRuleContext, x: Value, *, need: Need) -> list[Value]:
    _check(need, [platform])
    return [x]


_fitting = Primitive("fitting")
_fitting.def_impl(lambda x, **_: x)
_fitting.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_fitting, lambda bar, _, need: [fitting(ad.instantiate_zeros(bar), need._replace(forward=need.reverse))])
batching.primitive_batchers[_fitting] = _batch
mlir.register_lowering(_fitting, lambda _, x, **__: [x])
for _platform in ("cpu", "cuda", "rocm", "tpu"):
    mlir.register_lowering(_fitting, partial(_lower, _platform), platform=_platform)
