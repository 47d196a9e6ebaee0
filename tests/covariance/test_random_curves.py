"""Random curves for clusters that are smooth or rough."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc

FORMULA = "y ~ u + (s(u)|g)"


def people(length, size=40, visits=30, noise=0.1):
    """Gaussian paths, or without a length Brownian, and their mean squares off their lines."""
    rng, u = np.random.default_rng(0), np.linspace(0, 1, visits)
    cov = np.exp(-((u - u[:, None]) ** 2) / 2 / length**2) if length else 9 * np.minimum.outer(u, u)
    paths = rng.normal(size=(size, visits)) @ np.linalg.cholesky(cov + 1e-8 * np.eye(visits)).T
    off = paths - np.polyfit(u, paths.T, 1).T @ np.vander(u, 2).T
    y = paths + rng.normal(size=(size, 1)) + noise * rng.normal(size=paths.shape)
    d = {"y": y.ravel(), "u": np.tile(u, size), "g": np.repeat(range(size), visits)}
    return d, (off**2).mean(axis=1)


@pytest.mark.parametrize(("length", "knots"), [(0.3, 10), (0.08, 20)])
def test_the_variance_is_the_mean_square_departure_and_the_basis_grows_to_suit(length, knots):
    d, squares = people(length)
    model = semivc.model(FORMULA, d)
    res = model.fit(cov_type="model")
    found = res.variance_components.loc["g", "s(u)"]
    assert found.variance == pytest.approx(squares.mean(), rel=0.05)
    assert found.se == pytest.approx(squares.std() / 40**0.5, rel=0.3)
    assert res.scale == pytest.approx(0.01, rel=0.15)
    assert len(res.cov_re) == knots and "singular" not in " ".join(res.summary().notes)
    limits = res.get_prediction(d).conf_int(obs=True)
    assert np.ptp(limits, axis=1).mean() == pytest.approx(4 * d["y"].std(), rel=0.1)
    assert model.loglike(res.params, res) == pytest.approx(res.llf)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(d, True), res.predict(d, True))


def test_a_basis_that_is_too_small_draws_a_word_whose_remedies_work():
    d, small = people(0.15)[0], "y ~ u + (s(u, k=6)|g)"
    assert "6 knots" in " ".join(semivc.model(small, d).fit().summary().notes)
    with pytest.warns(semivc.SemivcWarning, match="larger k="):
        assert len(semivc.model(small, d).fit(cov_type="model").cov_re) == 6
    semivc.model("y ~ u + (s(u, k=16)|g)", d).fit(cov_type="model")
    semivc.model(small, people(None)[0], cov_struct="ar1", time="u").fit(cov_type="model")


def test_correlated_bends_draw_a_warning_under_model_errors_alone():
    model = semivc.model("y ~ s(u) + (s(u)|g)", people(0.3, 150, 60)[0])
    model.fit()
    with pytest.warns(semivc.SemivcWarning, match="go together"):
        model.fit(cov_type="model")


@pytest.mark.parametrize("jitter", [0, 0.003])
def test_few_visits_leave_room_to_estimate_the_noise(jitter):
    d = people(0.3, 200, 6, 0.3)[0]
    d["u"] += jitter * np.random.default_rng(1).normal(size=1200)
    res = semivc.model(FORMULA, d).fit(cov_type="model")
    assert len(res.cov_re) == 5 and res.scale == pytest.approx(0.09, rel=0.25)
    if jitter:
        with pytest.warns(semivc.SemivcWarning, match="Give it k=5"):
            semivc.model("y ~ u + (s(u, k=10)|g)", d).fit()


def test_counts_give_the_variance_too():
    d, squares = people(0.15)
    d["y"] = np.random.default_rng(0).poisson(np.exp(2 + d["y"] / 2))
    res = semivc.model(FORMULA, d, family="poisson").fit()
    assert res.variance_components.variance["g", "s(u)"] == pytest.approx(
        squares.mean() / 4, rel=0.15
    )
