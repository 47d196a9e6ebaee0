"""Small, noisy samples, on which searches go wrong unless they are guarded."""

import numpy as np
import pandas as pd


def awkward(seed):
    """The seed chooses the sizes, the signal, and which variances are zero."""
    rng = np.random.default_rng(seed)
    count, largest = int(rng.choice([8, 12, 20, 40])), int(rng.choice([3, 6, 12]))
    g = np.repeat(np.arange(count), rng.integers(2, largest + 1, count))
    n = len(g)
    d = pd.DataFrame({"g": g, "h": rng.integers(7, size=n)})
    d["wave"] = d.groupby("g").cumcount()
    d["t"] = d.wave + 0.9 * rng.random(n)
    d["u"], d["v"] = rng.random((2, n))
    d["x"], d["z"], noise = rng.standard_normal((3, n))
    sd = rng.choice([0, 0.3, 1, 3])
    level, slope = rng.normal(0, [[sd], [sd * rng.choice([0, 0.5])]], (2, count))[:, g]
    eta = rng.choice([0, 1, 2]) * np.sin(5 * d.u) + d.x * (d.u + slope) + d.z / 2 + level
    eta += rng.normal(0, rng.choice([0, 0.5]), 7)[d.h]
    small = np.clip(eta / 2, -5, 5)
    return d.assign(
        y=eta + noise + rng.choice([-0.5, 0, 0.8]) * np.roll(noise, 1),
        binary=1 * (rng.logistic(eta) > 0),
        rare=1 * (rng.logistic(eta) > 2),
        count=rng.poisson(np.exp(small)),
        spread=rng.poisson(np.exp(1 + small) * rng.gamma(1, 1, n)),
        score=np.digitize(rng.logistic(eta), [-1, 0.5, 2]),
        cost=rng.gamma(2, np.exp(small) / 2),
        single=rng.choice([0.3, 2]) * np.sin(3 * d.u + d.v) + level + noise,
    )
