"""A progress bar for terminals."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_WIDTH = 24


class Progress:
    """One line on standard error, rewritten in place. `shown=None` shows it only on a terminal."""

    def __init__(self, shown: bool | None) -> None:
        self.shown = sys.stderr.isatty() if shown is None else shown
        self._label, self._total, self._done, self._drawn = "", 1, 0, 0.0

    @contextmanager
    def phase(self, label: str, total: int) -> Iterator[None]:
        self._label, self._total, self._done = label, max(total, 1), 0
        self._draw("compiling")
        try:
            yield
        finally:
            if self.shown:
                sys.stderr.write("\n")

    def advance(self, loss: float) -> None:
        self._done = min(self._done + 1, self._total)
        if self._done == self._total or monotonic() - self._drawn > 0.1:
            self._draw(f"loss {loss:.3f}")

    def _draw(self, note: str) -> None:
        if self.shown:
            filled = "#" * (_WIDTH * self._done // self._total)
            sys.stderr.write(f"\r{self._label:<8} [{filled:<{_WIDTH}}] {self._done}/{self._total} {note:<14}")
            sys.stderr.flush()
            self._drawn = monotonic()
