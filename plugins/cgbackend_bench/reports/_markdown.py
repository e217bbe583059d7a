"""Tables, for Markdown files and for the terminal."""

import math
import re
from collections.abc import Iterable, Sequence

Cell = str | int | float | None


def escape(text: str) -> str:
    """Make a name from a user's model plain text in Markdown."""
    text = re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", text)


def show(cell: Cell) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 999.5 <= abs(cell) < 1e7 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else cell


def precise(value: float | None) -> str:
    """Show an objective with enough digits to compare it."""
    return "-" if value is None or math.isnan(value) else f"{value:.10g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Return a Markdown table. Every cell is escaped."""
    lines = [[escape(show(cell)) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def columns(rows: Iterable[Sequence[Cell]]) -> str:
    """Return rows as aligned plain text."""
    lines = [[show(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(map(str.ljust, line, widths, strict=True)).rstrip() for line in lines
    )


def document(*blocks: str) -> str:
    return "\n\n".join(block.strip() for block in blocks if block.strip()) + "\n"
