"""Memory that compiled code reads and writes: its arguments, constant tables, and scratch space."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .function import Function
from .values import BOOL, INDEX, Value, llvm_type, pack

_BYTE = np.dtype(np.uint8)
_ALIGNMENT = 64


class Place(NamedTuple):
    """Where the elements of one vector stand in a storage. An index that is itself a vector differs between lanes."""

    indices: Sequence[Value]
    contiguous: bool = False

    def moved(self, offset: Value) -> "Place":
        return Place([index + offset for index in self.indices], self.contiguous)


class Storage:
    """A flat array. If it has `lanes`, each element is a vector of that width."""

    def __init__(self, start: Value, dtype: np.dtype, size: int, lanes: int = 1, writable: bool = True) -> None:
        self.start, self.dtype, self.size, self.lanes, self.writable = start, dtype, size, lanes, writable
        self.references = 0
        """The live arrays that read it."""
        self.held = 0
        """The loops that carry it."""
        self.steady = False
        """Whether it holds still for as long as what is read from it is in use, so that the reading can be put off."""
        self._stored = _BYTE if dtype == BOOL else dtype

    def _address(self, index: Value, width: int) -> Value:
        pure, element = index.function.transient, llvm_type(self._stored)
        typed = pure(f"bitcast i8* {{0}} to {element}*", INDEX, 1, (self.start,))
        address = pure(f"getelementptr {element}, {element}* {{0}}, i64 {{1}}", INDEX, 1, (typed, index))
        if width == 1:
            return address
        return pure(f"bitcast {element}* {{0}} to {llvm_type(self._stored, width)}*", INDEX, 1, (address,))

    def _pieces(self, place: Place) -> list[tuple[Value, int]]:
        """The start and the width of each access."""
        first = place.indices[0]
        if first.width > 1:
            return [(first.element(i) * self.lanes + i % self.lanes, 1) for i in range(first.width)]
        if self.lanes > 1 or place.contiguous:
            return [(first * self.lanes, self.lanes * len(place.indices))]
        return [(index, 1) for index in place.indices]

    def load(self, place: Place) -> Value:
        function, found = self.start.function, []
        epoch = function.epoch if self.writable else None
        for index, width in self._pieces(place):
            kind = llvm_type(self._stored, width)
            template = f"load {kind}, {kind}* {{0}}, align {self._stored.itemsize}"
            operands = (template, self._stored, width, (self._address(index, width),))
            found.append((function.transient if self.steady else function.pure)(*operands, epoch))
        return pack(found).astype(self.dtype)

    def store(self, place: Place, value: Value) -> None:
        value, pieces = value.astype(self._stored), self._pieces(place)
        for i, (index, width) in enumerate(pieces):
            part = value.widened(width) if len(pieces) == 1 else value.element(i)
            template = f"store {part.type} {{0}}, {part.type}* {{1}}, align {self._stored.itemsize}"
            value.function.effect(template, part, self._address(index, width))


class Scratch:
    """Hands out parts of one block of memory, and takes back those that nothing reads any more."""

    def __init__(self, function: Function, start: Value) -> None:
        self.function, self.start, self.bytes = function, start, 0
        self._free: dict[tuple[np.dtype, int, int], list[Storage]] = defaultdict(list)
        self._used: set[Storage] = set()
        self._doubtful: list[Storage] = []
        self._tables: dict[tuple[np.dtype, bytes], Storage] = {}

    def reserve(self, dtype: np.dtype, size: int, lanes: int) -> Storage:
        """A part that is never taken back."""
        start = self.function.transient(f"getelementptr i8, i8* {{0}}, i64 {self.bytes}", INDEX, 1, (self.start,))
        self.bytes += (size * lanes * dtype.itemsize // _ALIGNMENT + 1) * _ALIGNMENT
        return Storage(start, dtype, size, lanes)

    def allocate(self, dtype: np.dtype, size: int, lanes: int) -> Storage:
        free = self._free[dtype, size, lanes]
        found = free.pop() if free else self.reserve(dtype, size, lanes)
        self._used.add(found)
        self._doubtful.append(found)
        return found

    def owns(self, storage: Storage) -> bool:
        return storage in self._used

    def release(self, storage: Storage) -> None:
        storage.references -= 1
        self._doubtful.append(storage)

    def collect(self) -> None:
        for storage in self._doubtful:
            if not (storage.references or storage.held) and storage in self._used:
                self._used.remove(storage)
                self._free[storage.dtype, storage.size, storage.lanes].append(storage)
        self._doubtful.clear()

    def table(self, numbers: np.ndarray) -> Storage:
        data = np.ascontiguousarray(numbers).tobytes()
        if (key := (numbers.dtype, data)) not in self._tables:
            offset = self.function.add_constants(data, _ALIGNMENT)
            start = self.function.transient(f"getelementptr i8, i8* %constants, i64 {offset}", INDEX, 1, ())
            self._tables[key] = Storage(start, numbers.dtype, numbers.size, writable=False)
            self._tables[key].steady = numbers.dtype.kind == "f"
        return self._tables[key]
