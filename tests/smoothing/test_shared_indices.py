"""Terms that share an index divide its trend between them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc

RNG = np.random.default_rng(1)
D = pd.DataFrame(RNG.uniform(size=(500, 3)), columns=["u", "v", "w"])
MEAN = np.sin(3 * D.u) * D.v + np.cos(3 * D.u) * D.w**2
D["y"], D["f"] = MEAN + 0.2 * RNG.normal(size=500), RNG.choice(["a", "b"], 500)


def test_two_surfaces_find_their_sum():
    res = semivc.model("y ~ te(u, v) + te(u, w)", D).fit()
    # mgcv's gam(y ~ te(u, v) + te(u, w), method = "REML") has an error of 0.055 on these rows.
    assert np.sqrt(np.mean((res.fittedvalues - MEAN) ** 2)) < 1.2 * 0.055
    assert "s(u, w) leaves the trend in u to s(u, v)" in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("terms", "lines"),
    [
        ("te(u, v, k=4) + s(u)", "u + v"),
        ("te(u, v, k=4) + te(w, u, k=4) + s(u) + s(v)", "u + v + w"),
        ("s(u) + te(u, v, by=f, k=4)", "f * (u + v)"),
        ("s(u) + vc(w, u, v, k=16)", "w * u + w:v"),
    ],
)
def test_each_trend_is_fitted_once(terms, lines):
    model, want = semivc.model(f"y ~ {terms}", D), smf.ols(f"y ~ {lines}", D).fit()
    res = model.fit(penalty=np.inf)
    assert_allclose(res.fittedvalues, want.fittedvalues, atol=1e-9)
    assert res.edf == pytest.approx(len(want.params))
    assert len(res.tidy("tests")) == len(res._terms.varying)


def test_a_surface_with_no_trend_of_its_own_is_a_plane_only_if_flat():
    res = semivc.model("y ~ s(u) + s(v) + te(u, v, k=4)", D).fit()
    assert res.test_linear("s(u, v)").pvalue == res.test_constant("s(u, v)").pvalue < 0.001


def test_surfaces_with_different_trends_are_not_tested_together():
    res = semivc.model("y ~ s(u) + te(u, v, by=f, k=4)", D).fit()
    with pytest.raises(semivc.SemivcError, match="leaves a trend to another term"):
        res.test_zero("f[a] - f[b]")
