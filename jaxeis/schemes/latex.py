"""Coefficients as LaTeX."""

from fractions import Fraction
from math import lcm

import numpy as np

from ..runtime.arrays import Array
from .entries import Entry

_LONGER = 2
"""A matrix is put over a common denominator unless that has so many more digits than the longest of its own."""


def _number(x: Entry) -> str:
    if isinstance(x, Fraction):
        return str(x) if x.denominator == 1 else rf"{'-' * (x < 0)}\frac{{{abs(x.numerator)}}}{{{x.denominator}}}"
    digits, _, exponent = repr(float(x)).removesuffix(".0").partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits


def _matrix(rows: np.ndarray) -> str:
    factor = ""
    if all(isinstance(x, Fraction) for x in rows.flat):
        denominators = [x.denominator for x in rows.flat]
        if 1 < (common := lcm(*denominators)) <= 10**_LONGER * max(denominators):
            factor, rows = rf"\frac{{1}}{{{common}}} ", rows * common
    body = r" \\ ".join(" & ".join(map(_number, row)) for row in rows)
    if rows.shape[1] > 10:  # That is the most columns that `pmatrix` takes.
        return rf"{factor}\left(\begin{{array}}{{{'c' * rows.shape[1]}}} {body} \end{{array}}\right)"
    return rf"{factor}\begin{{pmatrix}} {body} \end{{pmatrix}}"


def latex(A: Array, B: Array, c: Array, R: Array | None) -> str:
    """The arguments hold fractions and floats."""
    lines = [
        f"{name} &= {_matrix(np.asarray(x))}"
        for name, x in (("A", A), ("B", B), ("R", R), ("c", c[None]))
        if x is not None
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
