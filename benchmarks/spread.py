"""Curves for the dispersion and for zeros: docs/studies/spread.md."""

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import semivc
from benchmarks import peers
from benchmarks.report import Study, covers, mean, percent, rate, ratio

PAGE, RUNS, PEER_RUNS, CLUSTERS = "studies/spread.md", 500, 200, 50
SHAPES = {
    "wave": lambda u: 0.8 * np.sin(2 * np.pi * u),
    "rise": lambda u: 1.6 * special.expit(10 * (u - 0.5)) - 0.8,
    "hump": lambda u: 1.5 * np.exp(-((u - 0.4) ** 2) / 0.04) - 0.5,
    "flat": lambda u: 0 * u,
}
# name: (family, part, its level, its shape, rows a cluster, what the rows of a cluster share)
DESIGNS = {
    "Variance, beside a bar": ("gaussian", "dispersion", 0, "wave", 10, "bar"),
    "Variance, with `groups=`": ("gaussian", "dispersion", 0, "rise", 10, "groups"),
    "Variance, beside AR(1)": ("gaussian", "dispersion", 0, "hump", 10, "ar1"),
    "Variance of t(6) errors, beside a bar": ("t", "dispersion", 0, "rise", 10, "bar"),
    "Gamma dispersion, beside a bar": ("gamma", "dispersion", -1.5, "hump", 10, "bar"),
    "Beta precision, beside a bar": ("beta", "dispersion", 2.5, "wave", 10, "bar"),
    "Theta, with `groups=`": ("negbin", "dispersion", 0.7, "rise", 20, "groups"),
    "Poisson inflation, beside a bar": ("poisson", "inflation", -0.7, "wave", 20, "bar"),
    "Poisson inflation, with `groups=`": ("poisson", "inflation", -0.7, "hump", 20, "groups"),
    "Negbin inflation, beside a bar": ("negbin", "inflation", -0.7, "rise", 20, "bar"),
    "Poisson hurdle, with `groups=`": ("poisson", "hurdle", -0.3, "wave", 20, "groups"),
    "Negbin hurdle, beside a bar": ("negbin", "hurdle", -0.3, "hump", 20, "bar"),
}
# Independent rows, which are all that mgcv's families model.
PEERS = {
    f"{label}, {shape}": (family, part, level, shape, size, "nothing")
    for label, (family, part, level, size) in {
        "Variance": ("gaussian", "dispersion", 0, 10),
        "Poisson hurdle": ("poisson", "hurdle", -0.3, 20),
    }.items()
    for shape in ("wave", "rise", "hump")
}
SLOPE, EFFECT = 0.4, 0.5


def mean_curve(family, u):
    return 0.7 * np.cos(2 * np.pi * u) * (1 - u / 2) + 1.3 * (family in ("poisson", "negbin"))


def response(family, part, eta, own, shares):
    """The responses at these quantiles of their distributions, and the distributions' means."""
    mu, spread = np.exp(eta), np.exp(own)
    if family in ("gaussian", "t"):
        errors = (
            stats.norm.ppf(shares) if family == "gaussian" else stats.t.ppf(shares, 6) / 1.5**0.5
        )
        return eta + np.sqrt(spread) * errors, eta
    if family == "gamma":
        return stats.gamma.ppf(shares, 1 / spread, scale=mu * spread), mu
    if family == "beta":
        mu = special.expit(eta)
        return stats.beta.ppf(shares, mu * spread, (1 - mu) * spread).clip(1e-12, 1 - 1e-12), mu
    theta = spread if part == "dispersion" else 3.0
    counts = stats.poisson(mu) if family == "poisson" else stats.nbinom(theta, theta / (theta + mu))
    if part == "dispersion":
        return counts.ppf(shares), mu
    factor = special.expit(-own) / (counts.sf(0) if part == "hurdle" else 1)
    zero = 1 - shares >= factor * counts.sf(0)
    return np.where(zero, 0, counts.isf(np.minimum((1 - shares) / factor, 0.999999))), factor * mu


def sample(design, seed, clusters=CLUSTERS):
    family, part, level, shape, size, shared = design
    rng, n = np.random.default_rng(seed), clusters * size
    g, t = np.divmod(np.arange(n), size)
    d = pd.DataFrame({"g": g, "t": t, "u": rng.random(n), "x": rng.normal(size=n), "z": g % 2})
    noise, effects = rng.normal(size=(clusters, size)), rng.normal(size=(clusters, 1))
    if shared == "groups":  # A normal copula leaves each row's own distribution as it is.
        noise = 0.3**0.5 * effects + 0.7**0.5 * noise
    if shared == "ar1":
        noise[:, 1:] *= 0.8
        noise = signal.lfilter([1], [1, -0.6], noise)
    eta = mean_curve(family, d.u) + SLOPE * d.x + 0.5 * effects[g, 0] * (shared == "bar")
    own = level + SHAPES[shape](d.u) + EFFECT * d.z
    return d.assign(y=response(family, part, eta, own, special.ndtr(noise.ravel()))[0])


def model(design, d):
    family, part, *_, shared = design
    options = {} if shared in ("bar", "nothing") else {"groups": "g"}
    options |= {"cov_struct": "ar1", "time": "t"} if shared == "ar1" else {}
    options |= {"family": "gaussian" if family == "t" else family, part: "~ s(u) + z"}
    return semivc.model("y ~ s(u) + x" + " + (1|g)" * (shared == "bar"), d, **options)


def run(design, seed):
    family, part, level, shape, *_ = design
    res = model(design, sample(design, seed)).fit()
    own, found = res.parts[part], {"warned": bool(res._fit.remarks.cautions)}
    found["mean"], found["mean width"] = covers(res, "Intercept", lambda u: mean_curve(family, u))
    found["part"], found["width"] = covers(own, "Intercept", lambda u: level + SHAPES[shape](u))
    found["slope"] = np.sign(res.conf_int().loc["x"] - SLOPE).sum() == 0
    found["effect"] = np.sign(own.conf_int().loc["z"] - EFFECT).sum() == 0
    found["power"] = own.test_constant("Intercept").pvalue < 0.05
    grid = pd.DataFrame({"u": np.linspace(0.05, 0.95, 10), "x": 0.0, "z": 0})
    at = mean_curve(family, grid.u), level + SHAPES[shape](grid.u)
    truth, limits = response(family, part, *at, 0.5)[1], res.get_prediction(grid).conf_int()
    found["overall"] = np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1]))
    new = sample(design, [seed, 1]).iloc[:: design[4]]
    limits = res.get_prediction(new).conf_int(obs=True)
    found["new"] = np.mean((limits[:, 0] <= new.y) & (new.y <= limits[:, 1]))
    return found


def rejects(design, seed):
    flat = (*design[:3], "flat", *design[4:])
    own = model(flat, sample(flat, [seed, 2])).fit().parts[design[1]]
    return {"level": own.test_constant("Intercept").pvalue < 0.05}


def errors(design, d, curves):
    """The mean squared errors of both curves, from their values on 101 points."""
    grid = np.linspace(d.u.min(), d.u.max(), 101)
    truth = mean_curve(design[0], grid), design[2] + SHAPES[design[3]](grid)
    return dict(zip(("mean", "part"), ((np.reshape(curves, (2, -1)) - truth) ** 2).mean(axis=1)))


def run_error(design, seed):
    res = model(design, d := sample(design, seed)).fit()
    grid = np.linspace(d.u.min(), d.u.max(), 101)
    return errors(design, d, [own.curves(grid)["Intercept"] for own in (res, *res.parts.values())])


def against_mgcv(study, name):
    ours = study.run(run_error, PEER_RUNS, design := PEERS[name])
    frames = {seed: sample(design, seed) for seed in study.seeds(PEER_RUNS)}
    curves = peers.mgcv(design[1], frames, "spread.R")
    theirs = pd.DataFrame(
        [errors(design, frames[k], row) for k, row in curves.iterrows()], curves.index
    )
    cells = [cell for key in ours for cell in (mean(ours[key]), ratio(ours[key], theirs[key]))]
    return [name, len(theirs), *cells]


def main(study):
    bands, rest = [], []
    for name, design in DESIGNS.items():
        found, flat = study.run(run, RUNS, design), study.run(rejects, RUNS, design)
        widths = (f"{found[key].mean():.2f}" for key in ("mean width", "width"))
        bands.append([name, rate(found["mean"]), next(widths), rate(found.part), next(widths)])
        bands[-1] += [percent(found[key]) for key in ("slope", "effect")]
        rest.append([name, *(percent(found[key]) for key in ("overall", "new"))])
        rest[-1] += [rate(flat.level), percent(found.power), percent(found.warned)]
        print(bands[-1], rest[-1][1:], flush=True)
    header = ["Design", "Mean's band", "Width", "Part's band", "Width", "Mean's x", "Part's z"]
    study.publish(PAGE, "spread bands", header, bands)
    header = ["Design", "Overall mean", "New row", "Level", "Power", "Warned"]
    study.publish(PAGE, "spread tests", header, rest)
    header = ["Design", "Runs", "Mean's MSE", "Over mgcv's", "Part's MSE", "Over mgcv's"]
    study.publish(PAGE, "spread peers", header, [against_mgcv(study, name) for name in PEERS])


if __name__ == "__main__":
    main(Study())
