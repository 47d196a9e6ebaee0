"""What a table can read from any of statsmodels' results."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from semivc.core.families import link_class
from semivc.errors import SemivcError
from semivc.reports.side_by_side import Entries, Estimate, ModelColumn
from semivc.results.curves.ratios import name_for_link
from semivc.results.display.labels import Labels


def thresholds(res: Any) -> Entries:
    """Those of an ``OrderedModel``, whose params hold the first and then the logs of their gaps."""
    if not hasattr(res.model, "transform_threshold_params"):
        return {}
    count, params = res.model.k_levels - 1, np.asarray(res.params)
    values = res.model.transform_threshold_params(params)[1:-1]
    jacobian = np.tri(count) * np.append(1, np.diff(values))
    cov = jacobian @ np.asarray(res.cov_params())[-count:, -count:] @ jacobian.T
    names = (f"Threshold {a}|{b}" for a, b in itertools.pairwise(res.model.labels))
    half = special.ndtri(0.975)
    return {
        name: Estimate(value, se, limits=(value - half * se, value + half * se))
        for name, value, se in zip(names, values, np.sqrt(np.diag(cov)))
    }


def constants(res: Any) -> Entries:
    names = getattr(res.params, "index", None)
    names = res.model.data.param_names if names is None else names
    if np.ndim(res.params) != 1:
        raise SemivcError(f"A {type(res.model).__name__} has several equations; a column has one.")
    # MixedLM's further params are variances divided by the scale.
    count = getattr(res, "k_fe", len(names) - len(thresholds(res)))
    numbers = np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()])[:count]
    return {
        str(name): Estimate(value, se, p, limits=(lower, upper))
        for name, (value, se, p, lower, upper) in zip(names, numbers)
    }


def ratio_name(res: Any) -> str:
    """What the exponentials of a model's coefficients are."""
    model = res.model
    link = getattr(getattr(model, "family", model), "link", None)
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if link is not None:
        name = link_class(link).__name__.lower()
    elif "OrderedModel" in kinds:
        name = model.distr.name.replace("logistic", "logit")
    else:
        name = "log" if kinds & {"CountModel", "PHReg"} else "identity"
    family = type(getattr(model, "family", model)).__name__
    counts = "Poisson" in family or "NegativeBinomial" in family
    return (
        "hazard ratio" if "PHReg" in kinds else name_for_link(name, str(model.endog_names), counts)
    )


def column(res: Any, kept: Sequence[str], label: Labels) -> ModelColumn:
    """A statsmodels result. Its dummies may be fixed effects, so those rows stay blank."""
    errors = getattr(res, "cov_type", "nonrobust").replace("nonrobust", "model-based")
    nobs = res.nobs if hasattr(res, "nobs") else len(res.model.endog)
    sizes = {"Observations": f"{int(nobs):,}"}
    if errors == "cluster" and hasattr(res, "n_groups"):
        sizes["Clusters"] = " / ".join(f"{count:,}" for count in np.ravel(res.n_groups))
    family = type(res.model).__name__
    if link := getattr(getattr(res.model, "family", None), "link", None):
        family = f"{type(res.model.family).__name__} ({type(link).__name__.lower()})"
    linear = family in ("Gaussian (identity)", "OLS", "WLS", "GLS", "MixedLM")
    variances = thresholds(res)
    if hasattr(res, "k_fe"):
        names = [*res.model.data.exog_re_names, *res.model.exog_vc.names, "Residual"]
        values = [*np.diag(res.cov_re), *res.vcomp, res.scale]
        variances = {f"Variance: {label(n)}": Estimate(v, np.nan) for n, v in zip(names, values)}
    return ModelColumn(
        {"Response": label(str(res.model.endog_names))},
        {label(name): entry for name, entry in constants(res).items() if name in kept},
        ({} if linear else {"Family": family}) | {"Std. errors": errors},
        sizes,
        variances=variances,
        explained={"R-squared": f"{res.rsquared:.3f}"} if hasattr(res, "rsquared") else {},
    )
