"""Bias, coverage and curve error of the true likelihoods: docs/studies/likelihoods.md."""

import numpy as np
import pandas as pd

import semivc
from benchmarks import peers
from benchmarks.report import Study, covers, mean, percent, ratio

PAGE, RUNS, PEER_RUNS = "studies/likelihoods.md", 500, 30
MEAN = "y ~ vc(1 + x, u) + z + treated"
CONSTANTS = {"z": 1.0, "treated": 0.5}
OPTIONS = {"censored": {"event": "seen", "censored": "left"}}
# name: (family, clusters, their least and greatest size, their variance, a second factor)
DESIGNS = {
    "Binary, 500 clusters of 1 to 4": ("binomial", 500, (1, 4), 4.0, None),
    "Binary, 40 clusters of 10 to 30": ("binomial", 40, (10, 30), 1.0, None),
    "Poisson, 200 clusters of 1 to 4": ("poisson", 200, (1, 4), 2.0, None),
    "Negative binomial, 150 clusters of 2 to 6": ("negbin", 150, (2, 6), 1.0, None),
    "Ordinal, 300 clusters of 1 to 4": ("ordinal", 300, (1, 4), 4.0, None),
    "Censored at a limit, 200 clusters of 1 to 4": ("censored", 200, (1, 4), 2.0, None),
    "Poisson, 120 clusters of 3 to 7 within 30": ("poisson", 120, (3, 7), 0.5, "nested"),
    "Binary, 50 clusters of 15 to 25 by 30": ("binomial", 50, (15, 25), 1.0, "crossed"),
}
CURVES = {"Intercept": lambda u: np.sin(2 * np.pi * u), "x": lambda u: 1 - 4 * (u - 0.5) ** 2}


def sample(name, seed):
    family, clusters, (least, most), variance, second = DESIGNS[name]
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(least, most + 1, clusters))
    n = len(g)
    d = pd.DataFrame({"g": g, "u": rng.random(n), "treated": g % 2})
    d["x"], d["z"] = rng.normal(0, 0.7, (2, n))
    eta = (
        CURVES["Intercept"](d.u)
        + CURVES["x"](d.u) * d.x
        + d[list(CONSTANTS)] @ pd.Series(CONSTANTS)
    )
    eta += rng.normal(0, variance**0.5, clusters)[g]
    if second:
        d["h"] = g // 4 if second == "nested" else rng.integers(30, size=n)
        eta += rng.normal(0, 0.5**0.5, 30)[d.h]
    if family == "binomial":
        return d.assign(y=(rng.logistic(eta) > 0) * 1)
    if family == "ordinal":
        return d.assign(y=1 + np.digitize(rng.logistic(eta), [-2, 0, 1, 3]))
    if family == "censored":
        latent = rng.normal(eta)
        return d.assign(y=np.maximum(latent, 0), seen=latent > 0)
    mixing = rng.gamma(2, 0.5, n) if family == "negbin" else 1
    return d.assign(y=rng.poisson(np.exp(eta) * mixing))


def true_curves(name, d):
    """Under thresholds the baseline averages zero over the rows."""
    level = CURVES["Intercept"](d.u).mean() * (DESIGNS[name][0] == "ordinal")
    return CURVES | {"Intercept": lambda u: CURVES["Intercept"](u) - level}


def curve_error(name, d, values):
    """The mean squared error of both curves' values on 101 points."""
    grid = np.linspace(d.u.min(), d.u.max(), 101)
    truth = np.concatenate([curve(grid) for curve in true_curves(name, d).values()])
    return np.mean((np.asarray(values) - truth) ** 2)


def run(name, integration, seed):
    d, (family, *_, variance, second) = sample(name, seed), DESIGNS[name]
    formula = MEAN + " + (1|g)" + " + (1|h)" * bool(second)
    model = semivc.model(formula, d, **OPTIONS.get(family, {"family": family}))
    res = model.fit(integration=integration)
    limits, row = res.conf_int(), res.variance_components.loc["g"].iloc[0]
    found = {
        "converged": res.converged,
        "slope": res.params["z"] / CONSTANTS["z"],
        "variance": row.variance / variance,
        "covers variance": row.lower <= variance <= row.upper,
        "error": curve_error(name, d, res.curves().to_numpy().T.ravel()),
    }
    for term, value in CONSTANTS.items():
        found[f"covers {term}"] = limits.loc[term, 0] <= value <= limits.loc[term, 1]
    for term, truth in true_curves(name, d).items():
        found[f"band {term}"], found[f"width {term}"] = covers(res, term, truth)
    return found


def summary(label, found):
    assert found.converged.all()
    return [
        label,
        mean(found.slope),
        mean(found.variance),
        ", ".join(percent(found[f"covers {term}"]) for term in (*CONSTANTS, "variance")),
        ", ".join(percent(found[f"band {term}"]) for term in CURVES),
        f"{found.filter(like='width').to_numpy().mean():.2f}",
    ]


def against_peer(study, name, ours):
    family = DESIGNS[name][0]
    frames = {seed: sample(name, seed) for seed in study.seeds(PEER_RUNS)}
    curves = peers.mgcv(family, frames, "likelihoods.R")
    theirs = pd.Series({k: curve_error(name, frames[k], row) for k, row in curves.iterrows()})
    return [name, len(theirs), mean(ours.error[theirs.index]), ratio(ours.error, theirs)]


def main(study):
    found = {name: study.run(run, RUNS, name, "auto") for name in DESIGNS}
    rows = [summary(name, outcomes) for name, outcomes in found.items()]
    for name in (name for name in DESIGNS if "500" in name or "limit" in name):
        rows.append(summary(f'{name}, `"pql"`', study.run(run, RUNS, name, "pql")))
    header = ["Design", "Slope / truth", "Variance / truth", "Intervals, %", "Bands, %", "Width"]
    study.publish(PAGE, "likelihoods", header, rows)
    rows = [against_peer(study, name, found[name]) for name in list(DESIGNS)[1:6]]
    header = ["Design", "Runs", "Our curves' MSE", "Ours / mgcv's"]
    study.publish(PAGE, "likelihood peers", header, rows)


if __name__ == "__main__":
    main(Study())
