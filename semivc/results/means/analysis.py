"""From a request for marginal means to their estimates and notes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.errors import SemivcError, listing, warn
from semivc.formula.design import aliases
from semivc.inference.contrasts import joint_cov
from semivc.inference.means import OtherPredictors
from semivc.results.curves.meanings import predictor_scale, response_name
from semivc.results.curves.supports import Supports
from semivc.results.digest import Digest
from semivc.results.display.labels import as_text
from semivc.results.fitted import Fitted
from semivc.results.means.estimates import Estimates
from semivc.results.means.grid import Grid
from semivc.results.means.table import MarginalMeans, Sheet


def _name(column: Any) -> str:
    """A column's name. Options that were given as arrays have theirs in angle brackets."""
    return column[1:-1] if column in ("<offset>", "<exposure>") else str(column)


def _values(own: pd.Series) -> str:
    return ", ".join(entry[0] for entry in as_text(pd.Index(own.tolist())))


class MeanAnalysis:
    """A fit's marginal means."""

    def __init__(self, fitted: Fitted, digest: Digest) -> None:
        self.fitted, self.digest, self.family = fitted, digest, fitted.state.family

    def _averages_effects(self, random_effects: Any, which: str) -> bool:
        """Whether the random effects must be integrated over."""
        terms, curved = self.fitted.terms, self.family.link_name != "identity"
        if not isinstance(random_effects, (bool, str)) or random_effects not in (False, "average"):
            raise SemivcError(
                f"random_effects={random_effects!r} is not available here. Give False for a "
                "cluster whose effects are zero, or 'average' for the mean over the clusters."
            )
        if random_effects and terms.absorbed and curved:
            raise SemivcError(
                "Fixed effects have no distribution to average over. Leave random_effects out."
            )
        return bool(random_effects and terms.random) and curved and which == "mean"

    def _notes(self, grid: Grid, which: str, averaged: bool) -> list[str]:
        terms, notes = self.fitted.terms, []
        factors, values = grid.outline.factors, grid.values
        if over := [
            str(k) if k in factors else f"{k} = {_values(values[k])}" for k in grid.averaged
        ]:
            scale = "" if self.family.link_name == "identity" else " on the link's scale"
            notes.append(f"Averaged{scale} with equal weights over {'; '.join(over)}.")
        if held := [key for key, own in values.items() if len(own) == 1 and key not in grid.keys]:
            notes.append(
                f"At {', '.join(f'{_name(key)} = {_values(values[key])}' for key in held)}."
            )
        if averaged:
            notes.append("The mean is averaged over the random effects: it is the population's.")
        elif which == "mean" and terms.factors and self.family.link_name != "identity":
            notes.append(
                "The mean is that of a unit with the average fixed effect."
                if terms.absorbed
                else "The mean is that of a cluster whose random effects are zero. "
                "random_effects='average' gives the population's."
            )
        return notes

    def _absorbed(self, grid: Grid) -> list[str]:
        """Refuse to compare levels whose own effects are among the fixed ones."""
        hidden = [key for key in grid.keys if self.digest.columns[key].absorbed]
        if names := [key for key in grid.names if key in hidden]:
            raise SemivcError(
                f"The fixed effects absorb {listing(names)}, so its means cannot be told apart. "
                "Put it in by=, or use a bar term in place of fe(...)."
            )
        return [
            f"The fixed effects absorb {key!r}, so these means lack its own effect. Compare them "
            "only within each of its values."
            for key in hidden
        ]

    def _support(self, grid: Grid, rows: Estimates, x: Covariates) -> tuple[Estimates, list[str]]:
        """Along an index, a mean stops where its data do. At given values it draws a warning."""
        supports = Supports(self.fitted)
        if grid.along is None:
            return rows, supports.row_cautions(x)
        lacking = supports.rows_lacking(x)
        if lacking.all():
            return rows, supports.row_cautions(x)
        return replace(rows, lacking=lacking), []

    def marginal_means(
        self,
        name: Any,
        by: Any = None,
        at: dict[str, Any] | None = None,
        which: str = "mean",
        *,
        random_effects: bool | str = False,
    ) -> MarginalMeans:
        """The fitted mean at each level of a column, in the manner of R's emmeans.

        Other factors' levels get equal weights, and other quantities are at their means.

        Parameters
        ----------
        name : str or list of str
            A column of the data, or several to cross. A quantity is at its mean unless `at` gives
            values, or it has only two.
        by : str or list of str, optional
            Columns within whose values the means are compared. A curve's index that `at` leaves
            out runs over its whole range, and the limits are then a simultaneous band.
        at : dict, optional
            A value or a list of values for some columns. Those of a column that is not in `name`
            or `by` are averaged over.
        which : {"mean", "linear", "count"}
            As in `predict`. An ordinal response's means are probabilities.
        random_effects : {False, "average"}
            As in `predict`.

        Returns
        -------
        MarginalMeans
            With ``pairwise()``, ``contrast()``, ``summary_frame()`` and ``plot()``.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + Time + (1|Cow)", cows).fit()
        >>> res.marginal_means("Diet").summary_frame().estimate.round(2).tolist()
        [3.53, 3.43, 3.32]
        """
        fitted, state = self.fitted, self.fitted.state
        if (own := fitted.of_mean(which, ["linear"])) is not fitted:
            counts = MeanAnalysis(own, self.digest)
            return counts.marginal_means(name, by, at, random_effects=random_effects)
        if which == "mean":
            fitted.refuse_hazard(
                "Means", "With which='linear', their differences are log hazard ratios"
            )
        averaged = self._averages_effects(random_effects, which)
        grid = Grid.of(state.recipe, self.digest.columns, name, by, at, averaged)
        cautions = self._absorbed(grid)
        scenario, shares = grid.rows(len(joint_cov(fitted.fit)))
        shares.eliminate_zeros()
        rows, x = Estimates.of_rows(fitted, scenario)
        rows, beyond = self._support(grid, rows, x)
        found, labels, by = rows.combined(shares), grid.labels(), list(grid.by)
        notes = self._notes(grid, which, averaged)
        if found.inestimable.any():
            cautions.append(f"Some means are NaN: {aliases.reason(state.recipe.aliases)}.")
        if found.lacking.any():
            notes.append(f"A mean is NaN at values of {grid.along} where its level has no data.")
        for caution in cautions + [text for text in beyond if not self._told(grid)]:
            warn(caution)
        linked = which == "mean" and self.family.link_name != "identity"
        if linked:
            others = OtherPredictors.of(fitted.fit, self.family, fitted.terms, x).combined(shares)
            found = found.on_response(fitted, shares @ x.random if averaged else None, others)
        elif self.family.categories:
            found = found.less_thresholds()
            what = "log odds" if self.family.link_name == "logit" else "latent values"
            notes.append(f"The {what} are averaged over the thresholds.")
        if linked and self.family.categories:
            by.insert(0, response := fitted.terms.response)
            categories = np.repeat(np.array(self.family.categories, object), len(labels))
            labels = pd.concat([labels] * len(self.family.categories), ignore_index=True)
            labels.insert(0, response, categories)
        outcome = self.family.mean_of(response_name(state))
        outcome = outcome if linked or self.family.normal else predictor_scale(state)
        sheet = Sheet(labels, by, grid.names, grid.along, outcome, linked, notes, cautions + beyond)
        return MarginalMeans(fitted, found, sheet)

    @staticmethod
    def _told(grid: Grid) -> bool:
        """Whether reading `at` has warned already of values beyond the data."""
        return any(grid.outline.outside(key, own) for key, own in grid.values.items())
