"""The parts of the loss that need no solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.stability import STABILITY_TOLERANCE, amplification
from ..runtime.arrays import Array
from ..schemes.scheme import Coefficients

_MARGIN = 1.02
_SQUARINGS = 14
# For `model_error`: μ times the time between evaluations, and λ as a multiple of that frequency.
_FREQUENCIES = np.array([0.05j, 0.1j, 0.2j])
_JACOBIANS = np.array([0.9j, -0.9j, 0.3j, -0.3j, 0.1, -0.5])


class Limits(NamedTuple):
    """What a learned scheme must keep."""

    real: float
    imag: float
    size: float


def coefficient_sizes(scheme: Coefficients) -> Array:
    """What the bound on size applies to: Σ|a|, and each entry of `B` and `R`."""
    return jnp.concatenate([abs(scheme.A[0]).sum()[None], abs(scheme.B).ravel(), abs(scheme.R).ravel()])


def _squared(M: Array) -> tuple[Array, Array]:
    """Each matrix squared and scaled to norm 1, and the logarithm of the scale."""
    M = (M[..., None] * M[:, None]).sum(-2)
    norm = jnp.sqrt((M.real**2 + M.imag**2).sum((1, 2)))
    return M / norm[:, None, None], jnp.log(norm)


def _step_matrices(scheme: Coefficients, z: np.ndarray) -> Array:
    columns = z[:, None] * np.ones(len(scheme.c))
    return amplification(scheme, columns, columns, implicit=False)


def smooth_growth(scheme: Coefficients, z: np.ndarray, size: float) -> Array:
    """About log ‖Q(z)^32‖ / 32: a stand-in for the log of the spectral radius, with no kink where roots meet."""
    logs = jax.lax.scan(lambda M, _: _squared(M), _step_matrices(scheme, z), length=5)[1]
    # The powers of a stable Q settle at a norm of about that of its coefficients.
    return (0.5 ** np.arange(1, 6)[:, None] * logs).sum(0) - np.log(max(size, 4.5)) / 32


def dominant_root(scheme: Coefficients, z: np.ndarray) -> Array:
    """The largest eigenvalue of `Q(z)`.

    Repeated squaring turns Q into a multiple of the projector on its eigenvector, which gives the
    value and its gradient. An eigensolver's gradient fails where any two roots meet.
    """
    Q = _step_matrices(scheme, z)
    M = jax.lax.scan(lambda M, _: _squared(M), jax.lax.stop_gradient(Q), length=_SQUARINGS)[0]
    return (Q * M.mT).sum((1, 2)) / jnp.trace(M, axis1=1, axis2=2)


def violations(scheme: Coefficients, limits: Limits, strictness: Array, points: int) -> tuple[Array, Array]:
    """A penalty that starts a little inside the limits, and whether the limits themselves are kept.

    At `strictness` 0 it is smooth and lenient, which lets a search find good valleys. As that grows,
    it comes to enforce the limits exactly, at `points` places on each axis.
    """
    sizes = coefficient_sizes(scheme) / limits.size
    rough, exact, kept = (jax.nn.relu(_MARGIN * sizes - 1) ** 2).sum(), jnp.zeros(()), (sizes <= 1).all()
    # Just off the real axis, so that a conjugate pair of roots has one dominant member.
    ends = np.array([z for z in (limits.real * (-1 + 3e-3j), limits.imag * 1j) if z]) * _MARGIN
    if ends.size:
        corner = [0.7 * ends.sum()] * (len(ends) - 1)
        rough += (
            jax.nn.relu(smooth_growth(scheme, np.outer([0.6, 1], [*ends, *corner]).ravel(), limits.size)) ** 2
        ).sum()
        z = np.outer(np.arange(1, points + 1) / points, ends).ravel()
        root = dominant_root(scheme, z)
        growth = jnp.log(abs(root)) - STABILITY_TOLERANCE / 2
        # Near 0 on the imaginary axis the growth is part of the scheme's tiny error, so it is measured in that.
        unit = jnp.where(z.real < 0, 0.05 * np.minimum(abs(z), 1), jnp.minimum(abs(root - np.exp(z)), 0.05))
        exact = (jax.nn.relu(growth / (unit + STABILITY_TOLERANCE) + 0.1) ** 2).mean()
        kept &= (growth <= 0).all()
    return 3 * jnp.log1p(10 * (1 + strictness) * rough + strictness * exact), kept


def model_error(scheme: Coefficients, output: int, parallel: bool) -> Array:
    """A cheap stand-in for log10 of the error: that on `y' = λ (y - u) + u'` with `u = exp(μ t)`.

    Its steady error has a closed form. A range of frequencies μ stands for the harmonics of a
    nonlinear solution, and a range of λ for its Jacobians.
    """
    A, B, c, R = scheme
    # Without R a scheme is stable, and so of use, only at much shorter steps.
    theta = (1.5 if parallel else len(c)) * _FREQUENCIES[:, None] * np.ones(len(_JACOBIANS))
    z = (theta.imag * _JACOBIANS)[..., None, None]
    theta = theta[..., None, None]
    wave = jnp.exp(theta[..., 0] * c)

    def step_residual(rate: Array) -> Array:
        return np.exp(theta) * (np.eye(len(c)) - rate * R) - A - rate * B

    defect = (step_residual(theta) * wave[..., None, :]).sum(-1, keepdims=True)
    error = jnp.linalg.solve(step_residual(z), defect)[..., output, 0]
    return jnp.log10((error.real**2 + error.imag**2).mean(1) + 1e-30).mean() / 2
