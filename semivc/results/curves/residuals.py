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
        self.resid, self.precision = working_residuals(design, fit, own_predictor(design, fit))
        self.columns = design.x.varying[:, self.used] / weights[self.used]

    def own_rows(self) -> Array | None:
        """Marks the rows that have the combination as their own curve, if they can be read one by
        one. A continuous covariate, or a discrete or censored response, leaves only bins."""
        family, own = self.design.family, (self.columns == 1).all(axis=1)
        plain = np.isin(self.columns, (0, 1)).all() and own.any()
        return own if plain and not (family.support.discrete or family.censoring) else None

    def in_bin(self, rows: Array, weights: Array, beside: list[int]) -> float:
        """The step in these `weights` on the curves, when all those `beside` each other on an index
        are refitted as constants to some rows' residuals. NaN if the rows cannot tell."""
        x, wanted = self.design.x.varying[rows][:, beside], weights[beside]
        weighted = x.T * self.precision[rows]
        solved = linalg.pseudo_inverse(gram := weighted @ x) @ wanted
        known = np.allclose(gram @ solved, wanted, rtol=1e-4, atol=1e-6 * np.abs(wanted).max())
        return float(solved @ weighted @ self.resid[rows]) if known else np.nan
