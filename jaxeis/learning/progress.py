"""The search's progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """A bar on standard error for each phase. `shown=None` shows it only on a terminal."""

    def __init__(self, shown: bool | None) -> None:
        self.hidden = None if shown is None else not shown
        self._bar: Any = None

    @contextmanager
    def phase(self, label: str, total: int) -> Iterator[None]:
        from tqdm import tqdm

        with tqdm(desc=label, total=total, disable=self.hidden) as self._bar:
            yield

    def advance(self, loss: float) -> None:
        self._bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
        self._bar.update()
