import dask
import numpy as np
import pandas as pd
import pytest

from semivc.partitions import sample


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """With a sample this small, a figure that came from it and not from all the rows would show."""
    monkeypatch.setattr(sample, "ROWS", 200)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="package")
def rows():
    """Clusters that are scattered over the rows, and levels that come one after another."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(150), rng.integers(1, 30, 150))
    n, effects = len(g), rng.normal(size=(3, 150))[:, g]
    d = pd.DataFrame({"g": g, "u": rng.beta(2, 3, n), "v": rng.random(n), "x": rng.normal(1, 1, n)})
    d["z"], d["w"] = rng.normal(size=n) + effects[0], rng.uniform(0.5, 2, n)
    d["f"] = rng.choice(list("abc"), n, p=[0.6, 0.38, 0.02])
    d["k"], d["year"], d["id"] = (
        rng.integers(0, 2, n),
        rng.integers(2000, 2020, n),
        [f"p{i}" for i in g],
    )
    eta = (np.sin(5 * d.u) + d.x * np.cos(4 * d.u) + np.sin(6 * d.v) + effects[1]) / 2 + d.z / 5
    d["y"] = eta + effects[2] * d.x / 3 + rng.normal(size=n)
    d["b"], d["c"] = 1 * (rng.logistic(size=n) < eta), rng.poisson(np.exp(eta))
    d["answer"], d["day"] = (
        np.where(d.b, "yes", "no"),
        pd.Timestamp(2020, 1, 1) + pd.to_timedelta(d.u * 900, "D"),
    )
    d.loc[rng.random(n) < 0.01, "x"] = np.nan
    d.loc[rng.random(n) < 0.01, "w"] = 0
    return d.sample(frac=1, random_state=0).sort_values("f", kind="stable", ignore_index=True)
