"""Format tables: as CSV that is safe from formula injection, and as aligned columns for a terminal."""

import csv
import io
import math
from collections.abc import Mapping, Sequence


def as_csv(columns: Mapping[str, Sequence[object]]) -> str:
    text = io.StringIO()
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    # A spreadsheet would run these as formulas. A sign alone, as in the labels + and -, is harmless.
    if isinstance(value, str) and len(value) > 1 and value[0] in "=+-@\t\r":
        return f"'{value}"
    return value


def aligned(rows: Sequence[Sequence[str]], left: int) -> str:
    """Pad the first `left` columns on the right, and the others on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    )
