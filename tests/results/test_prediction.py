import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from tests.helpers import CLASSES, sample

every_class = pytest.mark.parametrize("formula", CLASSES.values(), ids=CLASSES)


@every_class
@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
def test_one_row_equals_the_batch(formula, method):
    d = sample()
    res = semivc.model(formula + " + C(f) + center(t)", d).fit(method)
    assert_allclose(res.predict(d), res.fittedvalues, atol=1e-9)
    assert_allclose(res.fittedvalues + res.resid, d.y)
    for row in (
        d.iloc[[17]],
        d.iloc[17],
        d.iloc[17].to_dict(),
        d.drop(columns=["y", "g"]).iloc[[17]],
    ):
        assert_allclose(res.predict(row), res.fittedvalues[17], atol=1e-9)
    assert_allclose(
        res.get_prediction(d[17:18]).summary_frame(), res.get_prediction().summary_frame()[17:18]
    )


@every_class
def test_new_levels_ranges_and_holes(formula):
    d = sample()
    res = semivc.model(formula + " + f", d).fit()
    with pytest.raises(semivc.DataError, match=r"'f' has the level 'q'.*'a', 'b', 'c'"):
        res.predict(d.assign(f="q"))
    with pytest.raises(semivc.DataError, match="no column 'z'"):
        res.predict(d.drop(columns="z"))
    with pytest.warns(semivc.SemivcWarning, match=r"outside the fitted range \[0\."):
        assert np.isfinite(res.predict(d[:2].assign(u=5))).all()
    assert res.predict(d[:3].assign(x=[0, np.nan, 1])).isna().tolist() == [False, True, False]


@every_class
def test_known_and_new_clusters(formula):
    d = sample()
    res = semivc.model(formula, d).fit()
    rows = d[:2].assign(g=[7, 999])
    assert_allclose(
        res.predict(rows, random_effects=True) - res.predict(rows),
        [res.random_effects.loc[7, "Intercept"], 0],
    )


def test_intervals_against_statsmodels():
    d = sample()
    ours = semivc.model("y ~ vc(1 + x, u) + z", d).fit(penalty=np.inf, cov_type="model")
    want = smf.ols("y ~ x * u + z", d).fit().get_prediction(d[:9]).summary_frame(0.1)
    assert_allclose(ours.get_prediction(d[:9]).summary_frame(0.1)[want.columns], want, rtol=1e-7)
    d["y"] = (d.y > 1.5) * 1
    ours = semivc.model("y ~ vc(1 + x, u) + z", d, family="binomial").fit(
        penalty=np.inf, cov_type="model"
    )
    want = (
        smf.glm("y ~ x * u + z", d, family=sm.families.Binomial())
        .fit(tol=1e-12)
        .get_prediction(d[:9])
        .summary_frame()
    )
    assert_allclose(ours.get_prediction(d[:9]).summary_frame(), want, rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("+ (x|g)", {}), ("+ fe(g)", {}), ("", {"groups": "g", "cov_struct": "arma11", "time": "t"})],
)
def test_prediction_intervals_hold_new_rows(terms, options):
    res = semivc.model(f"y ~ vc(1 + x, u) + z + w {terms}", sample(1, 500), **options).fit()
    new = sample(2, 1500).query("0.01 < u < 0.99")
    frame = res.get_prediction(new).summary_frame(0.2)
    assert new.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean() == pytest.approx(
        0.8, abs=0.03
    )


def test_a_prediction_displays_its_frame():
    d = sample()
    found = semivc.model("y ~ x", d).fit().get_prediction(d.head(2))
    assert repr(found) == repr(found.summary_frame()) and "mean_se" in found._repr_html_()


@pytest.mark.parametrize(("count", "why"), [(0, "all zero"), (3, "singletons")])
def test_a_dropped_level_is_not_passed_off_as_average(count, why):
    d = sample().assign(c=lambda d: np.where(d.g == 3, count, 1 + (d.y > 1)))
    d = d[(d.g != 3) | ~d.g.duplicated() | (count == 0)]
    res = semivc.model("c ~ x + fe(g)", d, family="poisson").fit()
    res.predict(d[d.g != 3], random_effects=True)
    with pytest.warns(semivc.SemivcWarning, match=f"level of 'g'.*{why}"):
        res.predict(d, random_effects=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_unconnected_fixed_effects_have_no_sum(family):
    d = sample().assign(c=lambda d: 1 + (d.y > 1), h=lambda d: d.index % 3 + 3 * (d.g >= 20))
    res = semivc.model("c ~ x + fe(g) + fe(h)", d, family=family).fit()
    assert res.predict(d, random_effects=True).notna().all()
    with pytest.warns(semivc.SemivcWarning, match="1 of the predictions.*connects"):
        found = res.predict({"x": [0, 0, 0], "g": [0, 0, 25], "h": [1, 4, 4]}, random_effects=True)
    assert found.isna().tolist() == [False, True, False]
