"""Run every check on a fit. Their thresholds set warnings and notes, and change no result."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.errors import warn
from semivc.inference.checks import clusters, correlation, estimates, response, support
from semivc.inference.checks.baselines import far_baselines
from semivc.inference.checks.flexibility import borrowed_bends, near_interpolation
from semivc.inference.record import Fit

_NOTES = (
    estimates.laplace_bias,
    response.table_of_trials,
    estimates.no_likelihood,
    support.baselines_beyond_the_data,
    borrowed_bends,
    support.smoothing_across_a_gap,
    support.between_few_values,
)
_WARNINGS = (
    estimates.from_the_estimator,
    estimates.family_parameters,
    estimates.huge_variances,
    estimates.not_converged,
    clusters.few_clusters,
    estimates.near_separation,
    clusters.constant_on_one_cluster,
    clusters.curve_on_one_cluster,
    clusters.unidentified_variances,
    response.constant_within_clusters,
    response.exact_fit,
    near_interpolation,
    response.proportions_without_trials,
    response.amounts_as_counts,
    response.table_of_categories,
    response.censored_at_the_other_end,
    response.overdispersion,
    estimates.clipped_correlation,
    correlation.ignored_correlation,
    estimates.weak_instruments,
    support.extrapolation_in_a_gap,
)


def review(design: Design, options: Options, fit: Fit) -> Fit:
    """Warn of whatever is doubtful, and return the fit with those words as its `cautions`."""
    # A fit with a `level` has no baseline at zero of its constants.
    fit = fit.remarked(baselines=far_baselines(design, constants=fit.level is None))
    notes = [words for check in _NOTES for words in check(design, options, fit)]
    cautions = [words for check in _WARNINGS for words in check(design, options, fit)]
    for caution in cautions:
        warn(caution)
    return fit.remarked(notes=(*fit.remarks.notes, *notes), cautions=tuple(cautions))
