"""Checks that the response and its weights are what the model takes them for."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array, times
from semivc.core.options import Options
from semivc.core.supports import COUNTS, REAL
from semivc.engine.fitting import obstacle
from semivc.inference.checks import Found
from semivc.inference.record import Fit
from semivc.likelihoods.exponential import whole

# A residual variance below this share of the response's is rounding error.
_EXACT = 1e-12
# Overdispersion is reported if it is this large, and this unlikely to be chance.
_OVERDISPERSED, _CHANCE = 1.5, 1e-3
# The same for zeros, over those expected.
_MORE_ZEROS = 1.1


def _one_value_a_level(y: Array, codes: Array) -> bool:
    one = np.empty(codes.max() + 1)
    one[codes] = y
    return bool(np.abs(y - one[codes]).max() <= 1e-12 * np.ptp(y))


def constant_within_clusters(design: Design, options: Options, fit: Fit) -> Found:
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


def exact_fit(design: Design, options: Options, fit: Fit) -> Found:
    y, family = design.endog, design.family
    if fit.rows is None or family.known_scale:
        return
    if any(constant_within_clusters(design, options, fit)):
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


def proportions_without_trials(design: Design, options: Options, fit: Fit) -> Found:
    y, counted = design.endog, options.scale is not None or (design.weights != 1).any()
    if design.family.takes_trials and not counted and ((y > 0) & (y < 1)).any():
        yield (
            f"The response {design.terms.response!r} holds proportions, and each row counts as one "
            "trial. Give the trials, as weights= or cbind(successes, failures); for fractions "
            "that have no trials, use fit(scale='X2')."
        )


def amounts_as_counts(design: Design, options: Options, fit: Fit) -> Found:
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


def table_of_categories(design: Design, options: Options, fit: Fit) -> Found:
    if design.family.categories:
        yield from _table_of_counts(design, options, fit)


def table_of_trials(design: Design, options: Options, fit: Fit) -> Found:
    if design.family.takes_trials:  # Only a note, as these weights do have another meaning.
        yield from _table_of_counts(design, options, fit)


def censored_at_the_other_end(design: Design, options: Options, fit: Fit) -> Found:
    if design.observed is None or np.isfinite(design.family.bounds).any():
        return
    y, censored, left = design.endog, ~design.observed, design.family.censoring == "left"
    end, other = ("largest", "right") if left else ("smallest", "left")
    there = y == (y.max() if left else y.min())
    # Survival times may tie at their first value, but then as a small share and beside events.
    if censored[there].all() and there.sum() >= max(3, censored.sum() / 10):
        remedy = "event= gives one limit. For two, use limits=(low, high) in its place."
        if there.sum() == censored.sum():
            remedy = f"Use censored={other!r}."
        yield (
            f"{there.sum()} censored rows are at the {end} response, so they seem to be censored "
            f"on the {other}, and they were fitted as if on the other side. {remedy}"
        )


def _overdispersion(design: Design, options: Options, fit: Fit) -> str:
    ratio, df = fit.statistics.dispersion, max(fit.statistics.df_resid, 1.0)
    if ratio is None or ratio < _OVERDISPERSED or special.chdtrc(df, ratio * df) > _CHANCE:
        return ""
    remedy = design.family.overdispersion_remedy(design.response)
    if obstacle(design, options):  # The family's own remedy needs a likelihood.
        remedy = "Use fit(scale='X2')"
    return (
        f"The response is overdispersed: its variance is {ratio:.3g} times what the "
        f"{design.family.name} family allows, so model-based errors, prediction intervals and AIC "
        f"mislead. {remedy}."
    )


def counts_unlike_the_family(design: Design, options: Options, fit: Fit) -> Found:
    """Too much variance, too many zeros, or both. Either can cause the other."""
    words = _overdispersion(design, options, fit)
    seen, expected, sd = fit.statistics.zeros or (0, 0, 0)
    if seen > max(_MORE_ZEROS * expected, expected - special.ndtri(_CHANCE) * sd, expected + 5):
        excess = f"There are excess zeros: {seen:,.0f}, where the model expects {expected:,.0f}."
        cure = "inflation='~ 1', or hurdle='~ 1' if zeros have a cause of their own."
        words = f"{words} {excess} If that remains, add {cure}" if words else f"{excess} Add {cure}"
    if words:
        yield words


def response_as_index(design: Design, options: Options, fit: Fit) -> Found:
    if not design.survival and any(np.array_equal(u, design.endog) for u in design.x.index.T):
        yield (
            "The response is also the index of a curve, so it is used to predict itself, and no "
            "error or test holds. Choose another index, or write Surv(time, event) as the "
            "response for an effect that changes over follow-up."
        )
