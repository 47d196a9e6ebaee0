"""Survival curves for some rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from semivc.core import linalg, memory
from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing, warn
from semivc.formula.data.frames import open_frame
from semivc.formula.design import aliases
from semivc.formula.recipe import NewRows
from semivc.inference import bands
from semivc.inference.contrasts import t_quantile
from semivc.inference.hazards.baseline import HazardErrors
from semivc.results.curves.supports import Supports
from semivc.results.digest import Digest

COLUMNS = ["estimate", "se", "lower", "upper"]
# Gauss and Hermite's rule, for the average over a frailty.
_NODES, _WEIGHTS = hermegauss(40)


def read_times(times: Any) -> Array:
    """Numbers, or durations as days, in the order given."""
    given = pd.Series(list(np.ravel(times)))
    values = given / pd.Timedelta(days=1) if given.dtype.kind == "m" else given
    if values.dtype.kind not in "iuf" or not len(values) or not (values >= 0).all():
        raise SemivcError(f"times={times!r}: give times of zero or more, in the response's unit.")
    return values.to_numpy(float)


@dataclass(frozen=True)
class SurvivalCurves:
    """Those of a cluster whose frailty is zero, or else the `average` over the frailties."""

    digest: Digest
    average: bool
    alpha: float

    def read(self, data: Any, offset: Any) -> NewRows:
        """New rows, with their strata as `levels`. They need no time."""
        fitted = self.digest.fitted
        recipe, terms, frame = fitted.state.recipe, fitted.terms, open_frame(data)
        columns = {j: terms.domains[terms.curve_index[j]].columns[0] for j in terms.over_follow_up}
        held = {recipe.layout.index[c]: fitted.fit.curves[j].support[0] for j, c in columns.items()}
        if recipe.strata_labels is not None:
            labels = (recipe.strata_labels,)
            recipe = replace(recipe, factors=(recipe.strata,), factor_labels=labels)
        rows = recipe.apply(frame, self.average, bool(recipe.strata), offset=offset, held=held)
        if recipe.strata_labels is None:
            rows = replace(rows, levels=(np.zeros(len(rows.x.offset), int),))
        elif (unknown := rows.levels[0] < 0).any():
            raise DataError(
                f"{unknown.sum():,} of the new rows are in a stratum that the fit has not seen, "
                "and which has no baseline hazard. It has "
                f"{listing(recipe.strata_labels.tolist())}."
            )
        if rows.inestimable is not None and (count := int(rows.inestimable.sum())):
            warn(f"{count:,} of the predictions are NaN: {aliases.reason(recipe.aliases)}.")
        for caution in Supports(fitted).row_cautions(self._fixed(rows.x)):
            warn(caution)
        return rows

    def _fixed(self, x: Covariates) -> Covariates:
        """Without the curves over follow-up."""
        varying = x.varying.copy()
        varying[:, list(self.digest.fitted.terms.over_follow_up)] = 0
        return replace(x, varying=varying)

    def unsupported(self, x: Covariates, times: Array) -> Array:
        """Marks the (rows, times) that need a curve over follow-up after its own data end."""
        fitted, baseline = self.digest.fitted, self.digest.baseline
        terms, found = fitted.terms, np.zeros((len(x.offset), len(times)), bool)
        domains = [terms.curve_index[j] for j in terms.over_follow_up]
        for reach in (reach for reach in fitted.state.recipe.reaches if reach.domain in domains):
            inside = ~reach.region.outside(baseline.points[domains.index(reach.domain)])
            later = baseline.times[baseline.times > baseline.times[inside].max(initial=0)]
            found |= np.outer(
                reach.bears_on_survival(x.varying), times >= later.min(initial=np.inf)
            )
        return found

    @cached_property
    def _errors(self) -> HazardErrors | None:
        digest = self.digest
        if digest.sample is None:
            return None
        robust = digest.fitted.cov_type != "model"
        return HazardErrors(digest.sample.design, digest.fit, digest.point, digest.baseline, robust)

    def _survival(self, cumulative: Array, sd: Array) -> tuple[Array, Array]:
        """The chance, and minus its derivative in the log cumulative hazard."""
        nodes, weights = (_NODES, _WEIGHTS) if self.average else (np.zeros(1), np.ones(1))
        found = np.zeros((2, *cumulative.shape))
        for node, weight in zip(nodes, weights / weights.sum()):
            hazard = np.minimum(cumulative * np.exp(sd * node)[:, None], 1e300)
            found += weight * np.exp(-hazard) * [np.ones(hazard.shape), hazard]
        return np.minimum(found[0], 1), found[1]

    def __call__(self, x: Covariates, strata: Array, times: Array) -> Array:
        """The (rows, times, 4) `COLUMNS`, which are NaN outside a stratum's times. The limits are
        those of the log cumulative hazard."""
        fitted, baseline = self.digest.fitted, self.digest.baseline
        fit, terms = replace(fitted.fit, level=None), fitted.terms
        # Measured, with the frame that the caller makes of them.
        memory.require(25 * len(strata) * len(times), "the curves", "Ask for fewer rows or times.")
        eta = bands.linear_predictor(fit, self._fixed(x), terms)
        cumulative, se, shift = np.full((3, len(eta), len(times)), np.nan)
        kinds = pd.DataFrame(np.column_stack([strata, x.varying[:, list(terms.over_follow_up)]]))
        for rows in kinds.groupby(list(kinds)).indices.values():
            stratum, z = int(strata[rows[0]]), kinds.iloc[rows[0], 1:].to_numpy()
            with np.errstate(over="ignore", invalid="ignore"):
                cumulative[rows] = baseline.cumulative(stratum, z, eta[rows], times)
            if self._errors:
                matrix = bands.predictor_contrast(fit, x.take(rows), terms)
                se[rows], shift[rows] = self._errors(stratum, z, matrix, times)
        cumulative[baseline.unseen(strata, times)] = np.nan
        clustered = fitted.use_t and terms.group is not None and fitted.cov_type != "model"
        half = se * t_quantile(fit.statistics.between_df if clustered else np.inf, self.alpha / 2)
        sd = np.zeros(len(eta))
        if self.average:
            sd = np.sqrt(np.maximum(linalg.quadratic_rows(x.random, fit.variances.cov_re), 0))
        estimate, slope = self._survival(cumulative, sd)
        moves = np.clip(shift + half, 0, 500), np.minimum(shift - half, 0)
        limits = (self._survival(cumulative * np.exp(move), sd)[0] for move in moves)
        return np.stack([estimate, slope * se, *limits], axis=2)
