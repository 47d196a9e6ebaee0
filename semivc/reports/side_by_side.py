"""The layout of a paper's table: a column for each model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from semivc.reports.grid import Table
from semivc.reports.text import decimals

_SECTIONS = (
    "heading",
    "coefficients",
    "curves",
    "parts",
    "variances",
    "fixed",
    "methods",
    "sizes",
    "explained",
)


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, and the p-value that earns it stars. It may be the
    average of a `curve`, and may have 95% confidence `limits`."""

    value: float
    se: float
    pvalue: float = math.nan
    curve: bool = False
    limits: tuple[float, float] = (math.nan, math.nan)

    @property
    def has_limits(self) -> bool:
        """Whether both are known."""
        return not any(map(math.isnan, self.limits))

    def texts(self, digits: int, significant: int, intervals: bool) -> tuple[str, str]:
        """The number, and its error or its limits. See `decimals` for the figures."""
        numbers = (self.value, self.se, *self.limits)
        value, se, lower, upper = (decimals(v, digits, significant) for v in numbers)
        if intervals and self.has_limits:
            return value, f"[{lower}, {upper}]"
        return value, "" if math.isnan(self.se) else f"({se})"


Section = Mapping[str, Estimate | str]
Entries = dict[str, Estimate | str]


@dataclass(frozen=True)
class ModelColumn:
    """One model's entries by row label, in the table's sections.

    `absorbed` are the labels of its fixed effects and slopes, or None if that is not known.
    """

    heading: Section
    coefficients: Section
    methods: Section
    sizes: Section
    curves: Section = field(default_factory=dict)
    variances: Section = field(default_factory=dict)
    absorbed: Sequence[str] | None = None
    explained: Section = field(default_factory=dict)
    parts: Section = field(default_factory=dict)

    @property
    def estimates(self) -> list[Estimate]:
        """All the entries that are numbers."""
        sections = (self.coefficients, self.curves, self.parts, self.variances)
        return [e for section in sections for e in section.values() if isinstance(e, Estimate)]


def _cells(
    entry: Estimate | str, digits: int, stars: Sequence[float], intervals: bool
) -> tuple[str, str]:
    """An entry, and what goes beneath it."""
    if isinstance(entry, str):
        return entry, ""
    if math.isnan(entry.value):
        return "", ""
    # A number that would print as zero, with its error, gets significant figures instead.
    tiny = 0 < entry.se < 10.0**-digits
    value, spread = entry.texts(digits, 3 * tiny, intervals)
    marks = "*" * sum(entry.pvalue < level for level in stars)
    if entry.curve:
        return "curve", f"mean {value}{marks} {spread}".rstrip()
    return value + marks, spread


def _labels(sections: Sequence[Section]) -> list[str]:
    """All the row labels, each new one placed before the one that follows it in its own column."""
    merged: list[str] = []
    for section in sections:
        place = len(merged)
        for label in reversed(list(section)):
            if label not in merged:
                merged.insert(place, label)
            place = merged.index(label)
    return merged


def layout(
    columns: Mapping[str, ModelColumn],
    order: Sequence[str],
    digits: int,
    stars: Sequence[float],
    intervals: bool,
) -> Table:
    """The table. `order` lists the coefficients' rows."""
    models = list(columns.values())
    factors = dict.fromkeys(name for model in models for name in model.absorbed or ())
    fixed = [
        {name: "Yes" if name in model.absorbed else "No" for name in factors}
        if model.absorbed is not None
        else {}
        for model in models
    ]
    sections: dict[str, Sequence[Section]] = {
        part: fixed if part == "fixed" else [getattr(model, part) for model in models]
        for part in _SECTIONS
    }
    rows: list[list[str]] = []
    breaks = []
    for part, section in sections.items():
        labels = order if part == "coefficients" else _labels(section)
        if labels and rows:
            breaks.append(len(rows))
        for label in labels:
            cells = (_cells(own.get(label, ""), digits, stars, intervals) for own in section)
            above, below = zip(*cells)
            rows.append([label, *above])
            if any(below):
                rows.append(["", *below])
    return Table(["", *columns], rows, "l" + "c" * len(models), breaks)
