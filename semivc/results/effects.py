"""Random and fixed effects and variance components, by factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array, unit_diagonal
from semivc.inference.record import Variances
from semivc.results.digest import Digest
from semivc.results.fitted import Fitted


def in_label_order(values: Any) -> Any:
    """In the order of the labels, if they have one."""
    levels = (values.index.get_level_values(i) for i in range(values.index.nlevels))
    mixed = any(level.inferred_type.startswith("mixed") for level in levels)
    return values if mixed else values.sort_index()


def _by_time(variances: Variances) -> dict[str, float]:
    """An unstructured covariance's entries. Older files do not say which pairs were seen."""
    if len(variances.cov_state) < 3 or variances.variance_path is None:
        return {}
    table, _, pairs = variances.cov_state
    times, corr = [f"{t:.12g}" for t in variances.variance_path[0]], unit_diagonal(table)[0]
    found = {f"var({t})": variances.scale * v for t, v in zip(times, np.diag(table))}
    seen = zip(*np.nonzero(np.triu(pairs, 1)))
    return found | {f"corr({times[a]}, {times[b]})": corr[a, b] for a, b in seen}


class GroupEffects:
    """What a fit says of its grouping factors."""

    def __init__(self, fitted: Fitted, digest: Digest) -> None:
        self.digest = digest
        self.fit, self.terms, self.recipe = fitted.fit, fitted.terms, fitted.state.recipe
        self.cov_struct = fitted.state.cov_struct

    def _by_factor(self, describe: Callable[[int], Any]) -> Any:
        found = {name: describe(k) for k, name in enumerate(self.terms.factors)}
        return found if len(found) > 1 else found[self.terms.factors[0]]

    def _shown(self, factor: int) -> tuple[list[int], list[str]]:
        """A factor's random columns, and their names; a random curve's bends are numbered."""
        terms, own = self.terms, self.terms.random_columns(factor)
        names = [terms.random[j] for j in own]
        return own, [
            f"{name}[{names[:i].count(name)}]" if terms.random_wiggles[j] else name
            for i, (name, j) in enumerate(zip(names, own))
        ]

    def cov_re(self) -> Any:
        """The covariance matrix of the random effects, as a DataFrame.

        It is empty without a bar term. With several factors it is a dict of them, by name.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + smoke + (visit|id)", cd4).fit()
        >>> print(res.cov_re.round(0))
                   Intercept  visit
        Intercept       78.0   -8.0
        visit           -8.0    9.0
        """

        def frame(factor: int) -> pd.DataFrame:
            own, names = self._shown(factor)
            return pd.DataFrame(
                self.fit.variances.cov_re[np.ix_(own, own)], index=names, columns=names
            )

        return self._by_factor(frame) if self.terms.random else pd.DataFrame(np.eye(0), [], [])

    def random_effects(self) -> Any:
        """The predicted random effects, as a DataFrame with a row a level.

        It has no columns without a bar term. With several factors it is a dict of them, by name.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + smoke + (visit|id)", cd4).fit()
        >>> print(res.random_effects.head(2).round(1))
              Intercept  visit
        id
        1022       -9.0   -1.1
        1049        4.2   -1.5
        """
        return self._by_level(self.fit.variances.effects)

    def random_effects_se(self) -> Any:
        """The conditional standard deviations of `random_effects`, in the same shape.

        As in lme4, they take the mean and the variances as known.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + smoke + (visit|id)", cd4).fit()
        >>> print(res.random_effects_se.head(2).round(1))
              Intercept  visit
        id
        1022        3.1    1.3
        1049        2.6    0.8
        """
        return self._by_level(self.digest.effect_errors)

    def frame(self, tables: tuple[Array, ...], factor: int) -> pd.DataFrame:
        """A factor's table, with a row a level and a column an effect."""
        labels, names = self.recipe.factor_labels[factor], self._shown(factor)[1]
        return in_label_order(pd.DataFrame(tables[factor], labels, names, copy=True))

    def _by_level(self, tables: tuple[Array, ...]) -> Any:
        if not self.terms.random:
            return in_label_order(pd.DataFrame(index=self.recipe.group_labels, columns=[]))
        return self._by_factor(lambda k: self.frame(tables, k))

    def icc(self) -> float:
        """The random effects' share of the variance that the mean leaves; NaN without a bar term.

        It is on the link's scale, with random slopes averaged over the rows.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (1|id)", cd4).fit()
        >>> print(f"{res.icc:.3f}")
        0.662
        """
        return self.digest.explained.icc

    def rsquared_marginal(self) -> float:
        """Nakagawa's share of the variance that the mean explains; NaN without a bar term.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (1|id)", cd4).fit()
        >>> print(f"{res.rsquared_marginal:.3f}")
        0.134
        """
        return self.digest.explained.marginal

    def rsquared_conditional(self) -> float:
        """The share that the mean and the random effects explain; NaN without a bar term.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (1|id)", cd4).fit()
        >>> print(f"{res.rsquared_conditional:.3f}")
        0.707
        """
        return self.digest.explained.conditional

    def rsquared(self) -> float:
        """The usual R-squared, fixed effects included; NaN with a bar term, or unless Gaussian.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union + fe(nr)", wages).fit()
        >>> print(f"{res.rsquared:.3f}")
        0.539
        """
        return float(self.digest.explained.usual)

    def rsquared_within(self) -> float:
        """The R-squared net of the fixed effects; NaN without them, or unless Gaussian.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union + fe(nr)", wages).fit()
        >>> print(f"{res.rsquared_within:.3f}")
        0.003
        """
        return float(self.digest.explained.within)

    def fixed_effects(self) -> Any:
        """Each level's own intercept under ``fe(g)``, as a Series; otherwise None.

        With several factors it is a dict of them, by name. The first then carries the overall
        level and the others average zero. Effects of disconnected sets of levels do not compare.
        The slopes of ``fe(g[x])`` are a further entry, ``"g[x]"``, and its effects are at x = 0.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union + fe(nr)", wages).fit()
        >>> res.fixed_effects.head(3).round(2).to_dict()
        {13: 1.25, 17: 1.64, 18: 2.03}
        """
        level, labels = self.fit.level, self.recipe.factor_labels
        if level is None or not self.terms.absorbed:
            return None
        effects = [own[:, 0].copy() for own in self.fit.variances.effects]
        effects[0] += level.value
        terms, found = self.terms, {}
        for k, name in enumerate(terms.factors):
            found[name] = in_label_order(pd.Series(effects[k], labels[k], name="effect"))
            for j, own in zip(terms.slope_columns(k), self.fit.variances.effects[k].T[1:]):
                slopes = pd.Series(own, labels[k], name="slope")
                found[f"{name}[{terms.slopes[j][1]}]"] = in_label_order(slopes)
        return found if len(found) > 1 else found[terms.factors[0]]

    def variance_components(self) -> pd.DataFrame:
        """The variance of each random effect and of the residuals, with 95% intervals.

        The index is (``group``, ``term``), and the columns are ``variance``, ``se``, ``lower``
        and ``upper``. The limits are from a shifted chi-squared, and stay positive.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + (1|id)", cd4).fit()
        >>> print(res.variance_components.round(1))
                            variance   se  lower  upper
        group    term
        id       Intercept      77.5  7.3   64.7   93.9
        Residual                39.5  1.4   36.9   42.5
        """
        rows = [
            (c.group or self.terms.factors[0], c.term, c.estimate, c.se, *c.interval(0.05))
            for c in self.fit.variances.components
            if c.group is not None
        ]
        columns = ["group", "term", "variance", "se", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2]).astype(float)

    def cov_struct_params(self) -> pd.Series:
        """The working covariance's parameters: ``rho`` and any ``nugget``.

        Under serial errors ``rho`` is the correlation one unit of ``time`` apart. A negative one
        exists only at whole steps, so if a unit is less than that, it is given for one step.
        An unstructured covariance has ``var(t)`` for each time, and then ``corr(s, t)`` for each
        pair of times that some cluster has.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ union", wages, groups="nr", cov_struct="exchangeable").fit()
        >>> res.cov_struct_params.round(2).to_dict()
        {'rho': 0.46}
        """
        variances = self.fit.variances
        if self.cov_struct == "unstructured":
            return pd.Series(_by_time(variances), dtype=float)
        found = {c.name: c.estimate for c in variances.cov_params}
        if np.isnan(found.get("rho", 0)):
            lagged = [c.estimate for c in variances.components if c.name.startswith("AR(1)")]
            found["rho"] = lagged[-1] if lagged else np.nan
        return pd.Series(found, dtype=float)
