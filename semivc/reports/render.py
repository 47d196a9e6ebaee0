"""A title, tables and notes as text, HTML, LaTeX, CSV or Word, in which names stay text."""

from __future__ import annotations

import html
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from semivc.core import files
from semivc.errors import SemivcError
from semivc.reports import latex, word
from semivc.reports.grid import Table, csv_lines
from semivc.reports.text import freedom, latex_text, number, pvalue

__all__ = ["Report", "Reported", "Table", "freedom", "number", "pvalue"]

_WIDTH = 78


class _LiteralTable(SimpleTable):
    """statsmodels' table, whose own CSV and HTML would not keep names as text."""

    def __init__(self, table: Table) -> None:
        super().__init__(list(table.rows), headers=table.header)
        self.source = table

    def as_csv(self, **_: Any) -> str:
        return _as_table(self).as_csv()

    def as_html(self, **_: Any) -> str:
        return _as_table(self).as_html()


def _as_table(simple: SimpleTable) -> Table:
    """What one of statsmodels' tables holds now, for its user may have edited it."""
    columns = max(map(len, simple), default=0)
    lines = [[str(cell.data) for cell in row] + [""] * (columns - len(row)) for row in simple]
    header = lines.pop(0) if lines and simple[0].datatype == "header" else None
    table = Table(header, lines, ("l" + "r" * columns)[:columns])
    if isinstance(simple, _LiteralTable) and len(simple.source.align) == columns:
        return replace(table, sides=simple.source.align, breaks=simple.source.breaks)
    return table


class Report(Summary):
    """A statsmodels ``Summary`` that escapes its text. Its LaTeX needs the booktabs package.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
    >>> report = semivc.table([res])
    >>> report.save("wages.html")
    """

    def __init__(
        self, title: str, subtitle: str, tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        self.title, self.subtitle, self.notes = title, subtitle, list(notes)
        self.extra_txt: str | None = None
        self._given = [table for table in tables if table.rows]

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """The tables as statsmodels' own. Changes to them show in every form of the report.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.summary().tables[1].data[0][:3]
        ['Constants', 'coef', 'std err']
        """
        return [_LiteralTable(table) for table in self._given]

    @property
    def _tables(self) -> list[Table]:
        if "tables" not in vars(self):  # they are slow to make, and seldom asked for
            return self._given
        return [table for table in map(_as_table, self.tables) if table.rows]

    def _all_notes(self) -> list[str]:
        return [*self.notes, *(self.extra_txt or "").splitlines()]

    @property
    def _width(self) -> int:
        return max([_WIDTH, *(table.width for table in self._tables)])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The report as plain text.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.summary().as_text())
        Regression Results
        ...
        """
        width = self._width
        lines = [self.title.center(width)] if self.title else []
        lines += textwrap.wrap(self.subtitle, width, subsequent_indent="    ")
        for table in self._tables:
            lines += ["=" * width, *table.text_lines(width)]
        lines.append("=" * width)
        for note in self._all_notes():
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """The report as HTML.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> "<table" in res.summary().as_html()
        True
        """
        parts = [
            f"<p><b>{html.escape(self.title)}</b><br><code>{html.escape(self.subtitle)}</code></p>"
        ]
        parts += [table.as_html() for table in self._tables]
        parts.append(f"<p><small>{'<br>'.join(map(html.escape, self._all_notes()))}</small></p>")
        # Notebooks would typeset text between two dollar signs; these classes opt out.
        opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">'
        return "\n".join([opening, *parts, "</div>"]).replace("$", "<span>$</span>")

    def as_latex(self, label: str | None = None) -> str:
        r"""The report as LaTeX.

        Parameters
        ----------
        label : str, optional
            Make it a floating table with the title as its caption, and this key for ``\ref``.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> "label{wages}" in res.summary().as_latex(label="wages")
        True
        """
        heads = [rf"\textbf{{{latex_text(self.title)}}}"] if self.title and not label else []
        heads += [latex_text(self.subtitle)] if self.subtitle else []
        size = latex.font_size(self._tables)
        parts = [latex.tabular(table, size) for table in self._tables]
        parts += [rf"{{\footnotesize {' '.join(map(latex_text, self._all_notes()))}\par}}"]
        body = "\\par\\nopagebreak\\smallskip\n".join([*heads, "\\par\\smallskip\n".join(parts)])
        body = f"\\begin{{flushleft}}\\{size}\\setlength{{\\tabcolsep}}{{3pt}}\n{body}\n"
        body += r"\end{flushleft}"
        if not label:
            return body
        if set(label) & set("\\{}%#~^$\n"):
            raise SemivcError(f"label={label!r} cannot be a LaTeX key. Use one like 'tab:wages'.")
        caption = rf"\caption{{{latex_text(self.title)}}}\label{{{label}}}"
        return "\n".join([r"\begin{table}[htbp]", caption, body, r"\end{table}"])

    def as_csv(self) -> str:
        """The report as CSV. Text that a spreadsheet would calculate starts with an apostrophe.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> text = res.summary().as_csv()
        """
        heads = csv_lines([[text] for text in (self.title, self.subtitle) if text])
        notes = csv_lines([[note] for note in self._all_notes()])
        return "\n".join(filter(None, [heads, *(t.as_csv() for t in self._tables), notes]))

    def as_docx(self) -> bytes:
        """The report as the content of a Word file. It needs the python-docx package.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> content = res.summary().as_docx()
        """
        return word.document(self.title, self.subtitle, self._tables, self._all_notes())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report to a file.

        Parameters
        ----------
        path : str or path
            Its ending chooses the form: ``.txt``, ``.tex``, ``.html``, ``.csv`` or ``.docx``.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.summary().save("wages.docx")
        """
        forms = {
            ".txt": lambda: f"{self.as_text()}\n".encode(),
            ".tex": lambda: f"{self.as_latex()}\n".encode(),
            ".html": lambda: (
                f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.as_html()}\n'.encode()
            ),
            # Excel reads UTF-8 only after a byte order mark.
            ".csv": lambda: self.as_csv().encode("utf-8-sig"),
            ".docx": self.as_docx,
        }
        if (ending := Path(path).suffix.lower()) not in forms:
            raise SemivcError(f"End {str(path)!r} in one of {', '.join(forms)} to choose its form.")
        files.write(forms[ending](), path)


class Reported:
    """A result that prints and exports as its `summary` does."""

    def summary(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """The summary as plain text.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.anova().as_text())
        Type III Tests
        ...
        """
        return self.summary().as_text()

    def as_html(self) -> str:
        """The summary as HTML.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> "<table" in res.anova().as_html()
        True
        """
        return self.summary().as_html()

    def as_latex(self, label: str | None = None) -> str:
        """The summary as LaTeX; with a `label`, as a floating table.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> "label{terms}" in res.anova().as_latex(label="terms")
        True
        """
        return self.summary().as_latex(label)

    def as_csv(self) -> str:
        """The summary as CSV.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> text = res.anova().as_csv()
        """
        return self.summary().as_csv()

    def as_docx(self) -> bytes:
        """The summary as the content of a Word file.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> content = res.anova().as_docx()
        """
        return self.summary().as_docx()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the summary to a ``.txt``, ``.tex``, ``.html``, ``.csv`` or ``.docx`` file.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.anova().save("terms.tex")
        """
        self.summary().save(path)
