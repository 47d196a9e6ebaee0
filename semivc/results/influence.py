"""How far leaving out each cluster moves the constants and the curves."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import linalg, memory, parallel
from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.core.options import Options, WithDeletions, check_flag
from semivc.core.progress import progress_bar
from semivc.core.subsets import without_rows
from semivc.errors import SemivcError, choose, listing, warn
from semivc.formula.design import identification
from semivc.inference import bands
from semivc.inference.record import Fit
from semivc.reports.figures import caveats, influence
from semivc.reports.render import Report, Reported, Table, number
from semivc.results.curves.curves import Curves
from semivc.results.digest import Digest
from semivc.results.display.labels import as_text
from semivc.results.effects import in_label_order
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.likelihoods import options_of
from semivc.results.hypotheses.likelihoods import refit as fit_again

# A summary lists so many clusters.
_LISTED = 10


@dataclass(frozen=True)
class _Moves:
    """Each unit's estimates with it less those without: of the parameters, and of each curve as a
    factor that its `values` matrix turns into moves at its `points`."""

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
    dfbetas : DataFrame
        The same in standard errors. For a curve it is the largest along the index.
    cooks_distance : Series
        The squared length of a cluster's move in standard errors, over the number of estimates.
        A curve counts as one estimate, by its mean square along the index.
    """

    def __init__(
        self, curves: Curves, points: list[Array], moves: _Moves, labels: pd.Index, note: str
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
        se = np.sqrt(
            np.maximum(np.diag(self._fit.uncertainty.cov)[: len(self._fit.params)], 1e-300)
        )
        values = np.hstack([self._moves.params / se, self._standardised[0]])
        return pd.DataFrame(values, self._labels, [*self._terms.params, *self._terms.varying])

    @cached_property
    def cooks_distance(self) -> pd.Series:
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
        """
        weights, j = self._curves.resolve(name)
        if np.count_nonzero(weights) > 1:
            raise SemivcError(f"Name one curve: {listing(self._terms.varying)}.")
        memory.require(2 * len(self._labels) * len(self._points[j]), "the curve's moves")
        moves = weights.sum() * self._moves.values[j] @ self._moves.curves[j].T
        return pd.DataFrame(moves, self._curves.axis(self._points[j], j), self._labels)

    def summary_frame(self) -> pd.DataFrame:
        """A row a cluster: ``cooks_d``, and ``dfb_`` and its name for each of `dfbetas`."""
        return pd.concat([self.cooks_distance, self.dfbetas.add_prefix("dfb_")], axis=1)

    def _ranked(self, count: int) -> Array:
        """The positions of the most influential. One that a model cannot do without comes first."""
        return np.argsort(-self.cooks_distance.fillna(np.inf).to_numpy(), kind="stable")[:count]

    def summary(self) -> Report:
        """The ten clusters of the largest Cook's distance, each with the estimate it moves most."""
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


def _without(
    fitted: Fitted, design: Design, options: Options, points: list[Array], rows: Array
) -> Array:
    """The parameters and the curves' values, less some rows. NaN if the model needs those."""
    try:
        identification.check(rest := without_rows(design, rows))
        fit = fit_again(fitted, rest, options)
    except SemivcError:
        return np.full(len(fitted.fit.params) + sum(map(len, points)), np.nan)
    return _estimates(fit, points)


def _estimates(fit: Fit, points: list[Array]) -> Array:
    return np.concatenate([fit.params, *(fit.curve(j, at) for j, at in enumerate(points))])


class InfluenceAnalysis:
    """A fit's deletion diagnostics."""

    def __init__(self, fitted: Fitted, digest: Digest) -> None:
        self.fitted, self.digest = fitted, digest

    def _units(self, design: Design, groups: Any) -> tuple[Grouping | None, pd.Index]:
        """The factor whose levels are left out, or None for the clusters; and their labels."""
        terms, recipe, sample = design.terms, self.fitted.state.recipe, self.fitted.state.sample
        assert sample is not None
        if terms.series:
            raise SemivcError("One series has no clusters to leave out. See plot_diagnostics().")
        known = list(dict.fromkeys(filter(None, (terms.group, *terms.factors))))
        if groups is None and terms.group is None and not terms.crossed:
            return None, sample.labels[sample.order]
        name = known[0] if groups is None else choose("groups", groups, known)
        if name == terms.group:
            return None, _named(recipe.group_labels, name)
        k = terms.factors.index(name)
        return design.factors[k], _named(recipe.factor_labels[k], name)

    def _in_one_step(self, design: Design, options: Options, points: list[Array]) -> _Moves:
        memory.require(
            3 * len(design.clusters) * len(self.fitted.fit.uncertainty.cov), "its influence"
        )
        own = WithDeletions(
            **{field.name: getattr(options, field.name) for field in fields(options)}
        )
        fit = fit_again(self.fitted, design, own)
        assert fit.rows is not None and fit.rows.deletions is not None
        moves, units = fit.rows.deletions, np.eye(len(fit.params) + len(points))[len(fit.params) :]
        values = [bands.curve_contrast(fit, weights, at) for weights, at in zip(units, points)]
        return _Moves(moves[:, : len(fit.params)], [moves] * len(points), values)

    def _by_refits(
        self,
        design: Design,
        options: Options,
        points: list[Array],
        units: Grouping,
        n_jobs: int | None,
        progress: bool | None,
    ) -> _Moves:
        work, found = partial(_without, self.fitted, design, options, points), []
        with progress_bar(progress, "Leaving out", len(units)) as bar:
            for estimates in parallel.run(
                lambda i: work(units.codes == i), range(len(units)), n_jobs
            ):
                found.append(estimates)
                bar.update()
        edges = np.cumsum([len(self.fitted.fit.params), *map(len, points)])[:-1]
        params, *curves = np.hsplit(_estimates(self.fitted.fit, points) - np.array(found), edges)
        return _Moves(params, curves, [np.eye(len(at)) for at in points])

    def get_influence(
        self,
        groups: str | None = None,
        *,
        refit: bool | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Influence:
        """How far leaving out each cluster moves each constant and curve.

        Parameters
        ----------
        groups : str, optional
            The grouping factor whose levels are left out. By default the clusters, the first of
            crossed factors, or the rows if there are no clusters.
        refit : bool, optional
            By default one step from the fit serves for all the clusters, with the variances and the
            smoothness held. True fits the model without each, as is always done for a crossed or an
            inner factor.
        n_jobs, progress
            As in `fit`, for the refits.

        Returns
        -------
        Influence
            With ``dfbeta``, ``dfbetas``, ``cooks_distance``, ``curve(name)`` and ``plot()``.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + Time + (1|Cow)", cows).fit()
        >>> res.get_influence().dfbeta.shape
        (79, 4)
        """
        self.digest.design("the clusters' influence")
        assert self.fitted.state.sample is not None
        design, curves = self.fitted.state.sample.design, Curves(self.fitted)
        options, (units, labels) = options_of(self.fitted), self._units(design, groups)
        Options(n_jobs=n_jobs)
        if refit is not None:
            check_flag("refit", refit)
        if units is not None and refit is not None and not refit:
            raise SemivcError("One step leaves out only whole clusters. Leave out refit=False.")
        each = np.eye(len(curves.terms.varying))
        points = [
            (curves.supports.narrowed(w) or curves.fit).curves[j].grid() for j, w in enumerate(each)
        ]
        if refit or units is not None:
            units = units or Grouping.of(design.clusters)
            moves = self._by_refits(design, options, points, units, n_jobs, progress)
            note = "The model was fitted again without each."
        else:
            moves = self._in_one_step(design, options, points)
            note = "Each is left out in one step, with the variances and the smoothness held."
        order = np.arange(len(labels))
        if design.terms.group or design.factors:
            order = in_label_order(pd.Series(order, labels)).to_numpy()
        moves = _Moves(moves.params[order], [own[order] for own in moves.curves], moves.values)
        found = Influence(curves, points, moves, labels[order], note)
        if (needed := found.cooks_distance.isna()).any():
            warn(
                f"The influence of {listing(needed.index[needed].tolist(), 4)} is NaN: without it, "
                "some part of the model cannot be estimated."
            )
        return found


def _named(labels: pd.Index, name: str) -> pd.Index:
    return labels if labels.nlevels > 1 else labels.rename(name)
