"""Fits that need care. Each check yields a sentence or two with the cause and the remedy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array, times
from semivc.core.maximiser import MAXITER
from semivc.core.options import Options
from semivc.core.supports import COUNTS, REAL
from semivc.engine.failures import REMEDY
from semivc.engine.fitting import obstacle
from semivc.engine.working import known_scale
from semivc.errors import listing, warn
from semivc.inference.checks import estimability
from semivc.inference.checks.baselines import far_baselines
from semivc.inference.checks.flexibility import borrowed_bends
from semivc.inference.record import Fit
from semivc.likelihoods.exponential import whole
from semivc.smoothing.kernel.ruler import wide_gaps

# These are thresholds of warnings and notes, and change no result.
_FEW_CLUSTERS = 10
_WEAK_F = 10
_HUGE_VARIANCE, _FEW_EVENTS = 50, 8
# A residual variance below this share of the response's is rounding error.
_EXACT = 1e-12
# Overdispersion is reported if it is this large, and this unlikely to be chance.
_OVERDISPERSED, _CHANCE = 1.5, 1e-3

Found = Iterator[str]


def _not_converged(design: Design, options: Options, fit: Fit) -> Found:
    if not (found := fit.procedure.convergence).converged:
        remedy = "Raise maxiter, or simplify" if found.reason == MAXITER else "Simplify"
        yield f"The fit did not converge: {found.reason}. Do not rely on it. {remedy} the model."


def _clusterings(design: Design) -> dict[str, Grouping]:
    """The ways in which the errors are clustered, by name."""
    terms = design.terms
    ways = {terms.group: Grouping.of(design.clusters)} if terms.group else {}
    if terms.second_group and design.second_way:
        ways[terms.second_group] = design.second_way
    return ways


def _few_clusters(design: Design, options: Options, fit: Fit) -> Found:
    terms, ways = design.terms, _clusterings(design)
    for name, clusters in ways.items():
        if (count := len(clusters)) < _FEW_CLUSTERS:
            yield (
                f"There are only {count} clusters of {name}, too few for cluster-robust bands and "
                "tests or for variance components to be reliable. Consider entering them as a "
                "factor."
            )
    for name, factor in zip(terms.factors, design.factors):
        if not terms.absorbed and name not in ways and len(factor) < _FEW_CLUSTERS:
            yield (
                f"There are only {len(factor)} clusters of {name}, too few to estimate their "
                "variance well, so errors that rest on it may be too small. Consider entering "
                "them as a factor."
            )


def _near_separation(design: Design, options: Options, fit: Fit) -> Found:
    if fit.rows is not None and (
        rows := int(design.family.at_edge(design.response, fit.rows.eta).sum())
    ):
        yield (
            f"In {rows} rows the fitted mean is at the edge of its range. Unless a covariate is "
            f"extreme there, that is near separation, and some coefficient is too large. {REMEDY}"
        )


def _effect_variances(design: Design, fit: Fit) -> Iterator[tuple[str, Grouping, float]]:
    """Each random factor of a discrete likelihood, with the variance that it adds to a row."""
    terms = design.terms
    if not (terms.random and design.family.support.discrete and fit.variances.nuisance):
        return
    for k, (name, factor) in enumerate(zip(terms.factors, design.factors)):
        z = design.x.random[:, (own := terms.random_columns(k))]
        variance = ((z.T @ z) * fit.variances.cov_re[np.ix_(own, own)]).sum() / design.nobs
        yield name, factor, float(variance)


def _categorical(design: Design) -> bool:
    return design.family.takes_trials or bool(design.family.categories)


def _huge_variances(design: Design, options: Options, fit: Fit) -> Found:
    for name, _, variance in _effect_variances(design, fit):
        if _categorical(design) and variance > _HUGE_VARIANCE:
            yield (
                f"The effects of {name!r} have a variance of {variance:.3g}, at which the response "
                "hardly ever changes within a level. That is near separation: the variance and the "
                "coefficients are poorly determined, and may be far too large."
            )


def _laplace_bias(design: Design, options: Options, fit: Fit) -> Found:
    nuisance = fit.variances.nuisance
    if not (nuisance and nuisance.nodes == 1 and options.integration == "auto"):
        return
    events = design.weights * (1 if _categorical(design) else design.endog)
    for name, factor, variance in _effect_variances(design, fit):
        if variance > 0.5 and np.median(factor.sum(events)) < _FEW_EVENTS:
            yield (
                f"Each level of {name!r} says little of its effects, and Laplace's approximation "
                "then tends to understate their variance. Quadrature does not, but serves only one "
                "factor with up to three effects."
            )


def _family_parameters(design: Design, options: Options, fit: Fit) -> Found:
    errors = np.array([param.se for param in fit.variances.family_params])
    yield from fit.fitted_family(design.family).cautions(design.response, errors)


def _from_the_estimator(design: Design, options: Options, fit: Fit) -> Found:
    yield from fit.remarks.cautions


def _constant_on_one_cluster(design: Design, options: Options, fit: Fit) -> Found:
    if blind := fit.remarks.blind:
        reference = ""
        if "Intercept" in blind and len(blind) > 1:
            reference = " If a factor's reference level is the rare one, merge it or use relevel()."
        yield (
            f"The errors of {listing(blind, 4)} are too small: each rests on a single cluster "
            "or row, whose variance a sandwich cannot see. For these use cov_type='model', or "
            f"absorb cluster dummies with fe(g).{reference}"
        )


def _curve_on_one_cluster(design: Design, options: Options, fit: Fit) -> Found:
    terms = design.terms
    if options.cov_type == "model" or not terms.group or not terms.varying:
        return
    for name, clusters in _clusterings(design).items():
        alone = estimability.rest_on_one_cluster(design.x.varying, clusters)
        if curves := [curve for curve, flag in zip(terms.varying, alone) if flag]:
            yield (
                f"The bands and tests of {listing(curves, 4)} are not valid: each curve rests on "
                f"a single cluster of {name}, whose variance a sandwich cannot see. Merge rare "
                "levels, or use cov_type='model' if you trust the model's covariance."
            )


def _unidentified_variances(design: Design, options: Options, fit: Fit) -> Found:
    if parts := estimability.confounded_variances(design, known_scale(design, options) is None):
        yield (
            f"The data cannot identify {' apart from '.join(parts)}: the clusters have too few "
            "distinct occasions for so many variance parameters, and other values fit equally "
            "well. Drop a random slope or simplify the covariance; with two occasions a random "
            "intercept is all that can be estimated."
        )


def _one_value_a_level(y: Array, codes: Array) -> bool:
    one = np.empty(codes.max() + 1)
    one[codes] = y
    return bool(np.abs(y - one[codes]).max() <= 1e-12 * np.ptp(y))


def _constant_within_clusters(design: Design, options: Options, fit: Fit) -> Found:
    terms, y = design.terms, design.endog
    levels = dict(zip(terms.factors, design.factors))
    if not levels and terms.group and design.cov_struct != "independence":
        levels[terms.group] = Grouping.of(design.clusters)
    for name, factor in levels.items():
        # The first rows nearly always settle it.
        parts = (slice(2000), slice(None))
        if len(factor) < len(y) and all(_one_value_a_level(y[p], factor.codes[p]) for p in parts):
            yield (
                f"The response {terms.response!r} is constant within each level of {name}, so no "
                "residual variance is left, and errors and variance components mean nothing. "
                f"Check the column, or fit one row for each level of {name}."
            )
            return


def _exact_fit(design: Design, options: Options, fit: Fit) -> Found:
    y, family = design.endog, design.family
    if fit.rows is None or family.known_scale:
        return
    if any(_constant_within_clusters(design, options, fit)):
        return
    resid, centred = fit.rows.standardized, times(y - y.mean(), design.root_weights)
    noise = fit.variances.scale * (resid @ resid)
    spread = centred @ centred if family.support == REAL else len(y)
    if noise < _EXACT * spread:
        yield (
            f"The model fits {design.terms.response!r} exactly, so its errors, bands and tests are "
            "rounding noise. Check for a covariate that was computed from the response, or for "
            "as many coefficients as rows."
        )


def _proportions_without_trials(design: Design, options: Options, fit: Fit) -> Found:
    y, counted = design.endog, options.scale is not None or (design.weights != 1).any()
    if design.family.takes_trials and not counted and ((y > 0) & (y < 1)).any():
        yield (
            f"The response {design.terms.response!r} holds proportions, and each row counts as one "
            "trial. Give the trials, as weights= or cbind(successes, failures); for fractions "
            "that have no trials, use fit(scale='X2')."
        )


def _amounts_as_counts(design: Design, options: Options, fit: Fit) -> Found:
    counts = design.endog * design.response.precisions
    scaled = design.terms.varying or design.terms.random or options.cov_type == "model"
    plain = (
        design.family.support == COUNTS and options.scale is None and not design.family.substitute
    )
    if plain and scaled and not (whole(counts) or whole(design.endog)):
        yield (
            f"The response {design.terms.response!r} is not whole numbers, so its variance cannot "
            "equal its mean whatever its units. Smoothness, random effects and model-based errors "
            "then depend on those units. Use fit(scale='X2')."
        )


def _table_of_counts(design: Design, options: Options, fit: Fit) -> Found:
    counted = not design.sampling and design.weights.max() > 1 and whole(design.weights)
    by_row = not (design.terms.group or design.terms.one_block) and options.cov_type != "model"
    if counted and by_row and design.family.outcomes_in_rows(design.response) is not None:
        yield (
            "The weights look like a table's counts, but the errors take each of its cells for one "
            "observation. If a row stands for that many rows, use weight_type='frequency'."
        )


def _table_of_categories(design: Design, options: Options, fit: Fit) -> Found:
    if design.family.categories:
        yield from _table_of_counts(design, options, fit)


def _table_of_trials(design: Design, options: Options, fit: Fit) -> Found:
    if design.family.takes_trials:  # Only a note, as these weights do have another meaning.
        yield from _table_of_counts(design, options, fit)


def _no_likelihood(design: Design, options: Options, fit: Fit) -> Found:
    if np.isnan(fit.statistics.llf):
        yield "llf, AIC and BIC are NaN: the random effects can take the mean out of its range."


def _censored_at_the_other_end(design: Design, options: Options, fit: Fit) -> Found:
    if design.observed is None:
        return
    y, censored, left = design.endog, ~design.observed, design.family.censoring == "left"
    end, other = ("largest", "right") if left else ("smallest", "left")
    there = y == (y.max() if left else y.min())
    # Survival times may tie at their first value, but then as a small share and beside events.
    if censored[there].all() and there.sum() >= max(3, censored.sum() / 10):
        remedy = "A model has one limit, so do not rely on this fit of two."
        if there.sum() == censored.sum():
            remedy = f"Use censored={other!r}."
        yield (
            f"{there.sum()} censored rows are at the {end} response, so they seem to be censored "
            f"on the {other}, and they were fitted as if on the other side. {remedy}"
        )


def _overdispersion(design: Design, options: Options, fit: Fit) -> Found:
    ratio, df = fit.statistics.dispersion, max(fit.statistics.df_resid, 1.0)
    if ratio is None or ratio < _OVERDISPERSED or special.chdtrc(df, ratio * df) > _CHANCE:
        return
    remedy = design.family.overdispersion_remedy(design.response)
    if obstacle(design, options):  # The family's own remedy needs a likelihood.
        remedy = "Use fit(scale='X2')"
    yield (
        f"The response is overdispersed: its variance is {ratio:.3g} times what the "
        f"{design.family.name} family allows, so model-based errors, prediction intervals and AIC "
        f"mislead. {remedy}."
    )


def _clipped_correlation(design: Design, options: Options, fit: Fit) -> Found:
    clipped = [c.estimate for c in fit.variances.cov_params if c.name == "rho" and c.clipped]
    if not clipped or fit.rows is None:
        return
    rho, r = clipped[0], fit.rows.standardized
    neighbours = np.diff(estimability.unit(design).codes) == 0
    if design.cov_struct != "exchangeable" and design.time is not None:
        steps = np.diff(design.time)[neighbours]
        if abs(rho) ** np.median(steps[steps > 0] if steps.any() else 1) < 0.5:
            # Half of all uncorrelated samples end at zero, so ask whether the data lie beyond it.
            products = (r[1:] * r[:-1])[neighbours]
            if products.sum() < -3 * np.linalg.norm(products):
                yield (
                    "The serial correlation is held at its bound of 0, but neighbouring residuals "
                    f"have a negative correlation ({products.mean() / np.mean(r**2):.2f}). To "
                    "estimate that, number the visits 1, 2, 3, ... and give that as time=."
                )
            return
    remedy = "Robust errors still hold; try random effects, or another cov_struct"
    if design.terms.series:
        remedy = "The errors do not hold; model the series' differences"
    yield (
        f"The {design.cov_struct} correlation is held at {rho:.4g}, the edge of its valid range, "
        f"and the data ask for more. {remedy}."
    )


def _weak_instruments(design: Design, options: Options, fit: Fit) -> Found:
    if (first := fit.tests.instruments) is None:
        return
    strength = np.fmin(first.f, first.conditional_f)
    if weak := [name for name, f in zip(first.names, strength) if f < _WEAK_F]:
        yield (
            f"The instruments of {listing(weak, 4)} are weak (first-stage F of "
            f"{strength.min():.2g}, under {_WEAK_F}), so estimates lean towards least squares "
            "and intervals are too narrow. Find stronger instruments, or instrument fewer terms: "
            "a constant needs less than a curve."
        )


def _unbridged_gap(design: Design, options: Options, fit: Fit) -> tuple[float, str] | None:
    """The widest gap that local fits cross, in bandwidths, and a sentence that places it."""
    # With a bandwidth of its own choice, the kernel method bridges gaps and says so.
    used = fit.procedure
    bridged = used.method == "kernel" and options.bandwidth is None and not design.terms.single
    if not (used.kernel and used.bandwidth and fit.curves) or bridged:
        return None
    (low, high), u = fit.curves[0].support, fit.index_values(design.x)[:, 0]
    if not len(gaps := wide_gaps(np.unique(u[(u >= low) & (u <= high)]))):
        return None
    start, end = gaps[np.ptp(gaps, axis=1).argmax()]
    place = f"No value of {design.terms.index[0]} lies between {start:.4g} and {end:.4g}."
    return (end - start) / used.bandwidth, place


def _extrapolation_in_a_gap(design: Design, options: Options, fit: Fit) -> Found:
    if (gap := _unbridged_gap(design, options, fit)) and gap[0] > 1:
        yield (
            f"{gap[1]} Local lines extrapolate into that gap, so disregard the curves and bands "
            "there. The default method allows for gaps."
        )


def _smoothing_across_a_gap(design: Design, options: Options, fit: Fit) -> Found:
    if (gap := _unbridged_gap(design, options, fit)) and gap[0] <= 1:
        yield (
            f"{gap[1]} The bandwidth spans that gap, but the bands cannot show what the curves do "
            "inside it. The default method allows for gaps."
        )


def _far_baselines(design: Design, options: Options, fit: Fit) -> Found:
    places = fit.remarks.baselines
    for place in filter(None, dict.fromkeys(places)):
        names = [name for name, own in zip(design.terms.varying, places) if own == place]
        subject = "The curve" if len(names) == 1 else "Each of the curves"
        yield f"{subject} {', '.join(names)} is taken {place}."


_NOTES = (
    _laplace_bias,
    _table_of_trials,
    _no_likelihood,
    _far_baselines,
    borrowed_bends,
    _smoothing_across_a_gap,
)
_WARNINGS = (
    _from_the_estimator,
    _family_parameters,
    _huge_variances,
    _not_converged,
    _few_clusters,
    _near_separation,
    _constant_on_one_cluster,
    _curve_on_one_cluster,
    _unidentified_variances,
    _constant_within_clusters,
    _exact_fit,
    _proportions_without_trials,
    _amounts_as_counts,
    _table_of_categories,
    _censored_at_the_other_end,
    _overdispersion,
    _clipped_correlation,
    _weak_instruments,
    _extrapolation_in_a_gap,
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
