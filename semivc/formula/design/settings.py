"""The options of a model, and the combinations of them that are refused."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.families import Family
from semivc.core.supports import COUNTS
from semivc.covariance import KNOWN, STRUCTURES
from semivc.errors import SemivcError, choose, listing
from semivc.formula.syntax.spec import Spec
from semivc.likelihoods import family_for
from semivc.likelihoods.hazard import Hazard
from semivc.likelihoods.parts import Distributional

PER_ROW = ("time", "weights", "event", "offset", "exposure", "survey_strata", "groups")


@dataclass(frozen=True)
class Settings:
    """The options of a model, which ``semivc.model`` documents."""

    family: Any = "gaussian"
    groups: Any = None
    cov_struct: str | Callable[[pd.DataFrame], Any] = "independence"
    time: Any = None
    weights: Any = None
    event: Any = None
    missing: str = "drop"
    instruments: str | None = None
    weight_type: str = "precision"
    offset: Any = None
    exposure: Any = None
    censored: str = "right"
    drop_cols: Any = ()
    survey_strata: Any = None
    collinear: str = "raise"
    link: str | None = None
    limits: Any = None
    dispersion: str | None = None
    inflation: str | None = None
    hurdle: str | None = None

    @property
    def parts(self) -> dict[str, Any]:
        """The formulas of the further predictors that were asked for."""
        given = {"dispersion": self.dispersion, "inflation": self.inflation, "hurdle": self.hurdle}
        return {name: text for name, text in given.items() if text is not None}


def _bounds(limits: Any) -> list[float | None]:
    """``limits=`` as two numbers, with None for one that is absent."""
    ends = list(limits) if np.ndim(limits) == 1 else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise SemivcError(
            f"limits={limits!r}: give two numbers, as in (0, 100), with None for a side that has "
            "no limit. For limits that differ by row, use event=."
        )
    low, high = (far if end is None else float(end) for end, far in zip(ends, (-np.inf, np.inf)))
    if not low < high or np.isinf([low, high]).all():
        raise SemivcError(f"limits={limits!r}: give at least one limit, and the lower one first.")
    return [end if np.isfinite(end) else None for end in (low, high)]


def _hazard_problems(spec: Spec, settings: Settings) -> Iterator[str]:
    ratios = "a ratio of hazards has no other family or link"
    status = "Surv holds the status, and the censoring is on the right"
    reasons = {
        "family": ratios,
        "link": ratios,
        "event": status,
        "censored": status,
        "limits": status,
        "exposure": "each row's time at risk is in Surv already",
        "cov_struct": "use groups= for robust errors, or (1|g) for a frailty",
        "instruments": "two-stage least squares is not consistent for a hazard",
        **dict.fromkeys(settings.parts, "a hazard has no dispersion, and no zeros"),
    }
    for name, reason in reasons.items():
        value, default = getattr(settings, name), getattr(Settings, name)
        if value is not default and not (isinstance(value, str) and value == default):
            yield f"Surv(...) gives Cox's model, which takes no {name}=: {reason}. Leave it out."
    if spec.single:
        yield "An si term cannot be combined with Surv(...). Give each covariate an s(...) term."


def family_of(spec: Spec, settings: Settings) -> Family:
    """The response's distribution. A linear model's variance belongs to its covariance."""
    if spec.survival:
        for problem in _hazard_problems(spec, settings):
            raise SemivcError(problem)
        return Hazard()
    family = _plain_family(settings)
    for problem in _part_problems(settings, family):
        raise SemivcError(problem)
    if family.linear or not settings.parts:
        return family
    return Distributional(family, list(settings.parts))


def _part_problems(settings: Settings, family: Family) -> Iterator[str]:
    zeros = [name for name in settings.parts if name != "dispersion"]
    if len(zeros) == 2:
        yield "inflation= and hurdle= are two models of the same zeros. Keep one of them."
    if zeros and not (family.support == COUNTS and family.exact_likelihood):
        yield f"{zeros[0]}= is for counts. Add family='poisson' or family='negbin'."
    if zeros and family.link_name != "log":
        yield f"{zeros[0]}= needs the log link for the counts. Leave out the other link."
    if settings.dispersion is None:
        return
    if family.dispersion_name is None:
        remedy = "Use family='negbin'" if family.support == COUNTS else "Leave it out"
        yield (
            f"dispersion= serves the Gaussian, gamma, beta and negbin families. This {family.name} "
            f"family has no dispersion that its likelihood estimates. {remedy}."
        )
    sampled = settings.weight_type == "sampling"
    obstacles = {
        "instruments=": settings.instruments is not None,
        "sampling weights": family.linear and sampled,
        "cov_struct='unstructured'": str(settings.cov_struct).lower() == "unstructured",
    }
    for name in (name for name, found in obstacles.items() if found):
        yield (
            f"dispersion= cannot be combined with {name}. Leave out one of them: robust errors "
            "hold whatever the variance."
        )


def _plain_family(settings: Settings) -> Family:
    side = choose("censored", settings.censored, ["right", "left"])
    if settings.limits is not None:
        if settings.event is not None or side != "right":
            raise SemivcError(
                "limits= says which rows are censored, and on which side. Leave out event= and "
                "censored=, or else limits=."
            )
        low, high = bounds = _bounds(settings.limits)
        side = "right" if low is None else "left" if high is None else "both"
        return family_for(settings.family, side, settings.link, bounds)
    if settings.event is None and side != "right":
        raise SemivcError(
            "censored= needs event=, a column that is 1 where the response was observed and 0 "
            "where it was censored."
        )
    return family_for(settings.family, None if settings.event is None else side, settings.link)


def cov_struct_of(spec: Spec, settings: Settings, family: Family) -> str:
    """The working covariance's name, once the options are known to fit together."""
    choose("missing", settings.missing, ["drop", "raise"])
    choose("collinear", settings.collinear, ["raise", "drop"])
    choose("weight_type", settings.weight_type, ["precision", "sampling", "frequency"])
    name = settings.cov_struct
    if not isinstance(name, str) and not callable(name):
        raise SemivcError(
            f"cov_struct takes a function or one of {listing(STRUCTURES)}, not "
            f"{type(name).__name__}."
        )
    name = "known" if callable(name) else choose("cov_struct", name.lower(), STRUCTURES)
    for problem in chain(
        _covariance_problems(spec, settings, name), _response_problems(spec, settings, family)
    ):
        raise SemivcError(problem)
    return name


def _covariance_problems(spec: Spec, settings: Settings, name: str) -> Iterator[str]:
    if name == "independence":
        return
    if spec.absorbed:
        yield (
            f"cov_struct={name!r} cannot be combined with an fe term. Drop it: the clustered "
            "errors allow for any correlation within a cluster."
        )
    if spec.bars and not STRUCTURES.get(name, KNOWN).serial:
        yield (
            f"cov_struct={name!r} cannot be combined with a bar term, since both describe what "
            "the rows of a cluster share. Keep one of them, or use 'ar1' or 'arma11'."
        )
    if not (spec.bars or settings.groups is not None or STRUCTURES.get(name, KNOWN).serial):
        yield (
            f"cov_struct={name!r} describes rows of one cluster. Name the cluster column with "
            "groups=."
        )
    if STRUCTURES.get(name, KNOWN).timed and settings.time is None:
        yield (
            f"cov_struct={name!r} depends on when each row was observed. Name that column with "
            "time=."
        )


def _response_problems(spec: Spec, settings: Settings, family: Family) -> Iterator[str]:
    if spec.absorbed and (problem := family.why_not_absorbed()):
        yield problem
    if spec.absorbed and settings.dispersion is not None:
        yield "fe(...) cannot be combined with dispersion=. Use (1|g), or C(g)."
    if spec.single and settings.parts:
        yield (
            f"An si term cannot be combined with {next(iter(settings.parts))}=. Fit the index "
            "first, and use predict(which='index') as a column."
        )
    if spec.counts and not family.takes_trials:
        yield "cbind(...) gives successes and failures. Add family='binomial'."
    if settings.exposure is not None and family.link_name != "log":
        yield "exposure= needs the log link, as in family='poisson'. Otherwise use offset=."
    if settings.weight_type != "precision" and settings.weights is None:
        yield (
            f"weight_type={settings.weight_type!r} describes the weights. Name their column with "
            "weights=."
        )
    if settings.survey_strata is not None and settings.weight_type != "sampling":
        yield (
            "survey_strata= goes with sampling weights. Give weights= and weight_type='sampling'; "
            "a column of ones will do if the sample is self-weighting."
        )
    if settings.instruments is None:
        return
    if not family.linear:
        yield (
            "instruments= needs an uncensored Gaussian response with the identity link: two-stage "
            "least squares is not consistent in a non-linear model. Fit a linear model."
        )
    if spec.bars:
        yield (
            "instruments= cannot be combined with a bar term, whose variances endogeneity would "
            "bias. Use fe(g), or groups= for clustered errors."
        )
    if spec.single:
        yield (
            "instruments= cannot be combined with an si term, whose direction is fitted by least "
            "squares. Use vc or s terms of an exogenous index."
        )
