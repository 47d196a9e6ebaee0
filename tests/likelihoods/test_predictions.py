import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import semivc
from tests.likelihoods.samples import OPTIONS, cluster_loglikes, responses


def test_the_average_over_the_effects():
    d = responses(1, sd=3)
    res = semivc.model("binary ~ x + (x|g)", d, family="binomial").fit()
    z = np.column_stack([np.ones(4), d.x[:4]])
    sds = np.sqrt(np.diag(z @ res.cov_re.to_numpy() @ z.T))
    want = [
        integrate.quad(lambda t, e=e, s=s: special.expit(e + s * t) * stats.norm.pdf(t), -9, 9)[0]
        for e, s in zip(res.predict(d[:4], which="linear"), sds)
    ]
    assert_allclose(res.predict(d[:4].drop(columns="g"), "average"), want, rtol=1e-7)
    res = semivc.model("count ~ x + (1|g)", d, family="poisson").fit()
    assert_allclose(res.predict(d, "average"), res.predict(d) * np.exp(res.cov_re.iloc[0, 0] / 2))


@pytest.mark.parametrize("effects", [False, "average"])
def test_a_categorys_error_allows_for_thresholds_and_variance(effects):
    d = responses(2, sd=1.5)
    res = semivc.model("score ~ x + (1|g)", d, family="ordinal").fit(cov_type="model")
    best, t = np.r_[res.params, res.cov_re.iloc[0, 0], res.family_params], np.linspace(-7, 7, 99)
    hessian = approx_hess(
        best, lambda v: cluster_loglikes("score", d, v[0] * d.x.to_numpy(), v[1], v[2:]).sum()
    )

    def probabilities(v):
        below = special.expit(v[2:, None] - 1.2 * v[0] - bool(effects) * np.sqrt(v[1]) * t)
        return np.diff(np.average(below, 1, stats.norm.pdf(t)), prepend=0, append=1)

    slopes = approx_fprime(best, probabilities, centered=True)
    frame = res.get_prediction({"x": [1.2]}, random_effects=effects).summary_frame()
    assert_allclose(frame["mean"], probabilities(best), rtol=1e-6)
    assert_allclose(
        frame.mean_se**2, np.diag(slopes @ np.linalg.solve(-hessian, slopes.T)), rtol=0.01
    )
    assert frame["mean"].between(frame.mean_ci_lower, frame.mean_ci_upper).all()
    assert list(frame.index) == [(0, 1), (0, 2), (0, 3), (0, 4)]


def test_categories_keep_their_labels():
    d, labels = responses(3), ["poor", "fair", "good", "fine"]
    d["grade"] = pd.Categorical.from_codes(d.score - 1, labels, ordered=True)
    res = semivc.model("grade ~ s(u) + x", d, family="ordinal").fit()
    found = res.predict(d.assign(x=d.x.mask(d.index == 1)))
    assert list(found.columns) == labels and found.loc[1].isna().all()
    assert list(res.family_params.index) == ["poor|fair", "fair|good", "good|fine"]
    assert_allclose(res.predict(which="cumprob"), res.predict().cumsum(axis=1))
    assert_allclose(res.predict() @ np.arange(4), res.fittedvalues)
    assert_allclose(res.predict(which="score") + res.resid, d.score - 1, atol=1e-12)
    drawn = res.simulate(40)
    assert drawn[0].dtype == d.grade.dtype
    assert_allclose(
        [(drawn == label).to_numpy().mean() for label in labels], res.predict().mean(), atol=0.015
    )


@pytest.mark.parametrize("terms", ["(x|g) + (1|h)", "fe(g) + fe(h)"])
def test_effects_of_some_factors(terms):
    d = responses(4).assign(y=lambda d: d.level + d.h % 3)
    res = semivc.model(f"y ~ x + {terms}", d).fit()
    none, g, h, both = (res.predict(d, which) for which in (False, "g", ["h"], True))
    assert_allclose(both - none, (g - none) + (h - none), atol=1e-10)
    assert_allclose(res.predict(random_effects=True), both)
    assert_allclose(res.predict(d.drop(columns="g"), "h"), h)
    if "fe" in terms:
        assert_allclose(both, smf.ols("y ~ x + C(g) + C(h)", d).fit().fittedvalues, atol=1e-6)
    else:
        assert_allclose(h - none, res.random_effects["h"].Intercept[d.h])
        res.use_t = False
        frame = res.get_prediction({"x": [0.0]}).summary_frame().iloc[0]
        ratio = (frame.obs_ci_upper - frame["mean"]) / (frame.mean_ci_upper - frame["mean"])
        total = res.variance_components.variance.drop(("g", "x")).sum()
        assert ratio**2 == pytest.approx(1 + total / frame.mean_se**2)
    with pytest.warns(semivc.SemivcWarning, match="None of the new data's values of 'g'"):
        assert_allclose(res.predict(d.assign(g=d.g + 1000), True), h)
    with pytest.raises(semivc.SemivcError, match="grouping factors"):
        res.predict(d, "school")


def test_statsmodels_keywords():
    d = responses(5, sd=0).assign(cost=lambda d: 1 + d.u / 5)
    res = semivc.model("count ~ x", d, family="poisson", exposure=d.cost).fit(cov_type="model")
    want = smf.glm("count ~ x", d, family=sm.families.Poisson(), exposure=d.cost).fit()
    assert_allclose(res.predict(exog=d, exposure=2), want.predict(d, exposure=2), rtol=1e-6)
    found = res.get_prediction(exog=[[1, 0.5]], transform=False, exposure=3, row_labels=["a"])
    right = want.get_prediction(pd.DataFrame({"x": [0.5]}), exposure=3)
    assert_allclose(found.summary_frame().loc[["a"]], right.summary_frame(), rtol=1e-5)
    for keywords, message in [
        ({"data": d, "exog": d}, "two names"),
        ({"exog": [[1, 2, 3]], "transform": False}, "a column for each of"),
        ({"exposure": 2}, "Pass the data"),
    ]:
        with pytest.raises(semivc.SemivcError, match=message):
            res.predict(**keywords)


@pytest.mark.parametrize("response", ["binary", "count", "spread", "score", "level"])
def test_quantile_residuals_are_independent_normals(response):
    d = responses(6, 400, sd=1.5)
    model = semivc.model(f"{response} ~ s(u) + x + (1|g)", d, **OPTIONS[response])
    resid = model.fit().resid_standardized
    assert stats.kstest(resid, "norm").pvalue > 0.01 and abs(resid.std() - 1) < 0.05
    assert abs(resid.corr(resid.groupby(d.g).shift())) < 0.08


def test_quantile_residuals_repeat_and_show_a_wrong_family():
    model = semivc.model("spread ~ s(u) + x", responses(7), family="poisson")
    with pytest.warns(semivc.SemivcWarning, match="overdispersed"):
        a, b, c = (model.fit(seed=seed).resid_standardized for seed in (0, 0, 1))
    assert a.equals(b) and not a.equals(c) and a.std() > 1.4


@pytest.mark.parametrize("response", ["binary", "count", "spread", "cost"])
def test_simulations_have_the_fitted_means(response):
    d = responses(8).sample(frac=1, random_state=8)
    res = semivc.model(f"{response} ~ x + (1|g)", d, **OPTIONS[response]).fit()
    for kept, effects in ((False, "average"), (True, True)):
        drawn = res.simulate(200, random_effects=kept)
        gap = (drawn.mean(axis=1) - res.predict(random_effects=effects)) / drawn.sem(axis=1)
        assert 0.75 < (gap**2).mean() < 1.45 and drawn.index.equals(d.index)
    assert res.simulate().equals(res.simulate()) and not res.simulate().equals(res.simulate(seed=1))


def test_simulations_keep_a_limit_and_a_correlation():
    d = responses(9)
    drawn = semivc.model("level ~ x + (1|g)", d, **OPTIONS["level"]).fit().simulate(100)
    assert (drawn == 0).to_numpy().mean() == pytest.approx(1 - d.seen.mean(), abs=0.03)
    res = semivc.model("level ~ x", d, groups="g", cov_struct="exchangeable").fit()
    errors = res.simulate(400).sub(res.fittedvalues, axis=0)
    product = (errors * errors.groupby(d.g).shift()).mean().mean()
    want = [res.scale, res.scale * res.cov_struct_params["rho"]]
    assert_allclose([(errors**2).mean().mean(), product], want, rtol=0.05)
