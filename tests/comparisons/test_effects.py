import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import semivc
from tests.comparisons.tools import R, data, fit, without_rows
from tests.helpers import sample

CROSSED = "y ~ x + (x|a) + (1|c)"


def logit():
    return fit("hit ~ arm + x + (1|a)", family="binomial", integration="laplace")


def test_conditional_errors_are_lme4s():
    for res in (own := fit(CROSSED), without_rows(own)):
        for name, expected in R["spread"].items():
            assert_allclose(res.random_effects_se[name], expected, rtol=2e-3)
    assert_allclose(logit().random_effects_se, R["logit_spread"], rtol=5e-3)


def test_shares_are_those_of_performance():
    for res, key in ((fit("y ~ x + (x|a)"), "shares"), (without_rows(logit()), "logit_shares")):
        assert_allclose([res.icc, res.rsquared_marginal, res.rsquared_conditional], R[key], 5e-3)
        assert np.isnan([res.rsquared, res.rsquared_within]).all()


@pytest.mark.parametrize("terms", ["x + arm", "0 + x", "0 + arm + x"])
def test_r_squared_is_that_of_least_squares(terms):
    res = fit(f"y ~ {terms}", model={"weights": "wt"})
    assert_allclose(res.rsquared, smf.wls(f"y ~ {terms}", data(), weights=data().wt).fit().rsquared)
    assert np.isnan([res.icc, res.rsquared_marginal, res.rsquared_within]).all()


def test_r_squared_with_fixed_effects():
    res = fit("y ~ x + fe(a) + fe(c)")
    whole, effects = (smf.ols(f"y ~ {x}C(a) + C(c)", data()).fit() for x in ("x + ", ""))
    assert_allclose(
        [res.rsquared, res.rsquared_within], [whole.rsquared, 1 - whole.ssr / effects.ssr]
    )


def test_a_clusters_own_mean_has_hendersons_error():
    d, res = data(), fit(CROSSED, model={"weights": "wt"})
    new = pd.DataFrame({"x": [0.5, -1, 2], "a": [1, 2, 99], "c": [3, 1, 2]})

    def columns(rows):
        a, c = (rows[k].to_numpy()[:, None] == np.unique(d[k]) for k in "ac")
        x = np.column_stack([np.ones(len(rows)), rows.x])
        return np.hstack([x, (a[:, :, None] * x[:, None]).reshape(len(rows), -1), c])

    priors = [np.kron(np.eye(d[k].nunique()), np.linalg.inv(res.cov_re[k])) for k in "ac"]
    equations = columns(d).T * d.wt.to_numpy() @ columns(d) / res.scale
    cov = np.linalg.inv(equations + block_diag(np.zeros((2, 2)), *priors))
    variance = np.diag(columns(new) @ cov @ columns(new).T).copy()
    variance[2] += np.array([1, 2]) @ res.cov_re["a"].to_numpy() @ [1, 2]
    found = res.get_prediction(new, random_effects=True).summary_frame()
    assert_allclose(found["mean"], res.predict(new, random_effects=True))
    assert_allclose(found.mean_se, np.sqrt(variance), rtol=1e-5)
    half = (found.obs_ci_upper - found["mean"]) / np.sqrt(variance + res.scale)
    assert half.between(1.96, 2.2).all()


def test_a_large_cluster_does_not_carry_the_thresholds_error():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(4000) // 400})
    d["y"] = np.digitize(rng.logistic(np.linspace(-2, 2, 10)[d.g]), [-0.5, 0.5])
    found = fit("y ~ 1 + (1|g)", d, family="ordinal").get_prediction(
        {"g": [4]}, random_effects=True
    )
    dummies = fit("y ~ C(g)", d, family="ordinal").get_prediction({"g": [4]})
    assert_allclose(found.se_mean, dummies.se_mean, rtol=0.02)


def test_the_caterpillar_has_each_levels_interval():
    res = fit(CROSSED)
    panels = res.plot_random_effects().axes
    assert [ax.get_title() for ax in panels] == ["Intercept | a", "x | a", "Intercept | c"]
    effects, se = res.random_effects["a"].sort_values("Intercept"), res.random_effects_se["a"]
    ends = np.array(panels[1].collections[0].get_segments())[:, 1, 0]
    assert_allclose(ends, effects.x + 1.959964 * se.x[effects.index], atol=1e-6)
    with pytest.raises(semivc.SemivcError, match="no random effects"):
        fit("y ~ x").plot_random_effects()


def test_ratios_in_tables_and_plots():
    res = logit()
    plain, ratios = res.tidy().set_index("term"), res.tidy(exponentiate=True).set_index("term")
    limits = ["estimate", "lower", "upper"]
    assert_allclose(ratios[limits], np.exp(plain[limits]))
    assert_allclose(ratios[["se", "pvalue"]].T, [ratios.estimate * plain.se, plain.pvalue])
    other = smf.logit("hit ~ x", data()).fit(disp=0)
    text = semivc.table([res, other], exponentiate=True).as_text()
    assert text.count("odds ratios") == 2
    assert all(f"{np.exp(each.params['x']):.3f}" in text for each in (res, other))
    panel = res.plot(exponentiate=True).axes[0]
    assert panel.get_xscale() == "log"
    assert_allclose(panel.lines[0].get_xdata(), ratios.estimate.iloc[1:])


def test_a_curve_as_ratios():
    res = fit("count ~ vc(1 + x, w)", family="poisson")
    band = res.band("x", exponentiate=True)
    assert_allclose(band.upper, np.exp(res.band("x").upper))
    assert f"{band.estimate.iloc[0]:.3f}" in res.curve_table("x", exponentiate=True).as_text()
    panel = res.plot("x", exponentiate=True).axes[0]
    assert (panel.get_yscale(), panel.get_ylabel()) == ("log", "Rate ratio for count")
    assert_allclose(panel.lines[0].get_ydata(), band.estimate)
    with pytest.raises(semivc.SemivcError, match="deriv"):
        res.band("x", deriv=1, exponentiate=True)


def test_exponentials_that_are_not_ratios():
    from statsmodels.genmod import families

    with pytest.raises(semivc.SemivcError, match="probit link"):
        fit("hit ~ x", family=families.Binomial(families.links.Probit())).tidy(exponentiate=True)
    with pytest.warns(semivc.SemivcWarning, match="natural logarithm"):
        fit("y ~ x").tidy(exponentiate=True)


def test_rows_have_the_influence_of_least_squares():
    d = data().set_axis(data().index[::-1] + 100)
    found, expected = (
        fit("y ~ x + dose", d).get_influence(),
        smf.ols("y ~ x + dose", d).fit().get_influence(),
    )
    assert found.dfbeta.index.equals(d.index)
    assert_allclose(found.dfbeta, expected.dfbeta, atol=1e-7)
    assert_allclose(found.cooks_distance, expected.cooks_distance[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "error"),
    [
        ("y ~ x + z + fe(g)", {}, 1e-6),
        ("y ~ vc(1 + x, u) + z + fe(g)", {"knots": 2, "penalty": 0}, 0.2),
        ("y ~ x + z + (1|g)", {}, 0.1),
        ("y ~ I(u + 200) + I((u + 200)**2) + x + z + (1|g)", {}, 0.15),
        ("y ~ si(u + w) + z + x + (1|g)", {}, 0.35),
        ("y ~ s(u) + z + x + (1|g)", {"bandwidth": 0.4}, 0.15),
        ("y > 1.5 ~ x + z + (1|g)", {"family": "binomial"}, 0.25),
    ],
)
def test_one_step_is_close_to_a_refit(formula, options, error):
    d, formula = sample(8, 25), formula.replace("y > 1.5", "I(y > 1.5)")
    res = fit(formula, d, **options)
    step, exact = res.get_influence(), res.get_influence(refit=True)
    assert_allclose(
        exact.dfbeta.loc[3], res.params - fit(formula, d[d.g != 3], **options).params, 1e-3, 1e-5
    )
    pairs = [
        (step.dfbeta, exact.dfbeta),
        *((step.curve(n), exact.curve(n)) for n in res._terms.varying),
    ]
    for found, expected in pairs:
        assert np.linalg.norm(found - expected) <= error * np.linalg.norm(expected)


def test_a_crossed_factors_levels_are_left_out_by_refits():
    res, d = fit("y ~ x + (1|a) + (1|c)"), data()
    found = res.get_influence("c")
    assert_allclose(
        found.dfbeta.loc[2], res.params - fit(res.model.formula, d[d.c != 2]).params, 1e-3
    )
    assert found.dfbeta.index.name == "c" and "fitted again" in found.as_text()


@pytest.mark.parametrize("refit", [False, True])
def test_a_cluster_that_a_coefficient_needs_is_nan(refit):
    res = fit("y ~ x + alone + (1|a)", data().assign(alone=lambda d: d.a == 2))
    with pytest.warns(semivc.SemivcWarning, match="influence of 2 is NaN"):
        found = res.get_influence(refit=refit)
    assert found.cooks_distance.dropna().index.tolist() == sorted(set(data().a) - {2})


def test_the_plot_names_the_cluster_that_bends_a_curve():
    d = sample(9).assign(y=lambda d: d.y + 9 * (d.g == 7) * (d.u - 0.5))
    found = fit("y ~ s(u) + z + (1|g)", d).get_influence()
    assert found.plot().axes[0].texts[0].get_text() == "7"
    assert found.plot(["z", "s(u)"]).axes[1].get_legend().get_texts()[0].get_text() == "7"
    with pytest.raises(semivc.DataError, match="data was removed"):
        without_rows(fit("y ~ z", d)).get_influence()


def test_a_variance_of_zero_draws_no_differences():
    d = data().assign(y=lambda d: d.y - d.groupby("a").y.transform("mean") + 1e-3 * d.a)
    panel = fit("y ~ 1 + (1|a)", d).plot_random_effects().axes[0]
    assert "no variance" in panel.get_title() and not np.any(panel.lines[0].get_xdata())
