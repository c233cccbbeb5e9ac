"""How a failure reaches the result: as a code, and as NaN in the states and their derivatives."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, all_finite, cast, chosen, is_inexact, merged
from ...runtime.routine import Arrays, Mask, Routine
from ..field import Field
from .solution import Solution, Status

OK = Status.OK.value


def first_failure(*checks: tuple[Array, Status], before: Array | None = None) -> Array:
    """The code `before` if it is a failure; else that of the first check whose condition holds, or OK."""
    code = jnp.int32(OK)
    for failed, status in reversed(checks):
        code = jnp.where(failed, status.value, code)
    return code if before is None else jnp.where(before != OK, before, code)


def not_finite(field: Field, tree: Tree) -> Array:
    return field.total(jnp.logical_not(all_finite(tree)).astype(jnp.int32)) > 0


def conclude(field: Field, found: Solution) -> Solution:
    """`found`, with non-finite values noticed, and all its states NaN if the solve failed."""
    code = first_failure((not_finite(field, (found.y, found.ys)), Status.NOT_FINITE), before=found.code)
    y, ys, block = (spoiled(states, code == OK) for states in (found.y, found.ys, found.block))
    return replace(found, y=y, ys=ys, block=block, code=code)


def spoiled(tree: Tree, ok: Array) -> Tree:
    """`tree` if `ok`, else NaN. So is its derivative, unless nothing depends on it.

    That exception lets a loss leave out the failed lanes of a batch, and keep a finite gradient.
    """
    leaves, structure = jax.tree.flatten(tree)
    smooth = [is_inexact(leaf) for leaf in leaves]
    args = [*chosen(leaves, smooth), ok]
    return structure.unflatten(merged(leaves, smooth, _Spoil(args)(args))) if any(smooth) else tree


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
