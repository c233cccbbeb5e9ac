"""A stand-in for `jax.experimental.ode.odeint`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, is_traced
from ..schemes.catalogue import as_scheme
from .arguments import real, step_limit
from .field import as_state, check_signature
from .solve import solve


def odeint(
    func: Callable[..., Tree],
    y0: Tree,
    t: Array,
    *args: Any,
    rtol: Array = 1.4e-8,
    atol: Array = 1.4e-8,
    mxstep: float = math.inf,
    hmax: Array = math.inf,
) -> Tree:
    """Solve `y' = func(y, t, *args)`, with the signature and defaults of `jax.experimental.ode.odeint`.

    Args:
        func: returns the slope, shaped like `y0`.
        y0: the state at `t[0]`, any pytree of arrays.
        t: shape (n,); the times to report, in order.
        args: passed on to `func`.
        rtol, atol: the tolerances. An `rtol` below the round-off of the state's dtype is raised to it.
        mxstep: the most steps for each interval of `t`, counted over all of them together.
        hmax: the largest step.

    Returns:
        The states, shaped like `y0` behind a leading axis of n; NaN if the solve failed.
    """
    check_signature(func, "func", ", ".join(["y", "t", *(f"arg{i}" for i in range(len(args)))]))
    if len(real("t", t, ndim=1)) == 0:
        raise ValueError("t is empty. Give at least the time at which y0 holds.")
    y0 = as_state(y0)
    # The default tolerance is below what float32 can hold, and programs rely on it working there.
    floor = 2 * max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(y0))
    rtol = (
        jnp.where(rtol < 0, rtol, jnp.maximum(rtol, floor))
        if is_traced(rtol)
        else rtol
        if rtol < 0
        else max(rtol, floor)
    )
    max_steps = int(min(mxstep * max(len(t) - 1, 1), step_limit(as_scheme(None).stages)))
    times = t if is_traced(t) else np.asarray(t)
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_dt": hmax, "max_steps": max_steps}
    return solve(_Swapped(func), y0, times[0], times[-1], args=args, ts=t, **options).ys


class _Swapped:
    """`func(y, t, *args)` as `f(t, y, args)`. Like a bound method, it shares its compilations through `__self__`."""

    def __init__(self, func: Callable[..., Tree]) -> None:
        self.func, self.__self__ = func, getattr(func, "__self__", func)

    def __call__(self, t: Array, y: Tree, args: tuple[Any, ...]) -> Tree:
        return self.func(y, t, *args)
