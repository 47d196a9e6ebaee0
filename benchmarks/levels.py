"""Coverage with nested and crossed factors, serial errors and random curves."""

import numpy as np
import pandas as pd

import semivc
from benchmarks.report import coverage_of, coverage_row

CURVES = {"Intercept": lambda u: np.sin(2 * np.pi * u), "x": lambda u: 2 * u * (1 - u)}
MEAN = "y ~ vc(1 + x, u) + outer + inner + row"
PARAMS = {"outer": 1, "inner": -1, "row": 0.5}


def _frame(rng, a, b, noise, u=None):
    """A covariate at the level of `a`, one at that of `b`, and one that differs by row."""
    u = rng.random(len(a)) if u is None else u
    d = pd.DataFrame({"a": a, "b": b, "u": u, "t": pd.Series(b).groupby(b).cumcount()})
    d["outer"], d["inner"] = (rng.normal(size=codes.max() + 1)[codes] for codes in (a, b))
    d["x"], d["row"] = rng.normal(size=(2, len(d)))
    mean = CURVES["Intercept"](u) + d.x * CURVES["x"](u) + d[list(PARAMS)] @ pd.Series(PARAMS)
    return d.assign(y=mean + noise)


def _tree(rng, size):
    parents = np.repeat(np.arange(size), rng.integers(2, 6, size))
    b = np.repeat(np.arange(len(parents)), rng.integers(3, 8, len(parents)))
    a = parents[b]
    return a, b, rng.normal(0, 0.7, size)[a] + rng.normal(0, 0.7, len(parents))[b]


def nested(rng, size):
    a, b, effects = _tree(rng, size)
    d = _frame(rng, a, b, effects + rng.normal(size=len(a)))
    return semivc.model(f"{MEAN} + (1|a/b)", d), {"a": 0.49, "a:b": 0.49}


def serial(rng, size):
    a, b, effects = _tree(rng, size)
    errors = rng.normal(size=len(a))
    for i in np.flatnonzero(np.diff(b) == 0):
        errors[i + 1] = 0.5 * errors[i] + 0.75**0.5 * errors[i + 1]
    d = _frame(rng, a, b, effects + errors)
    return semivc.model(f"{MEAN} + (1|a/b)", d, cov_struct="ar1", time="t"), {"a": 0.49}


def crossed(rng, size):
    a, b = np.nonzero(rng.random((size, size)) < 15 / size)
    effects = rng.normal(0, 0.7, size)[a] + rng.normal(0, 0.5, size)[b]
    d = _frame(rng, a, b, effects + rng.normal(size=len(a)))
    return semivc.model(f"{MEAN} + (1|a) + (1|b)", d), {"a": 0.49, "b": 0.25}


def trajectories(rng, size):
    a = np.repeat(np.arange(size), rng.integers(8, 20, size))
    u = rng.random(len(a))
    waves = np.cos(np.pi * np.outer(u, np.arange(5))) * [0.7, 0.5, 0.5, 0.3, 0.2]
    noise = (waves * rng.normal(size=(size, 5))[a]).sum(axis=1) + rng.normal(0, 0.5, len(a))
    return semivc.model(f"{MEAN} + (s(u)|a)", _frame(rng, a, np.arange(len(a)), noise, u)), {}


DESIGNS = {
    "Nested": nested,
    "Nested, AR(1) errors": serial,
    "Crossed": crossed,
    "Random curves": trajectories,
}


def _run(design, size, seed):
    model, variances = DESIGNS[design](np.random.default_rng(seed), size)
    res = model.fit()
    table = res.variance_components.xs("Intercept", level="term")
    held = {f"variance {g}": table.lower[g] <= v <= table.upper[g] for g, v in variances.items()}
    return coverage_of(res, CURVES, PARAMS) | held


def main(study):
    rows = []
    for design, size in [*((design, 30) for design in DESIGNS), ("Nested", 100), ("Crossed", 100)]:
        found = study.run(_run, 500, design, size)
        rows.append([design, size, *coverage_row(found, "param", "variance")])
    header = ["Design", "Levels", "Runs", "Bands, %", "Mean width", "Constants, %", "Variances, %"]
    study.publish("studies/levels.md", "levels", header, rows)
