"""Marginal effects against statsmodels, closed forms and differences of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools import numdiff

import semivc
from semivc.formula.data.frames import Frame
from tests.helpers import sample


@pytest.fixture(scope="module")
def d():
    d, rng = sample(1, 60), np.random.default_rng(2)
    d["hit"] = (rng.random(len(d)) < special.expit(d.y - 1)) * 1
    d["count"] = rng.binomial(8, special.expit(0.3 * d.y - 1.5))
    d["grade"] = np.digitize(d.y + rng.logistic(size=len(d)), [0.5, 2.5])
    return d.assign(
        b=rng.integers(0, 2, len(d)), k=rng.integers(1, 6, len(d)), e=rng.uniform(1, 3, len(d))
    )


def effects(res, **options):
    return res.get_margeff(**options).summary_frame()


def slope(res, data, column, h=1e-5, **options):
    high, low = (res.predict(data.assign(**{column: data[column] + s}), **options) for s in (h, -h))
    return (high - low) / (2 * h)


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("hit", "binomial", smf.logit), ("count", "poisson", smf.poisson)],
)
def test_parametric_limit_is_statsmodels(d, response, family, theirs):
    formula = f"{response} ~ f + x + w + b + k"
    ours = semivc.model(formula, d, family=family).fit(cov_type="model")
    right = theirs(formula, d).fit(disp=0, tol=1e-12)
    cases = [{"at": at} for at in ("overall", "mean", "median", "zero")]
    cases += [
        {"method": m, "at": at} for m in ("eyex", "dyex", "eydx") for at in ("overall", "mean")
    ]
    cases += [
        {"atexog": {3: 0.5, 5: 1}, "at": "mean"},
        {"atexog": {4: 0.2}},
        {"count": True},
        {"atexog": {1: 1, 2: 0}},
    ]
    for options in cases:
        got, want = effects(ours, dummy=False, **options), effects(right, **options)
        assert list(got) == list(want) and list(got.index) == list(want.index)
        assert_allclose(got, want, rtol=1e-4, atol=1e-7, err_msg=str(options))
    assert_allclose(effects(ours, dummy=True).loc["b"], effects(right, dummy=True).loc["b"], 1e-4)
    rows = [res.get_margeff("all", dummy=False).margeff for res in (ours, right)]
    assert_allclose(*rows, rtol=1e-4)


def test_elasticities_have_the_delta_methods_errors(d):
    res = semivc.model("count ~ np.log(e) + x", d, family="poisson", groups="g").fit()
    assert_allclose(
        effects(res, method="eyex").loc["e"][:2], [res.params.iloc[1], res.bse.iloc[1]], 1e-4
    )
    assert_allclose(effects(res, method="eydx").loc["x"][:2], [res.params["x"], res.bse["x"]], 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"use_t": False}, {"cov_type": "bootstrap", "n_boot": 200}]
)
def test_a_linear_effect_is_its_coefficient(d, options):
    res = semivc.model("y ~ s(u) + C(f, Treatment('b')) + z + (1|g)", d).fit(**options)
    found, names = res.get_margeff(variables=["f", "z"]), list(res.params.index)
    assert list(found.index) == names
    assert_allclose(found.margeff, res.params)
    assert_allclose(found.margeff_cov, res.cov_params(), rtol=1e-6)
    assert_allclose(found.pvalues, res.pvalues, rtol=1e-4, atol=1e-12)
    assert_allclose(found.conf_int(0.1), res.conf_int(0.1), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*lie outside the")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("hit ~ vc(1 + x, u) + f * z + I(z ** 2) + (1|g)", {"family": "binomial"}),
        ("I(count * k) ~ s(u, w) + x + f", {"family": "negbin", "exposure": "e"}),
        ("count ~ vc(1 + x, u, period=1) + f + offset(np.log(e))", {"family": "poisson"}),
        ("y ~ si(u + w) + x + f + (1|g)", {}),
        ("y ~ vc(1 + x, np.log(u)) + f + fe(g)", {}),
    ],
)
def test_effects_are_differences_of_predictions(d, formula, options):
    res = semivc.model(formula, d, **options).fit()
    found = effects(res)["dy/dx"]
    assert "e" not in found
    for column in set(found.index) & set("uwxz"):
        assert found[column] == pytest.approx(slope(res, d, column, 1e-7).mean(), rel=1e-3)
    change = res.predict(d.assign(f="c")) - res.predict(d.assign(f="a"))
    assert found["f[T.c]"] == pytest.approx(change.mean())
    assert_allclose(
        effects(res, by="f").xs("x", level=1)["dy/dx"], slope(res, d, "x").groupby(d.f).mean(), 1e-4
    )


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_effect_at_chosen_values_is_the_curve(d, method):
    res = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", d).fit(method)
    found = effects(res, atexog={"u": [0.2, 0.7]}, variables="x")
    band = res.band("x", at=[0.2, 0.7], kind="pointwise")
    assert list(found.index) == [(0.2, "x"), (0.7, "x")] and found.index.names[0] == "u"
    assert_allclose(found.iloc[:, :2], band[["estimate", "se"]], rtol=1e-6)


def test_ordinal_effects_by_category_and_their_errors(d):
    res = semivc.model("grade ~ x + z", d, family="ordinal").fit(cov_type="model")
    found = effects(res, variables="x")
    assert list(found.index) == [(0, "x"), (1, "x"), (2, "x")]

    def loglike(p):
        cuts, eta = np.r_[-np.inf, p[2:], np.inf], d.x * p[0] + d.z * p[1]
        return np.log(
            special.expit(cuts[d.grade + 1] - eta) - special.expit(cuts[d.grade] - eta)
        ).sum()

    def average(p):
        density = stats.logistic.pdf(p[2:, None] - (d.x * p[0] + d.z * p[1]).to_numpy()).mean(
            axis=1
        )
        return -p[0] * np.diff(np.r_[0, density, 0])

    best = np.r_[res.params, res.family_params]
    jacobian = numdiff.approx_fprime(best, average, centered=True)
    cov = jacobian @ np.linalg.inv(-numdiff.approx_hess(best, loglike)) @ jacobian.T
    assert_allclose(found["dy/dx"], average(best), rtol=1e-5)
    assert_allclose(found["Std. Err."], np.sqrt(np.diag(cov)), rtol=2e-3)


def test_both_means_under_random_effects(d):
    res = semivc.model("hit ~ x + (1|g)", d, family="binomial").fit()
    zero, average = (res.get_margeff(random_effects=r) for r in (False, "average"))
    eta = res.predict(which="linear").to_numpy()[:, None]
    draws = stats.norm.ppf((np.arange(2000) + 0.5) / 2000) * np.sqrt(res.cov_re.iloc[0, 0])
    assert_allclose(zero.margeff, res.params["x"] * stats.logistic.pdf(eta).mean(), 1e-5)
    assert_allclose(average.margeff, res.params["x"] * stats.logistic.pdf(eta + draws).mean(), 1e-3)
    assert "are zero" in str(zero) and "averaged over the random" in str(average)


def test_steps_kinks_and_sharp_transforms(d):
    d = d.assign(money=np.where(d.b, 0, np.exp(12 * d.w)))
    res = semivc.model("y ~ np.log1p(money) + k + I(k > 3) + bs(x, df=4) + np.sqrt(b * u)", d).fit()
    found, params = res.get_margeff(), res.params
    values = found.summary_frame()["dy/dx"]
    assert values["money"] == pytest.approx(
        params["np.log1p(money)"] * (1 / (1 + d.money)).mean(), 1e-3
    )
    assert_allclose(values[["k", "I(k > 3)[T.True]"]], params[["k", "I(k > 3)[T.True]"]])
    assert np.isfinite(values["x"]) and "b is left out: its slope is infinite" in found.notes[-1]


def test_weights_that_count_people_weight_the_average(d):
    long = d.loc[d.index.repeat(d.k)]
    want = effects(semivc.model("hit ~ x + f", long, family="binomial").fit())["dy/dx"]
    for options in ({}, {"weight_type": "sampling"}):
        res = semivc.model("hit ~ x + f", d, family="binomial", weights="k", **options).fit()
        assert_allclose(effects(res)["dy/dx"], want, rtol=1e-5)


def test_panels_lags_and_dates(d):
    d = d.assign(time=d.groupby("g").cumcount(), odd=d.g % 2)
    res = semivc.model("y ~ x + lag(x) + z:odd + fe(g)", d, time="time").fit()
    found = res.get_margeff()
    assert_allclose(found.summary_frame()["dy/dx"][["x", "lag(x)"]], res.params[["x", "lag(x)"]])
    assert_allclose(res.get_margeff(data=d).margeff, found.margeff)
    assert "odd" not in found.index and "absorb" in found.notes[-1]

    dated = d.assign(u=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(d.time, unit="D"))
    fits = [semivc.model("y ~ s(u) + x", rows).fit() for rows in (dated, d.assign(u=d.time))]
    assert_allclose(*(effects(res) for res in fits), rtol=1e-4)
    assert_allclose(effects(fits[0], data=d.assign(u=d.time)), effects(fits[0]))


def test_periods_are_times_and_counts_under_fe_are_at_the_average_effect(d):
    months = pd.period_range("2001-01", periods=len(d), freq="M")
    fits = [semivc.model("y ~ s(u)", d.assign(u=u)).fit() for u in (months, months.to_timestamp())]
    assert_allclose(*(effects(res) for res in fits))

    res = semivc.model("count ~ x + fe(g)", d, family="poisson").fit()
    assert_allclose(res.get_margeff().margeff, res.params["x"] * res.predict().mean())
    assert_allclose(res.get_margeff(method="eydx").margeff_se, res.bse)
    with pytest.raises(semivc.SemivcError, match="no distribution"):
        res.get_margeff(random_effects="average")


def test_outside_groups_follow_the_index_and_results_survive_saving(d, tmp_path):
    d = d.sample(frac=1, random_state=0).assign(x=lambda d: d.x.mask(d.k == 1))
    res = semivc.model("hit ~ s(u) + x + f + (1|g)", d, family="binomial").fit()
    want = slope(res, d, "x").groupby(d.b).mean()
    assert_allclose(effects(res, by=d.b, variables="x")["dy/dx"], want, rtol=1e-5)
    res.save(tmp_path / "whole"), res.save(tmp_path / "bare", remove_data=True)
    whole, bare = (semivc.load(tmp_path / name) for name in ("whole", "bare"))
    assert_allclose(effects(whole), effects(res))
    assert_allclose(effects(bare, data=d), effects(res))
    with pytest.raises(semivc.DataError, match="data="):
        bare.get_margeff()


def test_bad_requests_name_the_cause(d):
    res = semivc.model("I(y - 2) ~ s(u) + x + f", d).fit()
    for options, words in [
        ({"at": "means"}, "'mean'"),
        ({"atexog": {"xx": 1}}, "Did you mean 'x'"),
        ({"atexog": {"f": "d"}}, "no level 'd'"),
        ({"atexog": {"x": "high"}}, "cannot be set"),
        ({"by": "b"}, "by=data"),
        ({"by": np.ones(3)}, "3 labels"),
        ({"variables": "z"}, "no marginal effect"),
        ({"method": "eyex"}, "not positive"),
        ({"random_effects": True}, "'average'"),
    ]:
        with pytest.raises(semivc.SemivcError, match=words):
            res.get_margeff(**options)
    with pytest.raises(semivc.DataError, match="other rows"):
        semivc.model("y ~ w.rank()", d).fit().get_margeff()
    with pytest.warns(semivc.SemivcWarning, match="outside its range"):
        res.get_margeff(atexog={"u": 3})


def test_a_published_curves_slope_is_that_of_its_band():
    d = sample()
    res = semivc.model("y ~ s(u) + x + (1|g)", d).fit("published", bandwidth=np.ptp(d.u))
    slopes = res.band("Intercept", at=d.u, deriv=1).estimate
    assert res.get_margeff(variables="u").margeff[0] == pytest.approx(slopes.mean(), rel=1e-4)
    assert_allclose(res.get_margeff("all", variables="u").margeff[:, 0], slopes, rtol=1e-4)


def test_a_staircase_has_no_slope_of_zero(d):
    res = semivc.model("y ~ floor(k / 2) + x + floor(x) + I(w * (w > 0.9))", d).fit()
    found = res.get_margeff()
    notes = " ".join(found.notes)
    assert list(found.index) == ["x", "w"] and notes.count("jumps") == 2
    assert "k is left out" in notes and "count=True" in notes and "jumps of 'floor(x)'" in notes
    step = res.get_margeff(count=True, variables="k").margeff[0]
    assert step == pytest.approx(res.params["floor(k / 2)"] / 2)


@pytest.mark.parametrize("options", [{"weight_type": "sampling"}, {"family": "binomial"}])
def test_given_rows_keep_their_weights(d, options):
    res = semivc.model("hit ~ x * k", d, weights="k", **options).fit()
    for at in ("overall", "mean"):
        assert_allclose(effects(res, at=at, data=d), effects(res, at=at))


def test_given_rows_without_good_weights_say_so(d):
    res = semivc.model("y ~ x * f", d, weights="e", weight_type="sampling").fit()
    assert "the column 'e'" in " ".join(res.get_margeff(data=d[["x", "f"]]).notes)
    some = d.assign(e=d.e.where(d.b == 1))
    assert_allclose(effects(res, data=some), effects(res, data=some.dropna()))
    with pytest.raises(semivc.DataError, match="no weight"):
        res.get_margeff(data=some, by="b")
    with pytest.raises(semivc.DataError, match="'e' in data= include -1"):
        res.get_margeff(data=d.assign(e=-1))
    whole = effects(res)
    res.remove_data()
    assert_allclose(effects(res, data=d), whole)


def test_only_the_used_columns_of_given_rows_are_read(d, monkeypatch):
    res, read, original = semivc.model("y ~ x * z", d).fit(), set(), Frame.read
    monkeypatch.setattr(Frame, "read", lambda self, name: read.add(name) or original(self, name))
    monkeypatch.delattr(Frame, "to_pandas")
    assert_allclose(effects(res, data=d, by="b"), effects(res, by=d.b.to_numpy()))
    assert read == {"x", "z", "b"}
