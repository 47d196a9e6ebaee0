"""Tables as text, HTML and LaTeX, in which a user's names stay text."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # Braced, or a row that starts with one would be read as an argument of the line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_LATEX |= {
    unicodedata.lookup(f"GREEK SMALL LETTER {n.replace('lambda', 'lamda')}"): f"$\\{n}$"
    for n in _GREEK.split()
}


def latex_text(text: str) -> str:
    """Text with LaTeX's special characters made literal."""
    return "".join(_LATEX.get(char, char) for char in " ".join(text.split()))


def number(value: float, digits: int = 4) -> str:
    """A number with about `digits` significant figures; blank if it is missing."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def pvalue(value: float) -> str:
    """A p-value to three decimals."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


@dataclass(frozen=True)
class Table:
    """Rows of text. Without a `header`, the columns are pairs of labels and values."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]

    @property
    def align(self) -> str:
        """An l or r for each column."""
        columns = len(self.rows[0])
        return "l" + "r" * (columns - 1) if self.header else "lr" * (columns // 2)

    def text_lines(self, width: int = 0) -> list[str]:
        """The header and the rows, spread to at least `width`."""
        rows = [self.header, *self.rows] if self.header else self.rows
        sizes = [max(len(cell) for cell in column) for column in zip(*rows)]
        spare = max(width - sum(sizes) - 2 * (len(sizes) - 1), 0)
        right = [i for i, side in enumerate(self.align) if side == "r"]
        for count, i in enumerate(right):
            sizes[i] += spare // len(right) + (count < spare % len(right))
        return [
            "  ".join(
                (c.ljust if side == "l" else c.rjust)(size)
                for c, size, side in zip(row, sizes, self.align)
            )
            for row in rows
        ]

    def as_html(self) -> str:
        """A table element."""

        def line(row: Sequence[str], heading: bool) -> str:
            cells = []
            for cell, side in zip(row, self.align):
                tag = "th" if heading or side == "l" else "td"
                style = f"text-align:{'left' if side == 'l' else 'right'};padding:0.15em 0.6em"
                cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        head = (
            f'<thead style="border-bottom:1px solid">{line(self.header, True)}</thead>'
            if self.header
            else ""
        )
        body = "\n".join(line(row, False) for row in self.rows)
        style = "border-collapse:collapse;border-top:1px solid;margin:0 0 0.8em;width:100%;"
        style += "white-space:nowrap"
        return f'<table class="simpletable" style="{style}">{head}\n<tbody>{body}</tbody></table>'

    def as_latex(self) -> str:
        """A booktabs tabular of the line's width."""

        def cell(text: str) -> str:
            minus = text[:1] == "-" and text[1:2].isdigit()
            return "$-$" + latex_text(text[1:]) if minus else latex_text(text)

        lines = [" & ".join(map(cell, row)) + r" \\" for row in self.rows]
        if self.header:
            lines = [" & ".join(map(cell, self.header)) + r" \\", r"\midrule", *lines]
        opening = (
            rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{self.align}@{{}}}}"
        )
        return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular*}"])


class Report(Summary):
    """A statsmodels ``Summary`` that escapes its text. Its LaTeX needs the booktabs package."""

    def __init__(
        self, title: str, subtitle: str, tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        self.title, self.subtitle, self.notes = title, subtitle, list(notes)
        self.extra_txt: str | None = None
        self._parts = [table for table in tables if table.rows]

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """The tables as statsmodels' own."""
        return [SimpleTable(list(t.rows), headers=t.header) for t in self._parts]

    def _all_notes(self) -> list[str]:
        return [*self.notes, *(self.extra_txt or "").splitlines()]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The report as plain text."""
        width = max([_WIDTH, *(len(table.text_lines()[0]) for table in self._parts)])
        lines = [self.title.center(width)] if self.title else []
        lines += textwrap.wrap(self.subtitle, width, subsequent_indent="    ")
        for table in self._parts:
            rows = table.text_lines(width)
            lines += ["=" * width, *([rows[0], "-" * width, *rows[1:]] if table.header else rows)]
        lines.append("=" * width)
        for note in self._all_notes():
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """The report as HTML."""
        parts = [
            f"<p><b>{html.escape(self.title)}</b><br><code>{html.escape(self.subtitle)}</code></p>"
        ]
        parts += [table.as_html() for table in self._parts]
        parts.append(f"<p><small>{'<br>'.join(map(html.escape, self._all_notes()))}</small></p>")
        # Notebooks would typeset text between two dollar signs; these classes opt out.
        opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">'
        return "\n".join([opening, *parts, "</div>"]).replace("$", "<span>$</span>")

    def as_latex(self) -> str:
        """The report as LaTeX."""
        heads = [rf"\textbf{{{latex_text(self.title)}}}"] if self.title else []
        heads += [latex_text(self.subtitle)] if self.subtitle else []
        parts = [table.as_latex() for table in self._parts]
        parts += [rf"{{\footnotesize {' '.join(map(latex_text, self._all_notes()))}\par}}"]
        body = "\\par\\nopagebreak\\smallskip\n".join([*heads, "\\par\\smallskip\n".join(parts)])
        return f"\\begin{{flushleft}}\\small\n{body}\n\\end{{flushleft}}"
