"""How much work a traced function does, as far as its program shows."""

from math import prod
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_IN_REGISTERS = 64
_SERIAL = {"pow", "erf", "erfc", "exp2", "cbrt", "rem", "acos", "asin", "atan", "atan2", "acosh", "asinh", "atanh"}
_THIN = 4
"""A product is thin if it uses each entry of its larger factor fewer times than this."""
_UNKNOWN = 2**40
"""Stands in for a symbolic size, which could be any."""


class Cost(NamedTuple):
    loops: int = 0
    """Its operations on arrays that are too large for registers."""
    elements: int = 0
    """The real numbers in the results of all its operations."""
    serial: int = 0
    """Those of them that come from functions which a C library computes one at a time."""
    products: int = 0
    """The real multiplications in its matrix products and convolutions."""
    thin_products: int = 0
    """Those of them in which a matrix meets a vector, or a few."""
    largest: int = 0
    """The real numbers in its largest array."""

    def then(self, other: "Cost", repeats: int = 1) -> "Cost":
        """The cost of this work, and of `other` so many times."""
        work = (mine + repeats * more for mine, more in zip(self[1:-1], other[1:-1]))
        return Cost._make((self.loops + other.loops, *work, max(self.largest, other.largest)))


def _known(size: object) -> int:
    return size if isinstance(size, int) else _UNKNOWN


def real_size(array: object) -> int:
    """The real numbers in an array, or in its type."""
    is_complex = getattr(getattr(array, "dtype", None), "kind", "") == "c"
    return _known(getattr(array, "size", 0)) * (2 if is_complex else 1)


def _products(equation: JaxprEqn) -> int:
    name, shapes = equation.primitive.name, [getattr(var.aval, "shape", ()) for var in equation.invars]
    if name == "dot_general":
        terms = prod(shapes[0][k] for k in equation.params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        terms = prod(shapes[1][k] for k in equation.params["dimension_numbers"].rhs_spec[1:])
    else:
        return 0
    result = equation.outvars[0].aval
    return _known(terms) * real_size(result) * (2 if result.dtype.kind == "c" else 1)  # type: ignore[attr-defined]


def cost_of(jaxpr: Jaxpr) -> Cost:
    total = Cost()
    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            repeats = _known(equation.params["length"]) if equation.primitive.name == "scan" else 1
            for body in inner:
                total = total.then(cost_of(body), repeats)
        else:
            sizes = [real_size(var.aval) for var in equation.outvars]
            size, products = sum(sizes), _products(equation)
            serial = size * (equation.primitive.name in _SERIAL)
            thin = products < _THIN * max((real_size(var.aval) for var in equation.invars), default=0)
            total = total.then(
                Cost(size > _IN_REGISTERS, size, serial, products, products * thin, max(sizes, default=0))
            )
    return total
