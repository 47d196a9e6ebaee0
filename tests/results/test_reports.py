import html
import pickle
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

import semivc
from tests.helpers import CLASSES, sample
from tests.results.latex import compiled, needs_pdflatex

LEVELS = ["a", r"<b>5%_&$\frac{$#", "[x]~^"]


@pytest.fixture(scope="module")
def hostile():
    d = sample()
    d["f"] = d.f.map(dict(zip("abc", LEVELS)))
    d = d.rename(columns={"y": "pay_$ & <i>$", "u": "$_%^$"})
    return semivc.model("Q('pay_$ & <i>$') ~ vc(f, Q('$_%^$')) + z + (1|g)", d)


def test_summary_shows_the_fit(cd4_fit):
    summary = cd4_fit.summary()
    text = summary.as_text()
    assert isinstance(summary, Summary) and len(summary.tables) == 4 and "smoke" in summary.as_csv()
    assert max(map(len, text.splitlines())) <= 78
    row = [float(v) for v in re.search(r"^age (.*)", text, re.M).group(1).split()]
    assert_allclose(row, cd4_fit.tidy().iloc[1, 1:].astype(float), rtol=0.03)
    assert re.search(rf"precd4 +visit .* {cd4_fit.test_constant('precd4').pvalue:.3f}", text)
    assert re.search(rf"Var\(visit\) +{cd4_fit.cov_re.loc['visit', 'visit']:.3f}", text)
    assert re.search("No. Clusters: +283", text)


KINDS = [
    (
        "y ~ z + (1|h/g)",
        {},
        [r"h +random +12 +outermost", r"h:g +random +40 +nested in h", "CR2 by h", "Mixed-Effects"],
    ),
    (
        "y ~ z + (1|g) + (1|item)",
        {},
        [r"item +random +13 +crossed with g", "errors: +model-based(?! by)", "Satterthwaite"],
    ),
    (
        "y ~ z + fe(g) + fe(item)",
        {"groups": ["h", "item"]},
        [r"g +fixed +40 +crossed with item", "by h and item", "Clusters: +12 and 13"],
    ),
    ("y ~ z + (1|g)", {"cov_struct": "ar1", "time": "t"}, [r"random effects \+ ar1", r"AR\(1\)"]),
    ("y ~ s(u, period=1) + s(w, t)", {}, ["repeat every 1 units of u", r"s\(w, t\) +w, t"]),
    (
        "y ~ x",
        {"instruments": "x ~ iv + t"},
        [r"First stage +F.*\n-+\nx +\d", "Excluded instruments: iv, t", r"chi2\(1\) ="],
    ),
    ("y ~ x", {"weights": "t", "weight_type": "sampling"}, ["Weights: +sampling", "survey"]),
    ("y ~ x", {"event": "seen", "censored": "left"}, [r"Left-censored: +34\b"]),
    ("k ~ z", {"family": "negbin"}, [r"theta +\d"]),
    (
        "grade ~ z + (1|g)",
        {"family": "ordinal"},
        [r"Thresholds.*\n-+\n0\|1 +-?\d", "Integration: +quadrature"],
    ),
]


@pytest.mark.parametrize(("formula", "options", "patterns"), KINDS)
def test_summary_of_each_kind_of_model_with_or_without_data(formula, options, patterns):
    d, rng = sample(), np.random.default_rng(0)
    d = d.assign(h=d.g % 12, item=d.index % 13, seen=d.index % 7 > 0, iv=d.x + d.w)
    d = d.assign(k=rng.negative_binomial(2, 0.4, len(d)), grade=np.digitize(d.y, [1, 2]))
    res = semivc.model(formula, d, **options).fit()
    text = res.summary().as_text()
    assert [pattern for pattern in patterns if not re.search(pattern, text)] == []
    assert "quasi" not in text
    assert ("AIC" in text) == options.keys().isdisjoint({"instruments", "weight_type"})
    limits = res.tidy("variance").dropna(subset="group")[["lower", "upper"]]
    assert_allclose(limits.astype(float), res.variance_components[["lower", "upper"]])
    assert_allclose(res.tidy("family").estimate.astype(float), res.family_params)
    res.remove_data()
    assert pickle.loads(pickle.dumps(res)).summary().as_text() == text


def test_only_quasi_likelihood_gets_its_note():
    d = sample().assign(y=lambda d: d.y > 1.5)
    res = semivc.model("y ~ z + (1|g)", d, family="binomial").fit(integration="pql")
    assert "penalised quasi-likelihood" in res.summary().as_text()


def test_a_surface_is_tidied_with_both_indices():
    res = semivc.model("y ~ s(u, w)", sample()).fit()
    long = res.tidy("curves")[["at", "at_2", "band_upper"]]
    assert_allclose(long, res.band("Intercept").upper.reset_index())


def test_summary2_holds_frames(cd4_fit):
    summary = cd4_fit.summary2(xname=["<Smoker>", "Age"], alpha=0.1)
    assert_allclose(summary.tables[1][["[0.05", "0.95]"]], cd4_fit.conf_int(0.1))
    assert "<Smoker>" in summary.as_text() and "&lt;Smoker&gt;" in summary.as_html()


def test_names_stay_text_in_html_and_plots(hostile):
    res, chosen = hostile.fit(), hostile.select()
    for report in (res.summary(), res.curve_table(), chosen.summary()):
        page = report._repr_html_()
        assert "<b>5" not in page and "<i>" not in page
        assert LEVELS[1] in html.unescape(re.sub("<[^>]*>", "", page))
    for figure in (res.plot(), res.plot_bandwidth(), res.plot_diagnostics(), chosen.plot()):
        figure.canvas.draw()  # Matplotlib raises here if it takes these names for mathematics
    assert LEVELS[1] in "".join(ax.get_title() for ax in res.plot().axes).replace(r"\$", "$")


@needs_pdflatex
def test_latex_compiles(hostile, tmp_path):
    res = hostile.fit()
    reports = [res.summary(), res.curve_table(), hostile.select().summary()]
    reports += [semivc.model(f, sample()).fit().summary() for f in (*CLASSES.values(), "y ~ s(u)")]
    body = "\n".join(report.as_latex() for report in reports)
    compiled(body, tmp_path)
    assert r"5\%\_\&\$\textbackslash{}frac" in body


@pytest.mark.parametrize("formula", [*CLASSES.values(), "y ~ vc(1 + z, u)"])
def test_beside_ols(formula):
    d = sample()
    ols, res = smf.ols("y ~ x + z", d).fit(), semivc.model(formula, d).fit()
    table, stars = summary_col([ols, res], stars=False).tables[0], Stargazer([ols, res])
    if len(res.params):
        assert table.loc["z"].tolist() == [f"{r.params['z']:.4f}" for r in (ols, res)]
        assert f"({res.bse['z']:.3f})" in stars.render_latex()
    else:
        assert table.loc["z"].tolist() == [
            f"{ols.params['z']:.4f}",
            "",
        ] and res.conf_int().shape == (0, 2)
    assert stars.render_html().count(f"<td>{len(d)}</td>") == 2


def test_curve_table_and_tidy_frames(cd4_fit):
    band = cd4_fit.band("precd4", kind="pointwise", at=[1, 3])
    rows = [
        line.split() for line in cd4_fit.curve_table("precd4", at=[1, 3]).as_text().splitlines()
    ]
    assert rows[1] == ["visit", "1", "3"]
    assert rows[3:5] == [
        ["precd4", *(f"{v:.3f}" for v in band.estimate)],
        [f"({v:.3f})" for v in band.se],
    ]
    long = cd4_fit.tidy("curves").query("curve == 'precd4'")
    assert_allclose(long[["at", "band_upper"]], cd4_fit.band("precd4").upper.reset_index())


def test_compare():
    d = sample()
    fits = {
        "ols": smf.ols("y ~ x + z", d).fit(),
        "same": semivc.model("y ~ x + z", d).fit(),
        "curves": semivc.model(CLASSES["VaryingCoefficient"], d).fit(),
    }
    table = semivc.compare(fits)
    assert table.delta_aic["curves"] == 0 and table.delta_aic["ols"] == pytest.approx(
        table.delta_aic["same"]
    )
    with pytest.warns(semivc.SemivcWarning, match="different rows or responses"):
        assert semivc.compare([fits["same"], semivc.model("x ~ z", d).fit()]).delta_aic.isna().all()


def test_plot_draws_the_bands(cd4_fit):
    first, second = cd4_fit.plot().axes
    band = cd4_fit.band("precd4")
    assert (first.get_title(), second.get_title(), second.get_xlabel()) == (
        "vc(Intercept, visit)",
        "vc(precd4, visit)",
        "visit",
    )
    assert_allclose(second.lines[0].get_xydata(), band.estimate.reset_index())
    assert_allclose(second.lines[1].get_ydata(), (band.lower + band.upper) / 2)
    assert list(second.lines[2].get_ydata()) == [0, 0] and len(second.collections) == 3
    assert second.collections[0].get_paths()[0].vertices[:, 1].max() == band.upper.max()


@pytest.mark.parametrize(
    "options", [{}, {"method": "kernel"}, {"method": "published"}, {"bandwidth": 0.5}]
)
@pytest.mark.parametrize("formula", CLASSES.values())
def test_every_plot_for_every_method(formula, options):
    res = semivc.model(formula, sample()).fit(**options)
    assert len(res.plot(deriv=1).axes) == res.curves().shape[1]
    assert len(res.plot_diagnostics().axes) == 4
    panel = res.plot_bandwidth().axes[0]
    assert panel.lines or "No search" in panel.texts[0].get_text()
    assert np.std(res.resid_standardized) == pytest.approx(1, abs=0.1)


def test_edits_to_the_tables_show_in_every_form(cd4_fit):
    summary = cd4_fit.summary()
    before = summary.as_text()
    assert summary.tables and summary.as_text() == before
    del summary.tables[0]
    summary.tables[0][1][0].data = "Tobacco"
    summary.tables.append(SimpleTable([[1.5]], ["Added"], ["row"]))
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Dep. Variable" not in text and "Tobacco" in text and "Added" in text
