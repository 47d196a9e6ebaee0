"""Correlation that the errors ignore draws a warning, whose remedy silences it."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, spatial, special, stats
from statsmodels.stats.stattools import durbin_watson

import semivc
from semivc.inference.checks import neighbours
from tests.inference.test_checks import warned


@pytest.fixture(scope="module")
def d():
    """300 rows that are at once a series, a map, and a panel of 10 units over 30 periods."""
    rng, t = np.random.default_rng(0), np.arange(300)
    e, shocks = rng.standard_normal((2, 300))
    y, points = signal.lfilter([0.6], [1, -0.8], shocks), rng.random((300, 2))
    near = np.exp(-spatial.distance.cdist(points, points) / 0.08)
    d = pd.DataFrame(points, columns=["a", "b"]).assign(t=t, e=e, y=y, g=t // 30, s=t % 30)
    d["field"], d["block"] = np.linalg.cholesky(near) @ e, (4 * points).astype(int) @ [4, 1]
    d["hit"], d["grade"], d["k"] = 1 * (y > 0), np.digitize(y, [-1, 0]), rng.poisson(np.exp(1 + y))
    d["common"] = e + rng.standard_normal(30)[d.s] + rng.standard_normal(10)[d.g]
    d["place"], d["regional"] = t // 2, e / 3 + y[t // 2]
    return d.sample(frac=1, random_state=0)


G, MODEL, X2 = {"groups": "g"}, {"fit": {"cov_type": "model"}}, {"fit": {"scale": "X2"}}
AR, ARMA = ({"cov_struct": name, "time": "t"} for name in ("ar1", "arma11"))
# The formula, the options, and the words expected: None for silence.
CASES = [
    ("y ~ s(t)", {}, "Use cov_struct='ar1' with t as time=."),
    ("y ~ s(t)", {"fit": {"bandwidth": 60}}, "serially correlated along t"),
    ("y ~ s(a)", {"time": "t"}, "correlated along time"),
    ("y ~ a", {"time": "t"}, "Use cov_struct='ar1'."),
    ("y ~ s(t)", AR, None),
    ("y ~ s(a)", {}, None),
    ("I(e + 3 * np.sin(t / 20)) ~ s(t)", {}, None),
    ("hit ~ s(t)", {"family": "binomial"}, "'arma11' with t as time=."),
    ("hit ~ s(t)", {"family": "binomial"} | ARMA, None),
    ("k ~ s(t, k=10)", {"family": "poisson"}, "time=, and fit(scale='X2')"),
    ("k ~ s(t)", {"family": "poisson"} | ARMA | X2, None),
    ("np.exp(y) ~ s(t)", {"family": "gamma"}, "'arma11'"),
    ("k ~ s(t, k=10)", {"family": "negbin"}, "10 stretches and give those a bar term"),
    ("grade ~ s(t)", {"family": "ordinal"}, "10 stretches and give those a bar term"),
    ("y ~ s(s) + (1|g)", MODEL, "along s, which model-based errors ignore"),
    ("y ~ a + fe(g)", MODEL | {"time": "s"}, "Use cov_type='robust'"),
    ("e ~ a + fe(g)", MODEL | {"time": "s"}, None),
    ("y ~ s(s) + (1|g)", {}, None),
    ("y ~ s(s) + (1|g)", MODEL | AR, None),
    ("common ~ s(s)", G, "Give the values of s a bar term"),
    ("common ~ s(s) + fe(g)", {}, "Give s as a second column of groups="),
    ("common ~ s(s)", {"groups": ["g", "s"]}, None),
    ("common ~ s(s) + (1|g) + (1|s)", {}, None),
    ("regional ~ s(place, k=5) + (1|place)", {}, "10 stretches and give those as groups="),
    ("field ~ te(a, b)", {}, "spatially correlated along a, b"),
    ("field ~ a * b", {"groups": "block"}, None),
    ("e ~ te(a, b)", {}, None),
]


@pytest.mark.parametrize(("formula", "options", "expected"), CASES)
def test_warnings(d, formula, options, expected):
    words = warned(d, formula, **options)
    assert expected in words if expected else not words


def test_a_long_series_is_sampled_without_losing_its_neighbours():
    rng = np.random.default_rng(0)
    y, order = signal.lfilter([1], [1, -0.15], rng.standard_normal(30_000)), rng.permutation(30_000)
    assert "serially" in warned({"t": order, "y": y[order]}, "y ~ s(t)")


def test_rows_sorted_by_their_response_raise_no_alarm():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.integers(20, size=6000), "y": rng.integers(2, size=6000)})
    table = frame.value_counts().sort_index().reset_index(name="n")
    assert not warned(table, "y ~ s(u)", family="binomial", weights="n", weight_type="frequency")


def test_skewed_residuals_raise_no_alarm():
    rng, u = np.random.default_rng(0), np.arange(300.0)[:, None]
    resid = (rng.random((200, 300)) < 0.1) - 0.1
    assert np.mean([neighbours.across_clusters(r, u, 2, None) < 0.05 for r in resid]) < 0.09


def test_on_a_line_moran_is_durbin_and_watson():
    r = signal.lfilter([1], [1, -0.03], np.random.default_rng(0).standard_normal(5000))
    z = -special.ndtri(neighbours.moran(r, np.arange(5000.0)[:, None], 0))
    assert z == pytest.approx((1 - durbin_watson(r) / 2) * np.sqrt(5000), rel=0.04)


def test_pvalues_are_uniform_under_the_null():
    rng, found = np.random.default_rng(0), []
    (g, t), u = np.divmod(np.arange(1200), 30), np.linspace(-1, 1, 100)[:, None]
    smooth = np.linalg.qr(np.polynomial.chebyshev.chebvander(u[:, 0], 11))[0]
    for e in rng.standard_normal((300, 1200)):
        clustered = signal.lfilter([1], [1, -0.6], e.reshape(40, 30)).ravel() * (1 + t / 10)
        found.append(
            [
                neighbours.moran(e[:100] - smooth @ (smooth.T @ e[:100]), u, 0.12),
                neighbours.within_series(e + g, np.arange(1200) // 5),
                neighbours.across_clusters(clustered + g % 3 - 1, t[:, None] * 1.0, 4, g),
            ]
        )
    for pvalues in np.transpose(found):
        assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("visits", "noted"), [(3, True), (5, True), (6, False)])
def test_an_index_of_few_values_is_noted(d, visits, noted):
    notes = semivc.model("e ~ s(w)", d.assign(w=d.t % visits)).fit().summary().notes
    assert any(f"w has only {visits} distinct values" in note for note in notes) == noted
