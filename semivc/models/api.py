"""The way in: a formula and data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family

from semivc.formula.design.settings import Settings
from semivc.formula.syntax.parser import parse
from semivc.models import keywords
from semivc.models.base import Model


@keywords.explains_keywords
def model(
    formula: str,
    data: Any,
    *,
    family: str | Family = "gaussian",
    link: str | None = None,
    groups: str | Sequence[str] | ArrayLike | None = None,
    cov_struct: str | Callable[[pd.DataFrame], ArrayLike] = "independence",
    time: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    weight_type: Literal["precision", "sampling", "frequency"] = "precision",
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
    event: str | ArrayLike | None = None,
    censored: Literal["right", "left"] = "right",
    limits: tuple[float | None, float | None] | None = None,
    dispersion: str | None = None,
    inflation: str | None = None,
    hurdle: str | None = None,
    instruments: str | None = None,
    survey_strata: str | ArrayLike | None = None,
    collinear: Literal["raise", "drop"] = "raise",
    missing: Literal["drop", "raise"] = "drop",
    subset: ArrayLike | None = None,
    drop_cols: Sequence[str] | None = None,
    eval_env: Any = None,
) -> Model:
    """Build the model that a formula calls for.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ vc(x1, u) + const(z1) + (x1|cluster)"``. It is evaluated as Python, so
        it must not come from a stranger.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of arrays. The rows of a Dask DataFrame stay on the
        workers, for the models that the manual's page on data beyond memory lists.
    family : str or statsmodels Family
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"`` (log link), ``"negbin"``
        (variance ``mean + mean**2 / theta``), ``"beta"`` (shares strictly between 0 and 1) or
        ``"ordinal"`` (cumulative logit).
    link : str, optional
        Another link, by R's name. Binomial, beta and ordinal models take ``"logit"``, ``"probit"``,
        ``"cloglog"`` and ``"loglog"``, and binomial ones ``"cauchit"`` too. Where they suit the
        family, so do ``"log"``, ``"identity"``, ``"sqrt"``, ``"inverse"`` and ``"1/mu^2"``.
    groups : str, list of two str or array_like, optional
        The clusters of the errors; two names cluster them two ways. By default the outermost
        nested bar factor, or the first ``fe`` factor. With none of these, rows are independent.
    cov_struct : str or callable
        The working covariance: ``"independence"``, ``"exchangeable"``, ``"ar1"``,
        ``"arma11"``, ``"unstructured"``, or a function from one cluster's rows (a DataFrame)
        to its covariance matrix, known up to the scale. Beside a bar, ``"ar1"`` adds serial
        errors within the innermost factor, and without clusters it takes the rows as one series.
    time : str or array_like, optional
        When each row was observed, for serial and unstructured covariances, for ``lag``,
        ``lead`` and ``diff``, and for ``cov_type="HAC"``.
    weights : str or array_like, optional
        Precisions, as in WLS; for proportions, the numbers of trials. For whole counts, and in
        the beta and ordinal families, a weight counts identical rows.
    weight_type : {"precision", "sampling", "frequency"}
        Sampling weights are inverse probabilities, and say nothing about a row's variance. With
        frequency weights a row stands for that many identical rows.
    offset : str or array_like, optional
        Added to the linear predictor.
    exposure : str or array_like, optional
        Its logarithm is added to the linear predictor, under a log link.
    event : str or array_like, optional
        1 where the response was observed and 0 where it is censored.
    censored : {"right", "left"}
        The side on which those rows are censored.
    limits : pair, optional
        A Gaussian response at or past one of these is censored there. Either may be None.
    dispersion : str, optional
        A formula such as ``"~ sex + s(age)"``, for the logarithm of a Gaussian residual variance,
        a gamma dispersion, the negative binomial's theta or the beta precision.
    inflation, hurdle : str, optional
        For counts, a formula for the log odds of an extra zero, or of any zero.
    instruments : str, optional
        Such as ``"x ~ z1 + z2"``: ``x`` is endogenous wherever it appears.
    survey_strata : str or array_like, optional
        A survey's strata, beside sampling weights. `groups` are read within them, and without
        `groups` each row is a unit. `subset` keeps the design.
    collinear : {"raise", "drop"}
        What to do with constants that other terms or the fixed effects span. Those written later
        are dropped first, and the summary lists them.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    subset : array_like, optional
        A boolean mask or index labels of the rows to use.
    drop_cols : list of str, optional
        Columns of the design to leave out, by the names that ``params`` would give them.
    eval_env : dict, EvalEnvironment or int, optional
        Where the formula finds functions and constants; by default, among the caller's.

    Returns
    -------
    VaryingCoefficient, PartialLinear or SingleIndex
        `SingleIndex` if there is an ``si`` term, `PartialLinear` if the only smooth terms are
        ``s``, and `VaryingCoefficient` otherwise.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
    >>> res.params.round(3).to_dict()
    {'married': 0.159}
    """
    settings = Settings(
        family=family,
        groups=groups,
        cov_struct=cov_struct,
        time=time,
        weights=weights,
        weight_type=weight_type,
        offset=offset,
        exposure=exposure,
        event=event,
        censored=censored,
        link=link,
        limits=limits,
        dispersion=dispersion,
        inflation=inflation,
        hurdle=hurdle,
        instruments=instruments,
        survey_strata=survey_strata,
        collinear=collinear,
        missing=missing,
        drop_cols=drop_cols,
    )
    chosen = Model._for_spec(spec := parse(formula))
    chosen._build(spec, data, settings, keywords.namespace(eval_env), subset)
    return chosen
