"""An implicit block scheme with `B = 0`: the peer method of Podhaisky, Weiner and Schmitt with six entries.

From *Rosenbrock-type 'peer' two-step methods*, Appl. Numer. Math. 53 (2005) 409-420. It damps the stiffest modes
completely, and as every entry has the scheme's truncation order, stiffness costs it no order. Its γ is one at which
the error is inhibited.
"""

from fractions import Fraction

import numpy as np

from .order import power_weights
from .scheme import Scheme

_GAMMA = 0.19942255252118768
# Chebyshev points, stretched to reach -1 and 1: each new entry's time after the old block's end, in steps.
_NODES = [-1.0, 1 - 3**0.5, 3**0.5 - 2, 2 - 3**0.5, 3**0.5 - 1, 1.0]
_BELOW_THE_DIAGONAL = [
    [0.2679491924311228],
    [0.09807621135331623, 0.6339745962155612],
    [0.05662432702593585, 0.5446581987385204, 0.6666666666666663],
    [0.12638837486628376, 0.3006412628822285, 0.8720084679281456, 0.43301270189221935],
    [0.1679491924311226, 0.20829037686547677, 0.8407477288111811, 0.6366025403784439, 0.14641016151377556],
]


def peer6() -> Scheme:
    """`A` follows from a truncation order of 5. It is found in fractions, so that it is the same on every machine."""
    stages, exact = len(_NODES), np.vectorize(Fraction, otypes=[object])
    R = np.array([row + [_GAMMA] + [0] * (stages - 1 - len(row)) for row in [[], *_BELOW_THE_DIAGONAL]])
    c = np.array(_NODES) - 1
    new = exact(c) + 1
    wanted = np.array([new**k - k * exact(R) @ new ** max(k - 1, 0) for k in range(stages)]).T
    return Scheme((wanted @ power_weights(exact(c))).astype(float), np.zeros_like(R), c, R, "peer6")
