"""The order conditions, and the polynomial weights that solve them.

Everything here works alike on fractions, NumPy floats and traced values.
"""

from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Scalar, is_traced, namespace


class Coefficients(NamedTuple):
    """A scheme's arrays, all of one kind: fractions, floats or traced values."""

    A: Array
    B: Array
    c: Array
    R: Array


def product(matrix: Array, other: Array) -> Array:
    """`matrix @ other`, at full precision on any device."""
    return (matrix * other[None]).sum(1) if other.ndim == 1 else (matrix[..., None] * other[None]).sum(1)


def least_squares(matrix: Array, wanted: Array, cutoff: float) -> Array:
    """The shortest solution. Singular values count down to this share of the largest, or down to rounding."""
    if not is_traced(matrix, wanted):
        return np.linalg.lstsq(matrix, wanted, rcond=cutoff)[0]
    return product(jnp.linalg.pinv(matrix, rtol=max(cutoff, 10 * float(jnp.finfo(matrix.dtype).eps))), wanted)


def truncation_terms(scheme: Coefficients, k: int) -> list[Array]:
    """The terms of `k! τ_k`: `(c+1)^k`, `-A c^k`, `-k B c^(k-1)` and `-k R (c+1)^(k-1)`."""
    A, B, c, R = scheme
    terms = [(c + 1) ** k, -product(A, c**k)]
    return terms + [-k * product(B, c ** (k - 1)), -k * product(R, (c + 1) ** (k - 1))] if k else terms


def tau_of(scheme: Coefficients, k: int) -> Array:
    """Coefficient of dt^(k-1) u^(k) in the truncation error, shape (stages,)."""
    return sum(truncation_terms(scheme, k)) / factorial(k)  # type: ignore[return-value]


def value_weights(nodes: Array, points: Array) -> Array:
    """Weights of values at `nodes` in their interpolant at `points`, shape (*points, nodes)."""
    xp = namespace(nodes, points)
    others = ~np.eye(len(nodes), dtype=bool)
    distances = xp.asarray(points)[..., None, None] - _behind(nodes[None, :], np.ndim(points))
    products = xp.where(_behind(others, np.ndim(points)), distances, 1).prod(-1)
    return products / _behind(xp.where(others, nodes[:, None] - nodes[None, :], 1).prod(-1), np.ndim(points))


def _behind(array: Array, axes: int) -> Array:
    """`array` behind leading axes of length one, as JAX may be told not to add them itself."""
    return array.reshape((1,) * axes + array.shape)


def power_weights(nodes: Array) -> Array:
    """[k, j]: the weight of the value at `nodes[j]` in the interpolant's coefficient of x^k."""
    xp, count = namespace(nodes), len(nodes)
    weights = xp.ones((1, count), nodes.dtype)
    for shift in range(1, count):
        other, zero = xp.roll(nodes, shift)[None], xp.zeros((1, count), nodes.dtype)
        weights = (xp.concatenate([zero, weights]) - other * xp.concatenate([weights, zero])) / (nodes[None] - other)
    return weights


def gauss_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1] that integrate polynomials up to `degree` exactly."""
    points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


def mean_weights(nodes: Array, points: Array) -> Array:
    """Weights for the interpolant's mean between 0 and `points`, shape (*points, nodes)."""
    points = namespace(nodes, points).asarray(points)
    fractions, weights = gauss_rule(len(nodes) - 1)
    column = (-1,) + (1,) * points.ndim
    return (weights.reshape(*column, 1) * value_weights(nodes, fractions.reshape(column) * points[None])).sum(0)


def integral_weights(nodes: Array, points: Array) -> Array:
    """Weights for the interpolant's integral from 0 to `points`, shape (*points, nodes)."""
    return points[..., None] * mean_weights(nodes, points)


def node_polynomial(nodes: Array, points: Array) -> Array:
    """ω = Π (points - nodes): what interpolation at `nodes` cannot see."""
    return (points[..., None] - _behind(nodes, points.ndim)).prod(-1)


def node_integral(nodes: Array, points: Array) -> Array:
    """The integral of ω from 0 to `points`."""
    fractions, weights = (_behind(x, points.ndim) for x in gauss_rule(len(nodes)))
    return points * (weights * node_polynomial(nodes, fractions * points[..., None])).sum(-1)


def matching_B(A: Array, c: Array, R: Array) -> Array:
    """The one `B` that gives truncation order `stages`, where the rows of `A` sum to 1."""
    B = integral_weights(c, c + 1) - product(A, integral_weights(c, c)) - product(R, value_weights(c, c + 1))
    # Those terms are far larger than B, so their rounding is taken out of the condition that matters most.
    return B + tau_of(Coefficients(A, B, c, R), 1)[:, None] / len(c)


def entry_defects(c: Array, R: Array, ratio: Scalar = 1.0) -> Array:
    """The vector `g` for which C4 reads `a·g = 0`, where `A = 1 aᵀ` and `B` is `matching_B`.

    With `ratio`, for a step that many times as long as the one before; the latest entry has `c = 0`.
    """
    new = ratio * (c + 1)
    return node_integral(c, new) / ratio - product(R, node_polynomial(c, new)) - node_integral(c, c) * ratio ** len(c)
