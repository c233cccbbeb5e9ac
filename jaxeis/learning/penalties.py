"""The part of the loss that keeps a scheme within its limits."""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.stability import STABILITY_TOLERANCE, amplification
from ..runtime.arrays import Array, Flag, magnitude
from ..schemes.order import Coefficients

_MARGIN = 1.02
_SQUARINGS = 14
# Just off the real axis, so that a conjugate pair of roots has one dominant member.
_LEFT = -1 + 3e-3j
_USUAL_EXTENT = 2.0
"""A longer extent gets more points in proportion, or a search would put an unstable stretch between two of them."""
_FINE = 0.002
"""The spacing on which stability is confirmed. `analyze` looks for the extents as finely."""


class Limits(NamedTuple):
    """What a learned scheme must keep."""

    real: float
    imag: float
    size: float


def coefficient_sizes(scheme: Coefficients) -> Array:
    """What the bound on size applies to: Σ|a|, and each entry of `B` and `R`."""
    return jnp.concatenate(
        [magnitude(scheme.A).sum(1).max()[None], magnitude(scheme.B).ravel(), magnitude(scheme.R).ravel()]
    )


def size_bound(scheme: Coefficients, least: float) -> float:
    """One that leaves a search from `scheme` room to move."""
    return max(least, 1.5 * float(coefficient_sizes(scheme).max()))


def _squared(M: Array) -> tuple[Array, Array]:
    """Each matrix squared and scaled to norm 1, and the logarithm of the scale."""
    M = (M[..., None] * M[:, None]).sum(-2)
    norm = jnp.sqrt((M.real**2 + M.imag**2).sum((1, 2)))
    return M / norm[:, None, None], jnp.log(norm)


def _step_matrices(scheme: Coefficients, z: Array) -> Array:
    columns = z[:, None] * np.ones(len(scheme.c))
    return amplification(scheme, columns, columns, implicit=False)


def smooth_growth(scheme: Coefficients, z: Array, size: float) -> Array:
    """About log ‖Q(z)^32‖ / 32: a stand-in for the log of the spectral radius, with no kink where roots meet."""
    logs = jax.lax.scan(lambda M, _: _squared(M), _step_matrices(scheme, z), length=5)[1]
    # The powers of a stable Q settle at a norm of about that of its coefficients.
    return (0.5 ** np.arange(1, 6)[:, None] * logs).sum(0) - np.log(max(size, 4.5)) / 32


def dominant_root(Q: Array) -> Array:
    """The largest eigenvalue of each matrix.

    Repeated squaring turns Q into a multiple of the projector on its eigenvector, which gives the
    value and its gradient. An eigensolver's gradient fails where any two roots meet.
    """
    M = jax.lax.scan(lambda M, _: _squared(M), jax.lax.stop_gradient(Q), length=_SQUARINGS)[0]
    projector = M / jnp.trace(M, axis1=1, axis2=2)[:, None, None]
    return (Q * projector.mT).sum((1, 2))


def violations(
    scheme: Coefficients, limits: Limits, reach: Array, strictness: Array, points: int
) -> tuple[Array, Flag]:
    """A penalty that starts a little inside the limits, and whether the limits themselves are kept.

    At `strictness` 0 it is smooth and lenient, which lets a search find good valleys. As that grows,
    it comes to enforce the limits exactly, at `points` places on each axis. Only the share `reach` of each extent
    is asked for.
    """
    sizes = coefficient_sizes(scheme) / limits.size
    rough, exact, kept = (jax.nn.relu(_MARGIN * sizes - 1) ** 2).sum(), jnp.zeros(()), (sizes <= 1).all()
    extents = (limits.real * _LEFT, limits.imag * 1j)
    ends = jnp.array([z * share for z, share in zip(extents, reach) if z]) * _MARGIN
    if ends.size:
        rays = jnp.append(ends, 0.7 * ends.sum()) if len(ends) > 1 else ends
        rough += (jax.nn.relu(smooth_growth(scheme, jnp.append(0.6 * rays, rays), limits.size)) ** 2).sum()
        points = int(points * max(1, limits.real / _USUAL_EXTENT, limits.imag / _USUAL_EXTENT))
        z = jnp.outer(np.arange(1, points + 1) / points, ends).ravel()
        root = dominant_root(_step_matrices(scheme, z))
        growth = jnp.log(magnitude(root)) - STABILITY_TOLERANCE / 2
        # Near 0 on the imaginary axis the growth is part of the scheme's tiny error, so it is measured in that.
        unit = jnp.where(
            z.real < 0, 0.05 * jnp.minimum(magnitude(z), 1), jnp.minimum(magnitude(root - jnp.exp(z)), 0.05)
        )
        exact = (jax.nn.relu(growth / (unit + STABILITY_TOLERANCE) + 0.1) ** 2).mean()
        kept &= (growth <= 0).all()
    return 3 * jnp.log1p(10 * (1 + strictness) * rough + strictness * exact), kept


def is_stable(scheme: Coefficients, limits: Limits) -> bool:
    """Whether the extents are kept. `violations` can miss an unstable stretch that lies between two of its points."""
    rays = (np.linspace(end, 0, ceil(abs(end) / _FINE), endpoint=False) for end in (-limits.real, 1j * limits.imag))
    return all((abs(np.linalg.eigvals(_step_matrices(scheme, z))) <= 1 + STABILITY_TOLERANCE).all() for z in rays)
