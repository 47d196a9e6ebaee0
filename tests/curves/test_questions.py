"""Joint tests, contrasts, averages and regions of curves; and each term's part of a prediction."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg

import semivc
from tests.curves.tools import INDEX, SPLINE, data, fit
from tests.generated.members import reopened


@pytest.fixture(scope="module")
def res():
    return fit("y ~ vc(1 + x + f, u) + z + (1|g)")


def _numbers(found):
    return np.r_[found.effect, found.sd, found.pvalue, found.conf_int().ravel()]


@pytest.mark.parametrize("errors", ["model", "CR0"])
def test_sums_of_an_unpenalised_curve_are_least_squares(errors):
    d, robust = data(), errors == "CR0"
    own = fit(f"y ~ vc(1 + x, {INDEX}) + z", {"groups": "g"}, penalty=0, cov_type=errors)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": d.g, "use_correction": False}}
    ols = smf.ols(f"y ~ 0 + {SPLINE} + {SPLINE}:x + z", d).fit(**(clusters if robust else {}))

    def effect_of_x(u):
        rows = (pd.DataFrame({"u": u, "x": x, "z": 0}) for x in (1, 0))
        info = patsy.dmatrix(f"0 + {SPLINE} + {SPLINE}:x + z", d).design_info
        return np.subtract(*(np.asarray(patsy.dmatrix(info, one)) for one in rows))

    even = 0.2 + 0.4 * (np.arange(4000) + 0.5) / 4000
    for found, weights in (
        (own.curve_contrast("x", [0.1, 0.8], [-1, 1]), [-1, 1] @ effect_of_x([0.1, 0.8])),
        (own.curve_average("x"), effect_of_x(d.u).mean(axis=0)),
        (own.curve_average("x", between=(0.2, 0.6)), effect_of_x(even).mean(axis=0)),
    ):
        expected = ols.t_test(weights)
        assert_allclose([found.effect, found.sd], [expected.effect, expected.sd[0]], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ vc(1 + x, u) + z + (1|g)", {}, {}),
        ("y ~ vc(1 + x, u) + z + (1|g)", {}, {"method": "kernel"}),
        ("y ~ vc(1 + x, u) + z", {"groups": "g"}, {"cov_type": "bootstrap", "n_boot": 199}),
        ("hit ~ vc(1 + x, day)", {"groups": "g", "family": "binomial"}, {}),
        ("grade ~ vc(1 + x, u)", {"family": "ordinal"}, {}),
        ("y ~ s(u, w) + vc(x, t) + z", {"groups": "g"}, {}),
    ],
)
@pytest.mark.parametrize("deriv", [0, 1])
def test_one_value_has_the_pointwise_interval(formula, model, options, deriv):
    own = fit(formula, model, **options)
    band = own.band("x", kind="pointwise", deriv=deriv).iloc[[40]]
    found = own.curve_contrast("x", band.index, [1], deriv=deriv)
    assert_allclose([*found.effect, *found.sd], band.iloc[0, :2], rtol=1e-8)
    assert_allclose(found.conf_int(), band[["lower", "upper"]], atol=1e-2 * found.sd[0])


def test_a_sum_does_not_depend_on_the_others_that_are_asked_for(res):
    weights = [[-1, 1], [0, 1]]
    each = [res.curve_contrast("x", [0.2, 0.7], own).conf_int()[0] for own in weights]
    assert_allclose(res.curve_contrast("x", [0.2, 0.7], weights).conf_int(), each)


def test_a_baseline_far_from_the_data_draws_a_warning():
    with pytest.warns(semivc.SemivcWarning, match="at age = 0, outside the data"):
        fit("y ~ vc(1 + age, u)").regions("Intercept", deriv=1)
    own = fit("y ~ s(u) + age")
    own.curve_contrast("s(u)", [0.2, 0.7], [-1, 1])  # The constant cancels.
    with pytest.warns(semivc.SemivcWarning, match="center"):
        own.curve_average("s(u)")


def test_a_change_has_the_errors_of_the_roughest_fit():
    """The Bayesian interval, with dense matrices, at the upper limit of REML's variance."""
    own, d = fit("y ~ s(u) + z", cov_type="model"), data()
    basis, shapes = own._fit.uncertainty.bases[0], own._fit.tests.shapes
    x = np.column_stack([d.z, basis.matrix(d.u.to_numpy()) @ shapes.matrix])
    lines, wiggles = x[:, shapes.order < 2], x[:, shapes.order == 2]
    rest = linalg.null_space(lines.T)
    sizes, axes = np.linalg.eigh(rest.T @ wiggles @ wiggles.T @ rest)
    variances = own.scale + np.outer(grid := np.geomspace(1e-3, 1e5, 4000), sizes.clip(0))
    deviance = (np.log(variances) + (d.y.to_numpy() @ rest @ axes) ** 2 / variances).sum(axis=1)
    ridge = own.scale / grid[deviance < deviance.min() + 3.84][-1] * (shapes.order == 2)
    inverse = np.linalg.inv(x.T @ x + np.diag(ridge))
    row = np.append(0, [-1, 1] @ basis.matrix(np.array([0.1, 0.6])) @ shapes.matrix)
    found = own.curve_contrast("s(u)", [0.1, 0.6], [-1, 1])
    expected = [row @ inverse @ x.T @ d.y, np.sqrt(own.scale * row @ inverse @ row)]
    assert_allclose([found.conf_int().mean(), *found.sd], expected, rtol=0.01)


def test_the_average_slope_is_the_change_over_the_stretch(res):
    change = res.curve_contrast("f[T.b] - f[T.c]", [0.2, 0.7], [-2, 2])
    slope = res.curve_average("f[T.b] - f[T.c]", (0.2, 0.7), deriv=1)
    assert_allclose(_numbers(slope), _numbers(change), rtol=2e-2)


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_a_surface_is_averaged_over_its_rows_or_a_rectangle():
    own, d = fit("y ~ vc(x, u, w) + z"), data()
    assert_allclose(own.curve_average("x").effect, own.curves(d[["u", "w"]]).x.mean())
    sides = 0.3 + 0.4 * (np.arange(60) + 0.5) / 60
    lattice = pd.MultiIndex.from_product([sides, sides], names=["u", "w"])
    found = own.curve_average("x", {"u": [0.3, 0.7], "w": [0.3, 0.7]})
    assert_allclose(found.effect, own.curves(lattice).x.mean(), rtol=1e-4)


def test_sampling_weights_count_in_an_average():
    own = fit("y ~ vc(1 + x, u)", {"weights": "t", "weight_type": "sampling"})
    expected = np.average(own.curves(data().u).x, weights=data().t)
    assert_allclose(own.curve_average("x").effect, expected)


def test_a_stored_fit_gives_the_same_answers(res):
    stored = reopened(res, remove_data=True)
    assert_allclose(_numbers(stored.curve_average("x")), _numbers(res.curve_average("x")))
    assert stored.test_zero(["f", "x"]) == res.test_zero(["f", "x"])
    pd.testing.assert_frame_equal(stored.regions("x"), res.regions("x"))


@pytest.mark.parametrize(("value", "deriv"), [(0.5, 0), (0, 0), (0, 1), (9, 0)])
def test_regions_are_where_the_band_excludes_the_value(res, value, deriv):
    band, signs = res.band("x", deriv=deriv), pd.Series(0, res.band("x").index)
    for start, end, sign in res.regions("x", value, deriv).itertuples(index=False):
        signs[start:end] = sign
    assert signs.any() and signs.equals(1 * (band.lower > value) - (band.upper < value))
    assert res.regions("f[T.b]").empty


def test_a_value_is_tested_as_an_offset_would_be():
    options = {"penalty": 1.0, "cov_type": "model"}
    shifted = fit("I(y - 0.5 * x - 2 * z * u) ~ vc(1 + x + z, u)", **options)
    plain = fit("y ~ vc(1 + x + z, u)", **options)
    for found, expected in (
        (plain.test_zero("x", 0.5), shifted.test_zero("x")),
        (plain.test_zero("z", 2, deriv=1), shifted.test_constant("z")),
    ):
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-5)


def test_a_factor_stands_for_its_levels_whichever_is_the_reference(res):
    joint = res.test_zero("f")
    assert joint == res.test_zero(["f[T.b]", "f[T.c]"]) and joint.pvalue > 0.05
    assert joint.pvalue == pytest.approx(res.test_zero(["f[T.b] - f[T.c]", "f[T.c]"]).pvalue)
    assert joint.pvalue == pytest.approx(res.anova().pvalue["vc(f, u)"])
    assert res.test_constant(["f", "x"]).pvalue < 1e-4 < res.test_linear("f").pvalue
    assert res.test_zero(["x"]) == res.test_zero("x")


def test_an_additive_term_is_tested_for_any_effect():
    own = fit("I(y + 100) ~ s(t) + s(u) + x + z")
    table = own.tidy("tests")
    assert table.p_zero[0] == own.test_constant("s(t)").pvalue > 0.05 > table.p_zero[1]
    assert "s(t) includes the intercept" in " ".join(own.summary().notes)
    assert "s(t), with the intercept, is zero" in own.test_zero("s(t)").null
    with pytest.warns(semivc.SemivcWarning, match="includes the intercept"):
        own.regions("s(t)")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.curve_contrast("x", [0.2, 3], [-1, 1]), "u = 3 lies outside.*in that range"),
        (lambda r: r.curve_contrast("x", [0.2, 0.5], [1]), r"each of the 2 points.*\[-1, 1\]"),
        (lambda r: r.curve_contrast("x", [0.2, 0.5], [0, 0]), "all zero"),
        (lambda r: r.curve_average("x", (-1, 0.5)), "lies outside"),
        (lambda r: r.curve_average("x", (0.6, 0.5)), "lower and then a higher"),
        (lambda r: r.curve_average("f"), "Name one of"),
        (lambda r: r.regions("xx"), "'x'"),
        (lambda r: r.regions("x", "one"), "give a number"),
        (lambda r: r.test_zero([]), "empty"),
        (lambda r: r.test_zero(["x", "2 * x"], 1), "cannot all be 1"),
        (lambda r: r.test_zero(["x", "z"]), "no curve in it"),
        (lambda r: r.band("x", exponentiate=True), "not a ratio.*log link"),
        (lambda r: r.predict(which="index"), r"si\(...\)"),
    ],
)
def test_refusals(res, call, words):
    with pytest.raises(semivc.SemivcError, match=words):
        call(res)


@pytest.mark.parametrize(
    ("formula", "model", "columns"),
    [
        ("y ~ s(u) + s(t) + f + (1|g)", {}, ["f", "s(u)", "s(t)", "re(g)"]),
        ("y ~ vc(f, u) + z + fe(g)", {}, ["Intercept", "z", "vc(f, u)", "fe(g)"]),
        ("count ~ si(u + w) + offset(z / 3)", {"family": "negbin"}, ["si(u + w)", "offset"]),
    ],
)
def test_terms_add_up_to_the_predictor(formula, model, columns):
    own, new = fit(formula, model), data().iloc[::7].assign(z=lambda d: d.z.where(d.index > 0))
    for rows in (None, new):
        chosen = {"random_effects": "g" in formula}
        parts, whole = (own.predict(rows, which=w, **chosen) for w in ("terms", "linear"))
        assert list(parts) == columns
        assert_allclose(parts.sum(axis=1, skipna=False), whole)


def test_a_terms_part_and_an_index_are_what_they_say():
    own, d = fit("y ~ vc(1 + x, si(u + w)) + z"), data()
    index = own.predict(d, which="index")
    assert_allclose(index, d[["u", "w"]] @ own.params[["u", "w"]])
    parts = own.predict(d, which="terms")
    assert_allclose(parts["vc(x, si(u + w))"], d.x * own.curves(index).x.to_numpy())
    assert_allclose(parts["z"], d.z * own.params["z"])


@pytest.mark.filterwarnings("ignore:.*outside the data")
def test_an_average_keeps_the_error_of_constants_that_are_only_just_identified():
    """The baseline at year zero is as uncertain as the intercept of the regression on years."""
    rng = np.random.default_rng(0)
    d = {"u": rng.random(2000), "year": rng.integers(2000, 2020, 2000), "y": rng.normal(size=2000)}
    res = semivc.model("y ~ s(u) + year + I(year^2)", d).fit(cov_type="model")
    powers = np.vander(d["year"] - 2010.0, 3)
    at_zero = np.vander([-2010.0], 3)[0]
    expected = np.sqrt(res.scale * at_zero @ np.linalg.solve(powers.T @ powers, at_zero))
    assert res.curve_average("Intercept").sd[0] == pytest.approx(expected, rel=0.02)
