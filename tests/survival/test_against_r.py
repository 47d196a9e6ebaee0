"""Cox's model against coxph and coxme."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semivc

R = json.loads((Path(__file__).parents[1] / "reference" / "survival.json").read_text())
MEN = semivc.datasets.load("veteran").assign(
    w=lambda d: 1 + d.age % 4 / 2, month=lambda d: d.time // 30
)
SPELLS = semivc.datasets.load("cgd")
MAN = {"karno": [60], "age": [50], "trt": [2], "celltype": ["large"], "prior": [10]}
MODELS = {
    "plain": ("Surv(time, status) ~ celltype + karno", MEN, {}, MAN, [20, 200]),
    "ties": (
        "Surv(month, status) ~ karno + offset(age / 50) + strata(trt, prior)",
        MEN,
        {},
        MAN,
        [0, 3],
    ),
    "weights": ("Surv(month, status) ~ karno + age", MEN, {"weights": "w"}, MAN, [0, 3]),
    "spells": (
        "Surv(tstart, tstop, status) ~ treat + age + strata(inherit)",
        SPELLS,
        {"groups": "id"},
        {"treat": ["placebo"], "age": [10], "inherit": ["X-linked"]},
        [100, 300],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_constants_equal_coxph(name):
    (formula, d, options, new, times), theirs = MODELS[name], R[name]
    model = semivc.model(formula, d, **options)
    res = model.fit(cov_type="model")
    curve = res.predict_survival(new, times)
    ours = {
        "coef": res.params,
        "se": res.bse,
        "llf": res.llf,
        "bic": res.bic,
        "concordance": res.concordance,
        "martingale": res.martingale_residuals[:8],
        "schoenfeld": (res.schoenfeld_residuals**2).sum(),
        "survival": curve.estimate,
    }
    if options:  # survfit then mixes two kinds of error.
        ours["robust"] = model.fit(cov_type="CR0").bse
    else:
        ours |= {"survival_se": curve.se, "deviance": res.resid_standardized[:8]}
    for key, value in ours.items():
        assert_allclose(value, theirs[key], rtol=2e-4, err_msg=key)


def test_a_straight_line_in_time_equals_a_time_transform():
    model = semivc.model("Surv(time, status) ~ trt + vc(karno, log(time))", MEN)
    res, theirs = model.fit(penalty=np.inf, cov_type="model"), R["line"]
    rows = np.array([[0, 1, 1], [0, 1, 5]])
    band = res.band("karno", kind="pointwise", at=[1, 5])
    assert_allclose(band.estimate, rows @ theirs["coef"], rtol=1e-4)
    assert_allclose(band.se**2, np.diag(rows @ theirs["cov"] @ rows.T), rtol=2e-3)
    assert res.llf == pytest.approx(theirs["llf"], abs=1e-4)


def test_the_likelihood_ratio():
    fits = [
        semivc.model(f"Surv(time, status) ~ {own}", MEN).fit()
        for own in ("karno", "karno + celltype")
    ]
    assert semivc.anova(*fits).statistic.iloc[1] == pytest.approx(R["ratio"], abs=1e-5)
    assert fits[1].anova(test="lr").statistic["celltype"] == pytest.approx(R["ratio"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "data"),
    [
        ("eyes", "Surv(futime, status) ~ trt + (1|id)", "retinopathy"),
        ("nested", "Surv(tstart, tstop, status) ~ treat + (1|center/id)", "cgd"),
    ],
)
def test_frailties_are_near_coxme(name, formula, data):
    res, theirs = semivc.model(formula, semivc.datasets.load(data)).fit(cov_type="model"), R[name]
    # coxme leaves the determinant out of the coefficients' equations.
    assert_allclose(res.params, theirs["coef"], atol=0.25 * theirs["se"][0])
    assert_allclose(res.bse, theirs["se"], rtol=0.06)  # coxme takes the variance as known
    assert_allclose(sorted(res.variance_components.variance), sorted(theirs["variance"]), atol=0.05)
    assert res.llf == pytest.approx(theirs["llf"], abs=0.3)
