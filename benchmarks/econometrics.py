"""Coverage of event studies, CR1 and HAC errors, absorbed slopes and stratified surveys."""

import numpy as np
import pandas as pd
from scipy import signal

import semivc
from benchmarks.report import covers, percent, rate

PAGE, RUNS = "studies/econometrics.md", 1000


def _serial(rng, shape, rho):
    """Stationary series of unit variance, along the last axis."""
    noise = rng.standard_normal(shape) * np.sqrt(1 - rho**2)
    noise[..., 0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def _panel(units, periods):
    return pd.DataFrame(dict(zip(("g", "t"), np.divmod(np.arange(units * periods), periods))))


def _event_study(staggered, units, errors, seed):
    """Two fifths are never treated. Under staggered adoption, later cohorts gain less."""
    rng, d = np.random.default_rng([seed, units]), _panel(units, 10)
    d["cohort"] = np.array([4, np.nan, 6, np.nan, 7] if staggered else [5, np.nan, 5, np.nan, 5])[
        d.g % 5
    ]
    since = d.t - d.cohort
    d["effect"] = ((since >= 0) * (1 + 0.3 * since) * (9 - d.cohort) / 5).fillna(0)
    noise = _serial(rng, (units, 10), 0.5).ravel() * (1 + d.g % 2)
    d["y"] = d.effect + rng.normal(size=units)[d.g] + np.sin(d.t) + noise
    d["ever"], d["drifting"] = d.cohort.notna(), d.y + 0.35 * since.fillna(0)
    terms = ("sunab(cohort, t)" if staggered else "i(t, ever, ref=4)") + " + fe(g + t)"
    res, drift = (semivc.model(f"{y} ~ {terms}", d).fit(cov_type=errors) for y in ("y", "drifting"))
    truth = d[d.ever].groupby(since if staggered else d.t).effect.mean().to_numpy()
    each, band = (res.event_study(kind=kind) for kind in ("pointwise", "simultaneous"))
    (low, high), free = res.average_effect().conf_int()[0], each.se > 0
    return {
        "pointwise": ((each.lower <= truth) & (truth <= each.upper))[free].mean(),
        "band": ((band.lower <= truth) & (truth <= band.upper)).all(),
        "width": (band.upper - band.lower)[free].mean(),
        "average": low <= d.effect[since >= 0].mean() <= high,
        "level": res.test_pretrends().pvalue < 0.05,
        "power": drift.test_pretrends().pvalue < 0.05,
    }


def wave(u):
    return 1 + 0.5 * np.sin(2 * np.pi * u)


def _response(d, rng, noise):
    d["u"] = rng.random(len(d))
    return d.assign(y=d.x * wave(d.u) + d.z + noise)


def clustered(rng, count):
    d = pd.DataFrame({"g": np.repeat(np.arange(count), rng.integers(4, 25, count))})
    d["x"], d["z"], noise = rng.normal(size=(3, count))[:, d.g] + rng.normal(size=(3, len(d)))
    return _response(d, rng, noise), "", {"groups": "g"}


def trends(rng, units):
    d = _panel(units, 10)
    slope = rng.normal(0, 0.3, units)[d.g] * d.t
    d["x"], d["z"], noise = _serial(rng, (3, units, 10), 0.5).reshape(3, -1) + slope.to_numpy()
    return _response(d, rng, noise), " + fe(g[t]) + fe(t)", {}


def series(rng, periods, rho):
    """A tenth of the periods are missing."""
    d = _panel(1, periods)
    d["x"], d["z"], noise = _serial(rng, (3, periods), rho)
    return _response(d, rng, noise)[rng.random(periods) > 0.1], "", {"time": "t"}


def common_shocks(rng, periods):
    d, loads = _panel(20, periods), rng.normal(1, 1, (20, 1))
    own = loads * _serial(rng, (3, 1, periods), 0.3) + _serial(rng, (3, 20, periods), 0.3)
    d["x"], d["z"], noise = own.reshape(3, -1)
    return _response(d, rng, noise / 2), " + fe(g)", {"time": "t"}


def survey(rng, share):
    """Twenty strata of three units. The strata's means are fixed, and the units' are drawn."""
    d = pd.DataFrame({"unit": np.arange(1200) // 20})
    d["stratum"] = d.unit // 3
    d["x"], d["z"], noise = 0.5 * rng.normal(size=(3, 60))[:, d.unit] + rng.normal(size=(3, 1200))
    d["weight"] = 1 + d.stratum // 2 % 3
    options = {"groups": "unit", "survey_strata": "stratum", "weights": "weight"}
    subset = rng.random(1200) < share * rng.uniform(0, 2, 60)[d.unit] if share < 1 else None
    d = _response(d, rng, noise + np.where(d.stratum % 2, 1, -1))
    return d, "", {**options, "weight_type": "sampling", "subset": subset}


DESIGNS = {
    "CR1, 100 clusters": (clustered, (100,), "CR1"),
    "CR1, 50 clusters": (clustered, (50,), "CR1"),
    "CR1, 12 clusters": (clustered, (12,), "CR1"),
    "Default errors, 12 clusters": (clustered, (12,), "robust"),
    "Unit trends, 50 units": (trends, (50,), "robust"),
    "Newey-West, 500 periods, correlation 0.3": (series, (500, 0.3), "HAC"),
    "Newey-West, 100 periods, correlation 0.8": (series, (100, 0.8), "HAC"),
    "Driscoll-Kraay, 150 periods": (common_shocks, (150,), "HAC"),
    "Driscoll-Kraay, 10 periods": (common_shocks, (10,), "HAC"),
    "Strata": (survey, (1,), "robust"),
    "Strata, a subpopulation of 30%": (survey, (0.3,), "robust"),
}


def _coverage(name, seed):
    make, sizes, errors = DESIGNS[name]
    d, effects, options = make(np.random.default_rng([seed, 25]), *sizes)
    res = semivc.model("y ~ vc(x, u) + z" + effects, d, **options).fit(cov_type=errors)
    (band, width), (low, high) = covers(res, "x", wave), res.conf_int().loc["z"]
    return {"band": band, "width": width, "constant": low <= 1 <= high, "length": high - low}


def _hausman(related, seed):
    rng, d = np.random.default_rng([seed, 26]), _panel(50, 6)
    level, x, z = rng.normal(size=(3, 50))[:, d.g]
    d["x"], d["z"] = x + related * level + rng.normal(size=300), z + rng.normal(size=300)
    d["y"] = d.x + d.z + level + _serial(rng, (50, 6), 0.5).ravel() * np.exp(0.3 * d.x)
    return {"rejected": semivc.model("y ~ x + z + (1|g)", d).fit().test_hausman().pvalue < 0.05}


def event_studies(study):
    rows = []
    for staggered, units in ((False, 50), (True, 200), (True, 50), (True, 20)):
        for errors in ("robust", "CR1"):
            found = study.run(_event_study, RUNS, staggered, units, errors)
            shares = [percent(found[key]) for key in ("pointwise", "average", "band")]
            tests = [f"{found.width.mean():.2f}", percent(found.level), percent(found.power)]
            term, kind = "`sunab`" if staggered else "`i`", errors.replace("robust", "Default")
            rows.append([term, units, kind, *shares, *tests])
    header = ["Term", "Units", "Errors", "Each period", "Average", "Band", "Its width"]
    study.publish(PAGE, "event studies", [*header, "Pre-trend level", "Power"], rows)


def kinds_of_errors(study):
    rows = []
    for name in DESIGNS:
        found = study.run(_coverage, RUNS, name)
        widths = [f"{found[key].mean():.2f}" for key in ("length", "width")]
        rows.append([name, percent(found.constant), widths[0], percent(found.band), widths[1]])
    study.publish(PAGE, "errors", ["Design", "Constant", "Its width", "Band", "Its width"], rows)


def main(study):
    event_studies(study)
    kinds_of_errors(study)
    row = [rate(study.run(_hausman, RUNS, related).rejected) for related in (0, 0.5)]
    study.publish(PAGE, "hausman", ["Level, %", "Power, %"], [row])
