"""Cox's model: coverage, and the test of proportional hazards: docs/studies/survival.md."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks.peers import HERE
from benchmarks.report import Study, covers, percent, rate

PAGE, RUNS, TEST_RUNS, CLUSTERS = "studies/survival.md", 500, 1000, 50
GRID = np.linspace(0, 4, 801)
MIDDLES = (GRID[1:] + GRID[:-1]) / 2
EFFECTS = {
    "constant": lambda t: 0.5 + 0 * t,
    "fading": lambda t: np.exp(-1.5 * t),
    "hump": lambda t: 4 * t * np.exp(-1.5 * t),
    "crossing": lambda t: 0.8 - 0.6 * t,
    "weak line": lambda t: 0.7 - 0.35 * t,
    "line": lambda t: 0.8 - 0.5 * t,
}
# The effect of x, its kind, how a cluster's rows are joined, and their number.
DESIGNS = {
    "Constant, with `groups=`": ("constant", "binary", "copula", 10),
    "Fading, with `groups=`": ("fading", "binary", "copula", 10),
    "Hump, with `groups=`": ("hump", "normal", "copula", 10),
    "Fading, x set by cluster": ("fading", "cluster", "copula", 10),
    "Crossing, delayed entry": ("crossing", "binary", "late", 10),
    "Fading, with a frailty": ("fading", "binary", "frailty", 10),
    "Hump, frailty of 4 rows": ("hump", "binary", "frailty", 4),
    "Crossing, 40 rows a cluster": ("crossing", "normal", "copula", 40),
}
TESTS = {
    "Independent rows": ("binary", "none", 10),
    "With `groups=`": ("binary", "copula", 10),
    "Normal x, with `groups=`": ("normal", "copula", 4),
    "x set by cluster": ("cluster", "copula", 10),
    "With a frailty": ("binary", "frailty", 10),
}
TIMES, SD = np.array([0.25, 1.0, 2.0]), 0.6


def bend(u):
    return 0.5 * np.sin(2 * np.pi * u)


def cumulative(effect, x):
    """At the grid, under a baseline hazard that falls from 0.9 to 0.5."""
    hazard = (0.5 + 0.4 * np.exp(-MIDDLES)) * np.exp(np.outer(x, EFFECTS[effect](MIDDLES)))
    return np.pad(np.cumsum(hazard * np.diff(GRID), axis=1), ((0, 0), (1, 0)))


def sample(design, seed, clusters=CLUSTERS):
    (effect, kind, joined, size), rng = design, np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    x = {"binary": 1.0 * (rng.random(len(g)) < 0.5), "normal": rng.normal(0, 0.7, len(g))}
    x, z, u = x.get(kind, 1.0 * (g % 2)), rng.normal(size=len(g)), rng.random(len(g))
    shared, rho = rng.normal(size=clusters)[g], 0.3 * (joined in ("copula", "late"))
    noise = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=len(g))
    needed = -special.log_ndtr(noise) / np.exp(
        0.3 * z + bend(u) + SD * shared * (joined == "frailty")
    )
    time = np.array(
        [np.interp(a, own, GRID, right=9) for a, own in zip(needed, cumulative(effect, x))]
    )
    end = np.minimum(rng.exponential(4, len(g)), 4)
    start = rng.uniform(-0.5, 0.5, len(g)).clip(0) * (joined == "late")
    d = pd.DataFrame({"g": g, "x": x, "z": z, "u": u, "start": start})
    d = d.assign(time=np.minimum(time, end), event=1 * (time <= end))
    return d[d.time > d.start + 1e-6]


def fitted(design, d, effect="vc(x, time)"):
    formula = f"Surv(start, time, event) ~ {effect} + z + s(u)"
    if design[2] == "frailty":
        return semivc.model(f"{formula} + (1|g)", d).fit()
    return semivc.model(formula, d, groups=None if design[2] == "none" else "g").fit()


def run(design, seed):
    res, truth = fitted(design, d := sample(design, seed)), EFFECTS[design[0]]
    found = dict(zip(("band", "width"), covers(res, "x", truth)))
    found["curve"] = covers(res, "s(u)", lambda u: bend(u) - bend(d.u).mean())[0]
    found["constant"] = np.prod(res.conf_int().loc["z"] - 0.3) < 0
    times = np.sort(d.time[d.event == 1])
    at = np.minimum(times[[len(times) // 2, -3]], res.band("x").index.max())
    own = res.band("x", kind="pointwise", at=at)
    found["middle"], found["late"] = (own.lower <= truth(at)) & (truth(at) <= own.upper)
    found["widening"] = np.divide(*(own.upper - own.lower).to_numpy()[::-1])
    own = res.predict_survival({"x": [1], "z": [0.5], "u": [0.5]}, TIMES)
    chance = np.exp(-np.interp(TIMES, GRID, cumulative(design[0], [1])[0]) * np.exp(0.15))
    found["survival"] = ((own.lower <= chance) & (chance <= own.upper)).mean()
    return found


def rejects(design, seed):
    return {"ours": fitted(design, sample(design, seed)).test_constant("x").pvalue < 0.05}


def zph(design, seeds):
    with tempfile.TemporaryDirectory() as folder:
        runs = pd.concat(sample(design, seed).assign(run=seed) for seed in seeds)
        runs.to_csv(path := Path(folder, "data.csv"), index=False)
        done = subprocess.run(
            ["Rscript", HERE / "survival.R", path, design[2]], check=True, capture_output=True
        )
    return np.array(done.stdout.split(), float) < 0.05


def coverage(study):
    rows = []
    for name, design in DESIGNS.items():
        found = study.run(run, RUNS, design)
        rows.append([name, rate(found.band), f"{found.width.mean():.2f}"])
        rows[-1] += [percent(found.middle), percent(found.late), f"{found.widening.median():.1f}"]
        rows[-1] += [percent(found[key]) for key in ("curve", "constant", "survival")]
        print(rows[-1], flush=True)
    header = ["Design", "Band", "Width", "Middle", "Late", "Widening", "`s(u)`", "z", "Survival"]
    study.publish(PAGE, "survival coverage", header, rows)


def tests(study):
    rows = []
    for name, rest in TESTS.items():
        rows.append([name])
        for effect in ("constant", "weak line", "line", "fading", "hump"):
            runs, design = TEST_RUNS if effect == "constant" else RUNS, (effect, *rest)
            ours, theirs = study.run(rejects, runs, design).ours, zph(design, study.seeds(runs))
            rows[-1].append(f"{percent(ours)} / {percent(theirs)}")
        print(rows[-1], flush=True)
    study.publish(
        PAGE, "survival tests", ["Design", "Level", "Weak line", "Line", "Fading", "Hump"], rows
    )


def main(study):
    coverage(study)
    tests(study)


if __name__ == "__main__":
    main(Study())
