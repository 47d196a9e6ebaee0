"""Samples of times to an event, and the partial likelihood written out in full."""

import numpy as np
import pandas as pd


def sample(seed=0, clusters=40, size=8):
    """The log hazard ratio of x falls from 1 to 0 at a time of 0.4. Times have some ties."""
    rng, n = np.random.default_rng(seed), clusters * size
    d = pd.DataFrame({"g": np.arange(n) // size, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    d["u"], d["f"], d["w"] = rng.random(n), rng.choice(["a", "b", "c"], n), rng.uniform(0.5, 2, n)
    rate = np.exp(0.3 * d.z + np.sin(5 * d.u) + rng.normal(0, 0.6, clusters)[d.g])
    early, end = rng.exponential(np.exp(-d.x) / rate), rng.uniform(0, 4, n)
    time = np.where(early < 0.4, early, 0.4 + rng.exponential(1 / rate))
    d["time"], d["event"] = (np.minimum(time, end) + 0.002).round(3), 1 * (time < end)
    return d.assign(start=(d.time * rng.uniform(-0.9, 0.9, n)).clip(0).round(3))


def risk_sets(d, columns, coef, shift=0):
    """For each event: its row, every row's columns then, their shares of the risk, and its weight.

    `columns(t)` is the model matrix at a time. `d` has start, time, event, f and w.
    """
    for (f, t), tied in d[d.event == 1].groupby(["f", "time"]):
        x = columns(t)
        risk = (
            d.w * np.exp(x @ coef + shift) * (d.f == f) * (d.start < t) * (t <= d.time)
        ).to_numpy()
        for k, row in enumerate(tied.index):
            yield row, x, risk * (1 - d.index.isin(tied.index) * k / len(tied)), tied.w.mean()


def partial_likelihood(d, columns, coef, shift=0):
    """Its value, gradient and information."""
    value = gradient = information = 0
    for row, x, risk, weight in risk_sets(d, columns, coef, shift):
        centred = x - risk @ x / risk.sum()
        value += d.w[row] * (x @ coef + shift)[row] - weight * np.log(risk.sum())
        gradient += d.w[row] * x[row] - weight * risk @ x / risk.sum()
        information += weight * (centred.T * risk) @ centred / risk.sum()
    return value, gradient, information
