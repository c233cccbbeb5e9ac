"""How a failure reaches the result: as a code, and as NaN in the states and their derivatives."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Mask, Tree, chosen, detached, is_inexact, merged, nan_unless, select
from ...runtime.mesh import on_mesh
from ...runtime.routine import Arrays, Routine
from ..problem.field import Field
from ..problem.status import OK, Status, first_failure
from .solution import Solution


def conclude(
    field: Field, found: Solution, whole: bool = True, cause: Array | None = None, keeps_unstable: bool = False
) -> Solution:
    """`found`, with non-finite values noticed, and all its states NaN if the solve failed.

    Unless `ys` holds `whole` states at all its times, it may rightly have NaN. `cause` is a better code for a
    failure that `found` has. If it `keeps_unstable` states, those stay as they were computed.
    """
    code = first_failure(
        (field.not_finite((found.y, found.ys if whole else None)), Status.NOT_FINITE), before=found.code
    )
    kept = (code == OK) | (keeps_unstable and code == Status.UNSTABLE.value)
    states = {name: nan_if_failed(getattr(found, name), kept) for name in ("y", "ys", "block", "t", "event_ys")}
    if (dense := found._dense) is not None:
        dense = dense._replace(y0=nan_if_failed(dense.y0, kept), series=nan_if_failed(dense.series, kept))
    ends = on_mesh(((found.t, found.y), detached((found.last_t, found.last_y))))
    last_t, last_y = select(code == OK, *ends)
    code = code if cause is None else jnp.where(found.code == OK, code, cause)
    return replace(found, **states, code=code, _dense=dense, last_t=last_t, last_y=last_y)


def nan_if_failed(tree: Tree, ok: Array) -> Tree:
    """`tree` if `ok`, else NaN. So is its derivative, unless nothing depends on it.

    That exception lets a loss leave out the failed lanes of a batch, and keep a finite gradient.
    """
    leaves, structure = jax.tree.flatten(tree)
    smooth = [is_inexact(leaf) for leaf in leaves]
    args = [*chosen(leaves, smooth), ok]
    return jax.tree.unflatten(structure, merged(leaves, smooth, _Spoil(args)(args))) if any(smooth) else tree


class _Spoil(Routine):
    def __init__(self, args: Arrays) -> None:
        self.types = jax.make_jaxpr(self.apply)(args).out_avals

    def apply(self, args: Arrays) -> Arrays:
        return [nan_unless(x, args[-1]) for x in args[:-1]]

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return [nan_unless(x, args[-1] | (x == 0)) for x in chosen(cotangents, wrt)]
