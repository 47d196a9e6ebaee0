"""The summary of a fit, and the tidy frames behind it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivc.inference.tests import shape_test
from semivc.reports.render import Report, Table, number, pvalue

if TYPE_CHECKING:
    from semivc.results.results import Results

_TITLES = {
    "VaryingCoefficient": "Varying-Coefficient Regression Results",
    "PartialLinear": "Partially WorkingModel Regression Results",
    "SingleIndex": "Single-Index Regression Results",
}
_ERRORS = {"robust": "CR2", "CR0": "CR0", "model": "model-based", "bootstrap": "wild bootstrap"}


def curve_rows(res: Results) -> list[dict[str, Any]]:
    """For each curve: its index, range, edf and p-values."""
    fit, terms, rows = res._fit, res._terms, []
    for j, (name, curve) in enumerate(zip(terms.varying, fit.curves)):
        values, weights = curve.basis.evaluate(curve.coef, curve.grid()), np.eye(len(fit.curves))[j]
        row: dict[str, Any] = {"curve": name, "index": terms.index[terms.curve_index[j]]}
        row |= {"min": values.min(), "max": values.max(), "edf": curve.edf}
        for order, label in enumerate(("p_zero", "p_constant", "p_linear")):
            row[label] = shape_test(fit, weights, order).pvalue
        rows.append(row)
    return rows


def _header(res: Results) -> Table:
    fit, state, terms = res._fit, res._state, res._terms
    covariance = (
        "random effects"
        if terms.random
        else "fixed effects"
        if terms.absorbed
        else state.cov_struct
    )
    errors = _ERRORS[res.cov_type] if terms.group else _ERRORS[res.cov_type].replace("CR", "HC")
    smoothing = ("", "")
    if fit.kernel and fit.bandwidth and fit.pilot_bandwidth:
        pilot = (
            f" (pilot {fit.pilot_bandwidth:.3g})" if fit.pilot_bandwidth != fit.bandwidth else ""
        )
        smoothing = ("Bandwidth:", f"{fit.bandwidth:.3g}{pilot}")
    left = [
        ("Dep. Variable:", terms.response),
        ("Family:", f"{state.family.name} ({state.family.link_name})"),
        ("Method:", fit.description),
        ("Covariance:", covariance),
        ("Std. errors:", errors + (f" by {terms.group}" if terms.group else "")),
        ("Converged:", "yes" if fit.converged else "NO"),
        smoothing,
    ]
    count, smallest, largest = fit.cluster_sizes
    right = [
        ("No. Observations:", f"{fit.nobs}"),
        ("No. Clusters:", f"{count}" if terms.group else "none"),
        ("Cluster size:", f"{smallest} to {largest}" if smallest < largest else f"{smallest}"),
        ("Effective df:", f"{fit.edf:.1f}"),
        ("Log-Likelihood:", f"{fit.llf:.1f}"),
        ("AIC / BIC:", f"{res.aic:.1f} / {res.bic:.1f}"),
        ("Kernel:", fit.kernel) if fit.kernel else ("", ""),
    ]
    return Table(None, [(*a, *b) for a, b in zip(left, right) if a[0]])


def _parameters(res: Results, alpha: float) -> list[Table]:
    joint, limits = res._fit.uncertainty, res._limits(alpha)
    letter, with_df = "t" if res.use_t else "z", res.use_t and joint.draws is None
    header = [
        "coef",
        "std err",
        *["df"] * with_df,
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = []
    for i, name in enumerate(res._terms.params):
        coef, se = res._fit.params[i], res._se[i]
        # As many decimals as the standard error warrants, so that a row reads at one precision.
        decimals = max(2 - math.floor(math.log10(se)), 0) if se > 0 else 99
        plain = decimals < 8 and abs(coef) < 1e8
        coef_text, se_text, low, high = (
            f"{v:.{decimals}f}" if plain else number(v) for v in (coef, se, *limits[i])
        )
        df = [f"{joint.df[i]:.0f}" if joint.df[i] >= 10 else f"{joint.df[i]:.1f}"] * with_df
        rows.append(
            [name, coef_text, se_text, *df, f"{res._t[i]:.2f}", pvalue(res._p[i]), low, high]
        )
    k = len(res._terms.constant)
    return [Table(["Constants", *header], rows[:k]), Table(["Index", *header], rows[k:])]


def _notes(res: Results) -> list[str]:
    fit, terms, notes = res._fit, res._terms, []
    if res._state.dropped:
        notes.append(f"{res._state.dropped} rows were dropped for missing values.")
    if fit.curves:
        notes.append("P(zero), P(const) and P(linear) test that a whole curve has that shape.")
    if terms.single:
        notes.append("Index coefficients have unit length, the first one positive.")
    if centred := [name for name, flag in zip(terms.varying, terms.centred) if flag]:
        owner = "the fixed effects absorb it" if terms.absorbed else "another term carries it"
        notes.append(
            f"The level of {', '.join(centred)} is normalised to average zero over the rows: "
            f"{owner}."
        )
    if terms.random and not res._state.family.linear:
        notes.append(
            "Fitted by penalised quasi-likelihood: effects are cluster-specific, and are pulled "
            "towards zero when clusters are small and their variance is large."
        )
    return [*notes, *res._state.notes, *fit.notes]


def summarize(res: Results, alpha: float) -> Report:
    """Header, parameters, curves, variance components and notes."""
    curves = [
        [
            str(row["curve"]),
            str(row["index"]),
            number(row["min"]),
            number(row["max"]),
            f"{row['edf']:.1f}",
        ]
        + [pvalue(row[key]) for key in ("p_zero", "p_constant", "p_linear")]
        for row in curve_rows(res)
    ]
    components = [
        [
            c.name,
            number(c.estimate),
            number(c.se, 3),
            "" if np.isnan(c.correlation) else f"{c.correlation:.3f}",
        ]
        for c in res._fit.components
    ]
    heading = ["Variance components", "estimate", "std err", "corr"]
    shown = [i for i in range(4) if any(row[i] for row in components)]
    tables = [
        _header(res),
        *_parameters(res, alpha),
        Table(["Curves", "index", "min", "max", "edf", "P(zero)", "P(const)", "P(linear)"], curves),
        Table([heading[i] for i in shown], [[row[i] for i in shown] for row in components]),
    ]
    return Report(_TITLES[res._state.kind], res._state.recipe.formula, tables, _notes(res))


def tidy(res: Results, part: str, alpha: float) -> pd.DataFrame:
    """One of the summary's tables, or every curve's bands, as a long frame."""
    fit, names = res._fit, res._terms.params
    if part == "params":
        limits = res._limits(alpha)
        columns = {
            "term": names,
            "estimate": fit.params,
            "se": res._se,
            "df": fit.uncertainty.df[: len(names)],
        }
        return pd.DataFrame(
            columns
            | {"statistic": res._t, "pvalue": res._p, "lower": limits[:, 0], "upper": limits[:, 1]}
        )
    if part == "variance":
        rows = [(c.name, c.estimate, c.se, c.correlation) for c in fit.components]
        return pd.DataFrame(rows, columns=["term", "estimate", "se", "correlation"])
    if part == "tests":
        return pd.DataFrame(curve_rows(res))
    frames = []
    for name in res._terms.varying:
        frame, whole = res.band(name, alpha, "pointwise"), res.band(name, alpha)
        frame = frame.assign(band_lower=whole["lower"], band_upper=whole["upper"])
        labels = {"curve": name, "index": frame.index.name, "at": frame.index}
        frames.append(pd.concat([pd.DataFrame(labels), frame.reset_index(drop=True)], axis=1))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
