"""Checks that there are enough clusters, and enough in them, for the errors and variances."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.options import Options
from semivc.engine.working import known_scale
from semivc.errors import listing
from semivc.inference.checks import Found, estimability
from semivc.inference.errors.conventions import Bartlett
from semivc.inference.record import Fit
from semivc.likelihoods.part_scale import PartScale

_FEW_CLUSTERS = 10


def _clusterings(design: Design) -> dict[str, Grouping]:
    """The ways in which the errors are clustered, by name."""
    terms = design.terms
    ways = {terms.group: Grouping.of(design.clusters)} if terms.group else {}
    if terms.second_group and design.second_way:
        ways[terms.second_group] = design.second_way
    return ways


def few_clusters(design: Design, options: Options, fit: Fit) -> Found:
    terms, ways = design.terms, _clusterings(design)
    if options.cov_type == "HAC":
        if (kernel := Bartlett.of(design, options.maxlags)).df < _FEW_CLUSTERS:
            yield (
                f"There are only {len(kernel.times)} periods, too few for HAC errors with "
                f"maxlags={kernel.lags} to be reliable. In a short panel, cluster by unit."
            )
        return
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


def constant_on_one_cluster(design: Design, options: Options, fit: Fit) -> Found:
    if (blind := fit.remarks.blind) and options.cov_type == "HAC":
        yield (
            f"HAC errors do not exist for {listing(blind, 4)}: each belongs to single periods, "
            "whose shocks it absorbs. If those effects matter, cluster by unit; if not, absorb "
            "them with fe(...)."
        )
    elif blind:
        reference, nan = "", ", or NaN" * bool(fit.remarks.errorless)
        if "Intercept" in blind and len(blind) > 1:
            reference = " If a factor's reference level is the rare one, merge it or use relevel()."
        other = "absorb cluster dummies with fe(g)"
        if design.terms.parts or isinstance(design.family, PartScale):
            other = "merge rare levels"
        yield (
            f"The errors of {listing(blind, 4)} are too small{nan}: each rests on a single cluster "
            "or row, whose variance a sandwich cannot see. For these use cov_type='model', or "
            f"{other}.{reference}"
        )


def curve_on_one_cluster(design: Design, options: Options, fit: Fit) -> Found:
    terms = design.terms
    if options.cov_type in ("model", "HAC") or not terms.group or not terms.varying:
        return
    for name, clusters in _clusterings(design).items():
        alone = estimability.rest_on_one_cluster(design.x.varying, clusters)
        if curves := [curve for curve, flag in zip(terms.varying, alone) if flag]:
            yield (
                f"The bands and tests of {listing(curves, 4)} are not valid: each curve rests on "
                f"a single cluster of {name}, whose variance a sandwich cannot see. Merge rare "
                "levels, or use cov_type='model' if you trust the model's covariance."
            )


def unidentified_variances(design: Design, options: Options, fit: Fit) -> Found:
    terms = design.terms
    for k in sorted({terms.random_factor[c] for c in estimability.fixed_as_well(design)}):
        yield (
            f"The data cannot identify the random effects of {terms.factors[k]}: each of its "
            "levels also has a fixed coefficient, which leaves them nothing to explain. Their "
            "variance is arbitrary, and so are the errors that it enters. Drop the bar or the "
            "factor."
        )
    if parts := estimability.confounded_variances(design, known_scale(design, options) is None):
        yield (
            f"The data cannot identify {' apart from '.join(parts)}: the clusters have too few "
            "distinct occasions for so many variance parameters, and other values fit equally "
            "well. Drop a random slope or simplify the covariance; with two occasions a random "
            "intercept is all that can be estimated."
        )
