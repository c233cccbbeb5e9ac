"""A rule for each primitive that works number by number. Keywords are the primitive's parameters."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import special

from . import Unsupported, functions
from .functions import copysign, from_library
from .values import BOOL, INDEX, Value, apply, integer_like, intrinsic, library, multiply_add, where


def minimum(a: Value, b: Value) -> Value:
    """NaN if either is, and -0 is below 0."""
    a, b = (b, a) if b.known is not None else (a, b)
    if a.dtype.kind != "f" or a.known is not None and (abs(a.known) > 0).all():
        return where(a < b, a, b)
    bits = integer_like(a.dtype)
    return (where(a < b, a, b).view(bits) | where(b < a, b, a).view(bits)).view(a.dtype)


def maximum(a: Value, b: Value) -> Value:
    a, b = (b, a) if b.known is not None else (a, b)
    if a.dtype.kind != "f" or a.known is not None and (abs(a.known) > 0).all():
        return where(a > b, a, b)
    if a.kind == b.kind == "magnitude":
        bits = integer_like(a.dtype)
        return (where(a > b, a, b).view(bits) | where(b > a, b, a).view(bits)).view(a.dtype)
    return -minimum(-a, -b)


def _integer_division(a: Value, b: Value, remainder: bool) -> Value:
    """A CPU would trap on 0 and on overflow. XLA has an answer for each."""
    signed, zero = a.dtype.kind == "i", b.compare("eq", 0)
    unsafe = zero | a.compare("eq", np.iinfo(a.dtype).min) & b.compare("eq", -1) if signed else zero
    name = ("s" if signed else "u") + ("rem" if remainder else "div")
    fold = np.fmod if remainder else lambda a, b: (a - np.fmod(a, b)) // b
    found = apply(name + " {T} {0}, {1}", fold, a.dtype, a, where(unsafe, 1, b))
    return where(zero, a if remainder else ~a.like(0), found)


def _integer_pow(x: Value, *, y: int) -> Value:
    found, power, left = x.like(1), x, abs(y)
    while left:
        found, power, left = found * power if left & 1 else found, power * power, left >> 1
    return 1 / found if y < 0 else found


def _pow(x: Value, y: Value) -> Value:
    if y.known is not None and y.known.ndim == 0 and y.known in range(-1, 5):
        return _integer_pow(x, y=int(y.known))
    return library("pow", np.power, x, y.astype(x.dtype))


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x)) if x.dtype.kind != "u" else minimum(x, x.like(1))


def _round(x: Value, *, rounding_method: int) -> Value:
    if rounding_method == 1:
        return intrinsic("rint", np.rint, x)
    whole = intrinsic("trunc", np.trunc, x)
    return where(abs(x - whole) >= 0.5, whole + copysign(x.like(1), x), whole)


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    found = cases[0]
    for i, case in enumerate(cases[1:], 1):
        found = where(which >= i, case, found)
    return found


def _shift(direction: Callable[[Value, Value], Value], kind: str, x: Value, by: Value) -> Value:
    """A shift by all the bits or more is undefined in LLVM."""
    bits, unsigned = 8 * x.dtype.itemsize, f"u{x.dtype.itemsize}"
    beyond, dtype = by.view(unsigned) >= bits, f"{kind}{x.dtype.itemsize}"
    found = direction(x.view(dtype), where(beyond, bits - 1, by).view(dtype)).view(x.dtype)
    return found if kind == "i" else where(beyond, 0, found)


def _bitcast(x: Value, *, new_dtype: np.dtype) -> Value:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast to a type of another size")
    return x.view(new_dtype)


def _total_order(relation: str, a: Value, b: Value) -> Value:
    """As a sort compares: -NaN, -inf, ..., -0, 0, ..., inf, NaN."""

    def key(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = x.view(integer_like(x.dtype))
        return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return key(a).compare(relation, key(b))


def _hyperbolic(x: Value, odd: bool) -> Value:
    half, small = functions.exp(abs(x) * 0.5), functions.expm1(abs(x))
    if not odd:
        return where(abs(x) > 20, half * 0.5 * half, multiply_add(small, small / (2 * small + 2), 1))
    return copysign(where(abs(x) > 20, half * 0.5 * half, (small + small / (small + 1)) * 0.5), x)


def _sqrt(x: Value) -> Value:
    return intrinsic("sqrt", np.sqrt, x)


def _next_after(a: Value, b: Value) -> Value:
    bits = a.view(integer_like(a.dtype))
    moved = where((a < b).compare("eq", a > 0), bits + 1, bits - 1).view(a.dtype)
    from_zero = copysign(bits.like(1).view(a.dtype), b)
    return where(
        a.is_nan() | b.is_nan(), np.nan, where(a.compare("eq", b), b, where(a.compare("eq", 0), from_zero, moved))
    )


def _relation(name: str) -> Callable[[Value, Value], Value]:
    return lambda a, b: a.compare(name, b)


RULES: dict[str, Callable[..., Value]] = {
    "abs": lambda x: abs(x),
    "acos": from_library("acos", np.arccos),
    "acosh": from_library("acosh", np.arccosh),
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "and": lambda a, b: a & b,
    "asin": from_library("asin", np.arcsin),
    "asinh": from_library("asinh", np.arcsinh),
    "atan": from_library("atan", np.arctan),
    "atan2": from_library("atan2", np.arctan2),
    "atanh": from_library("atanh", np.arctanh),
    "bitcast_convert_type": _bitcast,
    "cbrt": from_library("cbrt", np.cbrt),
    "ceil": lambda x: intrinsic("ceil", np.ceil, x),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "convert_element_type": lambda x, *, new_dtype: x.astype(new_dtype),
    "cos": functions.cos,
    "cosh": lambda x: _hyperbolic(x, odd=False),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else _integer_division(a, b, remainder=False),
    "erf": from_library("erf", special.erf),
    "erfc": from_library("erfc", special.erfc),
    "exp": functions.exp,
    "exp2": from_library("exp2", np.exp2),
    "expm1": functions.expm1,
    "floor": lambda x: intrinsic("floor", np.floor, x),
    "integer_pow": _integer_pow,
    "is_finite": lambda x: abs(x) < np.inf,
    "lgamma": from_library("lgamma", special.gammaln),
    "log": functions.log,
    "log1p": functions.log1p,
    "log2": functions.log2,
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "max": maximum,
    "min": minimum,
    "mul": lambda a, b: a * b,
    "multiply_add": multiply_add,
    "multiply_subtract": lambda a, b, c: multiply_add(a, b, -c),
    "subtract_product": lambda a, b, c: multiply_add(-a, b, c),
    "neg": lambda x: -x,
    "nextafter": _next_after,
    "not": lambda x: ~x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": lambda a, b: a | b,
    "polynomial": lambda x, *coefficients: reduce(lambda total, c: multiply_add(total, x, c), coefficients[::-1]),
    "pow": _pow,
    "rem": lambda a, b: library("fmod", np.fmod, a, b) if a.dtype.kind == "f" else _integer_division(a, b, True),
    "round": _round,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "select_n": _select,
    "shift_left": partial(_shift, operator.lshift, "u"),
    "shift_right_arithmetic": partial(_shift, operator.rshift, "i"),
    "shift_right_logical": partial(_shift, operator.rshift, "u"),
    "sign": _sign,
    "sin": functions.sin,
    "sinh": lambda x: _hyperbolic(x, odd=True),
    "sqrt": _sqrt,
    "square": lambda x: x * x,
    "sub": lambda a, b: a - b,
    "tan": lambda x: functions.sin(x) / functions.cos(x),
    "tanh": functions.tanh,
    "xor": lambda a, b: a ^ b,
    **{name: _relation(name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{f"{name}_to": partial(_total_order, name) for name in ("eq", "lt", "le")},
}


def clamped(index: Value, most: int) -> Value:
    """An index of any integer type, held between 0 and `most`."""
    if index.dtype.kind == "u":
        return (index if most >= np.iinfo(index.dtype).max else minimum(index, index.like(most))).astype(INDEX)
    index = index.astype(INDEX)
    return minimum(maximum(index, index.like(0)), index.like(most))
