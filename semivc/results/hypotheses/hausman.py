"""Whether random effects are unrelated to the covariates, in Mundlak's (1978) form of the test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semivc import procedures
from semivc.core.design import Design
from semivc.errors import SemivcError, listing, suggestion, without_rows
from semivc.formula.design.coding import Column
from semivc.formula.design.identification import spanned
from semivc.reports.notebook import one_test_html
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.likelihoods import options_of
from semivc.results.hypotheses.restrictions import Restrictions
from semivc.results.parameters import Parameters


@dataclass(frozen=True, repr=False)
class HausmanTest:
    """The test that some covariates' cluster means add nothing.

    Attributes
    ----------
    names : tuple of str
        The columns whose means were tested.
    statistic, pvalue, df_num, df_denom : float
        An F test. A small p-value calls for fixed effects.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ union + (1|nr)", wages).fit()
    >>> test = res.test_hausman()
    >>> print(test.names, f"{test.statistic:.1f}")
    ('union',) 11.4
    """

    names: tuple[str, ...]
    statistic: float
    pvalue: float
    df_num: float
    df_denom: float

    @property
    def _null(self) -> str:
        return f"the random effects are unrelated to {', '.join(self.names)}"

    def __repr__(self) -> str:
        name = f"F({self.df_num:.0f}, {self.df_denom:.0f})"
        return (
            f"Null hypothesis: {self._null}\n{name} = {self.statistic:.3f}, p = {self.pvalue:.3g}"
        )

    def _repr_html_(self) -> str:
        return one_test_html(self._null, {k: v for k, v in vars(self).items() if k != "names"})


class Hausman:
    """A fit's test of random against fixed effects."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.recipe = fitted, fitted.state.recipe

    def _chosen(self, columns: Sequence[Column], names: Sequence[str] | str | None) -> list[int]:
        """The positions of the columns that some names of columns, terms or variables stand for."""
        if names is None:
            return [j for j, column in enumerate(columns) if column.parts]
        known = [
            (
                c.name,
                ":".join(c.term),
                ":".join(self.recipe.variables[v].plain_name for v in c.term),
            )
            for c in columns
        ]
        found: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            if not (own := [j for j, spellings in enumerate(known) if name in spellings]):
                hint = suggestion(name, [column.name for column in columns])
                raise SemivcError(f"{name!r} is not a covariate of this model. {hint}")
            found += [j for j in own if j not in found]
        return found

    def _with_means(self, design: Design, names: Sequence[str] | str | None) -> Design:
        """The design with the means of those covariates as further constants, if they add to it."""
        layout, (factor,), x = self.recipe.layout, design.factors, design.x
        indices = (Column(name, ((name, 0),), (name,)) for name in layout.index)
        columns = [*layout.constant, *layout.varying, *layout.single, *indices]
        # A row's own time is its outcome.
        times = [c for domain in layout.terms.domains if domain.follow_up for c in domain.columns]
        first = len(columns) - len(layout.index)
        at = [j for j in self._chosen(columns, names) if j - first not in times]
        values = np.hstack([x.constant, x.varying, x.single, x.index])[:, at]
        means = (factor.sum(values) / factor.sizes[:, None])[factor.codes]

        def extended(kept: Sequence[int]) -> Design:
            added = tuple(f"mean of {columns[at[j]].name}" for j in kept)
            terms = replace(design.terms, constant=design.terms.constant + added)
            constant = np.column_stack([x.constant, means[:, list(kept)]])
            return replace(design, terms=terms, x=replace(x, constant=constant))

        k = len(layout.constant)
        varies = np.ptp(values - means, axis=0) > 1e-10 * np.abs(values).max(axis=0)
        idle = spanned(extended(range(len(at))), range(k + len(at)))
        if not (kept := [j for j in range(len(at)) if varies[j] and k + j not in idle]):
            raise SemivcError(
                f"There is nothing to test in {listing([columns[j].name for j in at])}: a "
                "covariate must vary both within the clusters and between them."
            )
        return extended(kept)

    def test_hausman(self, names: Sequence[str] | str | None = None) -> HausmanTest:
        """Test random effects against fixed ones, with cluster-robust errors.

        The model is refitted with the covariates' cluster means added. If the effects are
        unrelated to the covariates, as a bar term assumes, those means add nothing.

        Parameters
        ----------
        names : str or list of str, optional
            Covariates or the indices of curves. By default all those that vary both within
            and between the clusters.

        Returns
        -------
        HausmanTest
            With the fit's own errors, or the default ones if those are model-based.

        Examples
        --------
        >>> import semivc
        >>> men = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union + married + C(year) + (1|nr)", men).fit()
        >>> res.test_hausman().names
        ('union', 'married')
        """
        fitted, terms, state = self.fitted, self.fitted.terms, self.fitted.state
        if not terms.random or len(terms.factors) != 1:
            raise SemivcError(
                "test_hausman is for a model with the random effects of one factor. Fit (1|g), in "
                "place of any fe(g), and enter other factors as C(...)."
            )
        if state.sample is None:
            raise without_rows("the test's own fit")
        design, options = self._with_means(state.sample.design, names), options_of(fitted)
        if options.cov_type == "model":
            options = replace(options, cov_type="robust")
        fit = procedures.estimate(design, options, state.kind == "PartialLinear")
        recipe = replace(self.recipe, layout=replace(self.recipe.layout, terms=design.terms))
        larger = Fitted(fit, replace(state, recipe=recipe), options.cov_type, fitted.seed, True)
        added = slice(len(terms.constant), len(design.terms.constant))
        matrix = np.eye(len(fit.params))[added]
        found = Restrictions(larger, Parameters(larger)).wald_test(matrix)
        tested = tuple(name.removeprefix("mean of ") for name in design.terms.constant[added])
        numbers = (found.statistic, found.pvalue, found.df_num, found.df_denom)
        return HausmanTest(tested, *map(float, numbers))
