"""Tests between nested models."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import memory
from semivc.core.options import check_flag
from semivc.core.progress import progress_bar
from semivc.errors import DataError, EstimationError, SemivcError, warn
from semivc.inference.record import Outcome
from semivc.inference.tests import shape_test
from semivc.reports.text import freedom
from semivc.results.hypotheses import likelihoods, nesting, structures
from semivc.results.hypotheses.comparison import data_difference, mixes_scales, named_results
from semivc.results.hypotheses.likelihoods import Maximum
from semivc.results.hypotheses.linear import Coefficients, checked
from semivc.results.hypotheses.nesting import NotNested, Restriction
from semivc.results.hypotheses.parts import PartChange, added_inflation, part_changes
from semivc.results.hypotheses.table import AnovaTable
from semivc.results.results import Results

_NO_INFLATION = (
    "a model without extra zeros is on the boundary of one with them, so the p-value is from a "
    "mixture of chi-squares, and is approximate if the inflation has covariates"
)


class _Model:
    """A result, and its likelihood as the table needs it."""

    def __init__(self, name: Any, res: Results, restricted: bool, laplace: bool) -> None:
        self.name, self.res, self.fitted = name, res, res._delegates.fitted
        self.restricted, self.laplace = restricted, laplace
        self.coefficients = Coefficients(self.fitted, res._delegates.restrictions)
        self.unfit = likelihoods.unfit_for_ratio(self.fitted)

    @cached_property
    def maximum(self) -> Maximum:
        changes = {"integration": "laplace"} if self.laplace and _nodes(self.res) > 1 else {}
        return Maximum.of(self.fitted, self.restricted, **changes)

    def row(self, best_scale: bool) -> list[float]:
        """The count of parameters, the likelihood, AIC and BIC."""
        fit = self.fitted.fit
        try:
            fit = fit if self.unfit else self.maximum.fit
            llf = self.maximum.llf if self.restricted else fit.statistics.llf
            if best_scale and not self.unfit:
                llf += self.maximum.shortfall
        except DataError:  # A test that needs the refit has been refused already.
            llf = np.nan
        llf = np.nan if self.fitted.no_likelihood() else llf
        count = fit.n_params(self.fitted.state.family)
        return [count, llf, 2 * (count - llf), fit.statistics.bic_charge * count - 2 * llf]


def _nodes(res: Results) -> int:
    """The nodes by which random effects were integrated out; zero if none were."""
    nuisance = res._fit.variances.nuisance
    return nuisance.nodes if nuisance and res._terms.random else 0


def _extra_family(small: _Model, large: _Model) -> int:
    """The parameters that the larger family adds, all on their boundary."""
    own, other = (model.fitted.state.family for model in (small, large))
    if own.link_name != other.link_name:
        raise NotNested(f"the {own.link_name} link")
    counts = [
        len(fit.variances.family_params) + ("dispersion" in fit.parts and not family.has_scale)
        for fit, family in ((small.fitted.fit, own), (large.fitted.fit, other))
    ]
    if own.name == other.limit:
        return counts[1]
    shapes = [
        [getattr(family.as_statsmodels(), key, None) for key in ("alpha", "var_power")]
        for family in (own, other)
    ]
    if own.name != other.name or counts[0] != counts[1] or shapes[0] != shapes[1]:
        raise NotNested(f"the {own.name} family")
    return 0


@dataclass(frozen=True)
class _Pair:
    """Two nested models, and what the larger adds: to the mean, to the variances as in `Extra`,
    as fixed effects, and to its further predictors."""

    small: _Model
    large: _Model
    mean: Restriction
    free: int
    bounded: int
    absorbed: bool
    parts: list[PartChange]

    @classmethod
    def of(cls, small: _Model, large: _Model) -> _Pair:
        own, other = small.fitted, large.fitted
        bounded = _extra_family(small, large)
        if (extra := structures.extra_variances(own, other)) is None:
            raise NotNested("its random effects or covariance")
        if not structures.holds_fixed_effects(own, other):
            raise NotNested("its fixed effects")
        mean = nesting.restriction(own, large.coefficients)
        absorbed = not structures.holds_fixed_effects(other, own)
        parts, zeros = part_changes(small.res, large.res), added_inflation(own, other)
        free, bounded = extra[0] + zeros[0], extra[1] + zeros[1] + bounded
        return cls(small, large, mean, free, bounded, absorbed, parts)

    def _wald(self) -> Outcome:
        own, mean = self.large.coefficients, self.mean
        if self.parts:
            own, mean = self.parts[0].coefficients, self.parts[0].restriction
        if mean.link:
            return checked(shape_test(own.fit, np.ones(1), mean.link))
        if not mean.index:
            return own.test(mean.matrix, target=mean.target)
        k, count = own.constants, len(own.fit.params)
        rows = np.pad(mean.matrix[:, :k], ((0, 0), (0, count - k)))
        rows = np.vstack([rows, np.eye(count)[k:][list(mean.index)]])
        return own.wald(rows, np.pad(mean.target[:k], (0, count - k)))

    def _why_not_ratio(self) -> str:
        for model in (self.small, self.large):
            if model.unfit:
                return f"model {model.name} has no likelihood to test, as {model.unfit}"
        large = self.large.fitted
        if large.fit.smoothed and (self.mean.size or self.absorbed):
            return "smoothing distorts a likelihood ratio of means"
        for part in (part for part in self.parts if part.coefficients.fit.curves):
            return f"smoothing distorts a likelihood ratio of the {part.name}"
        clusters = "" if self.absorbed else likelihoods.ignores_clusters(large)
        return clusters and f"for model {self.large.name}, {clusters}"

    def test(self) -> tuple[Outcome, str]:
        """The test, and what kind it is."""
        small, large = self.small, self.large
        beyond_mean = self.free or self.bounded or self.absorbed
        if not (beyond_mean or self.mean.size or self.parts):
            alike = len(small.fitted.fit.curves) == len(large.fitted.fit.curves)
            how = "" if alike else ", as a curve and a factor can at a few visits"
            raise EstimationError(f"They can fit the same means{how}. Compare them by AIC.")
        if reason := self._why_not_ratio():
            if beyond_mean:
                remedy = "Model the clusters with bar terms, under the default method."
                if self.mean.size and not (small.unfit or large.unfit):
                    remedy = "Change the mean and the variances one at a time."
                raise SemivcError(
                    f"Models {small.name} and {large.name} differ in their variances or fixed "
                    f"effects, which takes a likelihood ratio, but {reason}. {remedy}"
                )
            if bool(self.mean.size) + len(self.parts) > 1:
                raise SemivcError(
                    f"Models {small.name} and {large.name} differ in several predictors, which "
                    f"takes a likelihood ratio, but {reason}. Change them one at a time."
                )
            found = self._wald()
            kind = f"F({freedom(found.df_num)}, {freedom(found.df_denom)}) = {found.statistic:.2f}"
            words = (
                f"the Wald test in {large.name} with {large.fitted.errors_name()} errors, {kind}"
            )
            chi = Outcome(found.statistic * found.df_num, found.pvalue, found.df_num)
            return chi, f"{words}, because {reason}; the statistic is F times df_diff"
        edf = [model.fitted.fit.statistics.edf for model in (small, large)]
        free = self.free + (round(edf[1] - edf[0]) if self.absorbed else self.mean.size)
        free += sum(part.restriction.size for part in self.parts)
        scaled = likelihoods.is_scaled(large.fitted) and not self.bounded
        found = likelihoods.ratio_test(small.maximum, large.maximum, free, self.bounded, scaled)
        words = "the likelihood ratio"
        if large.fitted.fit.smoothed:
            words += " with the curves' wiggles integrated out"
        if scaled:
            words += f", with the p-value of its F test on {free} and {freedom(found.df_denom)} df"
        if self.absorbed:
            words += ", which takes the rows to be independent"
        if added_inflation(small.fitted, large.fitted)[1]:
            return found, f"{words}; {_NO_INFLATION}"
        return found, words + (f"; {likelihoods.BOUNDARY}" if self.bounded else "")


def _nested(first: _Model, second: _Model) -> _Pair:
    """Two models in order of size."""
    if difference := data_difference(first.res, second.res):
        raise DataError(f"Models {first.name} and {second.name} {difference}.")
    lacks = []
    for small, large in ((first, second), (second, first)):
        try:
            return _Pair.of(small, large)
        except NotNested as lack:
            lacks.append(f"{large.name} lacks {lack}")
    raise SemivcError(
        f"Models {first.name} and {second.name} are not nested: {', and '.join(lacks)}. Test each "
        "against a model that holds both, or rank them with semivc.compare."
    )


def _check_restricted(models: list[_Model], pairs: list[_Pair]) -> None:
    for model in models:
        if model.unfit or not model.fitted.state.family.linear:
            reason = model.unfit or "its response is not Gaussian"
            raise SemivcError(
                f"Model {model.name} has no REML likelihood: {reason}. Leave out reml."
            )
    for pair in pairs:
        alike = nesting.same_columns(pair.small.fitted, pair.large.fitted)
        # REML's likelihood changes with the coding of the mean, too.
        if pair.mean.size or pair.absorbed or not alike:
            raise SemivcError(
                f"REML likelihoods compare only under the same mean, written the same way, and "
                f"those of models {pair.small.name} and {pair.large.name} differ. Leave out reml."
            )


def _models(fits: tuple[Any, ...], restricted: bool) -> list[_Model]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], (Mapping, list, tuple)) else fits
    if len(given) < 2:
        raise SemivcError("anova compares two fits or more. For the terms of one, use res.anova().")
    named = named_results(given, "anova")
    for name in (name for name, res in named.items() if not isinstance(res, Results)):
        raise SemivcError(f"Model {name} is not semivc's. Refit it here, or use semivc.compare.")
    # Laplace's approximation errs by more than many a likelihood ratio, so all must share it.
    laplace = any(_nodes(res) == 1 for res in named.values())
    return [_Model(name, res, restricted, laplace) for name, res in named.items()]


def _table_notes(models: list[_Model]) -> list[str]:
    states = [model.fitted.state for model in models]
    notes = [f"{model.name}: {state.recipe.formula}" for model, state in zip(models, states)]
    for k, state in enumerate(states):
        notes[k] += "".join(f"; {part.formula}" for part in state.recipe.parts.values())
    for words in ([s.family.name for s in states], [f"{s.cov_struct} errors" for s in states]):
        if len(set(words)) > 1:
            notes = [f"{note}, {word}" for note, word in zip(notes, words)]
    refitted = [
        model
        for model in models
        if "maximum" in vars(model) and model.maximum.fit is not model.fitted.fit
    ]
    if models[0].restricted:
        notes.append("The likelihoods are REML's.")
    elif refitted:
        how = (
            "maximum likelihood"
            if models[0].fitted.state.family.linear
            else "Laplace's approximation"
        )
        notes.append(f"Refitted by {how}: {', '.join(str(model.name) for model in refitted)}.")
    return notes


@memory.guard
def anova(*fits: Any, reml: bool = False, progress: bool | None = None) -> AnovaTable:
    """Test each of some nested models against the one before it.

    The test is the likelihood ratio, with a mixture of chi-squares for a variance of zero. Means
    that have curves are compared by the larger fit's Wald test, which the choice of smoothness
    cannot distort. So are those of fits that have no likelihood, or clustered errors and a
    likelihood that ignores the clusters. The notes say which test each row has.

    Parameters
    ----------
    *fits : Results
        Fits to the same rows, in any order of size; or one dict of them, whose keys name the rows.
    reml : bool
        By default Gaussian fits are refitted by maximum likelihood. True compares REML's
        likelihoods, which is better for variances, and needs the same mean.
    progress : bool, optional
        As in ``fit``.

    Returns
    -------
    AnovaTable
        A DataFrame with a row a fit: ``df``, ``llf``, ``aic``, ``bic``, ``statistic``, ``df_diff``
        and ``pvalue``. As in ``aic``, ``df`` does not count the scale.

    Examples
    --------
    >>> import semivc
    >>> cows = semivc.datasets.load("milk")
    >>> small = semivc.model("protein ~ Time + (1|Cow)", cows).fit()
    >>> large = semivc.model("protein ~ Time + Diet + (1|Cow)", cows).fit()
    >>> semivc.anova(small, large).df_diff.tolist()
    [nan, 2.0]
    """
    check_flag("reml", reml)
    models = _models(fits, bool(reml))
    pairs = list(itertools.starmap(_nested, itertools.pairwise(models)))
    if reml:
        _check_restricted(models, pairs)
    tests, said = [[np.nan] * 3], []
    with progress_bar(progress, "Comparing models", len(pairs)) as bar:
        for (before, model), pair in zip(itertools.pairwise(models), pairs):
            try:
                found, words = pair.test()
                said.append(f"{model.name} against {before.name}: {words}.")
            except EstimationError as error:
                found = Outcome(np.nan, np.nan)
                said.append(f"The test of {model.name} against {before.name} is NaN. {error}")
                warn(said[-1])
            tests.append([found.statistic, found.df_num, found.pvalue])
            bar.update()
    best_scale = mixes_scales([model.res for model in models])
    rows = [model.row(best_scale) + test for model, test in zip(models, tests)]
    columns = ["df", "llf", "aic", "bic", "statistic", "df_diff", "pvalue"]
    frame = pd.DataFrame(rows, [model.name for model in models], columns, dtype=float)
    cautions = [
        f"Warning for {m.name}: {text}" for m in models for text in m.fitted.fit.remarks.cautions
    ]
    return AnovaTable.of(
        frame, "Comparison of Nested Models", "", _table_notes(models) + said + cautions
    )
