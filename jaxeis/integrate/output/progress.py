"""A progress bar on standard error, driven from inside a compiled solve."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array
from ...runtime.lanes import least

if TYPE_CHECKING:
    from tqdm import tqdm


def report(before: Array, after: Array) -> None:
    """Show the slowest lane, if it has passed another percent. These are each lane's shares done, around a pass."""
    old, new = (
        least(jnp.floor(100 * jnp.nan_to_num(jax.lax.stop_gradient(x))).astype(jnp.int32)) for x in (before, after)
    )
    jax.lax.cond(new > old, lambda: jax.debug.callback(_BAR.show, new), lambda: None)


def finish(code: Array) -> None:
    """However the solve ended. A bar that is left open can crash the interpreter as it exits."""
    jax.debug.callback(_BAR.close, least(code))


class _Bar:
    def __init__(self) -> None:
        self._open: list[tqdm] = []

    def show(self, percent: Array | int) -> None:
        from tqdm import tqdm

        if not self._open:
            quiet = type("Bar", (tqdm,), {"monitor_interval": 0})  # With no thread of its own.
            self._open.append(quiet(desc="solve", total=100, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"))
        self._open[0].update(int(percent) - self._open[0].n)

    def close(self, _: Array) -> None:
        self.show(100)
        self._open.pop().close()


_BAR = _Bar()
