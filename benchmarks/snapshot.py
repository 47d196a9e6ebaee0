"""Freeze the outputs of fits that span the features, and compare two such snapshots.

Run `write` in a checkout from before a change and in one from after it, then `compare`. Only
public names are used, so this file can be copied into any release.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import semivc
from semivc import datasets

# What a change that should move nothing may move: 1% of a standard error, and 1% of an error.
TOLERANCE = 0.01


def simulated(seed=0, clusters=60):
    """A response of every kind. `g` lies within `top`, and is crossed with `h` and `wave`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(3, 9, clusters))
    d = pd.DataFrame({"g": g, "top": g // 4, "h": rng.integers(14, size=len(g))})
    d["wave"], n = d.groupby("g").cumcount(), len(d)
    d["u"], d["v"], d["w"] = rng.random(n), rng.random(n), rng.uniform(0.5, 2, n)
    d["x"], d["z"], d["iv"], noise = rng.standard_normal((4, n))
    d["t"], d["f"] = d.wave + 0.8 * rng.random(n), rng.choice(["a", "b", "c"], n)
    level, slope = rng.normal(0, [[0.8], [0.4]], (2, clusters))[:, g]
    eta = np.sin(4 * d.u) + d.x * (np.cos(3 * d.u) + slope) + d.z / 2 + level
    eta += rng.normal(0, 0.4, 14)[d.h] + rng.normal(0, 0.4, clusters)[d.top]
    y = eta + noise + 0.5 * np.roll(noise, 1)
    return d.assign(
        y=y,
        single=2 * np.sin(2 * d.u + d.v) + d.z + level + noise / 2,
        treated=d.iv + d.v + noise / 2,
        binary=1 * (rng.logistic(eta) > 0),
        share=rng.binomial(6, 1 / (1 + np.exp(-eta))) / 6,
        trials=6,
        count=rng.poisson(np.exp(eta / 2)),
        spread=rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, n)),
        score=np.digitize(rng.logistic(eta), [-1, 0.5, 2]),
        cost=rng.gamma(4, np.exp(eta / 2) / 4),
        capped=np.minimum(y, 1.5),
        seen=y < 1.5,
    )


CURVES = "vc(1 + x, u) + z"
RESPONSES = {
    "y": {},
    "binary": {"family": "binomial"},
    "count": {"family": "poisson"},
    "spread": {"family": "negbin"},
    "score": {"family": "ordinal"},
    "cost": {"family": "gamma"},
    "capped": {"event": "seen"},
}
BARS = ["(1|g)", "(x|g)", "(1|top/g)", "(1|g) + (1|h)"]
SERIAL = {"groups": "g", "time": "wave"}


def _simulated_fits():
    """The formula, the model's options and the fit's."""
    for y, own in RESPONSES.items():
        yield f"{y} ~ {CURVES}", own | {"groups": "g"}, {}
        yield f"{y} ~ x + z + f + (1|g)", own, {"cov_type": "model"}
        yield f"{y} ~ {CURVES} + (1|g)", own, {"method": "kernel"}
        yield f"{y} ~ si(u + v) + z + (1|g)", own, {}
        for bars in BARS:
            yield f"{y} ~ {CURVES} + {bars}", own, {}
    for y in ("y", "binary", "count"):
        for form in ("exchangeable", "ar1", "arma11", "unstructured"):
            yield f"{y} ~ {CURVES}", RESPONSES[y] | SERIAL | {"cov_struct": form}, {}
        for method in ("kernel", "published"):
            yield f"{y} ~ {CURVES}", RESPONSES[y] | {"groups": "g"}, {"method": method}
        yield f"{y} ~ {CURVES} + (1|g)", RESPONSES[y] | {"cov_struct": "ar1", "time": "t"}, {}
    for y in ("binary", "count", "cost"):
        for how in ("pql", "laplace", 15):
            yield f"{y} ~ {CURVES} + (1|g)", RESPONSES[y], {"integration": how}
    for cov_type in ("robust", "CR0", "model", "bootstrap"):
        for rest in ("", " + (x|g)", " + fe(g) + fe(wave)"):
            yield f"y ~ {CURVES}{rest}", {"groups": "g"}, {"cov_type": cov_type}
    for bars in ("(x||g)", "(s(u)|g)", "(x + z + v|g)", "(1|top) + (x|g)"):
        yield f"y ~ {CURVES} + {bars}", {}, {}
        yield f"y ~ x + z + f + {bars}", {}, {"cov_type": "model"}
    for method in ("spline", "kernel", "published"):
        yield "single ~ si(u + v) + z", {"groups": "g"}, {"method": method}
        yield "single ~ si(u + v) + z", SERIAL | {"cov_struct": "ar1"}, {"method": method}
        yield "y ~ s(u) + x + z", SERIAL | {"cov_struct": "exchangeable"}, {"method": method}
        yield f"y ~ {CURVES} + (x|g)", {"weights": "w"}, {"method": method}
    yield f"y ~ {CURVES}", {"groups": "g", "cov_struct": "ar1", "time": "t"}, {}
    yield f"y ~ {CURVES}", {"groups": ["g", "h"]}, {}
    yield f"y ~ {CURVES}", {"groups": "g", "weights": "w", "weight_type": "sampling"}, {}
    yield f"y ~ {CURVES} + (1|g)", {}, {"knots": 5, "penalty": 0}
    yield f"y ~ {CURVES} + (1|g)", {}, {"penalty": np.inf}
    yield f"y ~ {CURVES} + (1|g)", {}, {"scale": 1.0}
    yield "y ~ s(u, v) + x + (1|g)", {}, {}
    yield "y ~ s(u, period=1) + s(v) + vc(f, t) + (1|g)", {}, {}
    yield "y ~ treated + x", {"instruments": "treated ~ iv + v", "groups": "g"}, {}
    yield "y ~ vc(1 + treated, u) + fe(g)", {"instruments": "treated ~ iv"}, {}
    yield f"share ~ {CURVES} + (1|g)", {"family": "binomial", "weights": "trials"}, {}
    yield f"binary ~ {CURVES} + (x + z + v + w|g)", {"family": "binomial"}, {}
    yield f"spread ~ {CURVES} + fe(g)", {"family": "poisson"}, {}
    yield f"spread ~ {CURVES} + (1|g)", {"family": "poisson"}, {}
    yield f"spread ~ {CURVES}", {"family": "poisson"}, {"scale": "X2"}
    yield f"capped ~ {CURVES} + (1|g)", {"event": "seen"}, {"method": "published"}


REAL = [
    ("cd4", "cd4 ~ vc(1 + precd4, visit) + smoke + age + (visit|id)", {}),
    ("soybean", "log(weight) ~ vc(1 + Variety, Time) + C(Year) + (1|Plot)", {}),
    ("schools", "mAch ~ s(ses) + sector + minrty + sx + (1|school)", {}),
    ("no2", "no2 ~ si(cars + wind + temp + temp2)", {}),
    ("maths", "math ~ s(year) + lowinc + (1|schoolid) + (year|schoolid:childid)", {}),
    ("shaking", "log(accel) ~ s(log(dist)) + mag + (1|event) + (1|station)", {}),
    ("milk", "protein ~ s(Time) + Diet", {"groups": "Cow", "cov_struct": "ar1", "time": "Time"}),
    ("milk", "protein ~ s(Time) + Diet + (1|Cow)", {"cov_struct": "arma11", "time": "Time"}),
    ("milk", "protein ~ s(Time) + (s(Time)|Cow)", {}),
    ("contraception", "use ~ vc(1 + urban, age) + livch + (1|district)", {"family": "binomial"}),
    ("ticks", "TICKS ~ s(HEIGHT) + C(YEAR) + (1|BROOD)", {"family": "negbin"}),
    ("melanoma", "deaths ~ s(uvb) + offset(log(expected)) + (1|region)", {"family": "poisson"}),
    ("poverty", "poverty ~ s(age) + gender + country", {"family": "ordinal"}),
    ("carrots", "Preference ~ sens1 + sens2 + (1|Consumer) + (1|Product)", {"family": "ordinal"}),
    ("mroz", "hours ~ s(age) + educ + kidslt6", {"event": "inlf", "censored": "left"}),
    ("retinopathy", "log(futime) ~ vc(1 + trt, age) + (1|id)", {"event": "status"}),
    ("wagepan", "lwage ~ vc(union + married, exper) + fe(nr) + fe(year)", {}),
    ("card", "lwage ~ vc(1 + educ, age) + black", {"instruments": "educ ~ nearc4"}),
    ("seatbelts", "DriversKilled ~ s(month, period=12) + year + law", {"family": "negbin"}),
    ("meuse", "log(zinc) ~ vc(1 + center(elev), x, y)", {}),
]


def fits():
    """Each fit's data, formula and options."""
    d = simulated()
    yield from ((d, *rest) for rest in _simulated_fits())
    yield from ((datasets.load(name), formula, options, {}) for name, formula, options in REAL)
    for name in ("sun_zhang_tong", "sun_li_zhang", "zhang", "chen_jin", "cai_jin_wang"):
        frame = getattr(datasets, f"simulate_{name}")(seed=1)
        for method in ("spline", "published"):
            yield frame, frame.attrs["formula"], frame.attrs["options"], {"method": method}


def outputs(res, data):
    """Estimates with their errors, and the figures that rest on degrees of freedom."""
    variance, family = res.tidy("variance"), res.tidy("family")
    predicted = res.get_prediction(data.iloc[::25]).summary_frame()
    estimates = {
        "params": (res.params, res.bse),
        "variance": (variance.estimate, variance.se),
        "family": (family.estimate, family.se),
        "prediction": (predicted["mean"], predicted.mean_se),
    }
    others = {
        "llf": res.llf,
        "edf": res.edf,
        "df": res.df_params,
        "interval": predicted.mean_ci_upper - predicted.mean_ci_lower,
        "tests": res.tidy("tests").filter(like="p_"),
    }
    for name in res.tidy("tests").curve:
        band = res.band(name).iloc[::10]
        estimates[f"curve {name}"] = band.estimate, band.se
        others[f"band {name}"] = band.upper - band.lower
    return {
        "estimates": {key: [np.ravel(a).tolist() for a in pair] for key, pair in estimates.items()},
        "others": {key: np.ravel(value).astype(float).tolist() for key, value in others.items()},
        "converged": bool(res.converged),
    }


def write(path):
    warnings.simplefilter("ignore", semivc.SemivcWarning)
    snapshot = {}
    for data, formula, options, fit_options in fits():
        label = f"{formula} {options | fit_options or ''}".strip()
        start = time.perf_counter()
        res = semivc.model(formula, data, **options).fit(**fit_options)
        snapshot[label] = {"seconds": time.perf_counter() - start} | outputs(res, data)
    Path(path).write_text(json.dumps(snapshot))
    print(f"{len(snapshot)} fits in {sum(fit['seconds'] for fit in snapshot.values()):.1f} s")


def _largest(values):
    return float(np.nanmax(np.abs(values), initial=0))


def gaps(before, after):
    """How far each estimate moved, in standard errors, and each error, as a share of itself."""
    found = {"converged": float(before["converged"] != after["converged"])}
    for key, pair in before["estimates"].items():
        (old, old_se), (new, new_se) = np.array(pair), np.array(after["estimates"][key])
        # An estimate that has no error is held to a tenth of its own size.
        found[key] = _largest((new - old) / np.where(old_se > 0, old_se, np.abs(old) / 10))
        found[f"errors of {key}"] = _largest(new_se / old_se - 1)
    return found


def other_gaps(before, after):
    """How far the other figures moved: absolutely, or as a share if they are widths or df."""
    found = {}
    for key, old in before["others"].items():
        change = np.subtract(after["others"][key], old)
        found[key] = _largest(change if key in ("llf", "edf", "tests") else change / old)
    return found


def compare(first, second, everything):
    before, after = (json.loads(Path(path).read_text()) for path in (first, second))
    moved = 0
    for label, old in before.items():
        with np.errstate(all="ignore"):
            found = gaps(old, after[label]) | (other_gaps(old, after[label]) if everything else {})
        if over := {key: round(gap, 3) for key, gap in found.items() if gap > TOLERANCE}:
            moved += 1
            print(label, over)
    times = [sum(fit["seconds"] for fit in snapshot.values()) for snapshot in (before, after)]
    print(f"{moved} of {len(before)} fits moved. They took {times[0]:.1f} s, and {times[1]:.1f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshot", description=__doc__)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("paths", nargs="+", help="one to write, or two to compare")
    parser.add_argument("--all", action="store_true", help="compare df, widths and p-values too")
    arguments = parser.parse_args()
    if arguments.action == "write":
        write(*arguments.paths)
    else:
        compare(*arguments.paths, arguments.all)
