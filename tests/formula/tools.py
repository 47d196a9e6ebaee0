"""A frame and short cuts for the tests of formulas, most of which need no fit."""

import io

import numpy as np
import pandas as pd

import semivc


def frame(seed=0):
    """Twelve units g in four regions, each seen at six times t."""
    rng, n = np.random.default_rng(seed), 72
    d = pd.DataFrame({"g": np.arange(n) // 6, "t": np.arange(n) % 6})
    d["region"] = d.g // 3
    d["u"], d["v"] = rng.uniform(0.1, 1, (2, n))
    d["x"], d["z"], d["w"] = rng.normal(size=(3, n))
    d["f"], d["h"] = rng.choice(list("abc"), n), rng.choice(list("pq"), n)
    d["age"], d["n"] = rng.integers(18, 70, n), rng.integers(8, 20, n)
    d["k"] = rng.binomial(d.n, 0.4)
    d["a"], d["b"] = d.x > 0, d.z > 0
    d["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(5 * d.age, unit="D")
    d["spell"] = pd.to_timedelta(d.n, unit="D")
    return d.assign(y=d.x * d.u + d.z + rng.normal(size=12)[d.g] + rng.normal(size=n))


def columns(terms, data, **options):
    """The design's columns after the intercept, for the fitted rows."""
    return semivc.model(f"y ~ {terms}", data, **options).exog[:, 1:]


def state(formula, data, **options):
    return semivc.model(formula, data, **options)._state


def notes(formula, data, **options):
    return " ".join(state(formula, data, **options).notes)


def reloaded(res):
    res.save(file := io.BytesIO())
    return semivc.load(io.BytesIO(file.getvalue()))
