"""A table of tests: a DataFrame that carries its notes, and exports as a summary does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar

import pandas as pd

from semivc.reports.render import Report, Reported, Table, freedom, number, pvalue


def _decimals(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.2f}" if abs(value) < 1e9 else number(value)


_FORMS: dict[str, Callable[[float], str]] = {"pvalue": pvalue}
_FORMS |= dict.fromkeys(["df", "df_diff", "df_num", "df_denom"], freedom)


class AnovaTable(Reported, pd.DataFrame):
    """A DataFrame of tests. ``anova`` returns one.

    It prints with its `notes`, which say what each test is, and exports as a summary does. A part
    or a copy of it is a plain DataFrame.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
    >>> list(res.anova().index)
    ['married', 'union']
    """

    _metadata: ClassVar[list[str]] = ["title", "subtitle", "notes"]

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str, subtitle: str, notes: Sequence[str]) -> AnovaTable:
        """A frame with its words."""
        made = cls(frame)
        made.title, made.subtitle, made.notes = title, subtitle, list(dict.fromkeys(notes))
        return made

    def summary(self) -> Report:
        """The table with its notes.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.anova().summary())
        Type III Tests
        ...
        """
        columns = [
            map(_FORMS.get(name, _decimals) if column.dtype.kind == "f" else str, column)
            for name, column in self.items()
        ]
        rows = [list(row) for row in zip(map(str, self.index), *columns)]
        table = Table(["", *map(str, self.columns)], rows)
        return Report(self.title, self.subtitle, [table], self.notes)
