"""Run every check on a fit. Their thresholds set warnings and notes, and change no result."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.parts import part_design
from semivc.errors import warn
from semivc.inference.checks import (
    Found,
    clusters,
    correlation,
    estimates,
    hazards,
    parts,
    response,
    support,
)
from semivc.inference.checks.baselines import far_baselines
from semivc.inference.checks.flexibility import borrowed_bends, near_interpolation
from semivc.inference.record import Fit

Check = Callable[[Design, Options, Fit], Found]
_NOTES = (
    estimates.laplace_bias,
    response.table_of_trials,
    estimates.no_likelihood,
    estimates.idle_smoothing,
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
    hazards.few_events,
    hazards.strata_across_clusters,
    estimates.near_separation,
    clusters.constant_on_one_cluster,
    clusters.curve_on_one_cluster,
    clusters.unidentified_variances,
    response.constant_within_clusters,
    response.exact_fit,
    response.response_as_index,
    near_interpolation,
    response.proportions_without_trials,
    response.amounts_as_counts,
    response.table_of_categories,
    response.censored_at_the_other_end,
    response.counts_unlike_the_family,
    parts.variance_on_few_rows,
    estimates.clipped_correlation,
    correlation.ignored_correlation,
    estimates.weak_instruments,
    support.extrapolation_in_a_gap,
)


# Those that concern a further predictor's own terms.
_OF_PARTS = (
    support.baselines_beyond_the_data,
    support.smoothing_across_a_gap,
    support.between_few_values,
    estimates.from_the_estimator,
    clusters.constant_on_one_cluster,
    clusters.curve_on_one_cluster,
    support.extrapolation_in_a_gap,
)


# Those that read the response, or its residuals, as a measurement.
_NOT_OF_HAZARDS = (response.constant_within_clusters, correlation.ignored_correlation)


def _checked(design: Design, options: Options, fit: Fit, checks: Collection[Check]) -> Fit:
    # A fit with a `level` has no baseline at zero of its constants.
    fit = fit.remarked(baselines=far_baselines(design, constants=fit.level is None))
    notes, cautions = (
        [words for check in kind if check in checks for words in check(design, options, fit)]
        for kind in (_NOTES, _WARNINGS)
    )
    return fit.remarked(notes=(*fit.remarks.notes, *notes), cautions=tuple(cautions))


def review(design: Design, options: Options, fit: Fit, skipped: Collection[Check] = ()) -> Fit:
    """Warn of whatever is doubtful, and return the fit with those words as its `cautions`.

    Every part has all the warnings, as any of them can bear on its numbers.
    """
    checks = set(_NOTES + _WARNINGS).difference(skipped, _NOT_OF_HAZARDS if design.survival else ())
    fit, own = _checked(design, options, fit, checks), {}
    cautions = list(fit.remarks.cautions)
    for name, part in fit.parts.items():
        assert part.procedure.options is not None
        own[name] = _checked(part_design(design, name), part.procedure.options, part, _OF_PARTS)
        cautions += [f"In {name}=: {words}" for words in own[name].remarks.cautions]
    for caution in cautions:
        warn(caution)
    own = {name: part.remarked(cautions=tuple(cautions)) for name, part in own.items()}
    return replace(fit, parts=own).remarked(cautions=tuple(cautions))
