"""Fitted values, residuals, predictions and simulations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from semivc import procedures
from semivc.core import linalg, memory
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, without_rows
from semivc.formula.data.frames import library_of
from semivc.inference import bands, simulation
from semivc.inference.means import OtherPredictors, response_mean
from semivc.inference.record import RowResults
from semivc.results.digest import Digest
from semivc.results.fitted import Fitted
from semivc.results.prediction.intervals import Prediction
from semivc.results.prediction.newdata import ChosenEffects, Request, pad_missing
from semivc.results.prediction.parts import term_parts

# The libraries whose frames are predicted lazily. Their own code enters the function here.
LAZY: dict[str, Callable[..., Any]] = {}


class Predictions:
    """A fit's fitted values, residuals, predictions and simulations."""

    def __init__(self, fitted: Fitted, digest: Digest) -> None:
        self.digest = digest
        self.fitted, self.fit, self.terms = fitted, fitted.fit, fitted.terms
        self.family = fitted.fit.family_of_rows(fitted.state.family)

    def _by_row(self, values: Callable[[Design, RowResults], Array]) -> pd.Series | None:
        sample, rows = self.fitted.state.sample, self.fit.rows
        if sample is None or rows is None:
            return None
        return pd.Series(sample.in_input_order(values(sample.design, rows)), index=sample.labels)

    def family_params(self) -> pd.Series:
        """The negative binomial's ``theta``, or an ordinal model's thresholds; otherwise empty.

        Examples
        --------
        >>> import semivc
        >>> ticks = semivc.datasets.load("ticks")
        >>> res = semivc.model("TICKS ~ HEIGHT", ticks, family="negbin").fit()
        >>> print(res.family_params.round(2))
        theta    0.5
        dtype: float64
        """
        found = self.fit.variances.family_params
        return pd.Series({p.name: p.estimate for p in found}, dtype=float)

    def fittedvalues(self) -> pd.Series | None:
        """Population-level means of the rows used, in the data's order.

        For an ordinal response they are expected scores: of the labels if those are numbers,
        and otherwise of the codes 0, 1, .... For a censored one they are latent means. For
        Cox's model they are relative hazards, as in `predict`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> res.fittedvalues[:3].round(2).tolist()
        [1.23, 1.51, 1.4]
        """
        return self._by_row(lambda design, rows: self.family.mean(rows.eta))

    def resid(self) -> pd.Series | None:
        """The response less `fittedvalues`. It is the transformed one, if that was fitted.

        For Cox's model they are martingale residuals.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.resid[:3].round(2).tolist()
        [-0.32, 0.17, -0.17]
        """
        self.fitted.whole("have residuals")

        def values(design: Design, rows: RowResults) -> Array:
            if design.survival:
                return self.digest.martingales
            response = procedures.as_fitted(design, self.fit).endog
            return self.family.values(response) - self.family.mean(rows.eta)

        return self._by_row(values)

    def resid_standardized(self) -> pd.Series | None:
        """Residuals that are uncorrelated with unit variance if the model is right.

        For a discrete or censored response they are randomised quantile residuals, drawn from
        the fit's seed, which are then normal too. Those keep any working correlation. For
        Cox's model they are deviance residuals.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + smoke + (visit|id)", cd4).fit()
        >>> print(f"{res.resid_standardized.std():.1f}")
        1.0
        """
        self.fitted.whole("have residuals")
        return self._by_row(lambda design, rows: rows.standardized)

    def predict(
        self,
        data: Any = None,
        random_effects: bool | str | list[str] = False,
        *,
        which: str = "mean",
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        data, exog : DataFrame or dict, optional
            Two names for the new rows; by default those that were fitted. An incomplete row
            gets NaN. A Dask DataFrame gives a Dask Series, which is not yet computed.
        random_effects : bool, "average", str or list of str
            False sets the effects to zero, which describes a typical cluster. ``"average"``
            gives the mean over their distribution, which describes the population; under a
            non-linear link the two differ. True adds each known cluster's random or fixed
            effects, and the names of grouping factors add only theirs. A new cluster's are zero.
        which : {"mean", "linear", "terms", "index", "count"}
            The response's scale or the linear predictor's; a column for each term, which add up
            to the linear predictor; or the values of a single index. For an ordinal response
            ``"mean"`` or ``"prob"`` gives each category's probability, ``"cumprob"`` their running
            sums, and ``"score"`` the expected score, as in `fittedvalues`. With ``inflation=`` or
            ``hurdle=``, ``"mean"`` includes the zeros, and ``"count"`` is the count part's mean.
            For Cox's model ``"mean"`` is the hazard relative to a row whose predictor is zero. A
            curve over follow-up is taken at the row's time.
        transform : bool
            If False, the new rows are the columns of `params` already. Not with curves.
        offset, exposure : array_like, optional
            For a model that has that option; by default its column of the new data.

        Returns
        -------
        Series, or a DataFrame with a column for each category or term

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
        >>> res.predict({"married": [0, 0], "union": [0, 1], "exper": [5, 5]}).round(2).tolist()
        [1.53, 1.68]
        """
        ordinal = ["prob", "cumprob", "score"] if self.family.categories else []
        fitted = self.fitted.of_mean(which, ["linear", "terms", "index", *ordinal])
        fit, terms, family = self.fit, self.terms, fitted.state.family
        if which == "index" and not terms.single:
            raise SemivcError("which='index' is for a model with an si(...) term. This has none.")
        if lazily := LAZY.get(library_of(data)) if exog is None else None:
            given = {"transform": transform, "offset": offset, "exposure": exposure}
            return lazily(self.fitted, data, random_effects=random_effects, which=which, **given)
        effects = ChosenEffects.named(terms, random_effects)
        curved = which in ("mean", "count", *ordinal) and family.link_name != "identity"
        average = effects.average and curved
        random = average or bool(effects.factors and (terms.random or terms.slopes))
        request = Request(fitted, data, exog, transform, offset, exposure)
        rows = request.rows(random, effects.factors)
        if which == "index":
            values = pad_missing(replace(rows, inestimable=None), fit.index_values(rows.x)[:, -1])
            return pd.Series(values, index=rows.labels, name="index")
        if which == "terms":
            parts = term_parts(request, rows, effects)
            return pd.DataFrame({n: pad_missing(rows, a) for n, a in parts.items()}, rows.labels)
        eta = bands.linear_predictor(fit, rows.x, terms) + effects.added(request, rows)
        if which == "linear":
            return pd.Series(pad_missing(rows, eta), index=rows.labels)
        means = []  # in runs whose (rows, categories, categories) arrays hold about 16 MB
        nuisance = len(fit.variances.nuisance.cov) if fit.parts and fit.variances.nuisance else 1
        for part in linalg.runs(len(eta), 2_000_000 // max(len(family.categories) ** 2, nuisance)):
            x = rows.x.take(part)
            others = OtherPredictors.of(fit, family, terms, x, errors=False)
            random_columns = x.random if average else None
            means.append(response_mean(fit, family, eta[part], random_columns, others)[0])
        values = pad_missing(rows, np.concatenate(means))
        if not family.categories:
            return pd.Series(values[:, 0], index=rows.labels)
        if which == "score":
            scores = family.values(np.arange(len(family.categories)))
            return pd.Series(values @ scores, index=rows.labels)
        values = values.cumsum(axis=1) if which == "cumprob" else values
        return pd.DataFrame(values, index=rows.labels, columns=list(family.categories))

    def get_prediction(
        self,
        data: Any = None,
        weights: Any = None,
        *,
        random_effects: bool | str | list[str] = False,
        which: str = "mean",
        exog: Any = None,
        transform: bool = True,
        row_labels: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """Predictions with confidence and prediction intervals.

        Parameters
        ----------
        data, exog, transform, offset, exposure
            As in `predict`.
        weights : array_like, optional
            The new rows' precision weights, for prediction intervals.
        random_effects : bool, "average", str or list of str
            As in `predict`. The average's errors allow for the estimated variances. With a fitted
            cluster's effects, the intervals are for its own mean and for its next row.
        which : {"mean", "count"}
            As in `predict`.
        row_labels : array_like, optional
            In place of the data's index.

        Returns
        -------
        Prediction
            Call its ``summary_frame()``.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.get_prediction({"married": [1], "union": [0]}).conf_int().round(2))
        [[1.68 1.77]]
        """
        effects = ChosenEffects.named(self.terms, random_effects)
        if effects.factors and self.terms.absorbed:
            raise SemivcError(
                "Fixed effects are absorbed, and have no errors. predict() gives each level's own "
                "prediction; for its interval, use a bar term or enter the levels as C(...)."
            )
        if effects.average:
            self.fitted.refuse_hazard("Intervals for an average", "Use predict_survival()")
        request = Request(self.fitted.of_mean(which), data, exog, transform, offset, exposure)
        conditional = self.digest.conditional if effects.factors else None
        found = Prediction(request, weights, effects, conditional)
        if row_labels is not None:
            if len(row_labels) != len(found.row_labels):
                raise DataError(
                    f"row_labels needs one label for each of {len(found.row_labels)} rows."
                )
            found.row_labels = pd.Index(row_labels)
        return found

    def simulate(
        self,
        nsim: int = 1,
        seed: int | None = None,
        *,
        random_effects: bool | str | list[str] = False,
    ) -> pd.DataFrame:
        """Draw new responses from the fitted model, for the rows that were fitted.

        Parameters
        ----------
        nsim : int
            The number of draws.
        seed : int, optional
            By default the fit's, so that calls repeat.
        random_effects : bool, str or list of str
            By default each draw has new random effects. True keeps the predicted ones, and the
            names of grouping factors keep only theirs. Fixed effects are always kept.

        Returns
        -------
        DataFrame
            A column for each draw. Binomial responses are proportions of their trials. Censored
            ones are cut at the data's limit if it has just one, and are otherwise latent.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.simulate(20, seed=1).shape
        (4360, 20)
        """
        self.fitted.refuse_hazard("Simulations", "Draw times from predict_survival()")
        seed = self.fitted.seed if seed is None else seed
        for name, value, least in (("nsim", nsim, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise SemivcError(f"{name}={value!r}: give a whole number of at least {least}.")
        if (sample := self.fitted.whole("be simulated").state.sample) is None:
            raise without_rows("simulation")
        kept = ChosenEffects.named(self.terms, random_effects).factors
        # The draws are copied as they are put in order, and again into the frame.
        memory.require(3 * sample.design.nobs * nsim, "its draws", "Use a smaller nsim.")
        design = self.digest.design("draws") if self.fit.parts else sample.design
        drawn = simulation.simulate(design, self.fit, nsim, kept, seed)
        drawn = sample.in_input_order(drawn)
        labels = self.family.categories
        if all(isinstance(label, Real) for label in labels):
            return pd.DataFrame(self.family.values(drawn), index=sample.labels)
        columns = (pd.Categorical.from_codes(c.astype(int), labels, ordered=True) for c in drawn.T)
        return pd.DataFrame(dict(enumerate(columns)), index=sample.labels)
