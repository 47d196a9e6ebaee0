"""Coverage with nested and crossed factors, serial errors and random curves."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

import semivc
from benchmarks.report import coverage_of, coverage_row, mean, percent, rate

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


PATHS = {
    "Length 0.3": lambda s, t: np.exp(-((s - t) ** 2) / (2 * 0.3**2)),
    "Length 0.15": lambda s, t: np.exp(-((s - t) ** 2) / (2 * 0.15**2)),
    "Length 0.08": lambda s, t: np.exp(-((s - t) ** 2) / (2 * 0.08**2)),
    "Brownian": lambda s, t: 3 * np.minimum(s, t),
}
# The visits of each person, whether all have the same ones, and the noise's standard deviation.
VISITS = {"60, even": (60, True, 0.1), "6, at random": (6, False, 0.3)}


def people(rng, path, count, even, noise, size=100):
    """Each has a level and a Gaussian path, and the arm does nothing. Also gives the paths' mean
    square departure from their own lines, over the values of the index."""
    u = np.linspace(0, 1, count)[None] if even else rng.random((size, count))
    roots = np.linalg.cholesky(PATHS[path](u[:, :, None], u[:, None]) + 1e-8 * np.eye(count))
    y = (roots @ rng.normal(size=(size, count, 1)))[..., 0] + rng.normal(size=(size, 1))
    y += noise * rng.normal(size=y.shape)
    g = np.repeat(np.arange(size), count)
    grid = u[0] if even else (np.arange(200) + 0.5) / 200
    lines, cov = np.linalg.qr(np.vander(grid, 2))[0], PATHS[path](grid[:, None], grid)
    d = pd.DataFrame({"y": y.ravel(), "u": np.resize(u, y.size), "g": g, "arm": g % 2})
    return d, (np.trace(cov) - np.trace(lines.T @ cov @ lines)) / len(grid)


def _wiggle(path, visits, seed):
    d, departure = people(np.random.default_rng(seed), path, *VISITS[visits])
    model, noise = semivc.model("y ~ vc(1 + arm, u) + (s(u)|g)", d), VISITS[visits][2] ** 2
    res, u = model.fit(cov_type="model"), np.linspace(0.01, 0.99, 25)
    found, sd = res.variance_components.loc["g", "s(u)"], np.sqrt(PATHS[path](u, u) + 1 + noise)
    low, high = res.get_prediction({"u": u, "arm": 0 * u}).conf_int(obs=True).T
    shifted = d.assign(y=d.y + 0.5 * d.arm * np.sin(2 * np.pi * d.u))
    effect = semivc.model(model.formula, shifted).fit(cov_type="model") if seed % 5 == 0 else None
    return {
        "variance": found.variance / departure,
        "held": found.lower <= departure <= found.upper,
        "residual": res.scale / noise,
        "new": np.mean(special.ndtr(high / sd) - special.ndtr(low / sd)),
        "width": np.mean((high - low) / sd) / 3.92,
        "level": res.test_zero("arm").pvalue < 0.05,
        "power": effect.test_zero("arm").pvalue < 0.05 if effect else np.nan,
        "word": "larger k=" in " ".join(res.summary().notes),
    }


def wiggles(study):
    """Random curves for people whose paths are smooth or rough."""
    rows = []
    for visits, path in itertools.product(VISITS, PATHS):
        found = study.run(_wiggle, 1000, path, visits)
        variance = [mean(found.variance), percent(found.held), f"{found.residual.mean():.2f}"]
        new = [percent(found.new), f"{found.width.mean():.2f}"]
        tests = [rate(found.level), rate(found.power.dropna()), percent(found.word)]
        rows.append([visits, path, len(found), *variance, *new, *tests])
    header = ["Visits", "Paths", "Runs", "Variance", "Covered, %", "Residual", "New rows, %"]
    header += ["Width", "Level, %", "Power, %", "Told of k, %"]
    study.publish("studies/levels.md", "wiggles", header, rows)


def main(study):
    rows = []
    for design, size in [*((design, 30) for design in DESIGNS), ("Nested", 100), ("Crossed", 100)]:
        found = study.run(_run, 500, design, size)
        rows.append([design, size, *coverage_row(found, "param", "variance")])
    header = ["Design", "Levels", "Runs", "Bands, %", "Mean width", "Constants, %", "Variances, %"]
    study.publish("studies/levels.md", "levels", header, rows)
    wiggles(study)
