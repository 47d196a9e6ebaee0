"""Samples whose spread or zeros change along u, and R's figures for real ones."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import semivc

R = json.loads((Path(__file__).parents[1] / "reference" / "spread.json").read_text())


def real(name):
    d = semivc.datasets.load(name).dropna()
    if name == "carrots":
        d = d[d.Consumer <= np.unique(d.Consumer)[39]]
        return d.assign(score=d.Preference.clip(lower=3))
    if name == "cd4":
        return d[d.cd4 > 0][:500].assign(share=lambda d: d.cd4 / 100)
    return d.assign(high=(d.HEIGHT - 460) / 30) if name == "ticks" else d


def sample(seed=0, clusters=40, size=12):
    """Each response's second predictor is `wave(u) + z / 2`, plus a level."""
    rng, n = np.random.default_rng(seed), clusters * size
    g, t = np.divmod(np.arange(n), size)
    d = pd.DataFrame({"g": g, "t": t, "u": rng.random(n), "x": rng.normal(size=n)})
    d["z"], d["f"] = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    eta = (np.cos(3 * d.u) + 0.4 * d.x + rng.normal(0, 0.4, clusters)[g]).to_numpy()
    own, mean = (wave(d.u) + d.z / 2).to_numpy(), special.expit(eta)
    return d.assign(
        y=rng.normal(eta, np.exp(own / 2)),
        cost=rng.gamma(np.exp(2 - own), np.exp(eta + own - 2)),
        share=rng.beta(mean * np.exp(3 + own), (1 - mean) * np.exp(3 + own)),
        count=rng.poisson(np.exp(1.5 + eta)) * (rng.random(n) > special.expit(own - 0.5)),
    )


def wave(u):
    return 1.5 * np.sin(2 * np.pi * u)


MODELS = {
    "variance": ("y", {"dispersion": "~ s(u) + z"}),
    "gamma": ("cost", {"family": "gamma", "dispersion": "~ s(u) + z"}),
    "inflation": ("count", {"family": "poisson", "inflation": "~ s(u) + z"}),
    "hurdle": ("count", {"family": "poisson", "hurdle": "~ s(u) + z"}),
}


@cache
def fitted(name):
    response, options = MODELS[name]
    return semivc.model(f"{response} ~ s(u) + x + (1|g)", sample(), **options).fit()
