"""How time and memory grow with the rows, the random slopes and a factor's levels."""

import warnings

import numpy as np
import pandas as pd

import semivc
from benchmarks.speed_tools import FORMULA, peak_bytes, sample, seconds


def _responses(d):
    rng, n = np.random.default_rng(2), len(d)
    effect, wave = rng.standard_normal(d.g.max() + 1)[d.g], np.sin(2 * np.pi * d.u)
    eta, noise = d.x1 * wave + d.x3 + effect / 2, rng.standard_normal(n)
    partial = wave + d.x3 + effect + noise
    return d.assign(
        binary=rng.logistic(size=n) < eta,
        grade=np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
        counts=rng.poisson(np.exp(1 + eta / 3)),
        spread=rng.poisson(np.exp(1 + eta / 3) * rng.gamma(2, 0.5, n)),
        cost=np.exp(eta / 3) * rng.gamma(4, 0.25, n),
        partial=partial,
        capped=np.minimum(partial, 1),
        seen=partial < 1,
        single=np.sin(d.x1 + d.x2 / 2) + d.x3 + effect + rng.standard_normal(n),
        treated=d.z1 + d.z2 + noise / 2,
        t=rng.random(n),
        half=rng.integers(0, 2, n),
        wave=rng.integers(0, 50, n),
    )


def paths(d):
    """The jobs whose cost must be linear in the rows."""
    d = _responses(d)
    res = semivc.model(FORMULA, d).fit()

    def fit(formula, method="auto", **options):
        return lambda: semivc.model(formula, d, **options).fit(method).summary()

    slope, level = "vc(x1, u) + x3 + (1|g)", "partial ~ s(u) + x3"
    return {
        "Spline": fit(FORMULA),
        "Kernel": fit(FORMULA, "kernel"),
        "Binary": fit(f"binary ~ {slope}", family="binomial"),
        "Poisson": fit(f"counts ~ {slope}", family="poisson"),
        "Negative binomial": fit(f"spread ~ {slope}", family="negbin"),
        "Gamma": fit(f"cost ~ {slope}", family="gamma"),
        "Ordinal": fit(f"grade ~ {slope}", family="ordinal"),
        "Censored": fit("capped ~ s(u) + x3 + (1|g)", event="seen"),
        "Nested factors": fit(f"{level} + (1|g/half)"),
        "Crossed with 50 levels": fit(f"{level} + (1|g) + (1|wave)"),
        "A bar and AR(1) errors": fit(f"{level} + (1|g)", cov_struct="ar1", time="t"),
        "Random curves": fit(f"{level} + (s(u, k=5)|g)"),
        "Exchangeable": fit(level, groups="g", cov_struct="exchangeable"),
        "ARMA(1,1)": fit(level, groups="g", cov_struct="arma11", time="t"),
        "Two-way effects": fit(f"{level} + fe(g) + fe(wave)"),
        "Two-way effects, Poisson": fit("counts ~ vc(x1, u) + fe(g) + fe(wave)", family="poisson"),
        "Two-way clusters": fit(level, groups=["g", "wave"]),
        "Instrumented curve": fit(
            "partial ~ vc(1 + treated, u) + fe(g)", instruments="treated ~ z1"
        ),
        "Cyclic curve": fit("partial ~ s(u, period=1) + x3 + (1|g)"),
        "Surface": fit("partial ~ s(u, t) + x3 + (1|g)"),
        "Single index": fit("single ~ si(x1 + x2) + x3 + (1|g)"),
        "`select()`": lambda: semivc.model(
            FORMULA.replace("x2, u) + x3", "x2 + x3, u)"), d
        ).select(),
        "Bands": lambda: [res.band(name) for name in ("x1", "x2")],
        "Prediction with intervals": lambda: res.get_prediction(d).summary_frame(),
        "Marginal effects": lambda: res.get_margeff().summary_frame(),
    }


def _time(job):
    # The best of several runs: a ratio of two noisy times would be mostly noise.
    first = seconds(job, 1)
    return min(first, seconds(job, 1 if first > 1 else 4, min))


def scaling(study):
    warnings.simplefilter("ignore")
    shapes = [(sample(1400), sample(14_000)), (sample(20, 500), sample(20, 5000))]
    costs = [
        [{n: np.array([_time(job), peak_bytes(job)]) for n, job in paths(d).items()} for d in pair]
        for pair in shapes
    ]
    rows = []
    for name in costs[0][0]:
        cells = [
            (f"{large[name][0]:.2g}", "{:.1f}, {:.1f}".format(*large[name] / small[name]))
            for small, large in costs
        ]
        rows.append([name, *cells[0], *cells[1]])
    growth = "Growth in time, memory"
    header = ["Job", "Small clusters: seconds", growth, "20 clusters: seconds", growth]
    study.publish("speed.md", "scaling", header, rows)


def _slopes(count, binary=False):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 50)
    x, u = rng.standard_normal((len(g), count)), rng.random(len(g))
    y = np.sin(6 * u) + (x * rng.normal(0, 0.5, (200, count))[g]).sum(axis=1)
    d = pd.DataFrame(x).add_prefix("x")
    formula = f"y ~ s(u) + (0 + {' + '.join(d.columns)}|g)"
    y = y + rng.logistic(size=len(g)) > 0 if binary else y + rng.standard_normal(len(g))
    d, family = d.assign(g=g, u=u, y=y), "binomial" if binary else "gaussian"
    return lambda: semivc.model(formula, d, family=family).fit().summary()


def _levels(count):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(1000), 10)
    f, u = rng.permutation(len(g)) % count, rng.random(len(g))
    y = np.sin(6 * u) + rng.normal(size=count)[f] + rng.normal(size=1000)[g]
    d = {"y": y + rng.standard_normal(len(g)), "f": f, "g": g, "u": u}
    return lambda: semivc.model("y ~ s(u) + C(f) + (1|g)", d).fit().summary()


def _kernel(clusters):
    d = sample(clusters)
    return lambda: semivc.model(FORMULA, d).fit("kernel").summary()


def cliffs(study):
    rows = []
    for label, job, sizes in [
        ("10 to 20 random slopes, 10,000 rows", _slopes, (10, 20)),
        ("The same with a binary response", lambda count: _slopes(count, True), (10, 20)),
        ("A factor of 100 to 1,000 levels, 10,000 rows", _levels, (100, 1000)),
        ("The kernel, 100,000 to 1,000,000 rows", _kernel, (14_000, 140_000)),
    ]:
        small, large = (_time(job(size)) for size in sizes)
        rows.append([label, f"{small:.2g}", f"{large:.2g}", f"{large / small:.1f}"])
    header = ["Step", "Seconds before", "Seconds after", "Growth"]
    study.publish("speed.md", "cliffs", header, rows)
