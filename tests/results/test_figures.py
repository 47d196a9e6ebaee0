"""What the figures show, read back from their artists."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.text import Text
from numpy.testing import assert_allclose

import semivc
from semivc.reports.figures import canvas
from semivc.reports.figures.binning import binned
from tests.helpers import sample


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def legend(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


@pytest.fixture(scope="module")
def d():
    d, rng = sample(), np.random.default_rng(3)
    latent = d.y + rng.logistic(size=len(d))
    return d.assign(hit=latent > 1.5, grade=np.digitize(latent, [0.5, 2.5]), e=1 + 9 * d.w)


def test_levels_share_a_scale_and_say_what_they_are(d):
    d = d.assign(y=d.y + 100 + 5 * (d.f == "c"))
    means = semivc.model("y ~ vc(0 + f, u)", d).fit()
    axes = means.plot().axes
    assert len({panel.get_ylim() for panel in axes}) == 1 and axes[0].get_ylim()[0] > 80
    assert {panel.get_ylabel() for panel in axes} == {"Mean y"}
    for figure in (means.plot(overlay=True), means.plot(ax=plt.subplots()[1])):
        (panel,) = figure.axes
        assert legend(panel) == ["f[a]", "f[b]", "f[c]"]
        assert_allclose(np.transpose([line.get_ydata() for line in panel.lines]), means.curves())

    res = semivc.model("y ~ vc(1 + f + x, u)", d).fit()
    baseline, b, c, x = res.plot().axes
    assert b.get_ylim() == c.get_ylim() != x.get_ylim() and c.get_ylim()[0] < 0
    labels = [panel.get_ylabel() for panel in (baseline, b, x)]
    assert labels == ["Baseline of y", "Difference in y\nfrom f = a", "Effect on y"]
    assert res.plot("Intercept + f[T.c]").axes[0].get_ylim()[0] > 80


def test_two_fits_on_one_axis_are_both_in_view_and_named(d):
    panel = plt.subplots()[1]
    semivc.model("y ~ s(u)", d).fit().plot(ax=panel, labels="_early")
    semivc.model("y ~ s(u)", d.assign(u=d.u + 2, y=d.y + 50)).fit().plot(ax=panel, labels="late")
    assert legend(panel) == ["_early", "late"]
    assert panel.get_xlim()[0] < 0.1 < 2.9 < panel.get_xlim()[1] and panel.get_ylim()[1] > 51


def test_a_baseline_outside_the_data_is_said(cd4_fit):
    assert "center(precd4)" in words(cd4_fit.plot({"Intercept": 1}))
    assert "center" not in words(cd4_fit.plot({"Intercept": 1}, notes=False))
    assert "center" not in words(cd4_fit.plot(pd.Index(["precd4", "Intercept + 40 * precd4"])))


def test_a_flaring_band_does_not_flatten_its_curve():
    half = np.r_[np.full(9, 0.1), 100]
    band = pd.DataFrame({"estimate": np.linspace(1, 2, 10)})
    panel = plt.subplots()[1]
    canvas.shade(
        panel, np.arange(10), band.assign(lower=band.estimate - half, upper=band.estimate + half)
    )
    assert_allclose(panel.get_ylim(), [0, 3], atol=0.2)


def test_bins_keep_ties_together():
    x = np.repeat([0.1, 0.2, 0.3], [700, 50, 250]) * (1 + 1e-15 * (np.arange(1000) % 2))
    assert_allclose(binned(x, np.arange(1000.0)), [[0.1, 349.5], [0.2, 724.5], [0.3, 874.5]])
    x = np.r_[np.zeros(600), np.linspace(1, 2, 600)]
    means = binned(x, x)
    assert means.x[0] == 0 and means.x[1] > 1 and len(means) == 11


def test_a_map_is_blank_far_from_the_data_and_hatched_where_the_band_excludes_zero():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((1500, 2)), columns=["u", "v"]).query("u < 0.5 or v < 0.5")
    d["x"] = rng.standard_normal(len(d))
    d["y"] = d.x * 4 * np.maximum(d.u - 0.5, 0) + rng.normal(0, 0.5, len(d))
    panel = semivc.model("y ~ 0 + vc(x, u, v)", d).fit().plot().axes[0]
    filled, _, hatched = (one for one in panel.collections if isinstance(one, ContourSet))

    def covers(contours, point):
        return any(path.contains_point(point) for path in contours.get_paths())

    assert (panel.get_xlabel(), panel.get_ylabel()) == ("u", "v")
    assert covers(filled, (0.2, 0.8)) and not covers(filled, (0.85, 0.85))
    assert covers(hatched, (0.85, 0.2)) and not covers(hatched, (0.2, 0.8))


def test_random_curves_are_the_clusters_predictions():
    beans = semivc.datasets.load("soybean")
    res = semivc.model("np.log(weight) ~ s(Time) + (s(Time)|Plot)", beans).fit()
    u, own = res.plot_random_curves(levels=["1989F1"]).axes[0].lines[0].get_data()
    seen = ~np.isnan(own)
    want = res.predict({"Time": u[seen], "Plot": "1989F1"}, random_effects=True)
    assert_allclose(own[seen], want)
    every = res.plot_predictions("Time", by="Plot").axes[0].lines
    assert len(every) == 49
    assert any(np.allclose(line.get_ydata(), own, equal_nan=True) for line in every)
    titles = [panel.get_title() for panel in res.plot_diagnostics().axes]
    assert sum(title.startswith("Random effect") for title in titles) == 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ vc(1 + f, u) + z + (1|g)", {}),
        ("y ~ s(u) + f + z + fe(g)", {}),
        ("hit ~ s(u) + f + z + (1|g)", {"family": "binomial"}),
        ("grade ~ s(u) + f + z", {"family": "poisson", "exposure": "e"}),
    ],
)
def test_prediction_lines_are_the_predictions(d, formula, options):
    res = semivc.model(formula, d, **options).fit()
    (panel,) = res.plot_predictions("u", by="f").axes
    assert legend(panel) == ["a", "b", "c"]
    u, line = next(line for line in panel.lines if line.get_label() == "c").get_data()
    assert_allclose(u[[0, -1]], d.u[d.f == "c"].agg(["min", "max"]))
    want = res.get_prediction({"u": u, "f": "c", "z": d.z.mean(), "e": d.e.mean()}).summary_frame()
    assert_allclose(line, want["mean"])
    band = panel.collections[-1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(want["mean_ci_upper"].max(), rel=0.03)


def test_prediction_plots_of_factors_categories_and_censored_rows(d):
    res = semivc.model("y ~ f + x", d).fit()
    assert_allclose(
        res.plot_predictions("f", at={"x": 2}).axes[0].lines[0].get_ydata(),
        res.predict({"f": ["a", "b", "c"], "x": 2}),
    )
    x, line = res.plot_predictions("x").axes[0].lines[0].get_data()
    assert_allclose(line[0], res.predict(d.assign(x=x[0])).mean())

    ordinal = semivc.model("grade ~ s(u) + f", d, family="ordinal").fit()
    lines = ordinal.plot_predictions("u").axes[0].lines
    assert_allclose(sum(line.get_ydata() for line in lines), 1)
    assert len(lines) == len(ordinal.plot_predictions("u", by="f").axes) == 3
    assert ordinal.plot_diagnostics().axes[0].get_ylabel() == "Quantile residual"

    cut = d.assign(seen=d.y > 1, y=d.y.clip(lower=1))
    tobit = semivc.model("y ~ s(u)", cut, event="seen", censored="left").fit()
    exact, bounds = tobit.plot_predictions("u").axes[0].collections[:2]
    assert [len(exact.get_offsets()), len(bounds.get_offsets())] == [sum(cut.seen), sum(~cut.seen)]


def test_seasons_are_resolved_along_the_axis_and_typical_when_held():
    t = np.arange(480.0)
    d = pd.DataFrame({"t": t, "month": t % 12 + 1, "year": t // 12})
    d["y"] = -10 * np.cos((d.month - 0.5) * np.pi / 6) + np.random.default_rng(0).normal(size=480)
    held = semivc.model("y ~ s(month, period=12) + year", d).fit().plot_predictions("year")
    assert np.abs(held.axes[0].lines[0].get_ydata()).max() < 0.5 and "month = " in words(held)
    along = semivc.model("y ~ s(t, period=12)", d).fit().plot_predictions("t")
    assert np.abs(np.diff(along.axes[0].lines[0].get_ydata())).max() < 2.5


def test_prediction_plots_keep_text_and_dates_and_refuse_with_a_reason(d):
    d = d.assign(u=pd.Timestamp("2019-06-01") + pd.to_timedelta(900 * d.u, unit="D"), odd=d.g % 2)
    d["f"] = d.f.map({"a": "_a", "b": r"$\b$", "c": "<c>"})
    res = semivc.model("y ~ s(u) + f + x:odd + fe(g)", d).fit()
    for figure in (res.plot_predictions("f", "x"), res.get_margeff().plot()):
        figure.canvas.draw()
    (figure := res.plot_predictions("u", by="f")).canvas.draw()
    assert "_a" in legend(figure.axes[0]) and "2020" in words(figure)
    for arguments, reason in [
        (("z",), "depends on"),
        (("u", "u"), "one role"),
        (("odd",), "absorb"),
    ]:
        with pytest.raises(semivc.SemivcError, match=reason):
            res.plot_predictions(*arguments)


def test_text_is_escaped_once_under_usetex():
    res = semivc.model("y ~ s(a_b)", sample().rename(columns={"u": "a_b"})).fit()
    with matplotlib.rc_context({"text.usetex": True}):
        figure = res.plot()
    assert figure.axes[0].get_xlabel() == r"a\_b"
    shown = [text.get_text() for text in figure.legends[0].get_texts()]
    assert shown[:3] == ["Estimate", r"95\% pointwise", r"95\% simultaneous"]
    assert shown[2::-1] == figure.axes[0].get_legend_handles_labels()[1][:3]
