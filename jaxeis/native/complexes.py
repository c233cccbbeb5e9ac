"""Operations on complex arrays, in terms of their real and imaginary parts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import Unsupported, functions
from .elementwise import RULES, maximum, minimum
from .graph import Node
from .values import Value, multiply_add, where

Complex = tuple[Value, Value]

# These treat the two parts alike, and leave any real operand, such as an index, as it is.
_PART_BY_PART = {
    *("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
    *("rev", "slice", "tile", "split", "unstack", "stack", "concatenate", "pad", "dynamic_slice", "empty", "empty2"),
    *("dynamic_update_slice", "gather", "scatter", "scatter-add", "scatter-sub"),
}


def _multiply(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _divide(a: Complex, b: Complex) -> Complex:
    """By Smith's method, which does not overflow early."""
    flat = abs(b[0]) >= abs(b[1])
    large, little = where(flat, b[0], b[1]), where(flat, b[1], b[0])
    zero = large.compare("eq", 0)
    ratio = where(zero, 0, little / large)
    size = multiply_add(little, ratio, large)
    real = where(flat, a[0] + a[1] * ratio, a[0] * ratio + a[1])
    return real / size, where(flat, a[1] - a[0] * ratio, a[1] * ratio - a[0]) / size


def _magnitude(z: Complex) -> Value:
    large, little = maximum(abs(z[0]), abs(z[1])), minimum(abs(z[0]), abs(z[1]))
    ratio = where(large.compare("eq", little), 1, little / large)
    return large * RULES["sqrt"](multiply_add(ratio, ratio, 1))


def _exp(z: Complex) -> Complex:
    size = functions.exp(z[0])
    return size * functions.cos(z[1]), where(z[1].compare("eq", 0), z[1], size * functions.sin(z[1]))


def _log(z: Complex) -> Complex:
    """Near the unit circle, the magnitude itself would have lost the digits that its logarithm needs."""
    large, little = maximum(abs(z[0]), abs(z[1])), minimum(abs(z[0]), abs(z[1]))
    near = functions.log1p(multiply_add(large - 1, large + 1, little * little)) * 0.5
    return where((large > 0.5) & (large < 2), near, functions.log(_magnitude(z))), RULES["atan2"](z[1], z[0])


def _sqrt(z: Complex) -> Complex:
    large = RULES["sqrt"](_magnitude(z) * 0.5 + abs(z[0]) * 0.5)
    little = where(large.compare("eq", 0), 0, abs(z[1]) * 0.5 / large)
    imaginary = where(z[0] < 0, large, little)
    return where(z[0] < 0, little, large), where(z[1] < 0, -imaginary, imaginary)


def _sin(z: Complex) -> Complex:
    return functions.sin(z[0]) * RULES["cosh"](z[1]), functions.cos(z[0]) * RULES["sinh"](z[1])


def _cos(z: Complex) -> Complex:
    return functions.cos(z[0]) * RULES["cosh"](z[1]), -functions.sin(z[0]) * RULES["sinh"](z[1])


def _integer_pow(z: Complex, *, y: int) -> Complex:
    if y < 0:
        return _divide(_integer_pow(z, y=0), _integer_pow(z, y=-y))
    if y < 2:
        return z if y else (z[0].like(1), z[0].like(0))
    half = _integer_pow(_multiply(z, z), y=y // 2)
    return _multiply(half, z) if y % 2 else half


def _equal(a: Complex, b: Complex) -> Value:
    return a[0].compare("eq", b[0]) & a[1].compare("eq", b[1])


FORMULAS: dict[str, Callable[..., Sequence[Value]]] = {
    "abs": lambda z: [_magnitude(z)],
    "cos": _cos,
    "div": _divide,
    "eq": lambda a, b: [_equal(a, b)],
    "exp": _exp,
    "integer_pow": _integer_pow,
    "log": _log,
    "mul": _multiply,
    "ne": lambda a, b: [~_equal(a, b)],
    "sin": _sin,
    "sqrt": _sqrt,
    "square": lambda z: _multiply(z, z),
}


def part_of(*values: Value, formula: str, part: int, **parameters: int) -> Value:
    return FORMULAS[formula](*zip(values[::2], values[1::2]), **parameters)[part]


def split(
    node: Callable[..., Node], name: str, operands: Sequence[Sequence[Node]], count: int, parameters: dict[str, Any]
) -> tuple[Node, ...]:
    """The `count` parts of an operation's result. `node` makes an operation of that shape and real type."""
    if name in _PART_BY_PART:
        fills = (
            [{"fill_value": part(parameters["fill_value"])} for part in (np.real, np.imag)]
            if "fill_value" in parameters
            else [{}, {}]
        )
        return tuple(node(name, *(x[i] for x in operands), **parameters | fills[i]) for i in (0, -1))
    if name in FORMULAS and all(len(x) == 2 for x in operands) and set(parameters) <= {"y"}:
        parts = [part for x in operands for part in x]
        return tuple(node("complex_part", *parts, formula=name, part=i, **parameters) for i in range(count))
    if name == "dot_general" and all(len(x) == 2 for x in operands):
        (rr, ri), (ir, ii) = ([node(name, x, y, **parameters) for y in operands[1]] for x in operands[0])
        return node("sub", rr, ii), node("add", ri, ir)
    if name == "convert_element_type" and (count == 2 or np.dtype(parameters["new_dtype"]).kind == "f"):
        dtype = np.finfo(parameters["new_dtype"]).dtype
        found = [node(name, x, new_dtype=dtype) for x in operands[0][:count]]
        return (*found, *(node("zeros") for _ in range(count - len(found))))
    if name == "complex":
        return tuple(node("broadcast", x) for (x,) in operands)
    if name == "conj":
        return operands[0][0], node("neg", operands[0][1]) if len(operands[0]) == 2 else node("zeros")
    if name in ("real", "imag"):
        return (operands[0][name == "imag"],)
    raise Unsupported(f"{name} of complex numbers")
