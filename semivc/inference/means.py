"""The response's mean at a predictor: with the random effects at zero, or averaged over them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semivc.core import linalg
from semivc.core.design import Covariates, Terms
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.inference import bands
from semivc.inference.record import Fit

# Standard deviations covered, and the longest step, of the trapezoidal rule over a normal effect.
# The tails beyond hold 3e-12, and the rule's error is of order exp(-2 pi^2 / step^2).
_LIMIT, _STEP = 7.0, 0.5


def _averaged(family: Family, eta: Array, sd: Array) -> tuple[Array, Array, Array, Array]:
    """The means of `Family.outcomes` over eta + sd Z, and the first's derivative in sd^2."""
    if family.link_name == "identity":
        value, slope, extra = family.outcomes(eta)
        return value, slope, extra, np.zeros(value.shape)
    if family.link_name == "log" and not family.parts_of_mean:
        value, slope, extra = family.outcomes(eta + sd**2 / 2)
        return value, slope, extra, value / 2
    # The rule's error falls exponentially once its step is short beside the link's own bend.
    sd = np.maximum(sd, 1e-5 * family.unit(eta))
    step = min(_STEP, 0.6 * family.unit(eta) / sd.max())
    nodes = np.linspace(-_LIMIT, _LIMIT, 2 * int(np.ceil(_LIMIT / max(step, 0.01))) + 1)
    weights = np.exp(-(nodes**2) / 2)
    value, slope, extra = (np.zeros(part.shape) for part in family.outcomes(eta))
    widening = np.zeros(value.shape)
    for node, weight in zip(nodes, weights / weights.sum()):
        parts = family.outcomes(eta + sd * node)
        for total, part in zip((value, slope, extra), parts):
            total += weight * part
        widening += weight * node * parts[1]
    return value, slope, extra, widening / (2 * sd[:, None])


@dataclass(frozen=True)
class OtherPredictors:
    """Some rows' `values` of the further predictors that their mean depends on, and the maps from
    each one's joint vector to those. Without the `contrasts` no errors can be found."""

    values: dict[str, Array] = field(default_factory=dict)
    contrasts: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, fit: Fit, family: Family, terms: Terms, x: Covariates, errors: bool = True
    ) -> OtherPredictors:
        found = cls()
        for name in family.parts_of_mean:
            own = fit.parts[name], x.parts[name], terms.parts[name]
            found.values[name] = bands.linear_predictor(*own)
            if errors:
                found.contrasts[name] = bands.predictor_contrast(*own)
        return found

    def combined(self, weights: Any) -> OtherPredictors:
        """Those of weighted sums of the rows."""
        both = (self.values, self.contrasts)
        return OtherPredictors(*({name: weights @ a for name, a in own.items()} for own in both))

    def chained(self, fit: Fit, own: Array) -> Array:
        """Derivatives in a family's parameters and in these predictors, as derivatives in the
        parameters of `Variances.nuisance`."""
        count = own.shape[2] - len(self.values)
        width = len(fit.variances.nuisance.cov) if fit.variances.nuisance else 0
        found = np.pad(own[:, :, :count], ((0, 0), (0, 0), (0, width - count)))
        for k, (name, contrast) in enumerate(self.contrasts.items(), count):
            found[:, :, fit.places_of_parts[name]] = own[:, :, [k]] * contrast[:, None]
        return found


def response_mean(
    fit: Fit, family: Family, eta: Array, random: Array | None, others: OtherPredictors
) -> tuple[Array, Array, Array]:
    """The mean, or each of K categories' probability, with its derivatives.

    Parameters
    ----------
    family : Family
        The model's, which need not be fitted.
    random : (n, q) array, optional
        The random columns whose effects are averaged over. Other effects are at zero.

    Returns
    -------
    value, slope : (n, K) arrays
        The mean, and its derivative in `eta`.
    extra : (n, K, A) array
        Its derivative in the parameters of `Variances.nuisance`.
    """
    family, nuisance = fit.fitted_family(family).given(others.values), fit.variances.nuisance
    if random is None or not fit.variances.cov_re.size:
        value, slope, own = family.outcomes(eta)
        return value, slope, others.chained(fit, own)
    sd = np.sqrt(np.maximum(linalg.quadratic_rows(random, fit.variances.cov_re), 0))
    value, slope, own, widening = _averaged(family, eta, sd)
    extra = others.chained(fit, own)
    for j, move in enumerate(nuisance.moves if nuisance else ()):
        extra[:, :, j] += widening * linalg.quadratic_rows(random, move)[:, None]
    return value, slope, extra
