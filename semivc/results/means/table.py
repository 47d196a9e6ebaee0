"""A table of marginal means or of their contrasts."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import SemivcError, choose, warn
from semivc.inference.multiplicity import Comparisons
from semivc.reports.figures import canvas, caveats, means
from semivc.reports.render import Report, Reported, Table, freedom, number, pvalue
from semivc.results.curves.ratios import exponentiated, ratio_name
from semivc.results.curves.regions import excluded_stretches
from semivc.results.display.labels import as_text
from semivc.results.fitted import Fitted
from semivc.results.means import weights as contrast_weights
from semivc.results.means.estimates import Estimates

_ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "mvt": "the multivariate t",
    "holm": "Holm's method (Bonferroni's for the limits)",
    "bonferroni": "Bonferroni's method",
    "none": "",
}
# Each kind of contrast, and its usual adjustment.
_KINDS = {"pairwise": "tukey", "control": "dunnett", "trend": "none", "consecutive": "mvt"}
_EMMEANS = {"trt.vs.ctrl": "control", "poly": "trend", "consec": "consecutive"}
# A table shows so many of the points along an index.
_SHOWN = 11


@dataclass(frozen=True)
class Sheet:
    """What a table's rows are.

    Attributes
    ----------
    labels : DataFrame
        The columns `by` and then `names`, whose values move fastest.
    along : column or None
        The one that runs over an index's range.
    linked : bool
        Whether the numbers have been through a non-linear inverse link.
    adjust : str or None
        How contrasts are adjusted, among so many `means`; None for the means themselves.
    kind : str
        What a contrast is, in the words that go before the `outcome`.
    """

    labels: pd.DataFrame
    by: list[Any]
    names: list[Any]
    along: Any
    outcome: str
    linked: bool
    notes: list[str]
    cautions: list[str]
    adjust: str | None = None
    means: int = 0
    kind: str = ""

    def groups(self, keys: list[Any]) -> list[Array]:
        """The rows that share each combination of some columns."""
        if not keys:
            return [np.arange(len(self.labels))]
        codes = self.labels.groupby(keys, sort=False).ngroup().to_numpy()
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def index(self, keys: list[Any]) -> pd.Index:
        own = self.labels[keys]
        return pd.MultiIndex.from_frame(own) if len(keys) > 1 else pd.Index(own.iloc[:, 0])


class MarginalMeans(Reported):
    """Marginal means, or contrasts of them. ``marginal_means`` returns one.

    It prints as a table, and exports as a summary does.

    Examples
    --------
    >>> import semivc
    >>> cows = semivc.datasets.load("milk")
    >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
    >>> means = res.marginal_means("Diet")
    >>> print(means)
    Marginal Means
    ...
    """

    def __init__(self, fitted: Fitted, estimates: Estimates, sheet: Sheet) -> None:
        self._fitted, self._estimates, self._sheet = fitted, estimates, sheet

    @cached_property
    def _families(self) -> list[tuple[Array, Comparisons]]:
        """The sets of rows whose limits hold together."""
        sheet, found, fitted = self._sheet, self._estimates, self._fitted
        method = {None: "none", "dunnett": "mvt"}.get(sheet.adjust, str(sheet.adjust))
        keys = list(sheet.labels) if method == "none" else sheet.by
        if sheet.along is not None:
            method, keys = "band", [key for key in keys if key != sheet.along]
        elif method == "none":
            keys = []  # Each row stands alone, so they may as well be computed together.
        usable = found.known & (found.contrasts.se > 0)
        groups = [rows[usable[rows]] for rows in sheet.groups(keys)]
        how = method, sheet.means, fitted.cov_type == "model", fitted.use_t, fitted.seed
        return [(rows, Comparisons(found.take(rows), *how)) for rows in groups if len(rows)]

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The table as a frame.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits, which are adjusted as the p-values are.
        exponentiate : bool
            Turn differences on a log or logit scale into rate or odds ratios.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``lower`` and ``upper``; for contrasts also ``statistic``
            and ``pvalue``. As in a band, these allow for the bias of any curves.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> print(res.marginal_means("Diet").summary_frame().iloc[:, :2].round(2))
                       estimate    se
        Diet
        barley             3.51  0.04
        barley+lupins      3.42  0.03
        lupins             3.31  0.05
        """
        check_alpha(alpha)
        sheet, own = self._sheet, self._estimates.contrasts
        df, critical, t, p = np.full((4, len(own.estimate)), np.nan)
        shift = own.shift
        for rows, family in self._families:
            df[rows], critical[rows] = family.df, family.critical(alpha)
            if sheet.adjust:
                t[rows] = (own.estimate + shift)[rows] / own.se[rows]
                p[rows] = family.pvalues(t[rows])
        moves = shift[:, None] + np.outer(critical * own.se, [-1, 1])
        moves = np.clip(moves, [-np.inf, 0], [0, np.inf])
        limits = own.estimate[:, None] + moves
        if sheet.linked and not sheet.adjust:
            limits = self._fitted.state.family.limits_about(own.estimate, moves)
        columns = {"estimate": own.estimate, "se": own.se, "df": df}
        columns |= {"lower": limits[:, 0], "upper": limits[:, 1]}
        columns |= {"statistic": t, "pvalue": p} if sheet.adjust else {}
        frame = pd.DataFrame(columns, index=sheet.index([*sheet.by, *sheet.names]))
        frame[~self._estimates.known] = np.nan
        return exponentiated(frame) if self._ratio(exponentiate) else frame

    def _ratio(self, exponentiate: bool) -> str:
        """What the exponentials are, if they are asked for."""
        if exponentiate and self._sheet.linked:
            raise SemivcError(
                "These are on the response's scale already. For ratios, take the means with "
                "which='linear' and exponentiate their contrasts."
            )
        name = ratio_name(self._fitted.state, exponentiate)
        return name if self._sheet.adjust or not name else f"exp({self._sheet.outcome})"

    def pairwise(self, adjust: str = "tukey") -> MarginalMeans:
        """Every difference between two means, first minus second, within each `by` group.

        Parameters
        ----------
        adjust : {"tukey", "mvt", "holm", "bonferroni", "none"}
            How each group's p-values and limits allow for their number. Along an index, "tukey" and
            "mvt" give one band for all the pairs, and "none" a band for each.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> means = res.marginal_means("Diet")
        >>> print(means.pairwise().summary_frame().iloc[:, :2].round(2))
                                estimate    se
        contrast
        barley - barley+lupins      0.10  0.05
        barley - lupins             0.20  0.06
        barley+lupins - lupins      0.11  0.05
        """
        return self.contrast("pairwise", choose("adjust", adjust, _ADJUSTMENTS))

    def contrast(
        self, weights: Any = "control", adjust: str | None = None, *, reference: Any = None
    ) -> MarginalMeans:
        """Contrasts of the means within each `by` group.

        Parameters
        ----------
        weights : {"control", "trend", "consecutive", "pairwise"}, array_like or dict
            Each level less a control; orthogonal polynomials in the levels' values, or in their
            order if they are not numbers; each less the one before; or all pairs. Or a weight
            for each mean, a list of such lists, or a dict of them by name.
        adjust : {"dunnett", "tukey", "mvt", "holm", "bonferroni", "none"}, optional
            By default Dunnett's for a control, Tukey's for pairs, the multivariate t for
            consecutive levels, and otherwise none.
        reference : optional
            The control's level; the first by default.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> means = res.marginal_means("Diet")
        >>> print(means.contrast("control").summary_frame().iloc[:, :2].round(2))
                                estimate    se
        contrast
        barley+lupins - barley      -0.1  0.05
        lupins - barley             -0.2  0.06
        """
        sheet = self._sheet
        kind = _EMMEANS.get(weights, weights) if isinstance(weights, str) else None
        groups = sheet.groups(sheet.by)
        levels = sheet.labels[sheet.names].iloc[groups[0]]
        usual = _KINDS[choose("weights", kind, _KINDS)] if kind is not None else "none"
        adjust = choose("adjust", usual if adjust is None else adjust, _ADJUSTMENTS)
        self._check_contrast(kind, adjust, reference, len(levels))
        names, matrix, said = self._weights(kind, weights, levels, reference)
        cells = 8 * len(groups) * len(names) * self._estimates.contrasts.matrix.shape[1]
        memory.require(cells, "its contrasts", "Compare fewer levels, with at=.")
        found = self._estimates.combined(sparse.kron(sparse.identity(len(groups)), matrix, "csr"))
        first = np.repeat([rows[0] for rows in groups], len(names))
        labels = sheet.labels[sheet.by].iloc[first].reset_index(drop=True)
        column = "contrast" if "contrast" not in sheet.by else "contrast of means"
        labels[column] = names * len(groups)
        cautions = list(sheet.cautions)
        words = "weighted sum of the" if kind in (None, "trend") else "difference in"
        if (found.known & ~(found.contrasts.se > 0)).any():
            cautions.append("Some contrasts have no error to be tested against, so p is NaN.")
            warn(cautions[-1])
        sheet = replace(sheet, labels=labels, names=[column], adjust=adjust, means=len(levels))
        sheet = replace(sheet, notes=[*sheet.notes, *said], cautions=cautions, kind=words)
        return MarginalMeans(self._fitted, found, sheet)

    def _check_contrast(self, kind: str | None, adjust: str, reference: Any, count: int) -> None:
        sheet = self._sheet
        if sheet.along in sheet.names or (count < 2 and kind):
            raise SemivcError(
                f"There are no levels of {sheet.names[0]!r} to compare. Give some values in at=."
            )
        if reference is not None and kind != "control":
            raise SemivcError("reference= names a control. Use it with contrast('control').")
        own = {"tukey": "pairwise", "dunnett": "control"}.get(adjust, kind)
        if own != kind:
            raise SemivcError(f"adjust={adjust!r} is for {own} contrasts. Use adjust='mvt'.")
        if sheet.along is not None and adjust in ("holm", "bonferroni"):
            raise SemivcError(
                f"Along {sheet.along!r} the points form a band. Use adjust='mvt' or 'none', or "
                "give a few values in at=."
            )

    @staticmethod
    def _weights(
        kind: str | None, weights: Any, levels: pd.DataFrame, reference: Any
    ) -> tuple[list[str], sparse.csr_matrix, list[str]]:
        """The contrasts' names and weights, and any note on them."""
        labels = [" ".join(parts) for parts in as_text(pd.MultiIndex.from_frame(levels))]
        if kind is None:
            return *contrast_weights.given(weights, labels, levels), []
        if kind == "control":
            return *contrast_weights.control(labels, levels, reference), []
        if kind != "trend":
            pairs = (
                contrast_weights.pairwise if kind == "pairwise" else contrast_weights.consecutive
            )
            return *pairs(labels), []
        if levels.shape[1] > 1:
            raise SemivcError("A trend runs over one column's levels. Put the others in by=.")
        names, matrix = contrast_weights.trend(levels.iloc[:, 0])
        linear = ", ".join(f"{weight:.3g}" for weight in matrix.toarray()[0])
        return names, matrix, [f"The linear weights of {', '.join(labels)} are {linear}."]

    def regions(self, value: float = 0, alpha: float = 0.05) -> pd.DataFrame:
        """The stretches of the index in which the simultaneous band excludes a value.

        Parameters
        ----------
        value : float
        alpha : float

        Returns
        -------
        DataFrame
            A row a stretch: its labels, ``start``, ``end``, and ``sign``, which is 1 above `value`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> premium = res.marginal_means("union", by="exper").contrast()
        >>> print(premium.regions().round(0))
          contrast  start   end  sign
        0    1 - 0    1.0  13.0     1
        """
        sheet = self._sheet
        if sheet.along is None:
            raise SemivcError("Regions lie along a curve's index. Name it in by=, and not in at=.")
        frame, keys = self.summary_frame(alpha), [k for k in sheet.labels if k != sheet.along]
        found = [
            [*sheet.labels[keys].iloc[rows[0]], *stretch]
            for rows in sheet.groups(keys)
            for stretch in excluded_stretches(
                sheet.labels[sheet.along].iloc[rows], frame.iloc[rows], value
            )
        ]
        return pd.DataFrame(found, columns=[*keys, "start", "end", "sign"])

    def _notes(self) -> Iterator[str]:
        sheet = self._sheet
        yield from sheet.notes
        if sheet.along is not None:
            together = ", for all the contrasts" if sheet.adjust not in (None, "none") else ""
            yield f"The limits hold at every value of {sheet.along} at once{together}."
        elif sheet.adjust not in (None, "none"):
            within = f" within each {', '.join(map(str, sheet.by))}" if sheet.by else ""
            yield f"P-values and limits are adjusted by {_ADJUSTMENTS[str(sheet.adjust)]}{within}."
        if self._estimates.contrasts.shift.any():
            yield "Tests and limits are centred on less smoothed curves, which are less biased."
        yield from (f"Warning: {caution}" for caution in sheet.cautions)
        yield from self._fitted.warnings

    def _labels(self, index: pd.Index, exponentiate: bool) -> list[list[str]]:
        """Rows' labels as text. The exponential of ``a - b`` is ``a / b``."""
        if not (exponentiate and self._sheet.adjust):
            return as_text(index)
        return [[*by, re.sub(r" - (?![^()]*\))", " / ", name)] for *by, name in as_text(index)]

    def _heading(self, exponentiate: bool) -> str:
        sheet = self._sheet
        words = f"{sheet.kind} {sheet.outcome}".strip()
        words = self._ratio(exponentiate) or words
        return words[0].upper() + words[1:]

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Report:
        """The table with its notes. Along an index it shows a few of the points.

        Parameters
        ----------
        alpha, exponentiate
            As in `summary_frame`.

        Returns
        -------
        Report

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> res.marginal_means("Diet").summary(alpha=0.1).save("diets.html")
        """
        sheet, frame = self._sheet, self.summary_frame(alpha, exponentiate=exponentiate)
        if sheet.along is not None:
            points = sheet.labels[sheet.along].unique()
            shown = points[canvas.thinned(len(points), _SHOWN)]
            frame = frame[sheet.labels[sheet.along].isin(shown).to_numpy()]
        letter = "t" if np.isfinite(frame["df"]).any() else "z"
        rows = []
        for labels, row in zip(self._labels(frame.index, exponentiate), frame.itertuples()):
            cells = [number(row.estimate) or "NaN", number(row.se, 3), freedom(row.df)]
            if sheet.adjust:
                cells += [
                    "" if np.isnan(row.statistic) else f"{row.statistic:.2f}",
                    pvalue(row.pvalue),
                ]
            rows.append([*labels, *cells, number(row.lower), number(row.upper)])
        header = [*map(str, frame.index.names), "estimate", "std err", "df"]
        header += [letter, f"P>|{letter}|"] if sheet.adjust else []
        header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        sides = "l" * frame.index.nlevels + "r" * (len(header) - frame.index.nlevels)
        title = "Contrasts of Marginal Means" if sheet.adjust else "Marginal Means"
        notes = [f"{self._heading(exponentiate)}.", *self._notes()]
        return Report(title, self._fitted.state.recipe.formula, [Table(header, rows, sides)], notes)

    def plot(self, alpha: float = 0.05, ax: Any = None, *, exponentiate: bool = False) -> Any:
        """Plot each row with its interval; along an index, each line with its band.

        Parameters
        ----------
        alpha, exponentiate
            As in `summary_frame`.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> figure = res.marginal_means("Diet").plot()
        """
        sheet, frame = self._sheet, self.summary_frame(alpha, exponentiate=exponentiate)
        keys = [key for key in sheet.labels if key != sheet.along]
        names = [""] * len(frame)
        if keys:
            worded = ["" if sheet.adjust and key in sheet.names else f"{key} = " for key in keys]
            names = [
                ", ".join(map("".join, zip(worded, row)))
                for row in self._labels(sheet.index(keys), exponentiate)
            ]
        null = float(bool(exponentiate)) if sheet.adjust else None
        scale = means.Scale(self._heading(exponentiate), null, bool(exponentiate), alpha)
        if sheet.along is None:
            adjusted = _ADJUSTMENTS[sheet.adjust or "none"]
            figure = means.points(frame.set_axis(names), scale, adjusted, ax)
        else:
            axis = sheet.index([sheet.along])
            lines = [(names[r[0]], frame.iloc[r].set_axis(axis[r])) for r in sheet.groups(keys)]
            figure = means.lines(lines, scale, ax)
        return caveats.marked(figure, ax, [*sheet.cautions, *self._fitted.fit.remarks.cautions])
