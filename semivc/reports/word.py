"""A report as a Word document, by python-docx."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

from semivc.reports.grid import Table
from semivc.reports.text import one_line

_TEXT_WIDTH = 6.0  # inches between the default template's margins


def document(title: str, subtitle: str, tables: Sequence[Table], notes: Sequence[str]) -> bytes:
    """The content of a .docx file, with tables ruled as a journal's are."""
    try:
        import docx
        from docx.shared import Pt
    except ImportError:
        raise ImportError("Word files need python-docx: pip install 'semivc[word]'.") from None

    made = docx.Document()
    made.core_properties.author = made.core_properties.comments = ""
    style = made.styles["Normal"]
    style.font.size, style.paragraph_format.space_after = Pt(10), Pt(1)
    style.paragraph_format.line_spacing = 1
    if title:
        made.add_paragraph().add_run(one_line(title)).bold = True
    if subtitle:
        made.add_paragraph(one_line(subtitle))
    for position, table in enumerate(tables):
        if position:  # or Word would join the two tables
            made.add_paragraph()
        _add_table(made, table)
    made.add_paragraph().add_run(one_line(" ".join(notes))).font.size = Pt(8)
    made.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _add_table(made: Any, table: Table) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Inches

    sides = {"l": Align.LEFT, "c": Align.CENTER, "r": Align.RIGHT}
    lines, sizes = table.lines, [size + 3 for size in table.sizes]
    widths = [Inches(_TEXT_WIDTH * size / sum(sizes)) for size in sizes]
    grid = made.add_table(len(lines), len(sizes))
    for column, width in zip(grid.columns, widths):
        column.width = width
    for i, (row, line) in enumerate(zip(grid.rows, lines)):
        edges = ["top"] if i == 0 or i in table.ruled else []
        if i == len(lines) - 1:
            edges.append("bottom")
        for cell, text, side, width in zip(row.cells, line, table.align, widths):
            cell.text, cell.width = text, width
            cell.paragraphs[0].alignment = sides[side]
            if edges:
                _rule(cell, edges)


def _rule(cell: Any, edges: Sequence[str]) -> None:
    """python-docx has no interface to a cell's borders."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    borders = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    element = parse_xml(f"<w:tcBorders {nsdecls('w')}>{borders}</w:tcBorders>")
    cell._tc.get_or_add_tcPr().append(element)
