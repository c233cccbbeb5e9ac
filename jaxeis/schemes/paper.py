"""The five schemes of Ditkowski and Gottlieb, "Error Inhibiting Block One-Step Schemes" (Section 4).

A block's entries run from the latest to the earliest.
"""

from typing import Any

from .entries import over
from .scheme import Scheme


def rank_one_scheme(name: str, c: Any, a: Any, B: Any) -> Scheme:
    """The scheme whose `A` has every row equal to `a`."""
    return Scheme([a] * len(a), B, c, name=name)


# fmt: off
EIS2 = rank_one_scheme(
    name="eis2",
    c=over(2, [1, 0]),
    a=over(6, [-1, 7]),
    B=over(24, [[55, -17],
                [25,   1]]),
)

# Butcher's type 3 DIMSIM of 1993. It meets C1 to C3 but not C4, and so gains no order.
BUTCHER = rank_one_scheme(
    name="butcher",
    c=[1, 0],
    a=over(4, [7, -3]),
    B=over(8, [[ 9, -7],
               [-3, -3]]),
)

EIS3A = rank_one_scheme(
    name="eis3a",
    c=over(3, [2, 1, 0]),
    a=over(768, [467, -1996, 2297]),
    B=over(1152, [[5439, -6046, 3058],
                  [2399, -1694, 1362],
                  [ 703,   354,  626]]),
)

EIS3B = rank_one_scheme(
    name="eis3b",
    c=over(3, [2, 1, 0]),
    a=over(1020, [449, -1966, 2537]),
    B=over(6120, [[29123, -32576, 15789],
                  [12973,  -9456,  6779],
                  [ 3963,   1424,  2869]]),
)

EIS3C = rank_one_scheme(
    name="eis3c",
    c=over(3, [2, 1, 0]),
    a=["-101/96", "97/24", "-191/96"],
    B=[["733/144", "-431/72", "23/12"],
       ["353/144",  "-53/24",   "4/9"],
       [  "47/48",  "-31/72", "-7/36"]],
)
# fmt: on

PAPER_SCHEMES = (EIS2, BUTCHER, EIS3A, EIS3B, EIS3C)
