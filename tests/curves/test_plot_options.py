"""The options of the plots of curves, means and effects, read back from their artists."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import semivc
from tests.curves.tools import data, drawn, fit, words
from tests.generated.members import reopened


@pytest.fixture(scope="module")
def res():
    return fit("y ~ vc(1 + x + arm, u) + z + f + (1|g)")


def _limits(panel, label):
    (area,) = (a for a in panel.collections if a.get_label().endswith(label))
    limits = pd.DataFrame(area.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return limits.to_numpy()


def _levels(panel):
    return [line.get_ydata()[0] for line in panel.lines if len(line.get_ydata()) == 2]


def test_a_baseline_is_drawn_at_typical_values():
    own, d = fit("hit ~ vc(1 + age + arm, u) + log(t) + f", {"family": "binomial"}), data()
    for figure in (own.plot(), reopened(own, remove_data=True).plot("Intercept", notes=False)):
        u, curve = drawn(figure.axes[0], "Estimate").T
        rows = {"u": u, "age": d.age.mean(), "t": d.t.mean(), "arm": 0, "f": "a"}
        assert_allclose(curve, own.predict(pd.DataFrame(rows), which="linear"))
        assert f"age = {d.age.mean():.4g}, arm = 0, f = a." in words(figure)
        assert np.ptp(figure.axes[0].get_ylim()) < 8
    name = {"Intercept": 1, "age": d.age.mean(), "log(t)": np.log(d.t.mean())}
    assert_allclose(_limits(figure.axes[0], "simultaneous"), own.band(name)[["lower", "upper"]])


def test_a_baseline_beside_constants_that_had_to_be_centred():
    own = fit("y ~ s(u) + I(t + 2000) + I((t + 2000)**2)")
    panel = own.plot(constant=True).axes[0]
    u, curve = drawn(panel, "Estimate").T
    assert_allclose(curve, own.predict({"u": u, "t": 0 * u + data().t.mean()}), atol=1e-4)
    assert_allclose(drawn(panel, "Constant fit")[:, 1], curve.mean(), atol=0.1)


def test_a_baseline_stays_where_zero_is_typical(res):
    figure = res.plot("Intercept")
    assert_allclose(drawn(figure.axes[0], "Estimate")[:, 1], res.curves().Intercept)
    assert "At z = 0, x = 0, arm = 0, f = a." in words(figure)


@pytest.mark.parametrize(
    "terms", ["vc(1 + {}, u) + fe(g)", "s(u) + vc({}, t)", "vc(0 + f + {}, u) + z"]
)
def test_a_baseline_does_not_depend_on_a_covariates_origin(terms):
    far, centred = (
        fit(f"y ~ {terms.format(name)}", penalty=0, knots=2).plot(kind="pointwise").axes[0]
        for name in ("age", "center(age)")
    )
    if "t)" in terms:  # The level of another index's curve is its average over the rows.
        assert "averaged over t" in words(far.figure)
        assert np.ptp(_limits(far, "pointwise")) < 6
    else:
        assert_allclose(_limits(far, "pointwise"), _limits(centred, "pointwise"), atol=0.04)


def test_titles_are_the_terms_as_written():
    figure = fit("y ~ s(u) + s(t, k=6) + vc(f, w) + z").plot()
    titles = [panel.get_title() for panel in figure.axes]
    assert titles[:2] == ["s(u)", "s(t, k=6)"] and titles[-1] == "vc(f[c], w)"


def test_bands_range_and_reference(res):
    panel = res.plot("x", kind="pointwise", at=(0.2, 0.6), reference=0.5, distribution=None).axes[0]
    u = drawn(panel, "Estimate")[:, 0]
    assert_allclose(u, np.linspace(0.2, 0.6, 101))
    band = res.band("x", kind="pointwise", at=u)
    assert_allclose(_limits(panel, "pointwise"), band[["lower", "upper"]])
    assert len(panel.collections) == 1 and _levels(panel) == [0.5]
    assert "simultaneous" not in words(panel.figure)
    assert _levels(res.plot("x").axes[0]) == [0] and not _levels(
        res.plot("x", reference=None).axes[0]
    )


@pytest.mark.parametrize(
    ("formula", "simpler", "model"),
    [
        ("y ~ vc(1 + x, u) + z + (1|g)", "y ~ s(u) + {} + z + (1|g)", {}),
        ("hit ~ s(t) + vc(0 + x, u)", "hit ~ s(t) + {}", {"family": "binomial", "groups": "g"}),
        ("y ~ 0 + vc(x, u) + z", "y ~ 0 + {} + z", {"instruments": "x ~ q"}),
    ],
)
def test_the_simpler_fit_is_the_refitted_model(formula, simpler, model):
    own = fit(formula, model)
    panel, refit = own.plot("x", constant=True).axes[0], fit(simpler.format("x"), model)
    limits = [line.get_ydata()[0] for line in panel.lines if line.get_linewidth() == 0.7]
    assert_allclose(drawn(panel, "Constant fit")[:, 1], refit.params["x"], rtol=1e-5)
    assert_allclose(limits, refit.conf_int().loc["x"], rtol=1e-5)
    u, line = drawn(own.plot("x", constant="linear").axes[0], "Straight fit").T
    slopes = fit(simpler.format("x + x:u"), model).params
    assert_allclose(line, slopes["x"] + u * slopes["x:u"], atol=1e-4)


def test_only_the_drawn_combination_is_held_constant():
    panel = fit("y ~ vc(1 + age, u)", penalty=0, knots=2).plot("Intercept", constant=True).axes[0]
    refit = fit("y ~ vc(0 + center(age), u)", penalty=0, knots=2)
    assert_allclose(drawn(panel, "Constant fit")[:, 1], refit.params["Intercept"])
    own = fit("y ~ vc(1 + f, u)", penalty=0, knots=2)
    panel = own.plot("f[T.b] - f[T.c]", constant=True).axes[0]
    refit = fit("y ~ vc(1 + I(f != 'a'), u) + I(1 * (f == 'b'))", penalty=0, knots=2)
    assert_allclose(drawn(panel, "Constant fit")[:, 1], refit.params.iloc[0])


def test_a_published_fit_with_one_curve_is_drawn_beside_the_parametric_one():
    own = fit("y ~ s(u) + center(x) + (1|g)", method="published", bandwidth=0.3, degree=1)
    line = drawn(own.plot(constant=True).axes[0], "Constant fit")[:, 1]
    assert_allclose(line, fit("y ~ center(x) + (1|g)").params["Intercept"], atol=1e-4)


def test_partial_residuals_are_net_of_the_effects(res):
    d = data()
    resid, treated = d.y - res.predict(random_effects=True), d[d.arm == 1]
    dots = drawn(res.plot("arm", residuals=True).axes[0], "Partial")
    expected = pd.Series(resid[treated.index].to_numpy() + res.curves(treated.u).arm)
    assert_allclose(
        pd.Series(dots[:, 1], dots[:, 0]).sort_index(), expected.sort_index(), atol=1e-3
    )


def test_bins_are_regressions_of_their_own():
    d = data().assign(visit=lambda d: (3 * d.u).round())
    own = semivc.model("y ~ vc(1 + arm + x, visit)", d).fit(penalty=np.inf)
    alone = np.array([smf.ols("y ~ arm + x", rows).fit().params for _, rows in d.groupby("visit")])
    for name, expected in (("arm", alone[:, 1]), ("x - arm", alone[:, 2] - alone[:, 1])):
        assert_allclose(drawn(own.plot(name, residuals="bins").axes[0], "Partial")[:, 1], expected)


@pytest.mark.parametrize("origin", [0, 10])
def test_binned_residuals_show_what_a_straight_curve_misses(origin):
    d = data().assign(y=lambda d: d.x * np.sin(6 * d.u) + 0.1 * d.z, x=lambda d: d.x + origin)
    own = semivc.model("y ~ vc(1 + x, u)", d).fit(penalty={"x": np.inf})
    u, means = drawn(own.plot("x", residuals=True).axes[0], "Partial residuals, in bins").T
    assert np.abs(means - np.sin(6 * u)).max() < 0.2


@pytest.mark.parametrize(
    ("response", "model"),
    [
        ("hit", {"family": "binomial"}),
        ("grade", {"family": "ordinal"}),
        ("count", {"family": "negbin"}),
        ("capped", {"event": "seen"}),
    ],
)
def test_residuals_of_other_families_scatter_around_the_curve(response, model):
    own = fit(f"{response} ~ vc(1 + x, u) + z", model)
    u, means = drawn(own.plot("x", residuals=True).axes[0], "Partial").T
    gaps = means - own.curves(u).x
    assert abs(gaps.mean()) < 0.5 * gaps.std() < 0.5


def test_a_histogram_counts_the_rows():
    d = data().assign(visit=lambda d: (5 * d.u**2).round())
    panel = semivc.model("y ~ s(visit)", d).fit().plot(distribution="histogram").axes[0]
    (bars,) = (a for a in panel.collections if a.get_gid() == "histogram")
    heights = np.array([path.vertices[:, 1].max() for path in bars.get_paths()])
    assert_allclose(heights / heights.sum(), d.visit.value_counts(normalize=True).sort_index())


def test_a_surface_fills_the_hull_of_scattered_rows():
    rng = np.random.default_rng(0)
    u, w = rng.normal(0, 0.04, (2, 150)) + np.tile([[0, 1, 0], [0, 0, 1]], 50)
    own = semivc.model("y ~ s(u, w)", {"u": u, "w": w, "y": u + rng.normal(0, 0.1, 150)}).fit()
    figure = own.plot(reference=0.5, kind="pointwise")
    filled = next(a for a in figure.axes[0].collections if isinstance(a, ContourSet))
    covered = [any(p.contains_point(at) for p in filled.get_paths()) for at in [(0.3, 0.3), (1, 1)]]
    assert covered == [True, False] and "95% pointwise band excludes 0.5" in words(figure)
    assert "band" not in words(own.plot())
    part = own.plot(at={"u": (0.2, 0.5)}).axes[0]
    assert_allclose(part.get_xlim(), (0.2, 0.5), atol=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "band"}, "'simultaneous'"),
        ({"constant": "line"}, "True, False or 'linear'"),
        ({"distribution": "density"}, "'histogram'"),
        ({"reference": "zero"}, "give a number"),
        ({"residuals": True, "deriv": 1}, "Leave out deriv"),
        ({"residuals": "all"}, "True, False or 'bins'"),
    ],
)
def test_bad_options(res, options, words):
    with pytest.raises(semivc.SemivcError, match=words):
        res.plot(**options)


@pytest.mark.parametrize(
    "option", [{"constant": True}, {"residuals": True}, {"distribution": "histogram"}]
)
def test_options_that_need_rows_or_curves_are_refused_without(res, option):
    with pytest.raises(semivc.DataError, match="data was removed"):
        reopened(res, remove_data=True).plot(**option)
    with pytest.raises(semivc.SemivcError, match="no curves"):
        fit("y ~ x").plot(**option)


def test_predictions_at_chosen_values_and_in_panels():
    own, ols = fit("y ~ u * z + f"), smf.ols("y ~ u * z + f", data()).fit()
    axes = own.plot_predictions("u", by=[{"z": [-1, 0.5]}, "f"]).axes
    assert [panel.get_title() for panel in axes] == ["f = a", "f = b", "f = c"]
    for panel, level in zip(axes, "abc"):
        for z in (-1, 0.5):
            u, line = drawn(panel, str(z)).T
            assert_allclose(line, ols.predict(pd.DataFrame({"u": u, "z": z, "f": level})))
    assert len(own.plot_predictions("u", by={"f": ["c", "a"]}).axes[0].lines) == 2
    with pytest.warns(semivc.SemivcWarning, match="z = 80 lies outside"):
        assert "z = 80 lies outside" in words(own.plot_predictions("u", by={"z": [0, 80]}))
    with pytest.raises(semivc.SemivcError, match="one role"):
        own.plot_predictions("u", by=["f", "f"])
    with pytest.raises(semivc.SemivcError, match="Fix the rest with at="):
        own.plot_predictions("u", by=["f", "z", "u"])


def test_predictions_for_chosen_clusters(res):
    legend = res.plot_predictions("u", by={"g": [3, 7]}).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["Mean", "g 3", "g 7"]


def test_effects_along_a_quantity_are_lines(res):
    grid = np.linspace(0.9, 0.1, 9)
    effects = res.get_margeff(atexog={"u": grid, "f": ["a", "b"]}, variables=["x", "z"])
    of_x, of_z = effects.plot().axes
    assert (of_x.get_title(), of_z.get_title(), of_x.get_xlabel()) == (
        "Effect of x",
        "Effect of z",
        "u",
    )
    assert_allclose(of_x.lines[1].get_xydata(), res.curves(grid[::-1]).x.reset_index(), rtol=1e-5)
    assert [text.get_text() for text in of_x.get_legend().get_texts()] == ["f = a", "f = b"]
    (forest,) = res.get_margeff(atexog={"f": ["a", "b", "c"]}, variables="x").plot().axes
    assert len(forest.get_yticks()) == 3
