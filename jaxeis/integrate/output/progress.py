"""A progress bar on standard error, driven from inside a compiled solve."""

from typing import Any

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array
from ...runtime.lanes import least

_bars: list[Any] = []


def report(before: Array, after: Array) -> None:
    """Show the slowest lane, if it has passed another percent. These are each lane's shares done, around a pass."""
    old, new = (
        least(jnp.floor(100 * jnp.nan_to_num(jax.lax.stop_gradient(x))).astype(jnp.int32)) for x in (before, after)
    )
    jax.lax.cond(new > old, lambda: jax.debug.callback(_show, new), lambda: None)


def _show(percent: Array) -> None:
    from tqdm import tqdm

    if not _bars:
        _bars.append(tqdm(desc="solve", total=100, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"))
    _bars[0].update(int(percent) - _bars[0].n)
    if percent >= 100:
        _bars.pop().close()
