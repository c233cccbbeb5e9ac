"""The conditions that the family has no closed form for, and the projection that keeps them.

They are a truncation order above the number of stages, inhibition where `A` has a higher rank, and EIS+.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, select
from ..schemes.conditions import Conditions
from ..schemes.order import Coefficients, product, truncation_terms

_LEGS, _ITERATIONS = 8, 6
"""The way to a point is taken in so many legs, each with so many steps of Newton's method."""
_ROUNDINGS = 200
"""A condition holds if it is met to within so many roundings of its terms."""
_INDEPENDENT = 1e-9
"""Conditions count as independent down to this share of the largest singular value."""


class FurtherConditions(NamedTuple):
    exact: range
    """The k for which τ_k must vanish."""
    order: int
    """That of the first τ which does not."""
    inhibits: bool
    lasting: np.ndarray | None
    """The left eigenvector of `A` for 1, if that is not simply its row."""
    postprocessable: bool

    @staticmethod
    def of(facts: Conditions, degree: int, is_inhibited: bool) -> "FurtherConditions | None":
        """Those that are left once the truncation order is `degree`, and the error perhaps inhibited; or None."""
        order, inhibits = facts.truncation_order + 1, facts.error_inhibiting and not is_inhibited
        lasting = None if facts.paper["C1"] else facts.lasting[0].real
        found = FurtherConditions(range(degree + 1, order), order, inhibits, lasting, facts.postprocessable)
        return found if found.exact or inhibits or found.postprocessable else None

    def __call__(self, scheme: Coefficients) -> Array:
        """Their residuals, each in units of its largest terms."""

        def residual(k: int, weights: Array | None = None) -> Array:
            terms = jnp.stack(truncation_terms(scheme, k))
            size = jax.lax.stop_gradient(abs(terms).sum(0).max() * (1 + jnp.abs(scheme.B).sum(1).max()))
            return (terms.sum(0) if weights is None else (weights * terms.sum(0)).sum()[None]) / size

        a = scheme.A[0] if self.lasting is None else self.lasting
        found = [*map(residual, self.exact), *([residual(self.order, a)] if self.inhibits else [])]
        if self.postprocessable:
            found += [residual(self.order + 1, a), residual(self.order, product((scheme.B + scheme.R).T, a))]
        return jnp.concatenate(found)


@dataclass(frozen=True, eq=False)
class Projection:
    """Moves a vector along fixed directions to where the `residuals` vanish, as they do at the `anchor`.

    It follows the solution from the anchor. If that ends on the way, as a curved set may, it stays at the last one.
    """

    residuals: Callable[[Array], Array]
    anchor: np.ndarray
    mixes: np.ndarray
    """From the residuals to independent ones."""
    directions: np.ndarray

    @staticmethod
    def at(residuals: Callable[[Array], Array], anchor: np.ndarray) -> "Projection":
        left, values, right = np.linalg.svd(jax.jit(jax.jacfwd(residuals))(anchor), full_matrices=False)
        kept = values > _INDEPENDENT * values.max(initial=1e-3)
        return Projection(residuals, anchor, (left.T / np.where(kept, values, 1)[:, None])[kept], right[kept].T)

    def __call__(self, vector: Array) -> Array:
        return self._compiled(vector)

    @cached_property
    def _compiled(self) -> Callable[[Array], Array]:
        return jax.jit(lambda vector: self._project(vector))

    def _newton(self, x: Array) -> Array:
        """One step. Its matrix has no derivative, so from a root it gives the derivative of the root."""

        def mixed(x: Array) -> Array:
            return product(self.mixes, self.residuals(x))

        matrix = jax.vmap(lambda v: jax.jvp(mixed, (jax.lax.stop_gradient(x),), (v,))[1], 1, 1)(
            self.directions + 0 * x[0]
        )
        return x - product(self.directions, jnp.linalg.solve(jax.lax.stop_gradient(matrix), mixed(x)))

    def _project(self, vector: Array) -> Array:
        if not self.directions.size:
            return vector
        way = vector - self.anchor

        def leg(last: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
            root, share, stride = last
            stride = jnp.minimum(stride, 1 - share)
            found = root + stride * jax.lax.stop_gradient(way)
            found = jax.lax.fori_loop(0, _ITERATIONS, lambda _, x: self._newton(x), found)
            holds = (abs(self.residuals(found)) < _ROUNDINGS * jnp.finfo(found.dtype).eps).all()
            return select(holds, (found, share + stride, stride), (root, share, stride / 4)), None

        first: tuple[Array, Array, Array] = (
            jnp.asarray(self.anchor, way.dtype),
            jnp.zeros((), way.dtype),
            jnp.full((), 0.5, way.dtype),
        )
        root, share, _ = jax.lax.scan(leg, first, length=_LEGS)[0]
        return self._newton(root + share * (way - jax.lax.stop_gradient(way)))
