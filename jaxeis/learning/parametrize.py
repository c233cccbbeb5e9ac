"""`parametrize`: the family that `learn` searches, for a training loop of one's own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..analysis.rounding import rounding_note
from ..runtime.arrays import Array, is_traced, namespace
from ..schemes.catalogue import as_scheme
from ..schemes.order import product
from ..schemes.scheme import Scheme, coefficients_of, conditions_of, structure_of, with_structure
from ..schemes.structure import output_entry
from .family import Family, Point

_ROOM = 0.45
"""A node may move by this share of the distance to its nearest neighbour, so that no two can meet."""
_LEAST_EFFECT = 1e-7
"""A direction that changes the coefficients by less is one that the conditions take away again."""


def parametrize(scheme: Scheme | str) -> tuple[Array, Callable[[Array], Scheme]]:
    """Free parameters for a scheme, and a differentiable function from them to a `Scheme` of the same order.

    A gradient step on `A` and `B` themselves breaks the order conditions, and the order falls to 0. Here every value of
    the parameters keeps the truncation order, the inhibition, the zeros in `R`, the copied entries, and EIS+ if the
    scheme has that. Stability and the SSP coefficient are not kept: put `spectral_radius` in the loss for the first.

    Args:
        scheme: an explicit `Scheme` whose entries are at distinct times, or its name.

    Returns:
        `(parameters, build)`. The parameters are a vector of zeros, and `build(parameters)` is the scheme itself, to
        rounding and without its companion. Near zero, a change of one unit changes the coefficients by about one, so
        learning rates from 1e-3 to 1e-2 suit. Each node stays within 45 % of the way to its nearest neighbour;
        parametrize the result again to go further.
    """
    scheme = as_scheme(scheme)
    _check(scheme)
    structure = structure_of(scheme)
    with _plainly():
        family, point = Family.holding(scheme)
        room, ends = _room(family, scheme), np.cumsum([*map(len, point)]).tolist()

        def moved(change: Array) -> Point:
            xp = namespace(change)
            times, *others = xp.split(change, ends[:-1])
            return Point(point.c + room * xp.tanh(times / room), *(x + more for x, more in zip(point[1:], others)))

        effects = jax.jit(jax.jacfwd(lambda x: ravel_pytree(family.coefficients(moved(x)))[0]))(np.zeros(ends[-1]))
    _, sizes, directions = np.linalg.svd(effects, full_matrices=False)
    basis = (directions / np.maximum(sizes, _LEAST_EFFECT)[:, None])[sizes > _LEAST_EFFECT].T

    in_family = structure._replace(
        shared_row=family.A is None and not family.copies, output=int(output_entry(coefficients_of(scheme)))
    )

    def build(parameters: Array) -> Scheme:
        if np.shape(parameters) != basis.shape[1:]:
            raise ValueError(
                f"The parameters have shape {np.shape(parameters)}, but this scheme has {basis.shape[1]}. "
                "Give one vector of that length, and jax.vmap for many."
            )
        if is_traced(parameters):
            A, B, c, R = family.coefficients(moved(product(jnp.asarray(basis), parameters)))
            return with_structure(Scheme(A, B, c, None if family.parallel else R), structure, in_family)
        if not np.isfinite(values := np.asarray(parameters, float)).all():
            raise ValueError("The parameters are not finite, so the training has diverged. Lower its learning rate.")
        with _plainly():
            return with_structure(family.scheme(moved(basis @ values), None), structure)

    return jnp.zeros(basis.shape[1]), build


@contextmanager
def _plainly() -> Iterator[None]:
    """In double precision, and outside any trace that the caller is in."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def _check(scheme: Scheme) -> None:
    facts, c = conditions_of(scheme), coefficients_of(scheme).c
    if scheme.implicit:
        raise ValueError(
            "parametrize keeps the order of explicit schemes only. For this one, use learn(implicit=True)."
        )
    if facts.order < 1:
        raise ValueError(
            f"This scheme does not converge, so it has no order to keep. {rounding_note(scheme) or ''}".strip()
        )
    if len(set(c.tolist())) < len(c) or facts.order > facts.entry_order:
        raise ValueError(
            "parametrize needs entries at distinct times that all have the scheme's order, which the stages of a "
            "Runge-Kutta method are not. Start from a block scheme such as 'cheap4'."
        )


def _room(family: Family, scheme: Scheme) -> np.ndarray:
    """For each free node. The same nodes a step earlier and later count as neighbours, so a block stays in its step."""
    c = np.asarray(scheme.c, float)
    free = c[family.evaluated[family.evaluated != family.output]]
    distances = abs(free[:, None] - np.concatenate([c - 1, c, c + 1]))
    return _ROOM * np.where(distances > 1e-9, distances, np.inf).min(1)
