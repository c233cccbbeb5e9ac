"""How a failure reaches the result: as a code, and as NaN in the states and their derivatives."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Flag, Mask, Tree, all_finite, cast, chosen, is_inexact, merged
from ...runtime.routine import Arrays, Routine
from ..problem.field import Field
from .solution import Solution, Status

OK = Status.OK.value


def first_failure(*checks: tuple[Flag, Status], before: Array | None = None) -> Array:
    """The code `before` if it is a failure; else that of the first check whose condition holds, or OK."""
    code = jnp.int32(OK)
    for failed, status in reversed(checks):
        code = jnp.where(failed, status.value, code)
    return code if before is None else jnp.where(before != OK, before, code)


def not_finite(field: Field, tree: Tree) -> Array:
    return field.total(jnp.logical_not(all_finite(tree)).astype(jnp.int32)) > 0


def conclude(field: Field, found: Solution, whole: bool = True) -> Solution:
    """`found`, with non-finite values noticed, and all its states NaN if the solve failed.

    Unless `ys` holds `whole` states at all its times, it may rightly have NaN.
    """
    code = first_failure(
        (not_finite(field, (found.y, found.ys if whole else None)), Status.NOT_FINITE), before=found.code
    )
    states = {name: spoiled(getattr(found, name), code == OK) for name in ("y", "ys", "block", "t", "event_ys")}
    if (dense := found._dense) is not None:
        dense = dense._replace(y0=spoiled(dense.y0, code == OK), series=spoiled(dense.series, code == OK))
    return replace(found, **states, code=code, _dense=dense)


def spoiled(tree: Tree, ok: Array) -> Tree:
    """`tree` if `ok`, else NaN. So is its derivative, unless nothing depends on it.

    That exception lets a loss leave out the failed lanes of a batch, and keep a finite gradient.
    """
    leaves, structure = jax.tree.flatten(tree)
    smooth = [is_inexact(leaf) for leaf in leaves]
    args = [*chosen(leaves, smooth), ok]
    return jax.tree.unflatten(structure, merged(leaves, smooth, _Spoil(args)(args))) if any(smooth) else tree


def _poison(x: Array, sound: Array) -> Array:
    # 1/1 or 0/0: a solve that succeeds makes no NaN, not even in an unused branch.
    flag = sound.astype(x.real.dtype)
    return x * cast(flag / flag, x)


class _Spoil(Routine):
    def __init__(self, args: Arrays) -> None:
        self.types = jax.make_jaxpr(self.apply)(args).out_avals

    def apply(self, args: Arrays) -> Arrays:
        return [_poison(x, args[-1]) for x in args[:-1]]

    def pull(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return [_poison(x, args[-1] | (x == 0)) for x in chosen(cotangents, wrt)]
