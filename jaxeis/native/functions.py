"""Elementary functions on SIMD vectors, to within a few units in the last place.

Each reduces its argument to a short interval, and sums a Taylor series there.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from math import factorial
from math import log as _log

import numpy as np

from .values import FLOAT64, Value, any_of, integer_like, intrinsic, library, multiply_add, where

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
_LARGEST_ANGLE = 1e5
"""Beyond it, three parts of π/2 are too few, and the C library takes over."""


@cache
def _parts(number: Fraction, bits: int, count: int) -> list[float]:
    """Floats that add up to `number`. All but the last have only `bits` bits, so that multiples of them are exact."""
    found: list[float] = []
    for k in range(1, count):
        found.append(int((number - sum(map(Fraction, found))) * 2 ** (k * bits)) / 2 ** (k * bits))
    return [*found, float(number - sum(map(Fraction, found)))]


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose products do not wait for one another."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [multiply_add(x, high, low) for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduced(x: Value, period: Fraction, parts: Sequence[float]) -> tuple[Value, Value]:
    """The integer k nearest to `x / period`, and `x - k period`."""
    # Adding this leaves the integer in the low bits.
    magic, integers = x.like(1.5 * 2.0 ** np.finfo(x.dtype).nmant), integer_like(x.dtype)
    shifted = multiply_add(x, float(1 / period), magic)
    for part in parts:
        x = multiply_add(shifted - magic, -part, x)
    return shifted.view(integers) - magic.view(integers), x


def _exponential(x: Value) -> tuple[Value, Value, Value]:
    """`p`, `a` and `b`, with exp(x) = (1 + p) a b. The two powers of 2 are each within range."""
    info, double = np.finfo(x.dtype), x.dtype == FLOAT64
    limit = 1.1 * _log(info.max)
    x = where(x > limit, limit, where(x < -limit, -limit, x))
    k, r = _reduced(x, _LN2, _parts(_LN2, 32 if double else 12, 2))
    p = multiply_add(r * r, _polynomial(r, [1 / factorial(n) for n in range(2, 14 if double else 8)]), r)
    a, b = (((n + (info.maxexp - 1)) << info.nmant).view(x.dtype) for n in (k >> 1, k - (k >> 1)))
    return p, a, b


def exp(x: Value) -> Value:
    p, a, b = _exponential(x)
    return multiply_add(p, a, a) * b


def expm1(x: Value) -> Value:
    p, a, b = _exponential(x)
    return where(x > 40, exp(x), where(x.compare("eq", 0), x, multiply_add(p, a * b, a * b - 1)))


def log(x: Value) -> Value:
    return _logarithm(x, np.log, lambda k, rest: multiply_add(k, float(_LN2), rest))


def log2(x: Value) -> Value:
    """Exact at a power of 2."""
    return _logarithm(x, np.log2, lambda k, rest: multiply_add(rest, float(1 / _LN2), k))


def _logarithm(x: Value, fold: np.ufunc, join: Callable[[Value, Value], Value]) -> Value:
    """`join` takes the exponent of `x`, and the natural logarithm of the rest."""
    if x.known is not None:  # Only a constant can be subnormal: XLA's threads read any other as 0.
        with np.errstate(all="ignore"):
            return x.function.constant(fold(x.known), x.dtype, x.width)
    info, integers = np.finfo(x.dtype), integer_like(x.dtype)
    # x = 2^k m, with m between √½ and √2. The exponent becomes a float by way of its bits, which every CPU can do.
    root, one, magic = (x.like(v).view(integers) for v in (0.5**0.5, 1.0, 2.0**info.nmant))
    bits = x.view(integers) + (one - root)
    biased = (bits.view(f"u{x.dtype.itemsize}") >> info.nmant).view(integers)
    k = (biased | magic).view(x.dtype) - (2.0**info.nmant + info.maxexp - 1)
    f = ((bits & (2**info.nmant - 1)) + root).view(x.dtype) - 1
    s = f / (f + 2)
    tail = s * s * _polynomial(s * s, [2 / (2 * n + 3) for n in range(10 if x.dtype == FLOAT64 else 4)])
    found = join(k, multiply_add(s, tail - f, f))
    special = where(x.compare("eq", 0), x.like(-np.inf), where(x > 0, x, np.nan))
    return where((x > 0) & (x < np.inf), found, special)


def log1p(x: Value) -> Value:
    u = x + 1
    corrected = where((u > 0) & (u < np.inf), log(u) + (x - (u - 1)) / u, log(u))
    return where(u.compare("eq", 1), x, corrected)


def copysign(size: Value, sign: Value) -> Value:
    return intrinsic("copysign", np.copysign, size, sign)


def tanh(x: Value) -> Value:
    e = expm1(where(abs(x) > 20, 20, abs(x)) * 2)
    return copysign(e / (e + 2), x)


def _circular(x: Value, name: str, quarters: int) -> Value:
    """The sine, this many quarter turns on."""
    wide, terms = x.astype(FLOAT64), 8 if x.dtype == FLOAT64 else 5
    k, r = _reduced(wide, _HALF_PI, _parts(_HALF_PI, 32, 3))
    k, r = (k + quarters).astype(integer_like(x.dtype)), r.astype(x.dtype)
    z = r * r
    odd, even = ([(-1) ** n / factorial(2 * n + extra) for n in range(1, terms + 1)] for extra in (1, 0))
    sine, cosine = r * multiply_add(z, _polynomial(z, odd), 1), multiply_add(z, _polynomial(z, even), 1)
    sign = (k & 2) << (8 * x.dtype.itemsize - 2)
    found = (where((k & 1).compare("ne", 0), cosine, sine).view(k.dtype) ^ sign).view(x.dtype)
    huge, exact = abs(x) > _LARGEST_ANGLE, getattr(np, name)
    arms = lambda: [where(huge, library(name, exact, x), found)], lambda: [found]
    return x.function.branch(any_of(huge), *arms, is_rare=True)[0]


def sin(x: Value) -> Value:
    return _circular(x, "sin", 0)


def cos(x: Value) -> Value:
    return _circular(x, "cos", 1)


def from_library(name: str, fold: Callable[..., np.ndarray]) -> Callable[..., Value]:
    return lambda *operands: library(name, fold, *operands)
