"""Which estimator serves a design, and the options that it cannot honour."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from semivc import published
from semivc.core import memory, parallel, progress
from semivc.core.design import Design
from semivc.core.options import KERNEL_OPTIONS, SPLINE_OPTIONS, Options
from semivc.covariance import initial_covariance
from semivc.covariance.unstructured import Unstructured
from semivc.engine import variance
from semivc.engine.failures import OutOfRange
from semivc.engine.fitting import integrated, obstacle
from semivc.errors import SemivcError, choose, listing, warn
from semivc.estimators import distributional, kernel, single_index, spline
from semivc.estimators.conditioning import Conditioning
from semivc.inference.record import Fit
from semivc.likelihoods import family_for
from semivc.likelihoods.part_scale import PartScale
from semivc.published import fan_gijbels
from semivc.smoothing.kernel.kernels import KERNELS

_DEGREE = (
    "degree={} does not apply here. method='kernel' takes 0 or 1, for local constants or lines. "
    "Chen and Jin's polynomials take any: they need a PartialLinear model and method='published'."
)
_TAKEN_AS_KNOWN = (
    "REML cannot serve this unstructured covariance, and model-based errors that rest on its "
    "moments can be far too small. Leave cov_type out, or use a bar term with cov_struct='ar1'."
)
_NO_CLUSTERS = (
    "cov_type={!r} needs independent clusters, and crossed random effects or one series leave "
    "none. Leave cov_type out, for model-based errors."
)


def resolve_method(design: Design, options: Options) -> str:
    """The method that ``"auto"`` stands for: splines, unless a kernel's option is given."""
    method = options.method
    if options.kernel is not None:
        choose("kernel", options.kernel, KERNELS)
    given = options.given(KERNEL_OPTIONS)
    if method == "auto":
        method = "kernel" if given else "spline"
    if method != "spline":
        given = options.given(SPLINE_OPTIONS)
    if given:
        raise SemivcError(
            f"{listing(given)} has no meaning for method={method!r}. Kernel methods take "
            "bandwidth, pilot_bandwidth, kernel and degree; splines take knots and penalty."
        )
    if method == "kernel" and (options.degree or 0) > 1:
        raise SemivcError(_DEGREE.format(options.degree))
    if method != "spline" and (feature := _beyond_kernels(design)):
        raise SemivcError(f"method={method!r} does not cover {feature}. Use method='spline'.")
    if method != "spline" and len(design.terms.index) > 1:
        raise SemivcError(
            f"method={method!r} smooths over one index, and this model has "
            f"{listing(design.terms.index)}. Use method='spline'."
        )
    return method


def _layered(design: Design) -> str | None:
    """What gives a design's clusters more structure than one factor's plain effects."""
    terms = design.terms
    features = {
        "several grouping factors": bool(terms.random) and len(terms.factors) > 1,
        "random curves": any(terms.random_wiggles),
        "a bar term with cov_struct=": bool(terms.random) and design.cov_struct != "independence",
        "two-way clusters": design.second_way is not None,
    }
    return next((name for name, found in features.items() if found), None)


def _beyond_kernels(design: Design) -> str | None:
    """What the kernel and the papers' estimators cannot serve."""
    domains = design.terms.domains
    features = {
        "Cox's model": design.survival is not None,
        "surfaces": any(len(domain.columns) > 1 for domain in domains),
        "cyclic curves": any(domain.period for domain in domains),
        "knots= in a term": any(domain.knots for domain in domains),
        "a basis size, k=": any(domain.size for domain in domains),
        "instruments": design.instruments is not None,
        "sampling weights": design.sampling,
        "serial errors without clusters": design.terms.series,
        "fixed slopes": bool(design.terms.slopes),
        **{f"{name}=": True for name in design.terms.parts},
        "effects of anything but the clusters": not design.one_level,
    }
    return _layered(design) or next((name for name, found in features.items() if found), None)


def check_robust(design: Design, asked: str | None) -> None:
    """Errors that were `asked` for by name must not ignore an option, or give way to others.

    Released programs name robust ones beside crossed factors, so that is only a warning.
    """
    if design.strata is not None and asked not in (None, "robust"):
        raise SemivcError(
            f"cov_type={asked!r} would ignore survey_strata=. Leave out one or the other."
        )
    if asked == "robust" and design.terms.series:
        raise SemivcError(_NO_CLUSTERS.format(asked))
    if asked == "robust" and design.terms.crossed:
        warn(f"These errors are model-based. {_NO_CLUSTERS.format(asked)}")


def _check_times(design: Design) -> None:
    """Refuse a design whose scores cannot be summed by time."""
    if design.time is None:
        raise SemivcError(
            "cov_type='HAC' goes by time, not by the order of rows. Name the column of periods "
            "with time= when you build the model."
        )
    if design.terms.random or design.cov_struct != "independence":
        raise SemivcError(
            "cov_type='HAC' cannot be combined with a bar term or cov_struct=, whose weighting "
            "mixes the periods. Leave those out, or use fe(...)."
        )
    if design.second_way is not None:
        raise SemivcError("cov_type='HAC' takes the place of clustering. Leave out groups=.")
    if len(np.unique(design.time)) < 3:
        raise SemivcError(
            "cov_type='HAC' needs many periods, and time= has under 3. Cluster instead."
        )


def _check_errors(design: Design, cov_type: str) -> None:
    """Refuse a kind of standard error that the design gives no meaning to."""
    if design.terms.one_block and cov_type not in ("robust", "model"):
        raise SemivcError(_NO_CLUSTERS.format(cov_type))
    if cov_type == "bootstrap" and (feature := _layered(design)):
        raise SemivcError(f"The bootstrap does not cover {feature}. Use cov_type='robust'.")
    if cov_type == "HAC":
        _check_times(design)
    if design.sampling and cov_type == "model":
        raise SemivcError(
            "Sampling weights say nothing of a row's variance, so cov_type='model' does not apply. "
            "Use cov_type='robust'."
        )
    if design.sampling and (design.terms.random or design.cov_struct != "independence"):
        raise SemivcError(
            "Sampling weights cannot be combined with a bar term or cov_struct=, which would need "
            "a weight for each level. Cluster the errors with groups= instead."
        )


def _check_likelihood(design: Design, options: Options) -> None:
    """Refuse options that a likelihood, or the lack of one, rules out."""
    family, barred, how = design.family, bool(design.terms.random), options.integration
    reason = obstacle(design, options)
    if isinstance(family, PartScale):
        family.refuse()
    if design.terms.parts and options.scale is not None:
        raise SemivcError(
            f"scale= cannot be combined with {next(iter(design.terms.parts))}=. Leave it out."
        )
    feature = f"{family.parts[0]}=" if family.parts else "a second limit"
    if (family.parts or family.censoring == "both") and (reason or how == "pql"):
        pql = "integration='pql'"
        raise SemivcError(
            f"With {feature} this family is fitted by its likelihood, which cannot be combined "
            f"with {reason or pql}. Leave that out. A bar term or groups= allows for clusters."
        )
    if family.substitute and not family.censoring:
        reason = reason or ("integration='pql'" if barred and how == "pql" else None)
        if reason:
            clusters = "" if design.terms.series else " A bar term or groups= allows for clusters."
            remedy = "Use method='spline' or 'kernel'" if "method" in reason else "Leave that out"
            raise SemivcError(
                f"family={family.key!r} is fitted by its likelihood, and cannot be combined with "
                f"{reason}. {remedy}, or use {family.substitute}.{clusters}"
            )
    if reason and barred and not family.linear and how not in ("auto", "pql"):
        raise SemivcError(
            f"integration={how!r} needs a likelihood, and a model with {reason} has none. Leave "
            "out one or the other."
        )


def _check_hazards(options: Options) -> None:
    """Refuse the options that a partial likelihood has no use for."""
    refused = {
        "scale=": options.scale is not None,
        "reml=": options.reml is not None,
        "cov_type='HAC'": options.cov_type == "HAC",
        f"integration={options.integration!r}": options.integration not in ("auto", "laplace", 1),
    }
    for name in (name for name, given in refused.items() if given):
        raise SemivcError(
            f"{name} does not apply to Cox's model, which maximises a partial likelihood, with any "
            "frailties integrated out by Laplace's approximation. Leave it out."
        )


def _check_reml(design: Design, options: Options) -> None:
    """Refuse a choice between REML and maximum likelihood where the fit does not have it."""
    if options.reml is None:
        return
    family, start = design.family, initial_covariance(design)
    if not family.linear:
        plain = family.known_scale and not design.terms.random and not obstacle(design, options)
        direct = integrated(design, options) and not obstacle(design, options)
        if not options.reml and (plain or direct) and options.integration != "pql":
            return  # That is how they are fitted anyway.
        reason = "concerns a Gaussian response with the identity link and no censoring"
    elif options.method == "published" or design.instruments or design.sampling:
        reason = "needs a likelihood, which published methods, instruments and surveys lack"
    elif start.n_params and start.by_moments:
        reason = (
            f"does not apply to cov_struct={design.cov_struct!r} here, which is estimated by "
            "moments. Beside or in place of it, a bar term such as (1|g) has a likelihood"
        )
    elif design.terms.absorbed and not options.reml:
        reason = "would ignore the fixed effects' number, and make the variance far too small"
    else:
        return
    raise SemivcError(f"reml={options.reml} {reason}. Otherwise leave reml out.")


def prepared(design: Design, options: Options) -> Design:
    """The design that is fitted, once the options are known to suit it.

    A censored response is transformed where its likelihood cannot be used.
    """
    resolve_method(design, options)
    if design.survival:
        _check_hazards(options)
    _check_errors(design, options.cov_type)
    _check_likelihood(design, options)
    if design.observed is not None and design.observed.all() and not design.terms.parts:
        design = replace(design, family=family_for("gaussian"), observed=None)
    _check_reml(design, options)
    if design.family.censoring and (obstacle(design, options) or options.integration == "pql"):
        return fan_gijbels.transformed(design)
    return design


def as_fitted(design: Design, fit: Fit) -> Design:
    """The design that `prepared` gave for a fit, weighted by any fitted variances."""
    if design.family.linear and (part := fit.parts.get("dispersion")) and part.rows:
        return variance.weighted(design, part.rows.eta)
    return (
        fan_gijbels.transformed(design)
        if design.family.censoring and not fit.variances.nuisance
        else design
    )


def _solve(design: Design, options: Options, partial_linear: bool) -> Fit:
    if conditioning := Conditioning.of(design):
        fit = _solve(conditioning.apply(design), options, partial_linear)
        return conditioning.restore(fit, design)
    method, terms = resolve_method(design, options), design.terms
    paper = published.paper_for(design, partial_linear) if method == "published" else None
    if options.degree is not None and paper and not paper.takes_degree:
        raise SemivcError(_DEGREE.format(options.degree))
    if paper:
        return paper.fit(design, options)
    if terms.parts:
        return distributional.fit(design, options)
    if terms.single:
        link = single_index.fit_spline if method == "spline" else single_index.fit_kernel
        return link(design, options)
    if method == "kernel" and terms.varying:
        return kernel.fit(design, options)
    return spline.finish(design, options, spline.solve(design, options), method=method)


def _censored(design: Design) -> str:
    """How many rows are censored, and on which side."""
    assert design.observed is not None
    sides, side = design.family.sides(design.endog)[~design.observed], design.family.censoring
    if side != "both":
        return f"{len(sides)} of {design.nobs} responses are {side}-censored"
    left, right = (sides < 0).sum(), (sides > 0).sum()
    return f"Of {design.nobs} responses, {left} are left-censored and {right} right-censored"


def labelled(fit: Fit, given: Design, design: Design, options: Options) -> Fit:
    """Add what kind of likelihood a fit has, or what stands in for one."""
    family, reason = design.family, obstacle(design, options)
    notes: list[str] = []
    cautions = list(fit.remarks.cautions)
    transformed = given.observed is not None and not (family.censoring or given.observed.all())
    if transformed:
        notes += fan_gijbels.describe(given)
        cautions += fan_gijbels.cautions(given)
    elif family.censoring:
        notes.append(
            f"{_censored(design)}. The model is for the latent response, whose errors are taken to "
            "be normal."
        )
    if options.cov_type == "model" and design.cov_struct == "unstructured":
        start = initial_covariance(design)
        cautions += [_TAKEN_AS_KNOWN] if isinstance(start, Unstructured) and start.fallback else []
    pql = bool(design.terms.random) and not family.linear and not integrated(design, options)
    if reason and (pql or transformed) and options.method != "published":
        stand_in = "quasi-likelihood" if pql else "the transformation"
        notes.append(f"A model with {reason} has no full likelihood, so {stand_in} stands in.")
    working = not family.linear and reason in ("cov_struct=", "scale=")
    own = "Laplace" if design.survival and design.terms.random else fit.procedure.integration
    procedure = replace(
        fit.procedure,
        integration="PQL" if pql else own,
        quasi=transformed or pql or working or not family.exact_likelihood,
        options=options,
    )
    fit = fit.remarked(notes=(*notes, *fit.remarks.notes), cautions=tuple(cautions))
    return replace(fit, procedure=procedure)


@contextmanager
def working(options: Options) -> Iterator[None]:
    """What surrounds any long computation: its progress, and a remedy if memory runs out."""
    # These matrices are narrow, so more BLAS threads only add contention.
    with parallel.one_blas_thread(), memory.guarded(), progress.fitting(options.progress):
        yield


def estimate(design: Design, options: Options, partial_linear: bool = False) -> Fit:
    """Fit a design by the method that the options ask for."""
    fitted = prepared(design, options)
    try:
        with working(options):
            return labelled(_solve(fitted, options, partial_linear), design, fitted, options)
    except OutOfRange:
        if (
            design.family.substitute
            or options.integration != "auto"
            or not integrated(fitted, options)
        ):
            raise
    fit = estimate(design, replace(options, integration="pql", reml=None), partial_linear)
    note = (
        "The likelihood could not be integrated, so quasi-likelihood stands in: under the "
        f"{design.family.link_name} link, normal random effects can take the mean out of range. "
        "Consider another link or family."
    )
    return fit.remarked(cautions=(*fit.remarks.cautions, note))
