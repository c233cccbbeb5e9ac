"""One LLVM function under construction: its instructions, loops and branches, and at last its text."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from .values import BOOL, INDEX, Value, llvm_type


class Region:
    """Statements that run one after another. While it is `open`, later code can use its values."""

    def __init__(self, is_rare: bool = False) -> None:
        self.is_rare = is_rare
        """Whether it hardly ever runs. Nothing is then moved out of it, and the code around it keeps the registers."""
        self.statements: list[Value | WhileLoop | Branch] = []
        self.open = True


@dataclass
class WhileLoop:
    carried: list[Value]
    """Each has as its operands its first value and its next."""
    test: Region = field(default_factory=Region)
    body: Region = field(default_factory=Region)
    going: Value | None = None


@dataclass
class Branch:
    condition: Value
    arms: tuple[Region, Region]
    merged: list[Value]
    """Each has as its operands its values in the two arms."""


class Function:
    def __init__(self) -> None:
        self.entry = self.region = Region()
        self.globals: dict[str, str] = {}
        """Declarations, by name."""
        self.constants = bytearray()
        """What the argument `%constants` must point to."""
        self.epoch = 0
        """It changes whenever memory may have."""
        self._shared: dict[Hashable, Value] = {}
        self._roots: list[Value] = []

    def constant(self, number: ArrayLike, dtype: np.dtype, width: int = 1) -> Value:
        known = np.asarray(number).astype(dtype, copy=False)
        key = (dtype, width, known.tobytes())
        if (found := self._shared.get(key)) is None:
            found = self._shared[key] = Value(self, dtype, width, "")
            found.known = known.reshape(() if known.size == 1 else -1)
        return found

    def index(self, number: int) -> Value:
        return self.constant(number, INDEX)

    def add_constants(self, data: bytes, alignment: int) -> int:
        """Their offset."""
        self.constants += bytes(-len(self.constants) % alignment) + data
        return len(self.constants) - len(data)

    def argument(self, name: str, dtype: np.dtype = INDEX) -> Value:
        found = Value(self, dtype, 1, "")
        found.name = name
        return found

    def pure(
        self, template: str, dtype: np.dtype, width: int, operands: tuple[Value, ...], epoch: int | None = None
    ) -> Value:
        """An instruction with no effect. One that depends on the arguments alone runs once, at the entry.

        One that reads memory which may change holds for its `epoch`, and stays where it is.
        """
        key = (template, operands, dtype, epoch)
        found = self._shared.get(key)
        if found is None or not found.region.open:
            found = self._shared[key] = Value(self, dtype, width, template, operands)
            found.region = self._home(operands) if epoch is None else self.region
            found.region.statements.append(found)
        return found

    def transient(
        self, template: str, dtype: np.dtype, width: int, operands: tuple[Value, ...], epoch: int | None = None
    ) -> Value:
        """As `pure`, but repeated just before each use, where it folds in, and takes up no register."""
        key = (template, operands, dtype, epoch)
        found = self._shared.get(key)
        if found is None or not found.region.open:
            found = self._shared[key] = Value(self, dtype, width, template, operands)
            found.transient, found.region = True, self._home(operands) if epoch is None else self.region
        return found

    def _home(self, operands: Sequence[Value]) -> Region:
        for operand in operands:
            if operand.region is not self.entry:
                return self.region
        return self.region if self.region.is_rare else self.entry

    def call(self, name: str, dtype: np.dtype, width: int, operands: Sequence[Value]) -> Value:
        """Of a function with no effect."""
        result = llvm_type(dtype, width)
        self.globals[name] = f"declare {result} @{name}({', '.join(x.type for x in operands)}) nounwind readnone"
        arguments = ", ".join(f"{x.type} {{{i}}}" for i, x in enumerate(operands))
        return self.pure(f"call {result} @{name}({arguments})", dtype, width, tuple(operands))

    def effect(self, template: str, *operands: Value) -> None:
        statement = Value(self, BOOL, 0, template, operands)
        self.region.statements.append(statement)
        self._roots.append(statement)
        self.epoch += 1

    @contextmanager
    def _within(self, region: Region) -> Iterator[None]:
        outer, self.region = self.region, region
        yield
        self.region, region.open = outer, False

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """For effects that must come before the loops and branches that are being built."""
        current, self.region = self.region, self.entry
        yield
        self.region = current

    def _merged(self, like: Value) -> Value:
        found = Value(self, like.dtype, like.width, "")
        found.region = self.region
        return found

    def loop(
        self,
        first: Sequence[Value],
        going: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """`while going(values): values = body(values)`."""
        loop = WhileLoop([self._merged(x) for x in first])
        self.epoch += 1
        with self._within(loop.test):
            for value in loop.carried:
                value.region = loop.test
            loop.going = going(loop.carried)
            with self._within(loop.body):
                for value, before, after in zip(loop.carried, first, body(loop.carried), strict=True):
                    value.operands = (before, after.widened(value.width))
        for value in loop.carried:
            value.region = self.region
        self.region.statements.append(loop)
        self._roots.append(loop.going)
        self.epoch += 1
        return loop.carried

    def repeat(
        self, times: int, body: Callable[[Value, list[Value]], Sequence[Value]], first: Sequence[Value] = ()
    ) -> list[Value]:
        """`for i in range(times): values = body(i, values)`."""
        if times <= 1:
            return list(body(self.index(0), list(first)) if times else first)
        return self.loop([self.index(0), *first], lambda x: x[0] < times, lambda x: [x[0] + 1, *body(x[0], x[1:])])[1:]

    def branch(
        self,
        condition: Value,
        yes: Callable[[], Sequence[Value]],
        no: Callable[[], Sequence[Value]],
        is_rare: bool = False,
    ) -> list[Value]:
        """The arms must give values of the same types."""
        if condition.known is not None:
            return list(yes() if condition.known else no())
        branch, results = Branch(condition, (Region(is_rare), Region()), []), []
        for region, arm in zip(branch.arms, (yes, no)):
            with self._within(region):
                results.append(arm())
        for pair in zip(*results, strict=True):
            branch.merged.append(value := self._merged(pair[0]))
            value.operands = pair
        self.region.statements.append(branch)
        self._roots.append(condition)
        return branch.merged

    def text(self) -> str:
        """The blocks, with only the instructions that an effect depends on."""
        live, waiting = set(self._roots), list(self._roots)
        while waiting:
            for operand in waiting.pop().operands:
                if operand not in live:
                    live.add(operand)
                    waiting.append(operand)
        printer = _Printer(live)
        printer.region(self.entry)
        return "\n".join(printer.lines)


class _Printer:
    def __init__(self, live: set[Value]) -> None:
        self.live, self.lines, self.numbers, self.label = live, ["entry:"], count(), "entry"
        self._offsets: dict[Value, int] = {}
        self._transients: dict[Value, str] = {}

    def name(self, value: Value) -> str:
        if not value.name:
            value.name = f"%v{next(self.numbers)}" if value.known is None else value.literal()
        return value.name

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label
        self._transients.clear()

    def use(self, value: Value) -> str:
        """Its name here. Floats are read from a pool of whole vectors, which LLVM's own would have to be spread to."""
        pooled = value.known is not None and value.dtype.kind == "f" and value.known.any()
        if not (pooled or value.transient):
            return self.name(value)
        if value not in self._transients:
            text = self._from_pool(value) if pooled else value.template.format(*map(self.use, value.operands))
            self._transients[value] = name = f"%v{next(self.numbers)}"
            self.lines.append(f"{name} = {text}")
        return self._transients[value]

    def _from_pool(self, value: Value) -> str:
        if value not in self._offsets:
            data = np.broadcast_to(value.known, value.width).tobytes()  # type: ignore[arg-type]
            self._offsets[value] = value.function.add_constants(data, 1 << (len(data) - 1).bit_length())
        byte, typed = f"%v{next(self.numbers)}", f"%v{next(self.numbers)}"
        self.lines.append(f"{byte} = getelementptr i8, i8* %constants, i64 {self._offsets[value]}")
        self.lines.append(f"{typed} = bitcast i8* {byte} to {value.type}*")
        return f"load {value.type}, {value.type}* {typed}, align 4"

    def incoming(self, values: list[Value], side: int) -> list[str]:
        """What this block hands to each of the merged `values`."""
        return [f"[{self.use(value.operands[side])}, %{self.label}]" for value in values]

    def region(self, region: Region) -> None:
        for statement in region.statements:
            if isinstance(statement, WhileLoop):
                self.loop(statement)
            elif isinstance(statement, Branch):
                self.branch(statement)
            elif statement in self.live:
                text = statement.template.format(
                    *[x.name if x.name[:1] == "%" else self.use(x) for x in statement.operands]
                )
                self.lines.append(f"{self.name(statement)} = {text}" if statement.width else text)

    def merges(self, values: list[Value], *sides: list[str]) -> str:
        return "\n".join(f"{self.name(x)} = phi {x.type} {', '.join(pair)}" for x, *pair in zip(values, *sides))

    def loop(self, loop: WhileLoop) -> None:
        assert loop.going is not None
        label, carried = f"loop{next(self.numbers)}", [x for x in loop.carried if x in self.live]
        before = self.incoming(carried, 0)
        self.lines.append(f"br label %{label}")
        self.start(label)
        place = len(self.lines)
        self.lines.append("")
        self.region(loop.test)
        self.lines.append(f"br i1 {self.use(loop.going)}, label %{label}.body, label %{label}.end")
        self.start(f"{label}.body")
        self.region(loop.body)
        self.lines[place] = self.merges(carried, before, self.incoming(carried, 1))
        self.lines.append(f"br label %{label}")
        self.start(f"{label}.end")

    def branch(self, branch: Branch) -> None:
        label, merged, sides = f"if{next(self.numbers)}", [x for x in branch.merged if x in self.live], []
        weights = ', !prof !{!"branch_weights", i32 1, i32 10000}' * branch.arms[0].is_rare
        self.lines.append(f"br i1 {self.use(branch.condition)}, label %{label}.0, label %{label}.1{weights}")
        for i, arm in enumerate(branch.arms):
            self.start(f"{label}.{i}")
            self.region(arm)
            sides.append(self.incoming(merged, i))
            self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")
        self.lines.append(self.merges(merged, *sides))
