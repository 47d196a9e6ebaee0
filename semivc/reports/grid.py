"""One table of text, as lines, HTML and CSV."""

from __future__ import annotations

import csv
import html
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from semivc.reports.text import is_number, one_line, spreadsheet_text

_PADS = {"l": "<", "c": "^", "r": ">"}
_SIDES = {"l": "left", "c": "center", "r": "right"}


@dataclass(frozen=True)
class Table:
    """Rows of text. Without a `header`, the columns are pairs of labels and values.

    `sides` has an l, c or r for each column, and `breaks` are the rows that start a section.
    """

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    sides: str = ""
    breaks: Sequence[int] = ()

    @property
    def align(self) -> str:
        """`sides`, or else labels to the left and values to the right."""
        columns = len(self.rows[0])
        return self.sides or ("l" + "r" * (columns - 1) if self.header else "lr" * (columns // 2))

    @property
    def lines(self) -> list[list[str]]:
        """The header and the rows."""
        rows = [self.header, *self.rows] if self.header else self.rows
        return [[one_line(cell) for cell in row] for row in rows]

    @property
    def ruled(self) -> set[int]:
        """The `lines` with a rule above them."""
        return {1, *(row + 1 for row in self.breaks)} if self.header else set(self.breaks)

    @cached_property
    def _columns(self) -> list[Sequence[str]]:
        pairs = zip(zip(*self.lines), self.align)
        return [_on_the_point(cells) if side == "c" else cells for cells, side in pairs]

    @cached_property
    def sizes(self) -> list[int]:
        """The most characters in each column."""
        return [max(map(len, column)) for column in self._columns]

    @property
    def width(self) -> int:
        """The fewest characters that a line needs."""
        return sum(size + 2 for size in self.sizes) - 2

    def text_lines(self, width: int) -> list[str]:
        """The lines and their rules, spread to `width`."""
        sizes, spare, align, ruled = list(self.sizes), width - self.width, self.align, self.ruled
        values = [i for i, side in enumerate(align) if side != "l"]
        for count, i in enumerate(values):
            sizes[i] += math.ceil((spare - count) / len(values))
        text = []
        for i, line in enumerate(zip(*self._columns)):
            if i in ruled:
                text.append("-" * width)
            cells = (f"{cell:{_PADS[side]}{size}}" for cell, side, size in zip(line, align, sizes))
            text.append("  ".join(cells))
        return text

    def as_html(self) -> str:
        """A table element."""
        rows, align, ruled = [], self.align, self.ruled
        for i, line in enumerate(self.lines):
            cells = []
            for cell, side in zip(line, align):
                tag = "th" if side == "l" or (self.header and i == 0) else "td"
                style = f"text-align:{_SIDES[side]};padding:0.15em 0.6em"
                cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            rule = ' style="border-top:1px solid"' if i in ruled else ""
            rows.append(f"<tr{rule}>{''.join(cells)}</tr>")
        head = f"<thead>{rows.pop(0)}</thead>" if self.header else ""
        body = "\n".join(rows)
        style = "border-collapse:collapse;border-top:1px solid;margin:0 0 0.8em;width:100%;"
        style += "white-space:nowrap"
        return f'<table class="simpletable" style="{style}">{head}\n<tbody>{body}</tbody></table>'

    def as_csv(self) -> str:
        """Comma-separated lines."""
        return csv_lines(self.lines)


def csv_lines(lines: Sequence[Sequence[str]]) -> str:
    """Lines of CSV in which each text is one cell, and is not calculated."""
    writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
    writer.writerows([spreadsheet_text(one_line(cell)) for cell in line] for line in lines)
    return buffer.getvalue()


def _on_the_point(cells: Sequence[str]) -> list[str]:
    """A column whose decimal numbers are padded to one length, with their points in line."""
    parts = {cell: cell.partition(".") for cell in cells if "." in cell and is_number(cell)}
    before, after = (max((len(part[i]) for part in parts.values()), default=0) for i in (0, 2))
    return [
        f"{parts[cell][0]:>{before}}.{parts[cell][2]:<{after}}" if cell in parts else cell
        for cell in cells
    ]
