import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.engine import fitting
from semivc.estimators import spline
from semivc.smoothing.evidence import WiggleEvidence

HOURS = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]


def level(u):
    return 10 * (np.exp(-0.08 * u) - np.exp(-1.8 * u))


def doses(jitter):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), len(HOURS))
    u = np.tile(HOURS, 20) * rng.uniform(1 - jitter, 1 + jitter, len(g))
    y = level(u) + rng.normal(0, 0.5, 20)[g] + rng.normal(0, 0.5, len(g))
    return pd.DataFrame({"y": y, "u": u, "g": g})


def peak(u):
    return 3 * np.exp(-(((u - 0.4) / 0.07) ** 2))


@pytest.fixture
def peaked():
    rng = np.random.default_rng(1)
    u = rng.random(600)
    return pd.DataFrame({"y": peak(u) + rng.normal(0, 0.7, 600), "u": u})


@pytest.mark.parametrize("jitter", [0, 0.05])
def test_uneven_visits_give_a_narrow_band_and_nothing_in_the_gap(jitter):
    band = semivc.model("y ~ s(u) + (1|g)", doses(jitter)).fit().band("Intercept")
    truth = level(band.index.to_numpy())
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert (band.upper - band.lower).max() < 4
    assert np.abs(band.estimate - truth).max() < 0.5
    assert band.estimate.loc[5:].is_monotonic_decreasing


def test_reversing_the_index_mirrors_the_fit():
    d = doses(0.05)
    a, b = (semivc.model("y ~ s(u) + (1|g)", d.assign(u=s * d.u)).fit() for s in (1, -60))
    assert_allclose(a.fittedvalues, b.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("term", ["s(u)", "s(u, period=1)"])
def test_a_peak_leaves_the_rest_flat(peaked, term, monkeypatch):
    def error():
        fitted = semivc.model(f"y ~ {term}", peaked).fit().fittedvalues
        return np.mean((fitted - peak(peaked.u)) ** 2)

    adaptive = error()
    monkeypatch.setattr(spline, "adapted", lambda *_: None)
    assert adaptive < 0.75 * error()


def test_a_new_penalty_is_solved_without_a_pass_over_the_rows(peaked, monkeypatch):
    def again(design, options, work, solver):
        return fitting.converge(design, options, work.matrix, solver)

    with monkeypatch.context() as patch:
        patch.setattr(spline, "refit", again)
        slow = semivc.model("y ~ s(u)", peaked).fit()
    monkeypatch.setattr(fitting, "converge", None)
    fast = semivc.model("y ~ s(u)", peaked).fit()
    assert_allclose(fast.band("Intercept"), slow.band("Intercept"), atol=1e-4)


def test_evidence_is_the_marginal_likelihood_ratio():
    rng = np.random.default_rng(2)
    x, roots = rng.standard_normal((30, 5)), rng.standard_normal((3, 5, 4))
    y = x @ rng.standard_normal(5) + rng.standard_normal(30)
    deviances, scales = (
        WiggleEvidence(x.T @ x, x.T @ y, np.ones(5), 5).judge(roots, np.ones(3)).best
    )

    def dense(root, scale):
        cov = np.eye(30) + scale * x @ root @ root.T @ x.T
        return 2 * (stats.norm.logpdf(y).sum() - stats.multivariate_normal.logpdf(y, cov=cov))

    for root, deviance, scale in zip(roots, deviances, scales):
        assert deviance == pytest.approx(dense(root, scale))
        assert deviance < min(dense(root, scale / 4), dense(root, 4 * scale))
