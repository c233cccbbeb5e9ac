"""One more order for EIS+ schemes (Ditkowski, Gottlieb and Grant, arXiv:1910.02937).

Their leading error is the same multiple of τ in every block, so a combination of the last few blocks
that is exact on polynomials and blind to τ removes it.
"""

import numpy as np

from ...runtime.arrays import Array, detached, magnitude, namespace
from ...runtime.sums import chebyshev_basis
from ...schemes.order import least_squares


def postprocessing_weights(offsets: Array, tau: Array, truncation_order: int) -> Array:
    """Weights of the last blocks' entries, oldest block first; shape (blocks, stages)."""
    xp, blocks = namespace(offsets, tau), -(-(truncation_order + 3) // len(offsets))
    times = (np.arange(1 - blocks, 1)[:, None] + offsets[None]).ravel()
    # These only scale the system, and so have no part in the derivative of its solution.
    first, width, size = detached((times.min(), xp.ptp(times), magnitude(tau).max()))
    points = 2 * (xp.append(times, 0) - first) / width - 1
    # Beyond two spare degrees, a higher one only makes the weights, and so the rounding, larger.
    basis = chebyshev_basis(points, min(len(times) - 1, truncation_order + 4))
    system = xp.vstack([basis[:, :-1], xp.tile(tau, blocks) / size])
    return least_squares(system, xp.append(basis[:, -1], 0), 1e-13).reshape(blocks, -1)
