"""Bands and intervals that allow for the bias of smoothing, against dense transcriptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import semivc
from semivc.smoothing.bases import spline_basis
from semivc.smoothing.evidence import WiggleEvidence


def wave(u):
    return np.sin(2 * np.pi * u)


def following(seed, n=150):
    rng = np.random.default_rng(seed)
    u = rng.random(n)
    x = wave(u) + 0.35 * rng.standard_normal(n)
    return pd.DataFrame({"u": u, "x": x, "y": 0.7 * wave(u) + 0.5 * x + rng.standard_normal(n)})


def test_the_posterior_of_the_prior_is_the_dense_integral():
    rng = np.random.default_rng(0)
    x, roots, odds = (
        rng.standard_normal((30, 6)),
        rng.standard_normal((2, 6, 6)),
        np.array([1, 0.3]),
    )
    y = 0.4 * x @ rng.standard_normal(6) + rng.standard_normal(30)
    rivals = WiggleEvidence(x.T @ x, x.T @ y, np.ones(6), 1).judge(roots, odds)

    def loglike(root, t):
        return stats.multivariate_normal.logpdf(y, cov=np.eye(30) + t * x @ root @ root.T @ x.T)

    mass, mean, upper = [], 0, []
    for root, prior in zip(roots, odds):
        ts, gram = np.geomspace(1e-7, 1e3, 300), root.T @ x.T @ x @ root
        edf = np.array([np.trace(np.linalg.solve(gram + np.eye(6) / t, gram)) for t in ts])
        logs = np.array([loglike(root, t) for t in ts])
        weights = prior * np.exp(logs) * np.gradient(np.log1p(edf))
        mass.append(weights.sum())
        mean = mean + weights @ ts * root @ root.T
        least = logs.max() - 2
        limit = optimize.brentq(
            lambda t, r=root, a=least: loglike(r, t) - a, ts[logs.argmax()], 1e3
        )
        upper.append(limit * root @ root.T)
    mass = np.array(mass)
    assert_allclose(rivals.weights, mass / mass.sum(), atol=0.005)
    assert_allclose(rivals.mean() @ rivals.mean().T, mean / mass.sum(), rtol=0.02, atol=1e-3)
    expected = np.tensordot(mass / mass.sum(), upper, 1)
    assert_allclose(np.diag(rivals.upper(4) @ rivals.upper(4).T), np.diag(expected), rtol=0.1)


def test_the_band_is_the_gaussian_posterior_under_the_mean_prior():
    d = following(1).assign(y=lambda d: d.y - 0.7 * wave(d.u) - 0.5 * d.x)
    res = semivc.model("y ~ s(u)", d).fit(cov_type="model")
    u, y, at = d.u.to_numpy(), d.y.to_numpy(), np.linspace(0.1, 0.9, 7)
    basis, lines = spline_basis(np.unique(u), 20), np.column_stack([np.ones(len(u)), u])
    rough = basis.matrix(u) @ basis.parts().wiggles
    net = rough - lines @ np.linalg.lstsq(lines, rough, rcond=None)[0]
    evidence = WiggleEvidence(net.T @ net / res.scale, net.T @ y / res.scale, np.ones(18), 0)
    wiggles = basis.parts().wiggles @ basis.rivals(evidence).mean()
    x, new = (np.column_stack([np.ones(len(v)), v, basis.matrix(v) @ wiggles]) for v in (u, at))
    cov = np.linalg.inv(x.T @ x / res.scale + np.diag([0, 0] + [1] * 18))
    band = res.band("Intercept", at=at, kind="pointwise")
    assert_allclose(band.se, np.sqrt(np.diag(new @ cov @ new.T)), rtol=1e-3)
    assert_allclose((band.lower + band.upper) / 2, new @ cov @ x.T @ y / res.scale, atol=1e-3)


def test_a_constant_whose_covariate_follows_the_index_is_covered():
    fits = [semivc.model("y ~ s(u) + x", following(seed)).fit() for seed in range(50)]
    estimates, errors = np.array([(res.params["x"], res.bse["x"]) for res in fits]).T
    assert estimates.mean() > 0.7
    assert (np.abs(estimates - 0.5) < 2 * errors).sum() >= 44
    assert sum(any("follows" in note for note in res.summary().notes) for res in fits[:10]) >= 3


def test_a_constant_that_is_unrelated_to_the_index_pays_little():
    d = following(2, 400).assign(x=np.random.default_rng(3).standard_normal(400))
    res = semivc.model("y ~ s(u) + x", d).fit(cov_type="model")
    assert res.bse["x"] == pytest.approx(np.sqrt(res.scale / 400) / d.x.std(), rel=0.04)
    assert not any("follows" in note for note in res.summary().notes)


def test_the_plot_shows_the_centre_of_a_band_that_leaves_the_estimate():
    res = semivc.model("y ~ s(u) + x", following(0)).fit()
    figure, band = res.plot(), res.band("Intercept")
    (centre,) = (line for line in figure.axes[0].lines if "centre" in line.get_label())
    assert_allclose(centre.get_ydata(), (band.lower + band.upper) / 2)
    assert any("centre" in text.get_text() for text in figure.legends[0].get_texts())


def test_a_likelihoods_band_stays_near_its_estimate():
    """A free theta would shrink on the way to rougher curves, and the centre would overshoot."""
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"u": rng.random(150), "v": rng.random(150)})
    d["y"] = rng.poisson(rng.gamma(2, np.exp(1 + 0.7 * wave(d.u)) / 2))
    res = semivc.model("y ~ s(u, v)", d, family="negbin").fit()
    band = res.band("Intercept", kind="pointwise")
    assert (((band.lower + band.upper) / 2 - band.estimate).abs() / band.se).max() < 1


def test_a_band_keeps_its_width_where_there_are_no_events():
    """There every residual is tiny, and so is a plain sandwich."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"u": rng.random(400), "g": np.arange(400) // 10})
    d["y"] = rng.binomial(1, 0.12 * (d.u < 0.6))
    built = semivc.model("y ~ s(u)", d, groups="g", family="binomial")
    robust, model = (built.fit(cov_type=t).band("Intercept", at=[0.9]) for t in ("robust", "model"))
    assert robust.se.iloc[0] > 0.75 * model.se.iloc[0]
