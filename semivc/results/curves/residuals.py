"""Partial residuals: how far the rows would move a curve, net of any random or fixed effects."""

from __future__ import annotations

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.inference.conditional import own_predictor, working_residuals
from semivc.results.digest import Digest


class Residuals:
    """A fit's working residuals, as they bear on a combination with `weights` on the curves."""

    def __init__(self, digest: Digest, weights: Array, name: object) -> None:
        design, fit = digest.design("partial residuals"), digest.fit
        self.design, self.used = design, np.flatnonzero(weights)
        tools, names = design.instruments, design.terms.varying
        if tools and any(names[j] in tools.endogenous for j in self.used):
            raise SemivcError(
                f"The covariate of {name!r} is endogenous, so its residuals do not scatter around "
                "its curve. Leave out residuals, or choose other curves with names=."
            )
        self.point = digest.point if design.survival else None
        if self.point:  # Those of the Poisson model that has the same expected counts.
            self.precision = np.maximum(self.point.hazards.expected, 1e-100)
            self.resid = self.point.hazards.counts / self.precision - 1
        else:
            self.resid, self.precision = working_residuals(design, fit, own_predictor(design, fit))
        self.columns = design.x.varying[:, self.used] / weights[self.used]

    def own_rows(self) -> Array | None:
        """Marks the rows that have the combination as their own curve, if they can be read one by
        one. A continuous covariate, or a discrete or censored response, leaves only bins."""
        family, own = self.design.family, (self.columns == 1).all(axis=1)
        plain = np.isin(self.columns, (0, 1)).all() and own.any()
        coarse = family.support.discrete or family.censoring or self.point
        return own if plain and not coarse else None

    def _over_follow_up(self, rows: Array, weights: Array) -> float:
        """The mean of some rows' scaled Schoenfeld residuals (Grambsch and Therneau 1994)."""
        assert self.point is not None
        model, hazards = self.point.model, self.point.hazards
        events = model.timeline.events
        scores = np.column_stack([hazards.schoenfeld[:, own].sum(axis=1) for own in model.slices])
        counts, inside = hazards.counts[events], np.isin(events, rows)
        levels = np.array([np.isin(np.arange(model.matrix.width), np.r_[s]) for s in model.slices])
        variance = linalg.congruent(1.0 * levels, hazards.information) / counts.sum()
        if not inside.any():
            return np.nan
        mean = np.average(scores[inside], axis=0, weights=counts[inside])
        return float(weights[model.curves] @ linalg.pseudo_inverse(variance) @ mean)

    def in_bin(self, rows: Array, weights: Array, beside: list[int]) -> float:
        """The step in these `weights` on the curves, when all those `beside` each other on an index
        are refitted as constants to some rows' residuals. NaN if the rows cannot tell."""
        if beside[0] in self.design.terms.over_follow_up:
            return self._over_follow_up(rows, weights)
        x, wanted = self.design.x.varying[rows][:, beside], weights[beside]
        weighted = x.T * self.precision[rows]
        solved = linalg.pseudo_inverse(gram := weighted @ x) @ wanted
        known = np.allclose(gram @ solved, wanted, rtol=1e-4, atol=1e-6 * np.abs(wanted).max())
        return float(solved @ weighted @ self.resid[rows]) if known else np.nan
