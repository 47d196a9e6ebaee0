"""The level and power of the tests of a curve's shape."""

from dataclasses import replace

import numpy as np
import pandas as pd

import semivc
from benchmarks.designs import DESIGNS, VIOLATIONS, logistic, with_curves
from benchmarks.peers import mgcv
from benchmarks.report import model, percent
from semivc.inference.tests import shape_test

PAGE = "accuracy.md"
ALL = DESIGNS | VIOLATIONS
PAPERS = list(DESIGNS)[:5]
TESTS = ("zero", "constant", "linear")
# Treatment effects at 30 subjects, and the term that a parametric model would test.
EFFECTS = {
    "None": (lambda u: 0 * u, "x:u"),
    "Level": (lambda u: 1 + 0 * u, "x"),
    "Line": (lambda u: 1.9 * u, "x:u"),
    "Bump": (lambda u: 0.4 * np.exp(-0.5 * ((u - 0.5) / 0.1) ** 2), None),
    "Wave": (lambda u: 0.16 * np.sin(4 * np.pi * u), None),
}
# Subjects, the model's bar, and whether the growth rates wander, which neither bar allows for.
GROWTH = [(30, "(1|g)", True), (30, "(u|g)", True), (100, "(u|g)", True), (30, "(u|g)", False)]


def _pvalues(res, name):
    """Each test's p-value, and that of one F test pooled over level, slope and wiggles."""
    fit = res._fit
    pooled = replace(fit, tests=replace(fit.tests, shapes=replace(fit.tests.shapes, pooled=True)))
    weights = 1.0 * (res.curves().columns == name)
    return {
        f"{label}{test}": shape_test(record, weights, order).pvalue
        for label, record in (("", fit), ("pooled ", pooled))
        for order, test in enumerate(TESTS)
    }


def growth(subjects, wander, effect, seed):
    """Ten visits, half of the subjects treated, and a fifth of them dropping out early."""
    rng = np.random.default_rng([seed, subjects, list(EFFECTS).index(effect)])
    g, visit = np.divmod(np.arange(10 * subjects), 10)
    u, x = visit / 9, g % 2
    start, rate = rng.standard_normal((2, subjects))[:, g]
    walk = rng.standard_normal((subjects, 10)).cumsum(axis=1).cumsum(axis=1).ravel() / 12
    y = 3 * u + 2 * u**2 + x * EFFECTS[effect][0](u) * (30 / subjects) ** 0.5
    y += rng.normal(0, 0.3, len(g)) + (
        0.5 * start + rate * u + walk if wander else start + 1.8 * rate * u
    )
    last = np.where(rng.random(subjects) < 0.2, rng.integers(3, 10, subjects), 10)
    return pd.DataFrame({"y": y, "u": u, "x": x, "g": g})[visit < last[g]]


def _growth_tests(subjects, bar, wander, effect, seed):
    frame, term = growth(subjects, wander, effect, seed), EFFECTS[effect][1]
    found = _pvalues(semivc.model(f"y ~ vc(1 + x, u) + {bar}", frame).fit(), "x")
    if term:
        terms = "x" if term == "x" else "x + x:u"
        known = semivc.model(f"y ~ u + I(u**2) + {terms} + {bar}", frame).fit()
        found["parametric"] = known.pvalues[term]
    return found


def growth_study(study):
    rows = []
    for subjects, bar, wander in GROWTH:
        for effect in EFFECTS:
            runs = (1000 if effect == "None" else 300) // (1 if subjects == 30 and wander else 2)
            found = study.run(_growth_tests, runs, subjects, bar, wander, effect) < 0.05
            peer = ""
            if subjects == 30 and wander:
                seeds = study.seeds(120 if effect == "None" else 40)
                frames = {seed: growth(subjects, wander, effect, seed) for seed in seeds}
                peer = percent(mgcv(bar, frames, "growth.R")["mgcv"] < 0.05)
            cells = [", ".join(percent(found[k + t]) for t in TESTS) for k in ("", "pooled ")]
            known = percent(found["parametric"]) if "parametric" in found else ""
            label = f"`{bar}`, ".replace("|", "&#124;").replace("`", "") + (
                "wrong" if wander else "right"
            )
            rows.append([subjects, label, effect, len(found), *cells, known, peer])
    header = ["Subjects", "Covariance", "Effect", "Runs", "Ours", "Pooled F", "Parametric", "mgcv"]
    study.publish(PAGE, "growth", header, rows)


def _with_curve(design, size, seed, curve):
    """A sample whose last curve is replaced, and that curve's name."""
    if design == "Zhang":
        truth = {
            "x1": lambda u: np.sin(2 * np.pi * u),
            "x2": curve,
            "x3": lambda u: 2,
            "x4": lambda u: 1,
        }
        frame = logistic(truth, size, seed)
        frame.attrs["formula"] = "y ~ 0 + vc(x1 + x2, u) + x3 + x4"
        return frame, "x2"
    frame = ALL[design](size, seed)
    name = list(frame.attrs["curves"])[-1]
    return with_curves(frame, **{name: curve}), name


def _design_tests(design, size, height, seed):
    single = design.startswith("Cai")
    frame, name = _with_curve(
        design, size, seed, lambda u: height * np.cos(u if single else 2 * np.pi * u)
    )
    res = model(frame).fit()
    found = _pvalues(res, name)
    if single:
        # A flat link has no direction, so linearity is tested on a sloping one.
        res = model(_with_curve(design, size, seed, lambda u: u + height * np.cos(u))[0]).fit()
        found |= {key: p for key, p in _pvalues(res, name).items() if key.endswith("linear")}
    return found


def design_study(study):
    rows = []
    for design in (*PAPERS, "Skewed index with ties", "Very unequal clusters"):
        size = 1500 if design == "Zhang" else 30
        level = (
            study.run(_design_tests, 250 if design.startswith("Cai") else 500, design, size, 0.0)
            < 0.05
        )
        cells = [", ".join(percent(level[t]) for t in TESTS), "", ""]
        if design in PAPERS:
            height = {"Sun, Li and Zhang": 1.0, "Chen and Jin": 0.1}.get(design, 0.3)
            power = study.run(_design_tests, 100, design, size, height) < 0.05
            cells[1:] = [", ".join(percent(power[k + t]) for t in TESTS) for k in ("", "pooled ")]
        rows.append([design.removesuffix(", exp"), size, len(level), *cells])
    header = ["Design", "Clusters", "Runs", "Level", "Power", "Pooled F's power"]
    study.publish(PAGE, "designs", header, rows)


def main(study):
    growth_study(study)
    design_study(study)
