"""Cox's model against its equations, written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.survival.tools import partial_likelihood, risk_sets, sample

VARYING = "Surv(start, time, event) ~ z + vc(x, time, k=6) + strata(f)"


@pytest.fixture(scope="module")
def varying():
    """An unpenalised fit, its data, its model matrix at a time, and its coefficients."""
    d = sample()
    res = semivc.model(VARYING, d, weights="w", groups="g").fit(penalty=0, cov_type="CR0")
    curve = res._fit.curves[0]

    def columns(t):
        return np.column_stack([d.z, np.outer(d.x, curve.basis.matrix(np.array([t])))])

    return res, d, columns, np.append(res.params, curve.coef)


def test_interpolated_risks_give_the_exact_maximum(varying):
    res, d, columns, coef = varying
    assert len(res._delegates.digest.point.model.sets.nodes) < d.event.sum() / 2
    value, gradient, information = partial_likelihood(d, columns, coef)
    assert gradient @ np.linalg.solve(information, gradient) < 0.003**2
    assert res.llf == pytest.approx(value, abs=1e-3)
    assert_allclose(res._delegates.digest.point.information, information, rtol=1e-3, atol=1e-3)


def test_the_sandwich_is_the_change_with_each_clusters_weight():
    d = sample(clusters=12).assign(time=lambda d: d.time + 1e-5 * d.index)  # without ties
    model = semivc.model(VARYING, d, weights="w", groups="g")
    res, new = model.fit(penalty=np.inf, cov_type="CR0"), {"x": [1], "z": [0.5], "f": ["a"]}

    def figures(fit):
        return [fit.params["z"], fit.predict_survival(new, [0.5]).estimate.iloc[0]]

    def weighted(g, by):
        other = semivc.model(VARYING, d.assign(w=d.w * (1 + by * (d.g == g))), weights="w")
        return np.array(figures(other.fit(penalty=np.inf, cov_type="model")))

    moves = [(weighted(g, 0.02) - weighted(g, -0.02)) / 0.04 for g in range(12)]
    ours = [res.bse["z"], res.predict_survival(new, [0.5]).se.iloc[0]]
    assert_allclose(ours, np.linalg.norm(moves, axis=0), rtol=0.01)


def test_survival_and_residuals_follow_the_changing_ratio(varying):
    res, d, columns, coef = varying
    hazard, expected = 0, 0
    for row, x, risk, weight in risk_sets(d, columns, coef):
        expected += weight * risk / risk.sum()
        if d.f[row] == d.f[0] and d.time[row] <= 1:
            hazard += weight * np.exp(x[0] @ coef) / risk.sum()
    assert res.predict_survival(d[:1], 1).estimate.iloc[0] == pytest.approx(np.exp(-hazard), 1e-3)
    assert_allclose(res.resid, d.event - expected / d.w, atol=2e-3)


def test_concordance_counts_the_pairs_at_risk(varying):
    res, d, columns, coef = varying
    agree = total = 0
    for row in d.index[d.event == 1]:
        t, eta = d.time[row], columns(d.time[row]) @ coef
        others = (d.f == d.f[row]) & (d.start < t) & ((d.time > t) | (d.time == t) & (d.event == 0))
        agree += d.w[row] * d.w[others & (eta < eta[row])].sum()
        total += d.w[row] * d.w[others].sum()
    assert res.concordance == pytest.approx(agree / total, abs=0.003)


def test_a_frailty_maximises_laplaces_approximation():
    d = sample(1, 12, 10).assign(w=1.0, time=lambda d: (d.time + 0.1).round(1))
    res = semivc.model("Surv(start, time, event) ~ z + strata(f) + (1|g)", d).fit(cov_type="model")
    members, strata = (pd.get_dummies(d[name]).to_numpy(float) for name in ("g", "f"))

    def laplace(b, sd):
        u = np.zeros(12)
        for _ in range(5):
            value, gradient, information = partial_likelihood(d, lambda t: sd * members, u, b * d.z)
            u += np.linalg.solve(information + np.eye(12), gradient - u)
        sets = risk_sets(d, lambda t: sd * members, u, b * d.z)
        expected = sum(risk / risk.sum() for _, _, risk, _ in sets)
        own = strata * expected[:, None]
        level_free = np.diag(expected) - own / own.sum(axis=0) @ own.T
        return (
            value
            - (u @ u + np.linalg.slogdet(np.eye(12) + sd**2 * members.T @ level_free @ members)[1])
            / 2
        )

    top, steps = np.array([res.params["z"], res.cov_re.iloc[0, 0] ** 0.5]), 0.02 * np.eye(2)
    middle = laplace(*top)
    sides = np.array([[laplace(*(top + sign * step)) for sign in (1, -1)] for step in steps])
    assert res.llf == pytest.approx(middle, abs=1e-5)
    assert_allclose((sides[:, 0] - sides[:, 1]) / 0.04, 0, atol=0.02)
    assert res.bse["z"] == pytest.approx(0.02 / np.sqrt(2 * middle - sides[0].sum()), rel=0.04)


def test_rows_split_in_time_change_nothing():
    d = sample()
    cut = (d.start + d.time) / 2
    split = pd.concat([d.assign(time=cut, event=0), d.assign(start=cut)])
    whole, parts = (
        semivc.model(VARYING, own, groups="g").fit(penalty=1e-3, cov_type="CR0")
        for own in (d, split)
    )
    assert_allclose(parts.band("x"), whole.band("x"), atol=1e-3)
    assert_allclose(parts.bse, whole.bse, rtol=1e-3)


def test_strata_of_very_different_risk_lose_no_digits():
    d = sample(clusters=150, size=3).assign(w=lambda d: 1e-9 ** (d.g % 2))
    both = semivc.model("Surv(time, event) ~ x + strata(g)", d, weights="w").fit(cov_type="model")
    light = d[d.g % 2 == 1]
    columns = light[["x"]].to_numpy()
    sets = risk_sets(
        light.assign(f=light.g, start=0).reset_index(), lambda t: columns, both.params.to_numpy()
    )
    expected = sum(risk / risk.sum() for _, _, risk, _ in sets)
    assert_allclose(both.resid[light.index], light.event - expected, atol=1e-8)
