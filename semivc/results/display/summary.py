"""The summary of a fit, and the tidy frames behind it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from semivc.core.options import check_alpha
from semivc.errors import SemivcError, choose
from semivc.reports import summary as layout
from semivc.reports.render import Report, Table
from semivc.reports.summary import Sheet
from semivc.results.curves.meanings import is_level
from semivc.results.curves.ratios import exponentiated, ratio_name
from semivc.results.curves.shape_tests import ShapeTests
from semivc.results.display.description import SHAPES_NOTE, Description
from semivc.results.events import EventStudies
from semivc.results.parameters import Parameters

Part = Literal["params", "curves", "tests", "variance", "family", "factors"]


class Summaries:
    """A fit's summaries and tidy frames."""

    def __init__(
        self,
        parameters: Parameters,
        shapes: ShapeTests,
        events: EventStudies,
        description: Description,
        parts: dict[str, Summaries],
    ) -> None:
        self.parts = parts
        fitted = description.fitted
        self.fitted, self.fit, self.terms = fitted, fitted.fit, fitted.terms
        self.parameters, self.curves, self.description = parameters, shapes.curves, description
        self.shapes, self.events = shapes, events

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> Report:
        """The constants, a row for each curve, the variance components and notes.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        yname, xname, title : optional
            Other names for the response, for `params` and for the summary.

        Returns
        -------
        Report

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> print(res.summary())
        Varying-Coefficient Regression Results
        ...
        """
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        factors = [list(map(str, row)) for row in self._listed_factors().rows]
        own = "Thresholds" if self.fitted.state.family.categories else "Family parameters"
        tables = [
            Table(None, self._header(yname)),
            Table(["Factors", "effects", "levels", "structure"], factors),
            *self._blocks(alpha, limits, xname),
            *(table for part in self.parts.values() for table in part._blocks(alpha, limits)),
            layout.components(own, self._tidy_family(alpha), limits),
            layout.components("Variance components", self._tidy_variance(alpha), limits),
        ]
        if self.fit.tests.instruments:
            tables.append(layout.first_stage(self.description.instruments.first_stage()))
        title = self.description.title() if title is None else title
        return Report(title, self.fitted.state.recipe.formula, tables, self._notes())

    def _blocks(
        self, alpha: float, limits: list[str], xname: Sequence[str] | None = None
    ) -> list[Table]:
        """The constants and the curves. A further predictor's are headed by its name."""
        params, use_t = self._tidy_params(alpha, xname), self.fitted.use_t
        with_df = use_t and self.fit.uncertainty.draws is None
        part = f"{self.fitted.state.family.name} " * self.fitted.is_part
        titles = [(part + word).capitalize() for word in ("constants", "curves")]
        return [
            *layout.parameters(params, len(self.terms.constant), use_t, with_df, limits, titles[0]),
            *([layout.hazard_ratios(params, limits)] if self.fitted.is_hazard else []),
            layout.curves(self._curve_tests, self._shown_names(), titles[1]),
        ]

    def _frames(self, alpha: float, xname: Sequence[str] | None = None) -> list[pd.DataFrame]:
        """The same, as statsmodels names their columns."""
        params = self._tidy_params(alpha, xname).frame().set_index("term").drop(columns="df")
        letter = "t" if self.fitted.use_t else "z"
        names = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]
        return [params.set_axis(names, axis=1), self.tidy("tests").set_index("curve")]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> layout.FrameSummary:
        """The `summary` in statsmodels' second form, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> len(res.summary2().tables)
        3
        """
        frames = [
            *self._frames(alpha, xname),
            *(
                frame.rename(index=f"{name}: {{}}".format)
                for name, part in self.parts.items()
                for frame in part._frames(alpha)
            ),
            self.tidy("family", alpha).set_index("term"),
            self.tidy("variance", alpha).set_index("term").drop(columns="group"),
            self._listed_factors().frame().set_index("factor").astype(str),
            self.description.instruments.first_stage(),
        ]
        made = layout.FrameSummary()
        made.add_title(self.description.title() if title is None else title)
        made.add_df(pd.DataFrame(self._header(yname)), index=False, header=False, align="l")
        for frame in frames:
            if len(frame):
                frame = frame.rename_axis(None).dropna(axis=1, how="all")
                made.add_df(frame, float_format=float_format)
        for note in self._notes():
            made.add_text(note)
        return made

    def tidy(
        self, part: Part = "params", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Results as a long frame.

        Parameters
        ----------
        part : {"params", "curves", "tests", "variance", "family", "factors"}
            The parameters; the curves with pointwise (``lower``, ``upper``) and simultaneous
            (``band_lower``, ``band_upper``) limits; each curve's range, edf and tests; the
            variance components; theta or the thresholds; or the grouping factors. A further
            predictor has its own, as ``parts["dispersion"].tidy()``.
        alpha : float
            One minus the coverage of the limits.
        exponentiate : bool
            Give the constants or curves as odds, rate or hazard ratios, with ``se`` by the delta
            method. The tests stay the same. A single index's coefficients are not ratios, and are
            left out.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.tidy().iloc[:, :3].round(3))
                term  estimate     se
        0  Intercept     1.514  0.022
        1    married     0.214  0.026
        2      union     0.169  0.030
        """
        check_alpha(alpha)
        sheets = {
            "params": lambda: self._tidy_params(alpha),
            "tests": lambda: self._curve_tests,
            "variance": lambda: self._tidy_variance(alpha),
            "family": lambda: self._tidy_family(alpha),
            "factors": self._tidy_factors,
        }
        curves = choose("part", part, get_args(Part)) == "curves"
        frame = self._tidy_curves(alpha) if curves else sheets[part]().frame()
        if not ratio_name(self.fitted.state, exponentiate, strict=curves):
            return frame
        if not curves and part != "params":
            raise SemivcError(f"The part {part!r} has no ratios. Leave out exponentiate.")
        return exponentiated(frame if curves else frame.iloc[: len(self.terms.constant)])

    def _header(self, yname: str | None) -> list[tuple[str, ...]]:
        """The methods and the sizes, side by side."""
        response = self.terms.response if yname is None else yname
        left = {"Dep. Variable:": response, **self.description.methods()}
        right = self.description.sizes()
        pairs = itertools.zip_longest(left.items(), right.items(), fillvalue=("", ""))
        return [(*a, *b) for a, b in pairs]

    def _listed_factors(self) -> Sheet:
        """No rows if a lone factor is also the clusters, as the header describes that one."""
        factors = self._tidy_factors()
        return Sheet(factors.columns, []) if self.terms.factors == (self.terms.group,) else factors

    def _tidy_params(self, alpha: float, xname: Sequence[str] | None = None) -> Sheet:
        own, names = self.parameters, self.terms.params
        if xname is not None and len(xname) != len(names):
            raise SemivcError(f"xname needs a name for each of the {len(names)} params.")
        lower, upper = own.reference.limits(self.fit.params, own.se, alpha).T
        values = (self.fit.params, own.se, own.reference.df, own.t, own.pvalues(), lower, upper)
        columns = ["term", "estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]
        labels = map(str, names if xname is None else xname)
        return Sheet(columns, list(zip(labels, *values)))

    @cached_property
    def _additive(self) -> list[int]:
        """The curves of ``s`` and ``si`` terms that hold the intercept too. Such a term has an
        effect if its curve is not flat. Older files keep the table that they were saved with."""
        own = enumerate(self.curves.written if self.fit.procedure.options else ())
        return [j for j, term in own if term.additive and is_level(self.curves.recipe, j)]

    def _notes(self) -> list[str]:
        notes, names = self.description.notes(), self._shown_names()
        if additive := ", ".join(names[j] for j in self._additive):
            note = f"{additive} includes the intercept, so its P(zero) tests only that it is flat."
            notes.insert(notes.index(SHAPES_NOTE) + 1, note)
        for part in self.parts.values():
            own = [text for text in part._notes() if text not in notes]
            notes += [f"{part.fitted.state.recipe.formula}: {' '.join(own)}"]
        return list(dict.fromkeys(notes + self.events.notes()))

    def _shown_names(self) -> list[str]:
        """A baseline that is written ``s(u)`` goes by that, and not by "Intercept"."""
        names = list(self.terms.varying)
        own = range(len(names)) if self.fitted.is_hazard else self._additive
        for j in (j for j in own if names[j] == "Intercept"):
            names[j] = f"s({self.terms.index[self.terms.curve_index[j]]})"
        return names

    @cached_property
    def _curve_tests(self) -> Sheet:
        terms, rows = self.terms, []
        for j, (name, curve) in enumerate(zip(terms.varying, self.fit.curves)):
            weights, values, tests = np.eye(len(terms.varying))[j], np.array([np.nan]), [np.nan] * 3
            if fit := self.curves.supports.narrowed(weights):
                values = curve.basis.evaluate(curve.coef, fit.curves[j].grid())
                flat, linear = (self.shapes.outcome(weights, k).pvalue for k in (1, 2))
                # A curve with no level of its own is zero if it is flat.
                shapes = self.fit.tests.shapes
                level = 0 in shapes.order[shapes.owner == j] and j not in self._additive
                tests = [self.shapes.outcome(weights, 0).pvalue if level else flat, flat, linear]
            index = terms.index[terms.curve_index[j]]
            rows.append([name, index, values.min(), values.max(), curve.edf, *tests])
        columns = ["curve", "index", "min", "max", "edf", "p_zero", "p_constant", "p_linear"]
        return Sheet(columns, rows)

    def _tidy_curves(self, alpha: float) -> pd.DataFrame:
        frames = []
        for name, domain in zip(self.terms.varying, self.terms.curve_index):
            frame, whole = self.curves.band(name, alpha, "pointwise"), self.curves.band(name, alpha)
            frame = frame.assign(band_lower=whole["lower"], band_upper=whole["upper"])
            labels: dict[str, Any] = {"curve": name, "index": self.terms.index[domain]}
            for level, key in enumerate(["at", "at_2"][: frame.index.nlevels]):
                labels[key] = frame.index.get_level_values(level)
            frames.append(pd.concat([pd.DataFrame(labels), frame.reset_index(drop=True)], axis=1))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def _tidy_variance(self, alpha: float) -> Sheet:
        rows = []
        for c in self.fit.variances.components:
            group = self.terms.factors[0] if c.group == "" else c.group
            limits = (np.nan, np.nan) if c.group is None else c.interval(alpha)
            rows.append((c.name, c.estimate, c.se, c.correlation, group, *limits))
        columns = ["term", "estimate", "se", "correlation", "group", "lower", "upper"]
        return Sheet(columns, rows)

    def _tidy_family(self, alpha: float) -> Sheet:
        positive, rows = self.fitted.state.family.positive_parameters, []
        for c in self.fit.variances.family_params:
            half = special.ndtri(1 - alpha / 2) * c.se
            limits = c.interval(alpha) if positive else (c.estimate - half, c.estimate + half)
            rows.append((c.name, c.estimate, c.se, *limits))
        return Sheet(["term", "estimate", "se", "lower", "upper"], rows)

    def _tidy_factors(self) -> Sheet:
        names, outline, rows = self.terms.factors, self.fitted.outline, []
        for j, (name, outer) in enumerate(zip(names, outline.outer)):
            inner = [k for k in range(len(names)) if j in outline.outer[k]]
            crossed = [names[k] for k in range(len(names)) if k not in (j, *outer, *inner)]
            words = []
            if outer:
                words.append(f"nested in {names[max(outer, key=outline.levels.__getitem__)]}")
            if crossed:
                words.append(f"crossed with {', '.join(crossed)}")
            if not words:
                words.append("outermost" if inner else "")
            effects = "fixed" if self.terms.absorbed else "random"
            if slopes := [self.terms.slopes[i][1] for i in self.terms.slope_columns(j)]:
                effects += f", slopes in {', '.join(slopes)}"
            rows.append((name, effects, outline.levels[j], "; ".join(words)))
        return Sheet(["factor", "effects", "levels", "structure"], rows)
