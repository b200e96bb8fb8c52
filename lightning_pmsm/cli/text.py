"""Tables for the terminal."""

from collections.abc import Mapping, Sequence


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def aligned(rows: Sequence[Mapping[str, object]]) -> str:
    """Format rows with the same keys as aligned columns under a header."""
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)).rstrip() for line in lines)
