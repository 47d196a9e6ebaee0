import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import semivc
from tests.helpers import sample
from tests.results.latex import compiled, needs_pdflatex

ODD = r"=<b>5%_&$\frac{$#, [x]~^--`"


@pytest.fixture(scope="module")
def fits():
    d = sample().assign(h=lambda d: np.arange(len(d)) % 12, iv=lambda d: d.x + np.sin(40 * d.w))
    d["iv2"] = d.x + np.cos(70 * d.t)
    return {
        "OLS": smf.ols("y ~ x + z + t", d).fit(cov_type="cluster", cov_kwds={"groups": d.g}),
        "Mixed": semivc.model("y ~ vc(1 + x, u) + z + (1|g)", d).fit(),
        "Within": semivc.model("y ~ s(u) + x + z + t + fe(g) + fe(h)", d, groups=["g", "h"]).fit(),
        "IV": semivc.model("y ~ x + z + fe(g)", d, instruments="x ~ iv + iv2").fit(),
    }


def lines(report):
    return list(csv.reader(io.StringIO(report.as_csv())))


def test_the_rows_hold_each_models_numbers(fits):
    rows = lines(semivc.table(fits, at={"u": [0.5]}, stars=(0.5, 1e-3)))
    named = {row[0]: row[1:] for row in rows if row}
    place = [row[:1] for row in rows].index(["z"])
    assert rows[0] == ["", *fits]
    assert rows[place][1:] == [f"{res.params['z']:.3f}**" for res in fits.values()]
    assert rows[place + 1][1:] == [f"({res.bse['z']:.3f})" for res in fits.values()]
    assert named["t"][2].count("*") == (fits["Within"].pvalues["t"] < 0.5)
    assert named["x"][1] == "curve" and named["s(u)"] == ["", "curve", "curve", ""]
    mixed, iv = fits["Mixed"], fits["IV"]
    assert named["x at u = 0.5"][1] == f"{mixed.curves([0.5]).x.item():.3f}"
    assert named["x: P(constant)"][1] == "<0.001" and mixed.test_constant("x").pvalue < 1e-3
    assert named["Variance: g"][1] == f"{mixed.cov_re.iloc[0, 0]:.3f}"
    assert named["g fixed effects"] == ["", "No", "Yes", "Yes"]
    assert named["h fixed effects"] == ["", "No", "Yes", "No"]
    assert named["Clustered by"] == ["", "g", "g, h", "g"]
    assert named["Clusters"] == ["40", "40", "40 / 12", "40"]
    assert float(named["First-stage F: x"][3]) == pytest.approx(iv.first_stage.F["x"], rel=0.01)
    assert named["Overidentification P"][3] == f"{iv.test_overid().pvalue:.3f}"


def test_statsmodels_variances_and_links_are_shown_as_ours():
    d = sample().assign(high=lambda d: 1 * (d.y > 1))
    probit = sm.families.Binomial(sm.families.links.Probit())
    fits = [semivc.model("y ~ x + (1|g)", d), smf.mixedlm("y ~ x", d, groups="g")]
    fits += [semivc.model("high ~ x", d, family=probit), smf.glm("high ~ x", d, family=probit)]
    named = {
        row[0]: row[1:] for row in lines(semivc.table([m.fit() for m in fits], digits=2)) if row
    }
    assert named["Variance: g"][0] == named["Variance: g"][1] != "" and "g Var" not in named
    assert named["Family"] == ["", "", "Binomial (probit)", "Binomial (probit)"]


def test_keep_orders_the_rows_and_labels_name_them(fits):
    report = semivc.table(fits, keep=["z", "x"], labels={"z": "Size", "g": "Firm"}, stars=())
    names = [row[0] for row in lines(report) if row and row[0]]
    assert names[:5] == ["Response", "Size", "x", "x: P(zero)", "x: P(constant)"]
    assert "Firm fixed effects" in names and "*" not in report.as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["zz"]}, "Did you mean 'z'"),
        ({"at": {"age": [1]}}, "no model has 'age'"),
        ({"intervals": "yes"}, "intervals"),
        ({"labels": {"x": "z"}}, "two rows of model OLS"),
        ({"stars": [5]}, "levels such as"),
        ({"digits": -1}, "whole number"),
    ],
)
def test_bad_options(options, message, fits):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.table(fits, **options)


@pytest.fixture(scope="module")
def odd(fits):
    labels = {"z": ODD, "g": "-g\x07"}
    return semivc.table({ODD: fits["Mixed"], **fits}, labels=labels, title=ODD, notes=ODD)


def test_text_stays_text_in_html_and_csv(odd, tmp_path):
    for name in ("a.html", "a.csv"):
        odd.save(tmp_path / name)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<b>5" not in page and html.unescape(re.sub("<[^>]*>", "", page)).count(ODD) == 4
    rows = csv.reader(io.StringIO((tmp_path / "a.csv").read_text("utf-8-sig")))
    cells = [cell for row in rows for cell in row]
    assert cells.count("'" + ODD) == 4 and not any(re.match(r"[=+@]|-\D", c) for c in cells)
    with pytest.raises(semivc.SemivcError, match=r"\.docx"):
        odd.save(tmp_path / "a.doc")


def test_word_holds_the_same_cells(odd, tmp_path):
    docx = pytest.importorskip("docx")
    odd.save(tmp_path / "a.docx")
    document = docx.Document(str(tmp_path / "a.docx"))
    cells = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert cells == [[c.removeprefix("'") for c in row] for row in lines(odd) if len(row) > 1]
    assert document.paragraphs[0].text == ODD and document.paragraphs[-1].text.endswith(ODD)


@needs_pdflatex
def test_latex_compiles_within_the_margins(fits, odd, tmp_path):
    compiled(odd.as_latex("tab:a") + fits["Within"].summary2().as_latex(), tmp_path)
    assert "Overfull" not in compiled(semivc.table(fits, keep=["x", "z"]).as_latex(), tmp_path)


def named_rows(report):
    return {row[0]: row[1:] for row in lines(report) if row}


@needs_pdflatex
@pytest.mark.parametrize("count", [2, 5, 7])
def test_long_labels_wrap_to_fit_the_page(fits, count, tmp_path):
    labels = {"y": "Monthly wage, in logs", "x": "Women Who Own a Home in the Same Neighbourhood"}
    body = semivc.table([fits["IV"]] * count, labels=labels).as_latex()
    assert "Overfull" not in compiled(body, tmp_path)


def test_a_columns_label_serves_its_levels_interactions_and_baseline():
    res = semivc.model("y ~ s(u) + C(f) * x + z", sample()).fit()
    labels = {"f": "Arm", "x": "Dose", "u": "Age", "z": "", "y": None, "C(f)[T.c]": "Third"}
    rows = named_rows(semivc.table(res, labels=labels))
    product = "Arm: b \N{MULTIPLICATION SIGN} Dose"
    assert {"Arm: b", "Third", product, "s(Age)", "z"} <= set(rows) and rows["Response"] == ["y"]


def test_two_factors_cannot_share_a_label(fits):
    with pytest.raises(semivc.SemivcError, match="two rows of model Within"):
        semivc.table(fits, labels={"g": "Unit", "h": "Unit"})


@pytest.mark.parametrize("keep", [None, ["z:x"]])
def test_an_interaction_is_one_row_in_either_order(keep):
    d = sample().assign(a=lambda d: d.g % 4)
    formulas = ["y ~ x * z + fe(a:f)", "y ~ z * x + fe(f:a)"]
    fits = [semivc.model(formula, d, groups="g").fit() for formula in formulas]
    rows = named_rows(semivc.table(fits, keep=keep, labels={"z:x": "Both"}, stars=()))
    assert rows["Both"] == [f"{fits[0].params['x:z']:.3f}"] * 2
    assert rows["a:f fixed effects"] == ["Yes", "Yes"] and "f:a fixed effects" not in rows


def test_statsmodels_thresholds_are_shown_as_ours():
    d = sample().assign(o=lambda d: np.digitize(d.y, [0, 1, 2]))
    theirs = OrderedModel(d.o, d[["x"]], distr="logit").fit(method="newton", disp=0)
    ours = semivc.model("o ~ x", d, family="ordinal").fit(cov_type="model")
    rows = lines(semivc.table([theirs, ours], keep=list(theirs.params.index)))
    first = [row[:1] for row in rows].index(["Threshold 0|1"])
    assert all(row[1] == row[2] != "" for row in rows[first : first + 6])
    assert ["1/2"] not in [row[:1] for row in rows]


def test_a_negative_correlation_is_shown_at_the_lag_that_has_one():
    noise = np.random.default_rng(0).normal(size=(40, 7))
    y = (noise[:, 1:] - 0.7 * noise[:, :-1]).ravel()
    d = pd.DataFrame({"y": y, "g": np.arange(240) // 6, "t": np.arange(240) % 6})
    waves, years = (
        semivc.model("y ~ 1", rows, groups="g", cov_struct="ar1", time="t").fit()
        for rows in (d, d.assign(t=2 * d.t))
    )
    rows = named_rows(semivc.table(years))
    assert rows["AR(1) correlation at lag 2"] == [f"{waves.cov_struct_params['rho']:.3f}"]
    assert "rho" not in rows and not re.search(r"\bnan\b", str(years.summary2()))
