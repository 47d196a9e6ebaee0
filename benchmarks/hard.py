"""Ordinary designs on which intervals, bands and tests tend to fail."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks.report import coverage_of, mean, rate, ratio

RUNS = 1000


def wave(u):
    return np.sin(2 * np.pi * u)


def panel(seed, clusters=40, size=6):
    """Clusters g at times t, with an index u, covariates x and z, noise e and effects b."""
    rng, n = np.random.default_rng([seed, 7]), clusters * size
    d = pd.DataFrame({"g": np.arange(n) // size, "t": np.arange(n) % size, "u": rng.random(n)})
    d["x"], d["z"], d["e"] = rng.standard_normal((3, n))
    return rng, d.assign(b=rng.standard_normal(clusters)[d.g])


def follows(height, seed, effects="(1|g)", family="gaussian"):
    """x is mostly a curve in the index, and the baseline has the same shape."""
    rng, d = panel(seed, 40, 15 if family == "binomial" else 6)
    d["x"] = wave(d.u) + 0.35 * d.x
    eta = height * wave(d.u) + 0.5 * d.x + 0.5 * d.b
    draws = {"binomial": rng.logistic(eta) > 0, "poisson": rng.poisson(np.exp(eta))}
    d["y"] = draws.get(family, eta + d.e) * 1
    return semivc.model(f"y ~ s(u) + x + {effects}", d, family=family)


def policy(periods, seed):
    """x is a policy that starts half-way along a trend that bends."""
    _, d = panel(seed, 40, periods or 6)
    d["u"] = d.t / (periods - 1) if periods else d.u
    d["x"] = (d.u > 0.5) * 1
    return semivc.model("y ~ s(u) + x + (1|g)", d.assign(y=0.5 * (wave(d.u) + d.x + d.b) + d.e))


def unrelated(seed):
    _, d = panel(seed)
    return semivc.model("y ~ s(u) + x + (1|g)", d.assign(y=wave(d.u) + 0.5 * (d.x + d.b) + d.e))


CONSTANTS = {
    "Follows a low wave": partial(follows, 0.4),
    "Follows a wave": partial(follows, 0.7),
    "Follows a wave, `fe`": partial(follows, 0.7, effects="fe(g)"),
    "Follows a wave, Poisson": partial(follows, 0.7, family="poisson"),
    "Follows a wave, binary": partial(follows, 0.7, family="binomial"),
    "Policy, continuous time": partial(policy, None),
    "Policy, ten periods": partial(policy, 10),
    "Unrelated to the index": unrelated,
}


def _constant(design, seed):
    built, found = CONSTANTS[design](seed), {}
    # Ten periods leave an unpenalised curve no way to tell the policy from the trend.
    peer = seed < 50 and "periods" not in design
    for name, options in [("", {}), *[(" unpenalised", {"knots": 8, "penalty": 0})] * peer]:
        low, high = built.fit(**options).conf_int().loc["x"]
        found[f"covers{name}"], found[f"width{name}"] = low <= 0.5 <= high, high - low
    return found


def instrumented(seed, origin=0, cov_struct=None):
    """x shares the error, half of which belongs to the cluster, and q is its instrument."""
    rng, d = panel(seed, 60)
    d["q"] = rng.standard_normal(len(d))
    d["x"] = origin + d.q + 0.5 * d.e + 0.5 * d.x
    d["z"] = (d.z + 2 * rng.standard_normal(60)[d.g]) / 2
    d["y"] = wave(d.u) + (d.x - origin) * (1 + d.u) + 0.5 * d.z + d.e + d.b
    options = {"groups": "g", "instruments": "x ~ q", "cov_struct": cov_struct or "independence"}
    res = semivc.model("y ~ vc(1 + x, u) + z", d, **options).fit(
        cov_type="model" if cov_struct else "robust"
    )
    return coverage_of(res, {"x": lambda u: 1 + u}, {"z": 0.5})


def rare(seed):
    """About 17 events in 400 rows."""
    rng, d = panel(seed, 40, 10)
    d["y"] = rng.binomial(1, special.expit(-3.5 + 0.7 * wave(d.u) + 0.5 * d.z + 0.7 * d.b))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            res = semivc.model("y ~ s(u) + z + (1|g)", d, family="binomial").fit()
        except semivc.SemivcError:
            return {"warned": True}
    found = coverage_of(res, {"Intercept": lambda u: -3.5 + 0.7 * wave(u)}, {"z": 0.5})
    return found | {"warned": bool(said)}


BANDS = {
    "Instrumented, covariate six from zero": partial(instrumented, origin=6),
    "Instrumented, exchangeable, model-based": partial(instrumented, cov_struct="exchangeable"),
    "Rare events": rare,
}


def of_clusters(effect, seed):
    _, d = panel(seed, 15, 20)
    d = d.assign(u=d.g / 14, y=0.5 * d.x + d.b + d.e + 1.5 * effect * wave(d.g / 14))
    return semivc.model("y ~ s(u) + x", d, groups="g"), "Intercept"


def of_periods(effect, seed, effects=""):
    rng, d = panel(seed, 30, 20)
    d["y"] = 0.5 * d.x + d.b + d.e + rng.standard_normal(20)[d.t] + 1.2 * effect * wave(d.t / 19)
    return semivc.model("y ~ s(t) + x" + effects, d, groups=["g", "t"]), "Intercept"


def growing_noise(name, effect, seed):
    rng = np.random.default_rng([seed, 7])
    x, u = rng.standard_normal(500), rng.lognormal(size=500)
    y = 0.5 + 0.6 * x + 0.6 * effect * np.log1p(u) * (1 + x)
    y += (0.2 + 0.5 * u) * rng.standard_normal(500)
    return semivc.model("y ~ vc(1 + x, u)", {"y": y, "x": x, "u": u}), name


TESTS = {
    "An index of 15 clusters": of_clusters,
    "An index of 20 periods, two-way clusters": of_periods,
    "The same with `fe`": partial(of_periods, effects=" + fe(g)"),
    "Noise grows along a skewed index: baseline": partial(growing_noise, "Intercept"),
    "The same: a coefficient": partial(growing_noise, "x"),
}


def _rejects(design, effect, seed):
    built, name = TESTS[design](effect, seed)
    return {"rejects": built.fit().test_constant(name).pvalue < 0.05}


def constants(study):
    rows = []
    for design in CONSTANTS:
        found = study.run(_constant, RUNS, design)
        peer = ratio(found.width, found["width unpenalised"]) if len(found.columns) > 2 else ""
        rows.append([design, rate(found.covers), mean(found.width), peer])
    header = ["The covariate", "Interval, %", "Mean width", "Width / unpenalised"]
    study.publish("accuracy.md", "hard constants", header, rows)


def bands(study):
    rows = []
    for design, run in BANDS.items():
        found = study.run(run, RUNS).dropna()
        band, width, param = (found.filter(like=k).iloc[:, 0] for k in ("band", "width", "param"))
        rows.append([design, rate(band), f"{width.median():.2f}", rate(param)])
    header = ["Design", "Band, %", "Median width", "Constant, %"]
    study.publish("accuracy.md", "hard bands", header, rows)


def tests(study):
    rows = [
        [
            design,
            *(rate(study.run(_rejects, n, design, e).rejects) for e, n in ((0, RUNS), (1, 200))),
        ]
        for design in TESTS
    ]
    study.publish("accuracy.md", "hard tests", ["Design", "Level, %", "Power, %"], rows)


def main(study):
    constants(study)
    bands(study)
    tests(study)
