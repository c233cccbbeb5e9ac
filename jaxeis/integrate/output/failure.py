"""How a failure reaches the result: as a code, and as NaN in the states and their derivatives."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Mask, Tree, chosen, detached, is_inexact, merged, nan_unless, select
from ...runtime.mesh import on_mesh
from ...runtime.routine import Arrays, Routine
from ..problem.field import Field
from ..problem.status import Status, first_failure
from .solution import Solution


def with_failed_values(field: Field, found: Solution, whole: bool = True, keeps_unstable: bool = False) -> Solution:
    """`found`, with non-finite values noticed, and all its states NaN if the solve failed.

    Unless `ys` holds `whole` states at all its times, it may rightly have NaN. If it `keeps_unstable` states, those
    stay as they were computed. No derivative changes, so reverse mode need not judge the solve again.
    """
    code = first_failure(
        (field.not_finite((found.y, found.ys if whole else None)), Status.NOT_FINITE), before=found.code
    )
    return _spoiled(_nan_values, replace(found, code=code), keeps_unstable)


def with_failed_derivatives(found: Solution, keeps_unstable: bool = False) -> Solution:
    """What `with_failed_values` leaves undone. Where no derivative is taken, the states cost nothing here."""
    found = _spoiled(_nan_derivatives, found, keeps_unstable)
    last_t, last_y = select(found.ok, *on_mesh(((found.t, found.y), detached((found.last_t, found.last_y)))))
    return replace(found, last_t=last_t, last_y=last_y)


def nan_if_failed(tree: Tree, ok: Array) -> Tree:
    """`tree` if `ok`, else NaN. So is its derivative, unless nothing depends on it.

    That exception lets a loss leave out the failed lanes of a batch, and keep a finite gradient.
    """
    return _nan_derivatives(_nan_values(tree, ok), ok)


def _spoiled(spoil: Callable[[Tree, Array], Tree], found: Solution, keeps_unstable: bool) -> Solution:
    ok, dense = found.ok | (keeps_unstable and found.code == Status.UNSTABLE.value), found._dense
    states = {name: spoil(getattr(found, name), ok) for name in ("y", "ys", "block", "t", "event_ys")}
    return replace(
        found, **states, _dense=dense and dense._replace(y0=spoil(dense.y0, ok), series=spoil(dense.series, ok))
    )


def _nan_values(tree: Tree, ok: Array) -> Tree:
    return jax.tree.map(lambda x: x - nan_unless(jnp.zeros((), x.dtype), ok) if is_inexact(x) else x, tree)


def _nan_derivatives(tree: Tree, ok: Array) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    smooth = [is_inexact(leaf) for leaf in leaves]
    found = _same(chosen(leaves, smooth), ok) if any(smooth) else []
    return jax.tree.unflatten(structure, merged(leaves, smooth, found))


@jax.custom_jvp
def _same(states: Arrays, ok: Array) -> Arrays:
    return states


@_same.defjvp
def _with_spoiled_tangents(primals: tuple[Arrays, Array], tangents: tuple[Arrays, Array]) -> tuple[Arrays, Arrays]:
    args = [*tangents[0], primals[1]]
    return _same(*primals), _Spoil(args)(args)


class _Spoil(Routine):
    def __init__(self, args: Arrays) -> None:
        self.types = jax.make_jaxpr(self.apply)(args).out_avals

    def apply(self, args: Arrays) -> Arrays:
        return [nan_unless(x, args[-1]) for x in args[:-1]]

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return [nan_unless(x, args[-1] | (x == 0)) for x in chosen(cotangents, wrt)]
