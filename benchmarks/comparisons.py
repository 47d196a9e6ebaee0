"""The level and power of tests of models and terms, and the coverage of marginal means."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks import peers
from benchmarks.report import mean, rate

PAGE, RUNS, POWER_RUNS = "studies/comparisons.md", 1000, 200
CLUSTERS = 30


def rows(seed):
    """Clusters of 4 to 10 rows in three arms. Each row has one of four doses."""
    rng = np.random.default_rng([seed, 23])
    g = np.repeat(np.arange(CLUSTERS), rng.integers(4, 11, CLUSTERS))
    d = pd.DataFrame({"g": g, "arm": np.array(list("abc"))[g % 3]})
    d["dose"] = rng.permutation(np.resize(list("pqrs"), len(g)))
    d["u"], d["v"] = rng.random((2, len(g)))
    d["x"], d["e"] = rng.standard_normal((2, len(g)))
    d["b"], d["slope"] = rng.standard_normal((2, CLUSTERS))[:, g]
    return rng, d


def wave(u):
    return np.sin(2 * np.pi * u)


def _fit(formula, d, family="gaussian", **options):
    return semivc.model(f"y ~ {formula}", d, family=family).fit(**options)


def term(formula, name, d, typ=3, **options):
    return _fit(formula, d, **options).anova(typ).pvalue[name]


def nested(small, large, d, families=("gaussian",) * 2, reml=False):
    fits = (_fit(formula, d, family) for formula, family in zip((small, large), families))
    return semivc.anova(*fits, reml=reml).pvalue.iloc[1]


def bends(d):
    return _fit("s(u) + (s(u, k=5)|g)", d).anova(test="lr").pvalue.filter(like="bends").iloc[0]


# Each design's predictor, at an effect of 0 or 1.
DESIGNS = {
    "arm": lambda d, e: 0.7 * d.b + 0.5 * d.x + 0.8 * e * (d.arm == "b"),
    "interaction": lambda d, e: 0.7 * d.b + 1.2 * e * (d.arm == "b") * (d.dose == "q"),
    "intercept": lambda d, e: 0.5 * d.x + 0.35 * e * d.b,
    "slope": lambda d, e: 0.7 * d.b + (0.5 + 0.4 * e * d.slope) * d.x,
    "intercept and curve": lambda d, e: wave(d.u) + 0.35 * e * d.b,
    "bends": lambda d, e: wave(d.u) + 0.7 * d.b + 0.7 * e * d.slope * np.cos(2 * np.pi * d.u),
    "line": lambda d, e: 0.7 * d.b + d.u + 0.3 * e * np.cos(2 * np.pi * d.u),
    "constant": lambda d, e: 0.7 * d.b + wave(d.u) + (1 + 0.3 * e * wave(d.u)) * d.x,
    "arms' curves": lambda d, e: 0.7 * d.b + wave(d.u) * (1 + 0.8 * e * (d.arm == "b")),
    "surface": lambda d, e: 0.7 * d.b + wave(d.u) + d.v**2 + 2.5 * e * (d.u - 0.5) * (d.v - 0.5),
    "binary arm": lambda d, e: 0.7 * d.b + 0.5 * d.x + 1.2 * e * (d.arm == "b"),
    "binary intercept": lambda d, e: 0.5 * d.x + 0.8 * e * d.b,
    "counts": lambda d, e: 1 + 0.3 * d.x + 0.4 * d.b + 0.3 * e * d.e,
}


def sample(design, effect, seed):
    rng, d = rows(seed)
    eta = DESIGNS[design](d, effect)
    if design.startswith("binary"):
        return d.assign(y=rng.binomial(1, special.expit(eta)))
    return d.assign(y=rng.poisson(np.exp(eta)) if design == "counts" else eta + d.e)


TWO_WAY, BINARY = "arm * dose + x + (1|g)", ("binomial",) * 2
# A design, our test, and the name of its rival in comparisons.R.
TESTS = {
    "Type III, arm": ("arm", partial(term, TWO_WAY, "arm"), "type3"),
    "The same, model-based": ("arm", partial(term, TWO_WAY, "arm", cov_type="model"), "type3"),
    "Type II, arm": ("arm", partial(term, TWO_WAY, "arm", typ=2), "type2"),
    "Interaction": ("interaction", partial(term, TWO_WAY, "arm:dose"), "interaction"),
    "Likelihood ratio, arm": ("arm", partial(nested, "x + (1|g)", "arm + x + (1|g)"), "ratio"),
    "The same, binary": (
        "binary arm",
        partial(nested, "x + (1|g)", "arm + x + (1|g)", families=BINARY),
        "binary",
    ),
    "A random intercept": ("intercept", partial(nested, "x", "x + (1|g)"), None),
    "A random intercept, by REML": (
        "intercept",
        partial(nested, "x", "x + (1|g)", reml=True),
        "intercept",
    ),
    "A random intercept, binary": (
        "binary intercept",
        partial(nested, "x", "x + (1|g)", families=BINARY),
        None,
    ),
    "A random intercept beside a curve, by REML": (
        "intercept and curve",
        partial(nested, "s(u)", "s(u) + (1|g)", reml=True),
        "beside",
    ),
    "A random slope": ("slope", partial(nested, "x + (1|g)", "x + (x|g)"), None),
    "A random slope, by REML": (
        "slope",
        partial(nested, "x + (1|g)", "x + (x|g)", reml=True),
        "slope",
    ),
    "A random curve's bends": ("bends", bends, None),
    "Poisson against negative binomial": (
        "counts",
        partial(nested, "x + (1|g)", "x + (1|g)", families=("poisson", "negbin")),
        None,
    ),
    "A line against a curve": ("line", partial(nested, "u + (1|g)", "s(u) + (1|g)"), "line"),
    "A constant against a curve": (
        "constant",
        partial(nested, "s(u) + x + (1|g)", "vc(1 + x, u) + (1|g)"),
        "constant",
    ),
    "The arms' curves differ": (
        "arms' curves",
        partial(term, "vc(arm, u) + (1|g)", "vc(arm, u)"),
        "arms",
    ),
    "Two curves against a surface": (
        "surface",
        partial(nested, "s(u) + s(v) + (1|g)", "s(u, v) + (1|g)"),
        "surface",
    ),
}


def _rejects(name, effect, seed):
    design, test, _ = TESTS[name]
    return {"rejects": test(sample(design, effect, seed)) < 0.05}


def _rival(study, name):
    design, _, rival = TESTS[name]
    for effect in (0, 1) if rival else ():
        frames = {seed: sample(design, effect, seed) for seed in study.seeds(POWER_RUNS)}
        yield rate(peers.mgcv(rival, frames, "comparisons.R").pvalue.dropna() < 0.05)


def tests(study):
    table = []
    for name in TESTS:
        ours = [
            study.run(_rejects, runs, name, e).rejects for e, runs in enumerate([RUNS, POWER_RUNS])
        ]
        table.append([name, *map(rate, ours), *(list(_rival(study, name)) or ["", ""])])
        print(table[-1], flush=True)
    header = ["Test", "Level, %", "Power, %", "R's level, %", "R's power, %"]
    study.publish(PAGE, "tests", header, table)


def _together(table, truth=0):
    frame = table.summary_frame().dropna()
    covers = ((frame.lower <= truth) & (truth <= frame.upper)).all()
    return covers, (frame.upper - frame.lower).mean()


def _intervals(seed):
    """Pairs of whether each family of intervals covers, and its mean width."""
    rng, d = rows(seed)
    d["y"] = 0.7 * d.b + 0.5 * d.x + d.e
    robust, model = (_fit(TWO_WAY, d, cov_type=kind) for kind in ("robust", "model"))
    uneven = _fit(TWO_WAY, d.assign(y=d.y * np.where(d.arm == "b", 3, 1)))
    curves = _fit("vc(arm, u) + x + (1|g)", d.assign(y=d.y + wave(d.u)))
    found = {
        "Tukey, arms": _together(robust.marginal_means("arm").pairwise()),
        "Tukey, arms, model-based": _together(model.marginal_means("arm").pairwise()),
        "Tukey, doses": _together(robust.marginal_means("dose").pairwise()),
        "Tukey, twelve cells": _together(robust.marginal_means(["arm", "dose"]).pairwise()),
        "Tukey, one arm three times as noisy": _together(
            uneven.marginal_means("arm", at={"x": 0}).pairwise()
        ),
        "Dunnett, doses": _together(robust.marginal_means("dose").contrast("control")),
        "Pairs of arms at one index value": _together(
            curves.marginal_means("arm", at={"u": 0.25}).pairwise()
        ),
        "Pairs of arms along the index": _together(curves.marginal_means("arm", by="u").pairwise()),
    }
    own = _fit("x + (1|g)", d).get_prediction(random_effects=True)
    truth = (d.y - d.e).to_numpy()
    for name, obs in (("A cluster's own mean", False), ("Its next row", True)):
        (lower, upper), value = own.conf_int(obs).T, truth + obs * rng.standard_normal(len(d))
        found[name] = np.mean((lower <= value) & (value <= upper)), np.mean(upper - lower)
    return {(name, part): value for name, both in found.items() for part, value in enumerate(both)}


def intervals(study):
    found = study.run(_intervals, RUNS)
    names = dict.fromkeys(name for name, _ in found)
    table = [[name, rate(found[name, 0]), mean(found[name, 1])] for name in names]
    study.publish(PAGE, "intervals", ["Intervals", "Coverage, %", "Mean width"], table)


def main(study):
    intervals(study)
    tests(study)
