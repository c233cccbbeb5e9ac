"""Numbers in LLVM's IR, with Python's operators. Known ones are folded, and equal ones are shared.

A value is a scalar or a SIMD vector. Nothing is reassociated, and `0 * x` is not folded, so NaN spreads as in XLA.
"""

import operator
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Union

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

if TYPE_CHECKING:
    from .function import Function, Region

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
FLOAT64 = np.dtype(np.float64)

Operand = Union["Value", float]
Fold = Callable[..., ArrayLike]

_PREDICATES = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}


@cache
def llvm_type(dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        scalar = "double" if dtype.itemsize == 8 else "float"
    else:
        scalar = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def suffix(dtype: np.dtype, width: int) -> str:
    """What LLVM appends to the name of an intrinsic for this type."""
    return f"v{width}" * (width > 1) + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


def integer_like(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}")


class Value:
    """The result of `template`, an instruction in which {0}, {1}, ... stand for `operands`; or a `known` number."""

    __slots__ = (
        "function",
        "dtype",
        "width",
        "template",
        "operands",
        "known",
        "region",
        "kind",
        "detail",
        "name",
        "transient",
    )

    def __init__(
        self, function: "Function", dtype: np.dtype, width: int, template: str, operands: Sequence["Value"] = ()
    ) -> None:
        self.function, self.dtype, self.width, self.template, self.operands = function, dtype, width, template, operands
        self.known: np.ndarray | None = None
        self.region: Region = function.entry
        self.kind, self.detail = "", 0
        """What later rules look for: "magnitude", "splat", or "element" number `detail`."""
        self.name, self.transient = "", False

    @property
    def type(self) -> str:
        return llvm_type(self.dtype, self.width)

    def literal(self) -> str:
        assert self.known is not None
        numbers = [_literal(x) for x in self.known.ravel().tolist()]
        if self.width == 1:
            return numbers[0]
        return "<" + ", ".join(f"{llvm_type(self.dtype)} {x}" for x in numbers * (self.width // len(numbers))) + ">"

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.function.constant(other, self.dtype)

    def equals(self, number: float) -> bool:
        return self.known is not None and bool((self.known == number).all())

    def widened(self, width: int) -> "Value":
        if self.width == width:
            return self
        assert self.width == 1
        function, one = self.function, f"<1 x {self.type}>"
        if self.known is not None:
            return function.constant(self.known, self.dtype, width)
        template = f"shufflevector {one} {{0}}, {one} undef, <{width} x i32> zeroinitializer"
        if self.dtype == BOOL:  # Through integers, as a CPU cannot spread a single bit.
            return self.astype(INDEX).widened(width).compare("ne", 0)
        make = function.transient if self.transient else function.pure
        single = make(f"insertelement {one} undef, {self.type} {{0}}, i32 0", self.dtype, 1, (self,))
        found = make(template, self.dtype, width, (single,))
        found.kind = "splat"
        return found

    def element(self, i: int) -> "Value":
        if self.width == 1:
            return self
        if self.known is not None:
            return self.function.constant(self.known[i] if self.known.ndim else self.known, self.dtype)
        if self.kind == "splat":
            return self.operands[0].operands[0]
        found = self.function.pure(f"extractelement {self.type} {{0}}, i32 {i}", self.dtype, 1, (self,))
        found.kind, found.detail = "element", i
        return found

    def _binary(self, other: Operand, names: str, fold: Fold) -> "Value":
        """`names` has the instruction for floats, for signed integers, and for the rest."""
        name = names.split()[{"f": 0, "i": 1}.get(self.dtype.kind, 2)]
        return apply(name + " {T} {0}, {1}", fold, self.dtype, self, self.like(other))

    def __add__(self, other: Operand) -> "Value":
        other = self.like(other)
        if other.equals(0) or self.equals(0):
            return (self if other.equals(0) else other).widened(max(self.width, other.width))
        return self._binary(other, "fadd add add", np.add)

    def __sub__(self, other: Operand) -> "Value":
        other = self.like(other)
        if other.equals(0):
            return self.widened(max(self.width, other.width))
        return self._binary(other, "fsub sub sub", np.subtract)

    def __mul__(self, other: Operand) -> "Value":
        other = self.like(other)
        if other.equals(1) or self.equals(1):
            return (self if other.equals(1) else other).widened(max(self.width, other.width))
        return self._binary(other, "fmul mul mul", np.multiply)

    def __truediv__(self, other: Operand) -> "Value":
        return self._binary(other, "fdiv", np.divide)

    def __and__(self, other: Operand) -> "Value":
        other = self.like(other)
        if self.dtype == BOOL and (self.equals(1) or other.equals(1) or self.equals(0) or other.equals(0)):
            return (other if self.equals(1) or other.equals(0) else self).widened(max(self.width, other.width))
        return self._binary(other, "- and and", np.bitwise_and)

    def __or__(self, other: Operand) -> "Value":
        other = self.like(other)
        if self.dtype == BOOL and (self.equals(1) or other.equals(1) or self.equals(0) or other.equals(0)):
            return (other if self.equals(0) or other.equals(1) else self).widened(max(self.width, other.width))
        return self._binary(other, "- or or", np.bitwise_or)

    def __xor__(self, other: Operand) -> "Value":
        return self._binary(other, "- xor xor", np.bitwise_xor)

    def __lshift__(self, other: Operand) -> "Value":
        return self._binary(other, "- shl shl", np.left_shift)

    def __rshift__(self, other: Operand) -> "Value":
        return self._binary(other, "- ashr lshr", np.right_shift)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __neg__(self) -> "Value":
        return apply(
            "fneg {T} {0}" if self.dtype.kind == "f" else "sub {T} zeroinitializer, {0}", np.negative, self.dtype, self
        )

    def __invert__(self) -> "Value":
        return self ^ self.function.constant(~np.zeros((), self.dtype), self.dtype)

    def __abs__(self) -> "Value":
        if self.dtype.kind != "f":
            return where(self < 0, -self, self)
        found = intrinsic("fabs", np.abs, self)
        found.kind = "magnitude"
        return found

    def compare(self, relation: str, other: Operand) -> "Value":
        if self.dtype.kind == "f":
            name = "fcmp " + _PREDICATES[relation]
        else:
            name = "icmp " + ("s" if self.dtype.kind == "i" else "u") * (relation not in ("eq", "ne")) + relation
        return apply(name + " {T} {0}, {1}", getattr(operator, relation), BOOL, self, self.like(other))

    def __lt__(self, other: Operand) -> "Value":
        return self.compare("lt", other)

    def __le__(self, other: Operand) -> "Value":
        return self.compare("le", other)

    def __gt__(self, other: Operand) -> "Value":
        return self.compare("gt", other)

    def __ge__(self, other: Operand) -> "Value":
        return self.compare("ge", other)

    def is_nan(self) -> "Value":
        return self.compare("ne", self)

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits, as another type."""
        return apply("bitcast {T} {0} to {R}", lambda x: x.view(dtype), np.dtype(dtype), self)

    def astype(self, dtype: DTypeLike) -> "Value":
        """As XLA converts: a float that is too large for an integer saturates, and NaN becomes 0."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if new == BOOL:
            return self.compare("ne", 0)
        if old.kind == "f" and new.kind != "f":
            name = (
                f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffix(new, self.width)}.{suffix(old, self.width)}"
            )
            if self.known is not None:
                return self.function.constant(_saturated(self.known, new), new, self.width)
            return self.function.call(name, new, self.width, [self])
        if old == BOOL and new.kind == "f":
            return where(self, self.function.constant(1, new), 0)
        if new.kind == "f":
            name = {"i": "sitofp", "u": "uitofp"}.get(old.kind, "fpext" if new == FLOAT64 else "fptrunc")
        elif old == BOOL or old.itemsize < new.itemsize:
            name = "sext" if old.kind == "i" else "zext"
        else:
            name = "trunc" if old.itemsize > new.itemsize else "bitcast"
        return apply(name + " {T} {0} to {R}", lambda x: x.astype(new), new, self)


def _saturated(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    info, x = np.iinfo(dtype), np.nan_to_num(x.astype(float))
    return np.array([min(max(int(v), info.min), info.max) for v in x.ravel()], dtype).reshape(x.shape)


def _literal(number: float) -> str:
    if isinstance(number, float):
        return "0x" + struct.pack(">d", number).hex()
    return str(number).lower()


def _folded(fold: Fold, dtype: np.dtype, width: int, operands: Sequence[Value]) -> Value | None:
    for operand in operands:
        if operand.known is None:
            return None
    with np.errstate(all="ignore"):
        return operands[0].function.constant(fold(*(x.known for x in operands)), dtype, width)


@cache
def _typed(template: str, operand: np.dtype, result: np.dtype, width: int) -> str:
    return template.replace("{T}", llvm_type(operand, width)).replace("{R}", llvm_type(result, width))


def apply(template: str, fold: Fold, dtype: np.dtype, *operands: Value) -> Value:
    """An instruction on operands of one type {T}, with a result of type {R}. `fold` does the same in NumPy."""
    width, first = max([x.width for x in operands]), operands[0]
    return _folded(fold, dtype, width, operands) or first.function.pure(
        _typed(template, first.dtype, dtype, width), dtype, width, tuple([x.widened(width) for x in operands])
    )


def intrinsic(name: str, fold: Fold, *operands: Value) -> Value:
    width, (function, dtype) = max([x.width for x in operands]), (operands[0].function, operands[0].dtype)
    return _folded(fold, dtype, width, operands) or function.call(
        f"llvm.{name}.{suffix(dtype, width)}", dtype, width, [x.widened(width) for x in operands]
    )


def library(name: str, fold: Fold, *operands: Value) -> Value:
    """A function of the C library, on each element, in double precision."""
    width, (function, dtype) = max(x.width for x in operands), (operands[0].function, operands[0].dtype)
    wide = [x.astype(FLOAT64) for x in operands]
    found = _folded(fold, FLOAT64, width, wide) or pack(
        [function.call(name, FLOAT64, 1, [x.element(i) for x in wide]) for i in range(width)]
    )
    return found.astype(dtype)


def multiply_add(a: Value, b: Operand, c: Operand) -> Value:
    """`a b + c`, in one instruction where the CPU has it."""
    b, c = a.like(b), a.like(c)
    if a.dtype.kind != "f" or a.equals(1) or b.equals(1) or c.equals(0) or a.known is not None and b.known is not None:
        return a * b + c
    return intrinsic("fmuladd", lambda a, b, c: a * b + c, a, b, c)


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    yes = yes if isinstance(yes, Value) else no.like(yes)  # type: ignore[union-attr]
    no = yes.like(no)
    width = max(condition.width, yes.width, no.width)
    if yes is no or condition.equals(True) or condition.equals(False):
        return (no if condition.equals(False) else yes).widened(width)
    return _folded(np.where, yes.dtype, width, (condition, yes, no)) or yes.function.pure(
        _typed(f"select {condition.type} {{0}}, {{T}} {{1}}, {{T}} {{2}}", yes.dtype, yes.dtype, width),
        yes.dtype,
        width,
        (condition, yes.widened(width), no.widened(width)),
    )


def any_of(flags: Value) -> Value:
    if flags.width == 1 or flags.known is not None:
        return flags if flags.known is None else flags.function.constant(flags.known.any(), BOOL)
    bits = flags.function.pure(f"bitcast {flags.type} {{0}} to i{flags.width}", BOOL, 1, (flags,))
    return flags.function.pure(f"icmp ne i{flags.width} {{0}}, 0", BOOL, 1, (bits,))


def pack(scalars: Sequence[Value]) -> Value:
    """One vector of these scalars."""
    first, width = scalars[0], len(scalars)
    function, dtype = first.function, first.dtype
    if width == 1:
        return first
    if all(x is first for x in scalars):
        return first.widened(width)
    if all(x.known is not None for x in scalars):
        return function.constant(np.array([x.known for x in scalars]), dtype, width)
    if all(x.kind == "element" and x.operands[0] is first.operands[0] for x in scalars):
        source, places = first.operands[0], [x.detail for x in scalars]
        if places == list(range(source.width)):
            return source
        mask = f"<{width} x i32> <{', '.join(f'i32 {i}' for i in places)}>"
        return function.pure(f"shufflevector {source.type} {{0}}, {source.type} undef, {mask}", dtype, width, (source,))
    found = function.constant(0, dtype, width)
    for i, x in enumerate(scalars):
        found = function.pure(f"insertelement {found.type} {{0}}, {x.type} {{1}}, i32 {i}", dtype, width, (found, x))
    return found
