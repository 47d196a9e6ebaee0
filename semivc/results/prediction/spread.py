"""The distribution of new rows' responses about their predicted mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.design import Covariates
from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.inference import bands
from semivc.likelihoods.quantiles import quantiles
from semivc.results.fitted import Fitted

# A normal effect is integrated out by the trapezoidal rule on these points.
_NODES = np.linspace(-4.5, 4.5, 61)


@dataclass(frozen=True)
class NewResponses:
    """At the covariates `x`, which hold every part's, and the predictor `eta`.

    That includes the effects of the `known` factors; the others' are new.
    """

    fitted: Fitted
    x: Covariates
    eta: Array
    time: Array | None
    precisions: Array
    known: tuple[int, ...] = ()

    @cached_property
    def _parts(self) -> dict[str, Array]:
        fits, terms = self.fitted.fit.parts, self.fitted.terms.parts
        return {n: bands.linear_predictor(fits[n], self.x.parts[n], terms[n]) for n in fits}

    @cached_property
    def _between(self) -> Array:
        """The variance that new effects add to the predictor."""
        terms, variances = self.fitted.terms, self.fitted.fit.variances
        if not terms.absorbed:
            new = ~np.isin(terms.random_factor, self.known)
            return linalg.quadratic_rows(self.x.random * new, variances.cov_re)
        covs = (np.atleast_2d(np.cov(own.T, bias=True)) for own in variances.effects)
        each = (
            linalg.quadratic_rows(terms.effect_columns(self.x, k), c) for k, c in enumerate(covs)
        )
        return np.sum(list(each), axis=0)

    @cached_property
    def _within(self) -> Array:
        """That of a Gaussian error."""
        variances = self.fitted.fit.variances
        if "dispersion" in self._parts:
            return np.exp(self._parts["dispersion"]) / self.precisions
        if variances.variance_path is None or self.time is None:
            return variances.scale / self.precisions
        return variances.scale * np.interp(self.time, *variances.variance_path) / self.precisions

    @property
    def variance(self) -> Array:
        """A Gaussian response's."""
        return self._within + self._between

    @property
    def noise(self) -> Array:
        """The sum of its parts, each over its degrees of freedom."""
        fit, df = self.fitted.fit, self.fitted.fit.statistics.between_df
        if part := fit.parts.get("dispersion"):
            own = self.x.parts["dispersion"], self.fitted.terms.parts["dispersion"]
            se = bands.predictor_errors(part, *own, self._parts["dispersion"])[0]
            return (
                self._within * np.minimum(np.nan_to_num(se**2 / 2, nan=1), 1) + self._between / df
            )
        # Under an unstructured covariance, each time's variance has one row a cluster.
        rows = df if self.fitted.state.cov_struct == "unstructured" else fit.statistics.df_resid
        return self._within / max(rows, 1) + self._between / df

    def _family(self) -> Family:
        fit = self.fitted.fit
        family = fit.fitted_family(self.fitted.state.family).given(self._parts)
        if family.known_scale:
            return family
        return family.started(Response(self.eta, self.precisions), self.eta, fit.variances.scale)

    def quantiles(self, levels: Sequence[float] | Array, errors: Array | float = 0.0) -> Array:
        """As (n, levels). The mean's standard `errors` widen them, as further effects would."""
        family = self._family()
        if family.normal:
            sd = np.sqrt(self.variance + np.square(errors))
            return self.eta[:, None] + np.outer(sd, special.ndtri(levels))
        sd = np.sqrt(self._between + (errors / family.outcomes(self.eta)[1][:, 0]) ** 2)
        nodes = _NODES if sd.any() else np.zeros(1)
        shares, found = special.softmax(-(nodes**2) / 2), np.empty((len(sd), len(levels)))
        for rows in linalg.chunks(len(sd), len(nodes)):
            eta, own = self.eta[rows] + np.outer(nodes, sd[rows]), family.take(rows)
            for k, level in enumerate(levels):
                found[rows, k] = quantiles(own, eta, shares, level, self.precisions[rows])
        return found
