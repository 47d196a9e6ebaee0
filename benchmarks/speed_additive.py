"""Additive predictors beside the fastest tools: three sets of fixed effects, and four curves."""

import time

import numpy as np
import pandas as pd

import semivc


def in_turn(ours, peer, repeats):
    """The least processor time of each. They alternate, so that a busy machine slows both."""
    times = []
    for job in (ours, peer) * (repeats + 1):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    # The first round only warms them up.
    return min(times[2::2]), min(times[3::2])


def trade(countries=100, years=20):
    """Flows between every two countries in every year, overdispersed and with some zeros."""
    rng = np.random.default_rng(0)
    exporter, importer, year = np.indices((countries, countries, years)).reshape(3, -1)
    pair = exporter * countries + importer
    supply, demand = rng.normal(0, 0.5, (2, countries, years))
    closeness = rng.normal(size=countries**2)
    treaty = 1.0 * (year >= rng.normal(years - 5 * closeness, years / 2)[pair])
    tariff = rng.normal(size=len(pair))
    eta = 1 + supply[exporter, year] + demand[importer, year] + closeness[pair]
    mean = np.exp(eta + 0.3 * treaty - 0.2 * tariff)
    flow = rng.poisson(mean * rng.gamma(4, 1 / 4, len(pair)))
    columns = {"exporter": exporter, "importer": importer, "year": year, "pair": pair}
    return pd.DataFrame({"flow": flow, "treaty": treaty, "tariff": tariff, **columns})


def gravity_fits(d):
    """Both fit the same model, with errors clustered by pair."""
    import pyfixest

    def ours():
        formula = "flow ~ treaty + tariff + fe(exporter:year) + fe(importer:year) + fe(pair)"
        res = semivc.model(formula, d, family="poisson", groups="pair").fit()
        return res, str(res.summary())

    def peer():
        formula = "flow ~ treaty + tariff | exporter^year + importer^year + pair"
        return pyfixest.fepois(formula, d, vcov={"CRV1": "pair"}).tidy()

    return ours, peer


def curves(rows=50_000):
    """Gu and Wahba's four curves, the last of them flat, as in mgcv's `gamSim`."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((rows, 4)), columns=list("abcd"))
    peaks = 0.2 * d.c**11 * (10 * (1 - d.c)) ** 6 + 10 * (10 * d.c) ** 3 * (1 - d.c) ** 10
    return d.assign(y=2 * np.sin(np.pi * d.a) + np.exp(2 * d.b) + peaks + rng.normal(0, 2, rows))


def curve_fits(d):
    """Each has its defaults: the peer 10 functions a curve, and semivc 20 or more."""
    import mgcv_rust

    def ours():
        res = semivc.model("y ~ s(a) + s(b) + s(c) + s(d)", d).fit()
        return res, str(res.summary())

    def peer():
        res = mgcv_rust.Gam().fit(d[list("abcd")], d.y)
        return res, str(res.summary())

    return ours, peer


# The job, the peer, and the pair of timings.
JOBS = [
    (
        "Poisson gravity with three fixed effects, 200,000 rows",
        "pyfixest",
        lambda: in_turn(*gravity_fits(trade()), 3),
    ),
    ("Four additive curves, 50,000 rows", "mgcv-rust", lambda: in_turn(*curve_fits(curves()), 9)),
]
