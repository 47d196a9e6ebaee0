import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from tests.generated.members import reopened
from tests.parts.tools import MODELS, fitted, sample, wave


@pytest.mark.parametrize("name", MODELS)
def test_a_part_is_a_result_of_its_own(name):
    res, d = fitted(name), sample()
    ((title, part),) = res.parts.items()
    assert res.params.index.tolist() == ["x"] and part.params.index.tolist() == ["z"]
    assert abs(part.params["z"] - 0.5) < 3 * part.bse["z"]
    if name != "hurdle":  # whose zeros are the counts' too
        band = part.band("Intercept")
        truth = wave(band.index.to_series()) + {"variance": 0, "gamma": -2, "inflation": -0.5}[name]
        assert np.abs((truth - band.estimate) / band.se).mean() < 2
    assert part.test_constant("Intercept").pvalue < 0.01 and part.anova().pvalue.max() < 0.05
    link = np.log if title == "dispersion" else stats.logistic.ppf
    assert_allclose(link(part.predict(d)), part.predict(d, which="linear"), atol=1e-10)
    assert f"{title.capitalize()} curves" in str(res.summary()) and f"{title}: z" in str(
        res.summary2()
    )
    assert f"{title.capitalize()}: z" in str(semivc.table([res], at={"u": [0.5]}))
    assert "z" in str(semivc.table([part])) and part.plot().axes[0].get_ylabel()
    assert abs(res.resid_standardized.std() - 1) < 0.1
    for call in (part.simulate, part.plot_diagnostics, part.model.fit, lambda: pickle.dumps(part)):
        with pytest.raises(semivc.SemivcError, match="whole result"):
            call()


@pytest.mark.parametrize("name", MODELS)
def test_the_whole_is_saved(name):
    res, new = fitted(name), sample(5)[:6].assign(u=0.5)
    for back in (reopened(res), reopened(res, True), copy.deepcopy(res)):
        assert str(back.summary()) == str(res.summary())
        for a, b in zip([res, *res.parts.values()], [back, *back.parts.values()]):
            assert_allclose(*(own.get_prediction(new).summary_frame() for own in (a, b)))
        assert_allclose(*(own.get_prediction(new).conf_int(obs=True) for own in (res, back)))


@pytest.mark.parametrize("name", MODELS)
def test_draws_and_prediction_intervals_agree(name):
    res, d = fitted(name), sample()
    drawn = res.simulate(100).to_numpy()
    assert drawn.mean() == pytest.approx(res.predict(random_effects="average").mean(), abs=0.15)
    limits = res.get_prediction(d[:120]).conf_int(obs=True, alpha=0.2)
    above, low = drawn[:120] > limits[:, 1:], wave(d.u[:120]) < 0
    assert_allclose([above[low].mean(), above[~low].mean()], 0.085, atol=0.025)


def test_centiles_are_those_of_a_new_clusters_row():
    def curve(res):
        (line,) = res.plot_centiles("u", [90], at={"x": 0, "z": 1}).axes[0].lines
        rows = pd.DataFrame({"u": line.get_xdata(), "x": 0, "z": 1})
        (part,) = res.parts.values()
        return line.get_ydata(), res.predict(rows, which="linear"), part.predict(rows).to_numpy()

    drawn, mean, variance = curve(res := fitted("variance"))
    assert_allclose(drawn, stats.norm.ppf(0.9, mean, np.sqrt(variance + res.cov_re.iloc[0, 0])))
    drawn, eta, extra = curve(res := fitted("inflation"))
    effects = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000), 0, res.cov_re.iloc[0, 0] ** 0.5)
    counts = stats.poisson(np.exp(np.add.outer(effects, eta.to_numpy())))
    below, at = (extra + (1 - extra) * counts.cdf(drawn - k).mean(axis=0) for k in (1, 0))
    assert below.max() < 0.901 and at.min() > 0.899


def test_the_motorcycles_early_interval_is_narrow():
    d = semivc.datasets.load("motorcycle")
    res = semivc.model("accel ~ s(times)", d, dispersion="~ s(times)").fit()
    early, late = np.ptp(res.get_prediction({"times": [5, 30]}).conf_int(obs=True), axis=1)
    assert early < 10 and 80 < late < 160


def test_the_mean_needs_none_of_the_dispersions_columns():
    res, new = fitted("variance"), {"u": [0.5], "x": [0.0]}
    with pytest.warns(semivc.SemivcWarning, match="'z'"):
        frame = res.get_prediction(new).summary_frame()
    assert frame["mean"].item() == res.predict(new).item() and np.isnan(frame.obs_ci_lower.item())
    with pytest.raises(semivc.DataError, match="'z'"):
        fitted("inflation").predict(new)


def test_a_constant_formula_changes_nothing():
    d = sample()
    for response, family in (("y", "gaussian"), ("cost", "gamma"), ("share", "beta")):
        plain, res = (
            semivc.model(f"{response} ~ x + (1|g)", d, family=family, dispersion=own).fit(
                cov_type="model"
            )
            for own in (None, "~ 1")
        )
        assert_allclose(
            [*res.params, *res.bse, res.aic], [*plain.params, *plain.bse, plain.aic], rtol=1e-3
        )
        own = plain.family_params.get("precision", plain.scale)
        assert_allclose(res.parts["dispersion"].fittedvalues, own, rtol=1e-3)


def test_rows_that_a_part_lacks_are_dropped_from_all():
    d = sample()
    d.loc[::7, "z"] = np.nan
    first, second = (
        semivc.model("y ~ x", rows, dispersion="~ z").fit() for rows in (d, d.dropna())
    )
    assert first.nobs == second.nobs == first.parts["dispersion"].nobs
    assert_allclose(first.parts["dispersion"].params, second.parts["dispersion"].params)


@pytest.mark.parametrize("options", [{"dispersion": "y"}, {"inflation": "count"}])
def test_a_parts_far_origin_changes_nothing(options):
    ((name, response),), d = options.items(), sample()
    d["year"], family = 2000 + d.z, "gaussian" if response == "y" else "poisson"
    near, far = (
        semivc.model(f"{response} ~ x", d, family=family, **{name: f"~ {z} + I({z}^2)"}).fit()
        for z in ("z", "year")
    )
    for a, b in ((near, far), (near.parts[name], far.parts[name])):
        assert_allclose(
            *(own.get_prediction(d).summary_frame().iloc[:, :2] for own in (a, b)), rtol=0.01
        )


@pytest.mark.parametrize("search", ["backward", "test"])
def test_select_chooses_among_a_parts_curves(search):
    model = semivc.model("y ~ s(u) + x", sample(), groups="g", dispersion="~ vc(1 + z, u)")
    chosen = model.select(search, part="dispersion")
    assert (chosen.varying, chosen.constant) == (["Intercept"], ["z"])
    again = semivc.model(model.formula, sample(), groups="g", dispersion=chosen.formula).fit()
    assert again.aic == pytest.approx(chosen.results.aic)
    assert "dispersion" in model.select(search).results.parts


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
def test_nested_models_differ_in_their_parts():
    d = sample()
    plain, constant, sloped, curved = (
        semivc.model("count ~ x", d, family="poisson", inflation=own).fit()
        for own in (None, "~ 1", "~ z", "~ z + s(u)")
    )
    table = semivc.anova(plain, constant, sloped, curved)
    assert_allclose(table.statistic.iloc[1:3], 2 * np.diff([plain.llf, constant.llf, sloped.llf]))
    assert_allclose(table.pvalue.iloc[1:3], stats.chi2.sf(table.statistic.iloc[1:3], 1) * [0.5, 1])
    assert table.pvalue.iloc[3] == pytest.approx(
        curved.parts["inflation"].test_constant("Intercept").pvalue
    )
    with pytest.raises(semivc.SemivcError, match="not nested"):
        semivc.anova(plain, semivc.model("count ~ x", d, family="poisson", hurdle="~ 1").fit())
    with pytest.raises(semivc.SemivcError, match="'z' in inflation="):
        semivc.anova(sloped, semivc.model("count ~ x", d, family="poisson", inflation="~ x").fit())


def test_the_profile_likelihood_lets_the_parts_follow():
    model = semivc.model("count ~ x", sample(), family="poisson", inflation="~ x + z")
    res = model.fit(cov_type="model")
    assert model.loglike(res.params, res) == pytest.approx(res.llf)
    assert_allclose(np.linalg.inv(model.information(res.params, res)), res.cov_params(), rtol=0.01)


def test_limits_are_the_released_censoring():
    d = sample().assign(seen=lambda d: d.y > 0)
    limited = semivc.model("y ~ x + (1|g)", d, limits=(0, None)).fit()
    marked = semivc.model("pmax(y, 0) ~ x + (1|g)", d, event="seen", censored="left").fit()
    assert_allclose(
        [*limited.params, *limited.bse, limited.llf], [*marked.params, *marked.bse, marked.llf]
    )
    both = reopened(semivc.model("y ~ x", d, limits=(0, 1.5)).fit())
    assert both.simulate(3).stack().agg(["min", "max"]).tolist() == [0, 1.5]
    assert f"{(d.y <= 0).sum()} are left-censored and {(d.y >= 1.5).sum()} right" in str(
        both.summary()
    )
    assert abs(both.resid_standardized.std() - 1) < 0.15
