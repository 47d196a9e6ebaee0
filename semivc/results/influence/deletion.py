"""Leaving out each cluster: in one step, or by a refit."""

from __future__ import annotations

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import memory, parallel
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
from semivc.results.curves.curves import Curves
from semivc.results.digest import Digest
from semivc.results.effects import in_label_order
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.likelihoods import options_of
from semivc.results.hypotheses.likelihoods import refit as fit_again
from semivc.results.influence.diagnostics import Influence, Moves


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

    def _in_one_step(self, design: Design, options: Options, points: list[Array]) -> Moves:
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
        return Moves(moves[:, : len(fit.params)], [moves] * len(points), values)

    def _by_refits(
        self,
        design: Design,
        options: Options,
        points: list[Array],
        units: Grouping,
        n_jobs: int | None,
        progress: bool | None,
    ) -> Moves:
        work, found = partial(_without, self.fitted, design, options, points), []
        with progress_bar(progress, "Leaving out", len(units)) as bar:
            for estimates in parallel.run(
                lambda i: work(units.codes == i), range(len(units)), n_jobs
            ):
                found.append(estimates)
                bar.update()
        edges = np.cumsum([len(self.fitted.fit.params), *map(len, points)])[:-1]
        params, *curves = np.hsplit(_estimates(self.fitted.fit, points) - np.array(found), edges)
        return Moves(params, curves, [np.eye(len(at)) for at in points])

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
        self.fitted.whole("leave out clusters")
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
        moves = Moves(moves.params[order], [own[order] for own in moves.curves], moves.values)
        found = Influence(curves, points, moves, labels[order], note)
        if (needed := found.cooks_distance.isna()).any():
            warn(
                f"The influence of {listing(needed.index[needed].tolist(), 4)} is NaN: without it, "
                "some part of the model cannot be estimated."
            )
        return found


def _named(labels: pd.Index, name: str) -> pd.Index:
    return labels if labels.nlevels > 1 else labels.rename(name)
