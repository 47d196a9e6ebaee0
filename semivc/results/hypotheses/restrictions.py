"""statsmodels' tests of the constants. A coefficient has the same p-value in all of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import qr
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from semivc.core import limits, linalg, memory
from semivc.core.linalg import Array
from semivc.errors import DataError, EstimationError, SemivcError, listing, suggestion, warn
from semivc.formula.syntax.combinations import restrictions
from semivc.inference.contrasts import Contrasts
from semivc.inference.errors.moments import FactoredMoments
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.outcomes import Contrast, PairwiseTests, TTests, WaldTable
from semivc.results.parameters import Parameters, Reference

_MOST_STEPS = 500_000_000_000  # about a minute, at a measured 1e10 steps a second


def _flag_and_covariance(flag: Any, cov_p: Any) -> tuple[Any, Any]:
    """A test's second argument is the flag here and the covariance in statsmodels; take both."""
    return (None, flag) if np.ndim(flag) == 2 and cov_p is None else (flag, cov_p)


class Restrictions:
    """Tests of linear restrictions on `params`."""

    def __init__(self, fitted: Fitted, parameters: Parameters) -> None:
        self.fitted, self.fit, self.use_t = fitted, fitted.fit, fitted.use_t
        self.parameters = parameters

    def _require_params(self) -> None:
        if not len(self.parameters.names):
            raise SemivcError("This model has no constants to test. Test a curve with test_zero.")

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        """R, and the distance R b - q."""
        self._require_params()
        matrix, target = restrictions(r_matrix, list(self.parameters.names))
        return matrix, matrix @ self.fit.params - target

    @property
    def _factored(self) -> FactoredMoments | None:
        """The moments of a sandwich in many parameters, whose degrees of freedom are costly."""
        moments = self.fit.uncertainty.moments
        return moments if isinstance(moments, FactoredMoments) else None

    def _check_size(self, count: int, what: str, use_t: bool) -> None:
        """Refuse more t tests than memory or patience allow."""
        k = len(self.fit.params)
        # The contrasts, up to two copies of them, and about ten results for each.
        each = 3 * k + 10
        memory.require(count * each, f"{count:,} {what}", "Test fewer at a time, with t_test.")
        if use_t and (moments := self._factored):
            rank, clusters = len(moments.share), len(moments.clusters)
            limits.check(
                count * clusters * rank * min(clusters, rank),
                _MOST_STEPS,
                f"steps for the degrees of freedom of {count:,} {what}",
                "Test fewer with t_test, or set use_t = False on the result for normal tests.",
            )

    def t_test(
        self, r_matrix: Any, use_t: bool | None = None, *, cov_p: ArrayLike | None = None
    ) -> ContrastResults:
        """Test linear combinations of `params`, one at a time.

        After a bootstrap, one coefficient is referred to its bootstrap statistics, as in
        `pvalues`, and a combination of several to a t distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"x1 = x2"``.
        use_t : bool, optional
            False refers the statistics to the normal distribution.
        cov_p : array_like, optional
            A covariance of `params` to use in place of the fit's.

        Returns
        -------
        ContrastResults

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.t_test("married - union").conf_int().round(2))
        [[-0.03  0.12]]
        """
        use_t, cov_p = _flag_and_covariance(use_t, cov_p)
        use_t = self.use_t if use_t is None else use_t
        matrix, distance = self._restrictions(r_matrix)
        single = np.count_nonzero(matrix, axis=1) == 1
        if not single.all():
            self._check_size(len(matrix), "combinations", use_t)
        variance = linalg.quadratic_rows(matrix, self.parameters.covariance(cov_p))
        sd, effect = np.sqrt(np.maximum(variance, 0)), matrix @ self.fit.params
        if cov_p is None:
            sd[Contrasts.of_params(self.fit, matrix).errorless] = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            t = distance / sd
        if not use_t:
            return Contrast(effect=effect, statistic=t, sd=sd, distribution="norm")
        resampled = single & (cov_p is None)
        return TTests(t, sd, Reference(Contrasts.of_params(self.fit, matrix), True, resampled))

    def wald_test(
        self,
        r_matrix: Any,
        use_f: bool | None = None,
        scalar: bool | None = True,
        *,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        df_constraints: int | None = None,
    ) -> ContrastResults:
        """Test linear restrictions on `params` jointly.

        With the default errors this is Pustejovsky and Tipton's small-sample F test (HTZ).

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"x1 = 0, x2 = 0"``.
        use_f : bool, optional
            False gives the chi-squared test.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a scalar.
        cov_p : array_like, optional
            A covariance of `params` to use in place of the fit's.
        invcov : array_like, optional
            The inverse covariance of the restrictions, in place of the fit's.
        df_constraints : int, optional
            The number of restrictions, where some are redundant.

        Returns
        -------
        ContrastResults

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(f"{res.wald_test('married, union').statistic:.1f}")
        51.2
        """
        use_f, cov_p = _flag_and_covariance(use_f, cov_p)
        matrix, distance = self._restrictions(r_matrix)
        memory.require(6 * len(matrix) ** 2, f"{len(matrix):,} restrictions", "Test fewer.")
        cov = matrix @ self.parameters.covariance(cov_p) @ matrix.T
        count = len(matrix) if df_constraints is None else df_constraints
        if not 1 <= count <= len(matrix):
            raise SemivcError(f"df_constraints={count!r}: give a number from 1 to {len(matrix)}.")
        inverse, rank = (a[0] for a in linalg.generalized_inverse(cov[None]))
        if invcov is not None:
            if np.shape(invcov) != cov.shape:
                raise SemivcError(f"invcov has shape {np.shape(invcov)}; it must be {cov.shape}.")
            inverse, rank = np.asarray(invcov, float), count
        own = cov_p is None and invcov is None
        if rank < count:
            raise self._untestable(matrix, count, own)
        statistic = float(distance @ inverse @ distance)
        if not (self.use_t if use_f is None else use_f):
            return Contrast(statistic=statistic, df_denom=count, distribution="chi2")
        df = self._joint_df(_independent_rows(matrix))
        # A survey's errors have the design's degrees of freedom, for any number of restrictions.
        corrected = self.fitted.cov_type in ("robust", "bootstrap") and not self._survey
        if own and corrected and np.isfinite(df):
            if count > 1 and df <= count - 1:
                raise self._untestable(matrix, count, own)
            # Hotelling's T^2 on df, as an F
            statistic, df = statistic * (df - count + 1) / df, df - count + 1
        # SciPy's F is NaN at infinite df, and is within O(1/df) of its limit at 1e10.
        result = Contrast(F=statistic / count, df_denom=min(df, 1e10), df_num=count)
        if own and len(matrix) == count == 1:
            result.pvalue = self.t_test(r_matrix, use_t=True).pvalue
        return result

    @property
    def _survey(self) -> bool:
        return self.fitted.outline.weights == "sampling"

    def _joint_df(self, matrix: Array) -> float:
        if moments := self._factored:
            count, clusters, rank = len(matrix), len(moments.clusters), len(moments.share)
            what = f"the degrees of freedom of {count:,} restrictions"
            remedy = "Test fewer, or set use_t = False on the result for chi-squared tests."
            memory.require(5 * clusters * count * max(count, rank), what, remedy)
            limits.check(clusters * (count * rank) ** 2, _MOST_STEPS, f"steps for {what}", remedy)
        return Contrasts.of_params(self.fit, matrix).joint_df

    def _untestable(self, matrix: Array, count: int, own: bool) -> EstimationError:
        """Why some restrictions have no joint test, and what would give them one."""
        index = matrix[:, len(self.fitted.terms.constant) :]
        if np.linalg.matrix_rank(matrix) < count:
            why = "some are redundant. Leave out those that follow from the others."
        elif index.size and np.linalg.matrix_rank(index) == index.shape[1]:
            why = "the coefficients of a single index have unit length. Leave one of them out."
        elif not own or self.fitted.cov_type == "model":
            why = "their covariance is singular. Test fewer."
        else:
            clusters = self.fit.statistics.cluster_sizes[0]
            clusters = min(clusters, self.fitted.outline.second_clusters or clusters)
            unit = "clusters" if self.fitted.terms.group else "rows"
            why = f"they are too many for the {clusters} {unit}, or rest on too few of them. "
            why += "Test fewer." if self._survey else "Test fewer, or refit with cov_type='model'."
        subject = f"{count} restrictions" if count > 1 else "The restriction"
        return EstimationError(f"{subject} cannot be tested{' jointly' * (count > 1)}: {why}")

    def f_test(
        self, r_matrix: Any, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> ContrastResults:
        """`wald_test` in its F form.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(f"{res.f_test('married = union').pvalue:.3f}")
        0.260
        """
        return self.wald_test(r_matrix, use_f=True, cov_p=cov_p, invcov=invcov)

    def _term_columns(self) -> dict[str, list[int]]:
        """The positions in `params` of each term of the formula."""
        layout, found = self.fitted.state.recipe.layout, dict[str, list[int]]()
        for position, column in enumerate((*layout.constant, *layout.single)):
            name = ":".join(column.term) or "Intercept"
            found.setdefault(name, []).append(position)
        return found

    def _interaction_notes(self, tested: Sequence[str]) -> list[str]:
        """What the test of a term means if the model also has an interaction that contains it."""
        layout = self.fitted.state.recipe.layout
        terms = dict.fromkeys(c.term for c in (*layout.constant, *layout.varying) if c.term)
        inner = [":".join(term) for term in terms if any({*term} < {*other} for other in terms)]
        if not (shown := [name for name in inner if name in tested]):
            return []
        return [
            f"A term that is also in an interaction ({listing(shown)}) is tested where the other "
            "variables' columns are zero, which by default is at a factor's reference level. To "
            "test its average effect, code factors as C(f, Sum) and center() quantities."
        ]

    def _require_cells(self, term: str) -> None:
        """Refuse a term whose meaning depends on which column of an interaction was dropped."""
        for alias in self.fitted.state.recipe.aliases:
            inner = (c.term for c in alias.others if {*c.term} < {*alias.column.term})
            if term in (":".join(names) or "Intercept" for names in inner):
                raise EstimationError(
                    f"It needs the mean of an empty cell of {':'.join(alias.column.term)}. Compare "
                    "cells that have rows, or leave out the interaction."
                )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each constant term as a whole, such as all the levels of a factor.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (str, restrictions), optional
            Further rows, each a name and an argument for `wald_test`.
        combine_terms : list of str, optional
            For each, a joint test of the terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row a term, which is NaN, with a warning, if the term cannot be
            tested. The curves' tests are in ``tidy("tests")``.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Diet': 2}
        """
        self._require_params()
        terms, identity = self._term_columns(), np.eye(len(self.parameters.names))
        fewest = 2 if skip_single else 1
        tested = [(name, identity[at]) for name, at in terms.items() if len(at) >= fewest]
        for part in combine_terms or ():
            at = [j for name, positions in terms.items() if part in name for j in positions]
            if not at:
                raise SemivcError(f"No term's name contains {part!r}. {suggestion(part, terms)}")
            tested.append((part, identity[at]))
        tested += extra_constraints or ()
        rows, reasons = [], []
        for name, restriction in tested:
            try:
                self._require_cells(name)
                test = self.wald_test(restriction)
            except (EstimationError, DataError) as error:
                reasons.append(f"The test of {name!r} is NaN. {error}")
                warn(reasons[-1])
                rows.append([np.nan, np.nan, len(self._restrictions(restriction)[0]), np.nan])
                continue
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom), np.nan]
            rows.append([test.statistic, float(test.pvalue), *df])
        names = [name for name, _ in tested]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
        notes = [*reasons, *self._interaction_notes(names), *self.fitted.warnings]
        if self.use_t:
            return WaldTable("F", table, notes)
        return WaldTable("chi2", table.drop(columns="df_denom"), notes)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            A factor among the constants, as the formula writes it.
        method : str or list of str
            As in statsmodels' ``multipletests``; Holm and Sidak's by default.
        alpha : float
            The level of the corrected tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row a pair.

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ Diet + s(Time) + (1|Cow)", cows).fit()
        >>> res.t_test_pairwise("Diet").result_frame["coef"].round(2).tolist()
        [-0.1, -0.2, -0.11]
        """
        recipe = self.fitted.state.recipe
        factors = {
            name: at
            for name, at in self._term_columns().items()
            if name in recipe.variables and recipe.variables[name].levels is not None
        }
        if term_name not in factors:
            raise SemivcError(
                f"{term_name!r} is not a factor with constant effects. Compare curves with band, "
                f"and interactions with t_test. {suggestion(term_name, factors)}"
            )
        columns, at = (*recipe.layout.constant, *recipe.layout.single), factors[term_name]
        coding = np.column_stack([columns[j].parts[0][1] for j in at])
        levels = recipe.variables[term_name].levels if factor_labels is None else factor_labels
        if levels is None or len(levels) != len(coding):
            raise SemivcError(f"factor_labels needs a name for each of {len(coding)} levels.")
        self._check_size(math.comb(len(coding), 2), f"pairs of {term_name!r}", self.use_t)
        pairs = list(itertools.combinations(range(len(coding)), 2))
        contrasts = np.zeros((len(pairs), len(columns)))
        for row, (a, b) in zip(contrasts, pairs):
            row[at] = coding[b] - coding[a]
        if not contrasts.any(axis=1).all():
            raise SemivcError(
                f"Some levels of {term_name!r} share one effect, as columns were dropped or vary. "
                "Compare the others with t_test."
            )
        labels = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=labels)
        return PairwiseTests(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )


def _independent_rows(matrix: Array) -> Array:
    """The same restrictions, without those that follow from the rest."""
    # A row's length must not decide whether it counts.
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    rank = np.linalg.matrix_rank(unit)
    if rank == len(matrix):
        return matrix
    return matrix[qr(unit.T, mode="r", pivoting=True)[1][:rank]]
