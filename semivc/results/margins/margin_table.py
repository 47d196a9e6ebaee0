"""A table of marginal effects, with the members of statsmodels' own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.core.options import check_flag
from semivc.errors import SemivcError
from semivc.reports.figures import canvas, caveats, effects, intervals
from semivc.reports.render import Report, Table, number, pvalue
from semivc.results.display.labels import as_text
from semivc.results.parameters import Reference

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """Marginal effects on the response's scale. ``get_margeff`` returns one.

    Attributes
    ----------
    margeff : ndarray
        The effects, in the order of `summary_frame`. With ``at="all"``, a row for each row of
        the data, and no errors.
    index : Index
        Their names. With groups, chosen values or categories, a MultiIndex that ends in the name.
    notes : list of str
        What was averaged, and which mean is meant.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> options = {"family": "binomial", "groups": "nr"}
    >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
    >>> effects = res.get_margeff()
    >>> print(effects.margeff.round(3))
    [0.032 0.004]
    """

    def __init__(
        self,
        estimates: Array,
        index: pd.Index,
        errors: Reference | None,
        method: str,
        formula: str,
        notes: Sequence[str],
        cautions: Sequence[str] = (),
        quantities: Sequence[Any] = (),
    ) -> None:
        self.margeff, self.index = estimates, index
        self.notes = [*notes, *(f"Warning: {caution}" for caution in cautions)]
        self._cautions, self._quantities = cautions, quantities
        self._known_errors, self._heading, self._formula = errors, METHODS[method], formula
        self._known = np.where(np.isnan(estimates), np.nan, 1.0)

    def __repr__(self) -> str:
        if self._known_errors is None:
            return repr(pd.DataFrame(self.margeff, columns=self.index))
        return self.summary().as_text()

    def _repr_html_(self) -> str | None:
        return None if self._known_errors is None else self.summary().as_html()

    @property
    def _errors(self) -> Reference:
        if self._known_errors is None:
            raise SemivcError(
                "at='all' gives each row's effects, in margeff, and no errors. Use at='overall'."
            )
        return self._known_errors

    @property
    def margeff_cov(self) -> Array:
        """The covariance matrix of the effects.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_margeff().margeff_cov.round(4))
        [[ 0.0007 -0.    ]
         [-0.      0.0009]]
        """
        remedy = "Use margeff_se, or ask for fewer effects."
        memory.require(len(self.index) ** 2, "the effects' covariance", remedy)
        return self._errors.contrasts.cov * np.outer(self._known, self._known)

    @property
    def margeff_se(self) -> Array:
        """Standard errors, by the delta method from the fit's own covariance.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().margeff_se.round(3))
        [0.025 0.004]
        """
        return self._errors.contrasts.se * self._known

    @property
    def df(self) -> Array:
        """The degrees of freedom of each effect's t distribution.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_margeff().df.round(0))
        [524. 296.]
        """
        return self._errors.df * self._known

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().tvalues.round(1))
        [1.2 1.1]
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().pvalues.round(2))
        [0.21 0.28]
        """
        return self._errors.pvalues(self.tvalues) * self._known

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals, from each effect's own t distribution or the bootstrap.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        (effects, 2) ndarray

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().conf_int().round(2))
        [[-0.02  0.08]
         [-0.    0.01]]
        """
        return self._errors.limits(self.margeff, self.margeff_se, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a frame, with statsmodels' column names.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> print(res.get_margeff().summary_frame().iloc[:, :2].round(3))
                 dy/dx  Std. Err.
        married  0.032      0.025
        exper    0.004      0.004
        """
        lower, upper = self.conf_int(alpha).T
        columns = {
            self._heading: self.margeff,
            "Std. Err.": self.margeff_se,
            "z": self.tvalues,
            "Pr(>|z|)": self.pvalues,
            "Conf. Int. Low": lower,
            "Cont. Int. Hi.": upper,  # as statsmodels spells it
        }
        return pd.DataFrame(columns, index=self.index)

    def _labels(self) -> list[list[str]]:
        return as_text(self.index)

    def summary(self, alpha: float = 0.05) -> Report:
        """The effects as a table, with the notes.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Summary

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> options = {"family": "binomial", "groups": "nr"}
        >>> res = semivc.model("union ~ married + s(exper)", wages, **options).fit()
        >>> res.get_margeff().summary().save("effects.html")
        """
        values, use_t = self.summary_frame(alpha).to_numpy(), self._errors.use_t
        rows = [
            [
                *labels[-1:],
                *labels[:-1],
                *(number(effect), number(se, 3)),
                *(["inf" if df >= 1e6 else "" if np.isnan(df) else f"{df:.0f}"] if use_t else []),
                *("" if np.isnan(t) else f"{t:.2f}", pvalue(p), number(low, 3), number(high, 3)),
            ]
            for labels, df, (effect, se, t, p, low, high) in zip(self._labels(), self.df, values)
        ]
        header = ["", *map(str, self.index.names[:-1]), self._heading, "std err"]
        header += ["df", "t", "P>|t|"] if use_t else ["z", "P>|z|"]
        header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return Report("Marginal Effects", self._formula, [Table(header, rows)], self.notes)

    def _lines(self, alpha: float) -> dict[str, dict[str, pd.DataFrame]] | None:
        """By effect and group, the bands along a quantity; None if they do not make lines."""
        index, keys = self.index, list(self.index.names[:-1])
        sizes = {i: index.get_level_values(i).nunique() for i in map(keys.index, self._quantities)}
        if not sizes or sizes[along := max(sizes, key=sizes.__getitem__)] < 3:
            return None
        axis = index.get_level_values(along)
        frame = pd.DataFrame(self.conf_int(alpha), axis, ["lower", "upper"])
        rows: dict[str, dict[str, list[int]]] = {}
        for row, (*values, name) in enumerate(self._labels()):
            group = (f"{keys[i]} = {value}" for i, value in enumerate(values) if i != along)
            rows.setdefault(f"Effect of {name}", {}).setdefault(", ".join(group), []).append(row)
        if max(map(len, rows.values())) > canvas.MOST_LINES:
            return None
        frame = frame.assign(estimate=self.margeff)
        return {
            title: {group: frame.iloc[at].sort_index() for group, at in own.items()}
            for title, own in rows.items()
        }

    def plot(self, alpha: float = 0.05, ax: Any = None, *, notes: bool = True) -> Any:
        """Plot each effect with its interval; along a quantity, as a line with a band.

        That is where `atexog` gives a quantity three values or more. Of several such, the one
        with most values is the axis, and the rest have a line each, as groups and categories do.

        Parameters
        ----------
        alpha : float
        ax : Axes or list of Axes, optional
        notes : bool
            False leaves out the caption and any warnings.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> grid = {"exper": range(2, 13)}
        >>> figure = res.get_margeff(variables="union", atexog=grid).plot()
        """
        check_flag("notes", notes)
        cautions = self._cautions if notes else ()
        if (lines := self._lines(alpha)) is not None:
            said = " ".join(self.notes[: len(self.notes) - len(self._cautions)])
            note = f"With {canvas.percent(alpha)} pointwise intervals. {said}" if notes else ""
            return caveats.marked(effects.draw(lines, self._heading, note, ax), ax, cautions)
        names = [
            ", ".join([name, *(f"{key} = {value}" for key, value in zip(self.index.names, rest))])
            for *rest, name in self._labels()
        ]
        frame = pd.DataFrame(self.conf_int(alpha), index=names, columns=["lower", "upper"])
        xlabel = f"{self._heading} and {canvas.percent(alpha)} interval"
        figure = intervals.draw(frame.assign(estimate=self.margeff), ax, xlabel)
        if notes:
            canvas.footnote(figure.axes[0] if ax is None else np.ravel(ax)[0], self.notes[0], 70)
        return caveats.marked(figure, ax, cautions)
