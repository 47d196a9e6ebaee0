"""A test of every term of one fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.progress import progress_bar
from semivc.core.subsets import without_effects
from semivc.covariance import initial_covariance
from semivc.errors import (
    DataError,
    EstimationError,
    SemivcError,
    choose,
    listing,
    warn,
    without_rows,
)
from semivc.inference.record import Outcome
from semivc.results.fitted import Fitted
from semivc.results.hypotheses import likelihoods, structures
from semivc.results.hypotheses.dropping import droppable_effects, without_term
from semivc.results.hypotheses.likelihoods import Maximum
from semivc.results.hypotheses.linear import Coefficients
from semivc.results.hypotheses.restrictions import Restrictions
from semivc.results.hypotheses.table import AnovaTable
from semivc.results.hypotheses.terms import Term, TermHypotheses

Tests = list[tuple[str, Callable[[], Outcome]]]
_TYPES = {2: 2, 3: 3, "II": 2, "III": 3}
_CURVES = (
    "A curve's row tests that its term adds nothing, whatever its shape. Where another term has "
    "its level, as the intercept has for s(u), it tests that the curve is flat."
)


def _outcomes(tests: Tests, progress: bool | None) -> tuple[list[Outcome], list[str]]:
    """Each test's outcome, which is NaN if it cannot be made, and the reasons for those."""
    outcomes, reasons = [], []
    with progress_bar(progress, "Testing terms", len(tests)) as bar:
        for name, test in tests:
            try:
                outcomes.append(test())
            except (EstimationError, DataError) as error:
                outcomes.append(Outcome(np.nan, np.nan))
                reasons.append(f"The test of {name!r} is NaN. {error}")
                warn(reasons[-1])
            bar.update()
    return outcomes, reasons


class TermTests:
    """The tables of ``anova``."""

    def __init__(self, fitted: Fitted, restrictions: Restrictions) -> None:
        self.fitted, self.restrictions, self.recipe = fitted, restrictions, fitted.state.recipe

    def anova(self, typ: int = 3, test: str = "F", *, progress: bool | None = None) -> AnovaTable:
        """Test every term of the formula, curves included.

        The tests do not depend on the factors' contrasts or on the order of the terms.

        Parameters
        ----------
        typ : {3, 2}
            How a term is tested when an interaction contains it. Type III keeps the interaction,
            and averages over the other factors' levels with equal weights, where quantities are
            zero. Type II supposes that the interaction is absent.
        test : {"F", "lr"}
            Wald tests under the fit's ``cov_type``; or likelihood ratios, by a refit without each
            term that no other contains, and without each bar and random slope.
        progress : bool, optional
            As in `fit`.

        Returns
        -------
        AnovaTable
            A DataFrame by term: ``F``, ``df_num``, ``df_denom`` and ``pvalue``; or ``statistic``,
            ``df_num`` and ``pvalue``. A term that cannot be tested is NaN, with a warning.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet * Time + (1|Cow)", cows).fit()
        >>> res.anova().index.tolist()
        ['Diet', 'Time', 'Diet:Time']
        """
        if not isinstance(typ, (int, np.integer, str)) or typ not in _TYPES:
            raise SemivcError("typ is 2 or 3. To test a sequence of models, use semivc.anova.")
        hypotheses = TermHypotheses(self.recipe, Coefficients(self.fitted, self.restrictions))
        if choose("test", test, ["F", "lr"]) == "lr":
            return self._ratio_table(hypotheses, progress)
        kind = _TYPES[typ]
        tests = self._wald_tests(hypotheses, hypotheses.terms, kind)
        outcomes, reasons = _outcomes(tests, progress)
        columns = {"statistic": "F", "df_num": "df_num", "df_denom": "df_denom", "pvalue": "pvalue"}
        notes = [*self._meanings(hypotheses, kind), *reasons]
        return self._table(f"Type {'I' * kind} Tests", tests, outcomes, columns, notes)

    def _table(
        self,
        title: str,
        tests: Tests,
        found: list[Outcome],
        columns: dict[str, str],
        notes: list[str],
    ) -> AnovaTable:
        values = {shown: [getattr(one, name) for one in found] for name, shown in columns.items()}
        frame = pd.DataFrame(values, index=[name for name, _ in tests], dtype=float)
        notes = notes if tests else ["The model has no term to test."]
        return AnovaTable.of(frame, title, self.recipe.formula, notes + self.fitted.warnings)

    def _wald_tests(self, hypotheses: TermHypotheses, terms: list[Term], kind: int) -> Tests:
        def wald(term: Term) -> Outcome:
            return hypotheses.coefficients.test(*hypotheses.of(term, kind))

        return [(term.name, partial(wald, term)) for term in terms]

    def _meanings(self, hypotheses: TermHypotheses, kind: int) -> Iterator[str]:
        """What the rows test, where that is not plain."""
        yield f"Wald tests with {self.fitted.errors_name()} errors."
        for name in self.fitted.fit.parts:
            yield f"For the terms of {name}=, use parts[{name!r}].anova()."
        if self.fitted.fit.curves:
            yield _CURVES
        inner = [term for term in hypotheses.terms if hypotheses.relatives(term)]
        if inner and kind == 2:
            yield "Each term is tested as if the terms that contain it were absent."
        for term in inner if kind == 3 else ():
            others = {name for own in hypotheses.relatives(term) for name in own.quantities}
            if zero := sorted(others - term.quantities):
                where = f"{listing(zero)} {'is' if len(zero) == 1 else 'are'} zero"
                yield f"{term.name} is tested where {where}. For its average effect, use typ=2."

    def _ratio_table(self, hypotheses: TermHypotheses, progress: bool | None) -> AnovaTable:
        fitted, sample = self.fitted, self.fitted.state.sample
        if reason := likelihoods.unfit_for_ratio(fitted) or likelihoods.ignores_clusters(fitted):
            raise SemivcError(
                f"This fit has no likelihood ratios: {reason}. Leave out test=, for Wald tests."
            )
        if sample is None:
            raise without_rows("a refit", "Leave out test=, for Wald tests.")
        options, gaussian = likelihoods.options_of(fitted), fitted.state.family.linear
        if (
            (nuisance := fitted.fit.variances.nuisance)
            and nuisance.nodes == 1
            and fitted.terms.random
        ):
            options = replace(options, integration="laplace")  # A smaller model must err alike.
        whole = cache(partial(Maximum.of, fitted))

        def ratio(design: Design, restricted: bool, free: int, bounded: int) -> Outcome:
            # Without variances to estimate, both criteria give the same fit.
            varies = initial_covariance(design).n_params or design.terms.parts
            reml = restricted if gaussian and varies else None
            fit = likelihoods.refit(fitted, design, replace(options, reml=reml))
            small = Maximum(fit, design, fitted.state.family, restricted)
            return likelihoods.ratio_test(
                small, whole(restricted), free, bounded, likelihoods.is_scaled(fitted)
            )

        def term_ratio(term: Term) -> Outcome:
            rows = hypotheses.of(term, 3)[0]
            return ratio(without_term(sample.design, rows), False, len(rows), 0)

        def effect_ratio(columns: list[int]) -> Outcome:
            design = without_effects(sample.design, columns)
            if not structures.same_series(design, sample.design):
                raise EstimationError("The serial errors run within its levels, so it must stay.")
            extra = structures.extra_effects(design.terms, fitted.terms)
            assert extra is not None
            return ratio(design, likelihoods.by_reml(fitted), *extra)

        outer = [term for term in hypotheses.terms if not hypotheses.relatives(term)]
        tests: Tests = [(term.name, partial(term_ratio, term)) for term in outer]
        if fitted.fit.smoothed:
            tests = [
                (n, partial(_on_chi_scale, t)) for n, t in self._wald_tests(hypotheses, outer, 3)
            ]
        tests += [(name, partial(effect_ratio, at)) for name, at in droppable_effects(self.recipe)]
        outcomes, reasons = _outcomes(tests, progress)
        columns = {name: name for name in ("statistic", "df_num", "pvalue")}
        return self._table(
            "Likelihood Ratio Tests", tests, outcomes, columns, [*self._ratio_notes(), *reasons]
        )

    def _ratio_notes(self) -> Iterator[str]:
        fitted = self.fitted
        if fitted.fit.smoothed:
            yield (
                "Smoothing distorts a likelihood ratio of means, so the mean's terms have Wald "
                "tests, whose statistic is F times df_num."
            )
            yield _CURVES
        elif likelihoods.is_scaled(fitted):
            yield "The p-values are those of F tests, which allow for the estimated dispersion."
        else:
            yield "Each term of the mean is tested by maximum likelihood."
        if fitted.terms.random:
            how = "REML" if likelihoods.by_reml(fitted) else "maximum likelihood"
            yield f"Random effects are tested by {how}; {likelihoods.BOUNDARY}."


def _on_chi_scale(test: Callable[[], Outcome]) -> Outcome:
    found = test()
    return replace(found, statistic=found.statistic * found.df_num)
