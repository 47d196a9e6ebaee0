"""The clusters' moves as frames, a table and plots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import linalg, memory
from semivc.core.linalg import Array
from semivc.errors import SemivcError, choose, listing
from semivc.inference import bands
from semivc.reports.figures import caveats, influence
from semivc.reports.render import Report, Reported, Table, number
from semivc.results.curves.curves import Curves
from semivc.results.display.labels import as_text

# A summary lists so many clusters.
_LISTED = 10


@dataclass(frozen=True)
class Moves:
    """Each unit's estimates with it less those without: of the parameters, and of each curve as a
    vector that its `values` matrix turns into moves along the index."""

    params: Array
    curves: list[Array]
    values: list[Array]


class Influence(Reported):
    """How far each cluster moves the estimates. ``get_influence`` returns one.

    A move is the estimate with all the rows less that without the cluster. It prints as a table of
    the most influential clusters, and exports as a summary does.

    Attributes
    ----------
    dfbeta : DataFrame
        The move of each of `params`, with a row a cluster.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
    >>> influence = res.get_influence()
    >>> print(influence.summary_frame()["cooks_d"].idxmax())
    7784
    """

    def __init__(
        self, curves: Curves, points: list[Array], moves: Moves, labels: pd.Index, note: str
    ) -> None:
        self._curves, self._points, self._moves, self._note = curves, points, moves, note
        self._labels, self._fit, self._terms = labels, curves.fit, curves.terms
        self.dfbeta = pd.DataFrame(moves.params, labels, self._terms.params)

    @cached_property
    def _standardised(self) -> tuple[Array, Array]:
        """The (clusters, curves) largest moves in standard errors, and their mean squares."""
        fit, count = self._fit, len(self._labels)
        largest, squares = np.zeros((2, count, len(self._points)))
        for j, weights in enumerate(np.eye(len(fit.params) + len(fit.curves))[len(fit.params) :]):
            se = np.maximum(bands.band(fit, weights, self._points[j], 0.05, False, 0, 0).se, 1e-300)
            for rows in linalg.chunks(count, len(se)):
                moves = self._moves.curves[j][rows] @ self._moves.values[j].T / se
                largest[rows, j] = np.take_along_axis(moves, np.abs(moves).argmax(1)[:, None], 1)[
                    :, 0
                ]
                squares[rows, j] = (moves**2).mean(axis=1)
        return largest, squares

    @cached_property
    def dfbetas(self) -> pd.DataFrame:
        """The moves in standard errors. For a curve it is the largest along the index.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.get_influence().dfbetas.shape
        (545, 3)
        """
        se = np.sqrt(
            np.maximum(np.diag(self._fit.uncertainty.cov)[: len(self._fit.params)], 1e-300)
        )
        values = np.hstack([self._moves.params / se, self._standardised[0]])
        return pd.DataFrame(values, self._labels, [*self._terms.params, *self._terms.varying])

    @cached_property
    def cooks_distance(self) -> pd.Series:
        """The squared length of a cluster's move in standard errors, over the number of estimates.

        A curve counts as one estimate, by its mean square along the index.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(f"{res.get_influence().cooks_distance.max():.3f}")
        0.028
        """
        k, squares = len(self._fit.params), self._standardised[1]
        total, rank = squares.sum(axis=1), 0
        if k:
            inverse, rank = (
                a[0] for a in linalg.generalized_inverse(self._fit.uncertainty.cov[None, :k, :k])
            )
            total += linalg.quadratic_rows(self._moves.params, inverse)
        return pd.Series(total / max(rank + squares.shape[1], 1), self._labels, name="cooks_d")

    def curve(self, name: str) -> pd.DataFrame:
        """One curve's moves.

        Parameters
        ----------
        name : str

        Returns
        -------
        DataFrame
            Indexed by the curve's index, with a column a cluster.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> res.get_influence().curve("union").shape
        (101, 545)
        """
        weights, j = self._curves.resolve(name)
        if np.count_nonzero(weights) > 1:
            raise SemivcError(f"Name one curve: {listing(self._terms.varying)}.")
        memory.require(2 * len(self._labels) * len(self._points[j]), "the curve's moves")
        moves = weights.sum() * self._moves.values[j] @ self._moves.curves[j].T
        return pd.DataFrame(moves, self._curves.axis(self._points[j], j), self._labels)

    def summary_frame(self) -> pd.DataFrame:
        """A row a cluster: ``cooks_d``, and ``dfb_`` and its name for each of `dfbetas`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> list(res.get_influence().summary_frame())
        ['cooks_d', 'dfb_Intercept', 'dfb_married', 'dfb_union']
        """
        return pd.concat([self.cooks_distance, self.dfbetas.add_prefix("dfb_")], axis=1)

    def _ranked(self, count: int) -> Array:
        """The positions of the most influential. One that a model cannot do without comes first."""
        return np.argsort(-self.cooks_distance.fillna(np.inf).to_numpy(), kind="stable")[:count]

    def summary(self) -> Report:
        """The ten clusters of the largest Cook's distance, each with the estimate it moves most.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_influence().summary())
        Influence
        ...
        """
        rows, top = [], self._ranked(_LISTED)
        for label, distance, (_, moves) in zip(
            as_text(self._labels[top]),
            self.cooks_distance.iloc[top],
            self.dfbetas.iloc[top].iterrows(),
        ):
            j = int(moves.abs().fillna(0).to_numpy().argmax())
            most = ["", ""] if np.isnan(distance) else [str(moves.index[j]), f"{moves.iloc[j]:.2f}"]
            rows.append([":".join(label), number(distance, 3) or "NaN", *most])
        header = [self._unit, "Cook's distance", "moves most", "by std errs"]
        notes = [
            f"The most influential of {len(self._labels):,}.",
            self._note,
            *self._curves.warnings,
        ]
        return Report("Influence", self._curves.recipe.formula, [Table(header, rows)], notes)

    @property
    def _unit(self) -> str:
        return ":".join(str(name) for name in self._labels.names if name is not None) or "row"

    def plot(self, names: Any = None, ax: Any = None) -> Any:
        """Plot each cluster's Cook's distance, or its move of some estimates.

        Parameters
        ----------
        names : str or list of str, optional
            Constants or curves. A curve's panel has its moves along the index.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> figure = res.get_influence().plot("union")
        """
        labels = pd.Index([":".join(parts) for parts in as_text(self._labels)], name=self._unit)
        shown: list[Any] = [self.cooks_distance.set_axis(labels).rename("Cook's distance")]
        if names is not None:
            shown = [
                self._panel(name, labels) for name in ([names] if isinstance(names, str) else names)
            ]
        if not shown:
            raise SemivcError("names= is empty. Name an estimate, or leave it out.")
        return caveats.marked(influence.draw(shown, ax), ax, self._fit.remarks.cautions)

    def _panel(self, name: str, labels: pd.Index) -> pd.Series | tuple[str, pd.DataFrame]:
        known, curve = list(self.dfbetas.columns), -1
        if name not in self._terms.params and self._fit.curves:
            curve = self._curves.resolve(name)[1]
        if curve >= 0 and self._points[curve].ndim == 1:
            return f"Move of {name}", self.curve(name).set_axis(labels, axis=1)
        place = (
            len(self._terms.params) + curve
            if curve >= 0
            else known.index(choose("names", name, known))
        )
        return (
            self.dfbetas.iloc[:, place]
            .set_axis(labels)
            .rename(f"Move of {name}, in standard errors")
        )
