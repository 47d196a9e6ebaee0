"""A result's likelihood as a test needs it: whether it has one, its refits, and their ratio."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from semivc import procedures
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.options import Options
from semivc.errors import DataError, EstimationError, without_rows
from semivc.inference.curves import Smoothness
from semivc.inference.likelihood_ratio import marginal_loglike, mixture_pvalue
from semivc.inference.record import Fit, Outcome
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.linear import OLDER

BOUNDARY = "a variance of zero is on its boundary, so the p-value is from a mixture of chi-squares"


def options_of(fitted: Fitted) -> Options:
    """Those of the fit. An older file lacks them, but they cannot have mattered to a linear one."""
    if (options := fitted.fit.procedure.options) is not None:
        return options
    if fitted.fit.curves or not fitted.state.family.linear or fitted.outline.censored:
        raise DataError(OLDER)
    return Options(cov_type=fitted.cov_type, seed=fitted.seed)


def refit(fitted: Fitted, design: Design, options: Options) -> Fit:
    """Another fit of the same class, whose errors do not matter and so are the cheapest."""
    errors = "CR0" if design.sampling else "model"
    partial = fitted.state.kind == "PartialLinear"
    return procedures.estimate(design, replace(options, cov_type=errors), partial)


def by_reml(fitted: Fitted) -> bool:
    """Whether the fit's variances, if it has any beside the scale, are REML's."""
    options = fitted.fit.procedure.options
    return fitted.state.family.linear and (options is None or options.reml is not False)


def unfit_for_ratio(fitted: Fitted) -> str:
    """Why the fit is not the maximum of a likelihood; empty if it is."""
    procedure, state, terms = fitted.fit.procedure, fitted.state, fitted.terms
    if reason := fitted.no_likelihood():
        return reason
    response = fitted.fingerprint if state.family.support.discrete else None
    if response and not (response.successes if state.family.takes_trials else response.counts):
        return "its response is not a whole count"
    moments = procedure.by_moments
    if procedure.options is None:  # Older files say so only by their structure.
        moments = not (
            terms.random or terms.series or state.cov_struct in ("independence", "known")
        )
    if moments:
        return f"its {state.cov_struct} covariance is estimated by moments"
    if not isinstance(procedure.tuning, Smoothness) or procedure.method == "published":
        return f"the {procedure.method} method maximises no likelihood"
    if procedure.options and procedure.options.scale not in (None, "X2", state.family.known_scale):
        return "its scale is fixed"
    return "" if np.isfinite(fitted.fit.statistics.llf) else "its likelihood is not finite"


def ignores_clusters(fitted: Fitted) -> str:
    """Why the likelihood is not to be trusted where the errors are; empty if it is."""
    terms = fitted.terms
    modelled = (
        terms.group in terms.factors if terms.random else fitted.state.cov_struct != "independence"
    )
    if fitted.cov_type == "model":
        return ""
    if fitted.is_hazard and fitted.outline.weights == "precision":
        return "its likelihood counts each weight as so many rows, which its errors do not"
    strata = ":".join(variable.name for variable in fitted.state.recipe.strata)
    if terms.group in (None, strata) or modelled:
        return ""
    return f"its likelihood ignores the clusters of {terms.group}, which its errors allow for"


def has_pearson_scale(fit: Fit, family: Family) -> bool:
    """Whether `llf` is taken at Pearson's dispersion, as in statsmodels, and not at the best."""
    return family.has_scale and not (family.linear or fit.variances.nuisance)


def _at_scale(fit: Fit, design: Design | None, scale: float) -> float:
    if design is None or fit.rows is None:
        raise without_rows("its deviance")
    return float(design.family.loglike(design.endog, fit.rows.eta, design.weights, scale).sum())


def gain_at_best_scale(fit: Fit, design: Design | None) -> float:
    """What such a likelihood lacks of its maximum."""
    start = np.log(scale := fit.variances.scale)
    found = optimize.minimize_scalar(
        lambda log: -_at_scale(fit, design, np.exp(log)), (start - 0.1, start)
    )
    return float(-found.fun - _at_scale(fit, design, scale))


@dataclass(frozen=True)
class Maximum:
    """A fit by maximum likelihood, or by REML if `restricted`, and its design if that is kept."""

    fit: Fit
    design: Design | None
    family: Family
    restricted: bool = False

    @classmethod
    def of(cls, fitted: Fitted, restricted: bool, **changes: Any) -> Maximum:
        """A result's own fit, or its refit if that is by the other criterion or has `changes`."""
        fit, sample, gaussian = fitted.fit, fitted.state.sample, fitted.state.family.linear
        if gaussian and (fit.variances.n_cov_params or fit.parts) and by_reml(fitted) != restricted:
            changes["reml"] = restricted
        if changes and sample is None:
            options = ", ".join(f"{key}={value!r}" for key, value in changes.items())
            raise without_rows("this test's refit", f"Fit it with {options}, or keep its data.")
        if changes and sample:
            fit = refit(fitted, sample.design, replace(options_of(fitted), **changes))
        return cls(fit, sample.design if sample else None, fitted.state.family, restricted)

    @cached_property
    def shortfall(self) -> float:
        """How far the fit's own `llf` is below the maximum."""
        pearson = has_pearson_scale(self.fit, self.family)
        return gain_at_best_scale(self.fit, self.design) if pearson else 0.0

    @property
    def llf(self) -> float:
        """The likelihood that ratios are taken of."""
        return marginal_loglike(self.fit, self.family.linear, self.restricted) + self.shortfall

    def at_scale(self, scale: float) -> float:
        """The likelihood of independent rows at a given dispersion."""
        return _at_scale(self.fit, self.design, scale)


def ratio_test(small: Maximum, large: Maximum, free: int, bounded: int, scaled: bool) -> Outcome:
    """The likelihood ratio test of so many parameters, of which some are `bounded` by the null.

    Where the larger fit estimates nothing but its mean and a dispersion, it is `scaled`, and the
    p-value is that of the F test: exact for a Gaussian response, and R's for a GLM.
    """
    if not all(each.fit.procedure.convergence.converged for each in (small, large)):
        raise EstimationError(
            "A fit did not reach its maximum. Raise maxiter, or simplify the model."
        )
    statistics, scale = large.fit.statistics, large.fit.variances.scale
    if scaled and not large.family.linear:
        gain = 2 * (large.at_scale(scale) - small.at_scale(scale))
    else:
        gain = 2 * (large.llf - small.llf)
    # Each curve chooses among priors for itself, so with curves a small loss is no fault.
    if not gain > (-np.inf if large.fit.smoothed else -0.05):
        raise EstimationError(
            "The larger model has the lower likelihood, so a fit stopped at a local maximum. "
            "Simplify the random effects."
        )
    gain, df = max(gain, 0.0), statistics.df_resid
    if not scaled:
        return Outcome(gain, mixture_pvalue(gain, free, bounded), free + bounded)
    f = df * np.expm1(gain / statistics.nobs) / free if large.family.linear else gain / free
    return Outcome(gain, float(special.fdtrc(free, df, f)), free, df)


def is_scaled(fitted: Fitted) -> bool:
    """Whether a dispersion is all that a fit estimates beside its mean."""
    variances, family = fitted.fit.variances, fitted.state.family
    plain = not (variances.n_cov_params or variances.nuisance or fitted.fit.curves)
    plain = plain and not fitted.fit.parts
    return plain and family.known_scale is None
