"""Plain-text tables."""

from collections.abc import Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 0) -> str:
    """Aligned columns under a ruled header. The first `left` of them are aligned left."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])

    def line(row: list[str]) -> str:
        return "  ".join(x.ljust(w) if i < left else x.rjust(w) for i, (x, w) in enumerate(zip(row, widths)))

    return "\n".join(line(row).rstrip() for row in cells)
