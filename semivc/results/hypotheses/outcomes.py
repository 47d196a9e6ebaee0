"""statsmodels' records of tests, with our degrees of freedom and a table for notebooks."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from semivc.core.linalg import Array
from semivc.reports.notebook import frame_html, one_test_html
from semivc.results.parameters import Reference


class Contrast(ContrastResults):
    """A joint test, or one for each of some combinations."""

    def _repr_html_(self) -> str:
        if self.effect is not None:
            return frame_html(self.summary().title, self.summary_frame())
        df = {"df": self.df_denom}
        if self.distribution == "F":
            df = {
                "df_num": self.df_num,
                "df_denom": self.df_denom if self.df_denom < 1e10 else np.inf,
            }
        figures = {self.distribution: np.ravel(self.statistic)[0], **df, "pvalue": self.pvalue}
        return one_test_html("all the restrictions hold", figures)


class TTests(Contrast):
    """t tests, each with its own degrees of freedom or its own bootstrap statistics."""

    def __init__(self, t: Array, sd: Array, reference: Reference) -> None:
        effect, df = reference.contrasts.estimate, reference.df
        super().__init__(effect=effect, t=t, sd=sd, df_denom=df if len(df) > 1 else df[0])
        self._reference, self.pvalue = reference, np.squeeze(reference.pvalues(t))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """A lower and an upper limit for each combination."""
        return self._reference.limits(self.effect, self.sd, alpha)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        """statsmodels' table, whose title tells of any warnings on the fit."""
        if title is None and self._reference.contrasts.fit.remarks.cautions:
            title = "Test for Constraints. Warning: see the fit's summary"
        return super().summary(xname, alpha, title)


class WaldTable(WaldTestResults):
    """A test of each term, with `notes` that are printed under the table."""

    def __init__(self, distribution: str, table: pd.DataFrame, notes: Sequence[str]) -> None:
        super().__init__(None, distribution, None, table=table)
        self.notes = list(notes)

    def __str__(self) -> str:
        notes = (textwrap.fill(note, 78, subsequent_indent="  ") for note in self.notes)
        return "\n".join([super().__str__(), *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return frame_html("Wald Tests of Terms", self.table, self.notes)


class PairwiseTests(MultiCompResult):
    """statsmodels' record of all pairs, which prints as its table."""

    def __repr__(self) -> str:
        return str(self.result_frame.to_string())

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return frame_html(f"Pairs of {self.term}", self.result_frame)
