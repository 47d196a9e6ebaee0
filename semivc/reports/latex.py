"""Tables as LaTeX, in a size and with line breaks that fit an article's page."""

from __future__ import annotations

import bisect
import textwrap
from collections.abc import Sequence

from semivc.reports.grid import Table
from semivc.reports.text import is_number, latex_cell

# In points: an article's line, the gap between columns, and Computer Modern's em at each size.
_LINE, _GAP = 345, 6
_EMS = {"small": 9.25, "footnotesize": 8.5, "scriptsize": 8.0, "tiny": 6.8}
# Its characters in ems. Other capitals are about 0.75 wide, and the rest about 0.52.
_WIDTHS = {
    **dict.fromkeys("il.,:;'![]|", 0.28),
    **dict.fromkeys(" fjrstI()-", 0.38),
    **dict.fromkeys("mwMW%&+=<>", 0.85),
}


def _ems(text: str) -> float:
    text = text.rstrip("*") if is_number(text) else text  # stars hang into the gap
    return sum(_WIDTHS.get(char, 0.75 if char.isupper() else 0.52) for char in text)


def _wrap(cell: str, longest: int) -> list[str]:
    if len(cell) <= longest:
        return [cell]
    return textwrap.wrap(cell, longest, break_long_words=False, break_on_hyphens=False) or [""]


def _points(table: Table, size: str, longest: int) -> float:
    """A table's width, once cells of over `longest` characters are broken at their spaces."""
    widths = [
        max(_ems(line) for cell in set(column) for line in _wrap(cell, longest))
        for column in zip(*table.lines)
    ]
    return (sum(widths) + table.align.endswith("c")) * _EMS[size] + _GAP * (len(widths) - 1)


def font_size(tables: Sequence[Table]) -> str:
    """The largest size at which all fit. Cells are broken before the type is made very small."""
    for size in _EMS:
        if all(_points(t, size, max(t.sizes) if size == "small" else 1) <= _LINE for t in tables):
            break
    return size


def _longest_line(table: Table, size: str) -> int:
    """The most characters that a line of a cell can have, for the table to fit if it can."""
    room = max(_LINE, _points(table, size, 1))
    lengths = range(1, max(table.sizes) + 2)
    return bisect.bisect(lengths, room, key=lambda longest: _points(table, size, longest))


def _cell(lines: Sequence[str], side: str) -> str:
    body = r" \\ ".join(latex_cell(line, side == "c") for line in lines)
    if len(lines) == 1:
        return body
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def tabular(table: Table, size: str) -> str:
    """A booktabs tabular of the line's width."""
    rows, ruled, align, longest = [], table.ruled, table.align, _longest_line(table, size)
    for i, line in enumerate(table.lines):
        if i in ruled:
            rows.append(r"\midrule")
        cells = (_cell(_wrap(cell, longest), side) for cell, side in zip(line, align))
        rows.append(" & ".join(cells) + r" \\")
    # Stars hang to the right of a centred number, so they need room at the edge.
    edge = r"\hspace{1em}" if align.endswith("c") else ""
    columns = rf"@{{\extracolsep{{\fill}}}}{align}@{{{edge}}}"
    opening = rf"\begin{{tabular*}}{{\linewidth}}{{{columns}}}"
    return "\n".join([opening, r"\toprule", *rows, r"\bottomrule", r"\end{tabular*}"])
