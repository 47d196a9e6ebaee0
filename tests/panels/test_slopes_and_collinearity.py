"""Absorbed slopes, dropped columns and Hausman's test, against the same models in dummies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc.covariance import projection
from tests.generated.members import reopened
from tests.helpers import sample


@pytest.fixture
def d():
    d = sample(clusters=25)
    d["year"] = 2000 + d.groupby("g").cumcount()
    return d.assign(y=d.y + np.sin(d.g) * (d.year - 2004), size=np.cos(d.g), both=d.x - 2 * d.z)


@pytest.mark.filterwarnings("ignore:The errors of")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("errors", ["model", "robust"])
def test_slopes_equal_their_dummies(d, weights, errors):
    d = d.assign(t=d.t.where(d.g != 3, 1.0))  # One level has no slope.
    own = semivc.model("y ~ x + z + fe(g[t]) + fe(f)", d, weights=weights).fit(cov_type=errors)
    formula, options = "y ~ C(g) + C(g):t + f + x + z", {"groups": "g", "collinear": "drop"}
    dummies = semivc.model(formula, d, weights=weights, **options).fit(cov_type=errors)
    assert_allclose(own.tidy().iloc[:, 1:], dummies.tidy().iloc[-2:, 1:].astype(float), rtol=1e-6)
    assert own.df_resid == pytest.approx(dummies.df_resid)
    assert own.rsquared == pytest.approx(dummies.rsquared)
    for fitted in (own.predict(random_effects=True), reopened(own).predict(d, random_effects=True)):
        assert_allclose(fitted, dummies.fittedvalues, atol=1e-8)
    assert own.fixed_effects["g[t]"][5] == pytest.approx(dummies.params["C(g)[5]:t"])


def test_a_new_levels_interval_widens_with_its_slope(d):
    own = semivc.model("y ~ x + fe(g[year])", d).fit()
    new = {"x": [0, 0], "year": [2004, 2020]}
    near, far = np.ptp(own.get_prediction(new).conf_int(obs=True), axis=1)
    assert (
        far / 4 == pytest.approx(16 * own.fixed_effects["g[year]"].std(), rel=0.2)
        and near < far / 3
    )
    assert len(own.get_prediction({"x": [0]}).predicted_mean) == 1


def test_many_slopes_are_swept_by_iteration(d, monkeypatch):
    model = semivc.model(
        "y ~ vc(x, u) + z + fe(g[year, t])", d[d.groupby("g").g.transform(len) > 4]
    )
    direct = model.fit(cov_type="CR1")
    monkeypatch.setattr(projection, "DIRECT_LEVELS", 5)
    iterated = model.fit(cov_type="CR1")
    assert_allclose(iterated.tidy().iloc[:, 1:], direct.tidy().iloc[:, 1:], rtol=1e-5)
    assert_allclose(iterated.band("x"), direct.band("x"), atol=1e-5)


def test_what_slopes_absorb_and_what_is_still_indexing(d):
    with pytest.raises(semivc.DataError, match=r"g\[year\]' absorb 'year'"):
        semivc.model("y ~ x + year + fe(g[year])", d)
    margins = semivc.model("y ~ x + x:year + fe(g[year])", d).fit().get_margeff()
    assert list(margins.index) == ["x"]
    indexed = semivc.model("y ~ x + fe(blocks[g])", d, eval_env={"blocks": np.arange(25) // 2})
    assert indexed.fit().n_groups == 13


@pytest.mark.parametrize(
    ("terms", "kept", "dropped"),
    [
        ("x + both + z", "x + both", "z"),
        ("size + x + fe(g)", "x + fe(g)", "size"),
        ("s(u) + u + x", "s(u) + x", "u"),
        ("I(1 * (f == 'c')) + f", "I(1 * (f == 'c')) + I(1 * (f == 'b'))", "f[T.c]"),
        ("year + I(year**2) + I(2 * year)", "year + I(year**2)", "I(2 * year)"),
        ("x + I(0 * z)", "x", "I(0 * z)"),
    ],
)
def test_later_columns_are_dropped_and_listed(d, terms, kept, dropped):
    with pytest.raises(semivc.DataError, match="collinear='drop'"):
        semivc.model(f"y ~ {terms}", d)
    own = semivc.model(f"y ~ {terms}", d, collinear="drop").fit()
    expected = semivc.model(f"y ~ {kept}", d).fit()
    assert_allclose(np.sort(own.params), np.sort(expected.params), rtol=1e-6)
    assert_allclose(own.predict(d), expected.predict(d), rtol=1e-6)
    assert f"Dropped as collinear: {dropped}." in own.summary().notes
    assert dropped in str(semivc.table([reopened(own, remove_data=True)]))


def test_a_curve_that_is_collinear_is_still_refused(d):
    with pytest.raises(semivc.DataError, match="drop the baseline") as caught:
        semivc.model("y ~ s(year) + x + fe(g + year)", d, collinear="drop")
    assert "collinear=" not in str(caught.value)


def test_hausman_tests_the_cluster_means(d):
    d = d.assign(mx=d.groupby("g").x.transform("mean"), mz=d.groupby("g").z.transform("mean"))
    own = semivc.model("y ~ x + z + size + (1|g)", d).fit(cov_type="model")
    larger = semivc.model("y ~ x + z + size + mx + mz + (1|g)", d).fit()
    assert own.test_hausman().names == ("x", "z")
    assert own.test_hausman().pvalue == pytest.approx(larger.wald_test("mx, mz").pvalue)
    related = semivc.model("I(y + 9 * mx) ~ vc(1 + x, u) + z + (1|g)", d).fit()
    assert related.test_hausman("x").pvalue < 0.001
    assert related.test_hausman().names == ("z", "x", "u")
    for call, words in (
        (lambda: own.test_hausman("size"), "both within the clusters and between"),
        (lambda: own.test_hausman("xx"), "not a covariate"),
        (lambda: semivc.model("y ~ x + fe(g)", d).fit().test_hausman(), r"Fit \(1\|g\)"),
        (lambda: reopened(own, remove_data=True).test_hausman(), "data was removed"),
    ):
        with pytest.raises(semivc.SemivcError, match=words):
            call()


def test_the_summary_has_r_squared(d):
    rsquared = smf.ols("y ~ x + C(g)", d).fit().rsquared
    text = " ".join(str(semivc.model("y ~ x + fe(g)", d).fit().summary()).split())
    assert f"R-squared: {rsquared:.3f}" in text and "Within R-squared" in text
