"""Coverage with two-way effects, two-way clusters, sampling weights and instruments."""

import numpy as np
import pandas as pd

import semivc
from benchmarks.report import coverage_of, coverage_row, rate

PERIODS = 10


def slope(u):
    return 1 + 0.5 * np.sin(2 * np.pi * u)


def _panel(rng, size, periods=PERIODS):
    """An unbalanced panel with serial, heteroskedastic errors, whose x follows the effects."""
    unit, year = np.divmod(np.arange(size * periods), periods)
    errors, (z, other, w, v) = rng.normal(size=(size, periods)), rng.normal(size=(4, len(unit)))
    for t in range(1, periods):
        errors[:, t] = 0.5 * errors[:, t - 1] + 0.75**0.5 * errors[:, t]
    effects = rng.normal(size=size)[unit] + rng.normal(size=periods)[year]
    d = pd.DataFrame({"unit": unit, "year": year, "z": z, "other": other, "w": w, "v": v})
    d = d.assign(u=rng.random(len(d)), effects=effects, x=z + 0.5 * effects)
    d["e"] = errors.ravel() * rng.uniform(0.6, 1.4, size)[unit]
    return d[rng.random(len(d)) < 0.9]


def _response(d):
    return d.assign(y=slope(d.u) * d.x + d.w + d.effects + d.e)


def two_way(rng, size):
    return semivc.model("y ~ vc(x, u) + w + fe(unit) + fe(year)", _response(_panel(rng, size)))


def counts(rng, size):
    d = _panel(rng, size).assign(x=lambda d: 0.3 * d.x, w=lambda d: 0.3 * d.w)
    d["y"] = rng.poisson(np.exp(1 + slope(d.u) * d.x + d.w + 0.3 * (d.effects + d.e)))
    return semivc.model("y ~ vc(x, u) + w + fe(unit) + fe(year)", d, family="poisson")


def two_ways_of_clusters(rng, size):
    d = _panel(rng, size, periods=30)
    shocks = rng.normal(0, 0.3, size)[d.unit] + rng.normal(0, 0.3, 30)[d.year]
    d = _response(d.assign(e=d.e + shocks * (d.z + d.w)))
    return semivc.model("y ~ vc(x, u) + w + fe(unit) + fe(year)", d, groups=["unit", "year"])


def sampled(rng, size):
    d = _response(_panel(rng, size, periods=20).assign(effects=0.0))
    chance = np.where(d.x * d.e > 0, 0.8, 0.3)
    d = d.assign(weight=1 / chance)[rng.random(len(d)) < chance]
    options = {"groups": "unit", "weights": "weight", "weight_type": "sampling"}
    return semivc.model("y ~ vc(x, u) + w", d, **options)


def instrumented(rng, size, instruments="x ~ z", invalid=0.0):
    d = _panel(rng, size)
    d["x"] += 0.7 * d.v + 0.7 * d.e + 0.5 * d.other * ("other" in instruments)
    d = _response(d.assign(e=d.e + invalid * d.other))
    return semivc.model("y ~ vc(x, u) + w + fe(unit) + fe(year)", d, instruments=instruments)


DESIGNS = {
    "Two-way effects": two_way,
    "Two-way effects, Poisson": counts,
    "Two-way clusters": two_ways_of_clusters,
    "Sampling weights": sampled,
    "One instrument": instrumented,
    "Two instruments": lambda rng, size: instrumented(rng, size, "x ~ z + other"),
}


def _coverage(design, size, seed):
    res = DESIGNS[design](np.random.default_rng(seed), size).fit()
    curve = res.curves().x
    return coverage_of(res, {"x": slope}, {"w": 1}) | {
        "bias": (curve - slope(curve.index)).values.mean()
    }


def _rejects(size, invalid, seed):
    res = instrumented(np.random.default_rng(seed), size, "x ~ z + other", invalid).fit()
    return {"rejects": res.test_overid().pvalue < 0.05}


def main(study):
    rows = []
    for design in DESIGNS:
        for size in (30, 100):
            found = study.run(_coverage, 500, design, size)
            bias = f"{found.bias.mean():.3f} ({found.bias.sem():.3f})"
            rows.append([design, size, *coverage_row(found, "param"), bias])
    header = ["Design", "Units", "Runs", "Band, %", "Mean width", "Constant, %", "Curve's bias"]
    study.publish("studies/panels.md", "panels", header, rows)
    rows = [
        [size, *(rate(study.run(_rejects, 300, size, invalid).rejects) for invalid in (0, 0.25))]
        for size in (30, 100)
    ]
    study.publish("studies/panels.md", "overid", ["Units", "Level, %", "Power, %"], rows)
