"""Correlation that a model ignores: how often it misleads unwarned, and whether remedies work."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, spatial

import semivc
from benchmarks.report import rate


def _ar1(rng, rho, *shape):
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks).ravel()


def series(n, rng, rho, bend):
    """One series of each family, about a mean that is flat unless `bend`."""
    t = np.arange(n)
    y = _ar1(rng, rho, n) + bend * np.sin(6 * t / n)
    return pd.DataFrame({"t": t, "y": y, "hit": 1 * (y > 0), "k": rng.poisson(np.exp(1 + y / 2))})


def visits(rng, rho, bend):
    """Forty clusters of 8, with a random intercept and AR(1) errors."""
    g, t = np.divmod(np.arange(320), 8)
    y = rng.standard_normal(40)[g] + _ar1(rng, rho, 40, 8) + bend * np.sin(t / 2)
    return pd.DataFrame({"g": g, "t": t, "y": y})


def periods(rng, sd, bend):
    """Twenty clusters, which share a shock in each of 30 periods."""
    g, t = np.divmod(np.arange(600), 30)
    y = rng.standard_normal(20)[g] + sd * rng.standard_normal(30)[t] + rng.standard_normal(600)
    return pd.DataFrame({"g": g, "t": t, "y": y + bend * np.sin(t / 5)})


def field(rng, share, bend):
    """300 points of the unit square. A `share` of the variance has correlation exp(-d / 0.05)."""
    points = rng.random((300, 2))
    cov = share * np.exp(-spatial.distance.cdist(points, points) / 0.05) + (1 - share) * np.eye(300)
    (a, b), (x, y) = points.T, rng.standard_normal((2, 300)) @ np.linalg.cholesky(cov).T
    block = (4 * points).astype(int) @ [4, 1]
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y + bend * np.sin(4 * a) * b, "block": block})


def _flat(formula, frame, fit=None, **options):
    """The p-value of a flat curve, or else of no trend, and whether correlation drew a warning."""
    res = semivc.model(formula, frame, **options).fit(**(fit or {}))
    warned = any(" correlated " in note for note in res._fit.remarks.cautions)
    if res._fit.curves:
        return res.test_constant("Intercept").pvalue, warned
    return res.f_test(np.eye(len(res.params))[1:]).pvalue, warned


def _model(formula, **options):
    return partial(_flat, formula, **options)


AR, ARMA = ({"cov_struct": name, "time": "t"} for name in ("ar1", "arma11"))
LONG, CURVE = partial(series, 200), (_model("y ~ s(t)"), _model("y ~ s(t)", **AR))
# The data, the strength of their correlation, the model that ignores it, and the remedy.
DESIGNS = {
    "Series of 200, correlation 0.7": (LONG, 0.7, *CURVE),
    "Series of 200, correlation 0.2": (LONG, 0.2, *CURVE),
    "Series of 50, correlation 0.7": (partial(series, 50), 0.7, *CURVE),
    "A line, with `time=`": (LONG, 0.7, _model("y ~ t", time="t"), _model("y ~ t", **AR)),
    "Binary series": (
        LONG,
        0.7,
        _model("hit ~ s(t)", family="binomial"),
        _model("hit ~ s(t)", family="binomial", **ARMA),
    ),
    "Series of counts": (
        LONG,
        0.7,
        _model("k ~ s(t)", family="poisson"),
        _model("k ~ s(t)", family="poisson", fit={"scale": "X2"}, **ARMA),
    ),
    "Panel with model-based errors": (
        visits,
        0.6,
        _model("y ~ s(t) + (1|g)", fit={"cov_type": "model"}),
        _model("y ~ s(t) + (1|g)"),
    ),
    "Panel with common shocks": (
        periods,
        0.5,
        _model("y ~ s(t)", groups="g"),
        _model("y ~ s(t) + (1|g) + (1|t)"),
    ),
    "Surface": (
        field,
        0.7,
        _model("y ~ te(a, b)"),
        _model("y ~ a * b + I(a**2) + I(b**2)", groups="block"),
    ),
}


def _correlated(label, seed):
    data, strength, ignoring, remedy = DESIGNS[label]
    frame = data(np.random.default_rng(seed), strength, 0)
    (pvalue, warned), (after, _) = ignoring(frame), remedy(frame)
    missed = pvalue < 0.05 and not warned
    return {"rejected": pvalue < 0.05, "missed": missed, "remedied": after < 0.05}


def _sound(label, seed):
    data, _, model, _ = DESIGNS[label]
    return {"warned": model(data(np.random.default_rng(seed), 0, "line" not in label))[1]}


def _constant(seed):
    frame = field(np.random.default_rng(seed), 0.7, 0)
    fits = (semivc.model("y ~ x", frame, groups=g).fit() for g in (None, "block"))
    return {name: res.pvalues["x"] < 0.05 for name, res in zip(("rows", "blocks"), fits)}


def main(study):
    rows, alarms = [], {}
    for label, (data, _, model, _) in DESIGNS.items():
        found = study.run(_correlated, 1000, label)
        if (data, model) not in alarms:
            alarms[data, model] = rate(study.run(_sound, 1000, label)["warned"])
        rows.append([label, len(found), *(rate(found[k]) for k in found), alarms[data, model]])
    header = [
        "Design",
        "Runs",
        "Rejected",
        "Rejected, unwarned",
        "After the remedy",
        "False alarms",
    ]
    study.publish("studies/checks.md", "ignored correlation", header, rows)
    found = study.run(_constant, 1000)
    row = [len(found), rate(found["rows"]), rate(found["blocks"])]
    study.publish(
        "studies/checks.md", "spatial constant", ["Runs", "No clusters", "16 blocks"], [row]
    )
