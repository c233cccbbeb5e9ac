"""A stand-in for `jax.experimental.ode.odeint`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..runtime.arrays import Array, Scalar, Tree, is_traced, namespace
from ..schemes.catalogue import as_scheme
from .problem.arguments import real, step_limit
from .problem.field import as_state, check_signature
from .solve import solve


def odeint(
    func: Callable[..., Tree],
    y0: Tree,
    t: Array,
    *args: Any,
    rtol: Scalar = 1.4e-8,
    atol: Scalar = 1.4e-8,
    mxstep: float = math.inf,
    hmax: Scalar = math.inf,
    stiff: bool | Literal["auto"] = False,
) -> Tree:
    """Solve `y' = func(y, t, *args)`, with the signature and defaults of `jax.experimental.ode.odeint`.

    Args:
        func: returns the slope: shaped like `y0`, or any pytree with as many numbers, or one number for all.
        y0: the state at `t[0]`, any pytree of arrays.
        t: shape (n,); the times to report, in order.
        args: passed on to `func`.
        rtol, atol: the tolerances. An `rtol` below the round-off of the state's dtype is raised to it.
        mxstep: the most steps for each interval of `t`, counted over all of them together.
        hmax: the largest step.
        stiff: use the implicit solver, or with "auto" change to it where that is needed. JAX's has no such argument.

    Returns:
        The states, shaped like `y0` behind a leading axis of n; NaN if the solve failed.
    """
    check_signature(func, "func", ", ".join(["y", "t", *(f"arg{i}" for i in range(len(args)))]))
    if len(real("t", t, ndim=1)) == 0:
        raise ValueError("t is empty. Give at least the time at which y0 holds.")
    y0 = as_state(y0)
    # The default tolerance is below what float32 can hold, and programs rely on it working there.
    floor = 2 * max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(y0))
    xp = namespace(rtol)
    rtol = xp.where(rtol < 0, rtol, xp.maximum(rtol, floor))
    max_steps = int(min(mxstep * max(len(t) - 1, 1), step_limit(as_scheme(None).stages)))
    times = t if is_traced(t) else np.asarray(t)
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_dt": hmax, "max_steps": max_steps}
    return solve(partial(_slope, func), y0, times[0], times[-1], args=args, ts=t, stiff=stiff, **options).ys


def _slope(func: Callable[..., Tree], t: Array, y: Tree, args: tuple[Any, ...]) -> Tree:
    """`func(y, t, *args)` as `f(t, y, args)`. JAX flattens both the state and the slope, so only their sizes count."""
    slope, (leaves, structure) = func(y, t, *args), jax.tree.flatten(y)
    parts = jax.tree.leaves(slope)
    if [*map(jnp.shape, parts)] == [*map(jnp.shape, leaves)]:
        return jax.tree.unflatten(structure, parts)
    flat, sizes = ravel_pytree(slope)[0], [leaf.size for leaf in leaves]
    if flat.size not in (1, sum(sizes)):
        raise ValueError(f"func returned {flat.size} numbers, but y0 has {sum(sizes)}. Return one for each.")
    parts = jnp.split(jnp.broadcast_to(flat, (sum(sizes),)), np.cumsum(sizes)[:-1])
    if any(map(jnp.iscomplexobj, leaves)):
        parts = [x.real if jnp.isrealobj(leaf) else x for x, leaf in zip(parts, leaves)]
    return jax.tree.unflatten(structure, [x.reshape(leaf.shape) for x, leaf in zip(parts, leaves)])
