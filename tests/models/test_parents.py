"""Models and results keep the contract of the statsmodels classes that they extend."""

import inspect
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime

import semivc
from tests.helpers import sample

FORMULA = "y ~ C(f, Sum) + x + z + f:w"
K = 8
ROWS = np.eye(K)[[1, 4]] + 0.5 * np.eye(K)[[2, 3]]
COV = np.diag(np.linspace(0.1, 0.3, K)) + 0.02


@pytest.fixture(scope="module")
def pair():
    d = sample()
    return semivc.model(FORMULA, d).fit(cov_type="nonrobust"), smf.ols(FORMULA, d).fit()


def numbers(test):
    return np.hstack([np.ravel(a) for a in (test.statistic, test.pvalue)])


# For each public member of the parents, calls that must give what OLS gives.
AGREES = {
    "bse": [lambda r: r.bse],
    "conf_int": [lambda r: r.conf_int(alpha=0.1)],
    "cov_params": [
        lambda r: r.cov_params(),
        lambda r: r._results.cov_params(ROWS, other=np.eye(K)[:3]),
        lambda r: r._results.cov_params(column=[1, 3], scale=2.0),
        lambda r: r._results.cov_params(None, 2, None, COV),
    ],
    "f_test": [
        lambda r: numbers(r.f_test("x = 0.5, z = 1")),
        lambda r: numbers(r.f_test(ROWS, COV)),
        lambda r: numbers(r.f_test(ROWS, invcov=np.diag([3.0, 5.0]))),
    ],
    "llf": [lambda r: r.llf],
    "normalized_cov_params": [lambda r: r.normalized_cov_params],
    "predict": [lambda r: r.predict(exog=sample(1)[:4], transform=True)],
    "pvalues": [lambda r: r.pvalues],
    "t_test": [
        lambda r: r.t_test((ROWS, [0.1, 0.7])).summary_frame(alpha=0.2),
        lambda r: numbers(r.t_test(ROWS, cov_p=COV, use_t=False)),
        lambda r: numbers(r.t_test(ROWS, COV)),
    ],
    "t_test_pairwise": [
        lambda r: r.t_test_pairwise("C(f, Sum)", ["hs", "bonferroni"], 0.3).result_frame
    ],
    "tvalues": [lambda r: r.tvalues],
    "use_t": [lambda r: r.use_t],
    "wald_test": [
        lambda r: numbers(r.wald_test(ROWS, cov_p=COV, use_f=False, scalar=True)),
        lambda r: numbers(r.wald_test(ROWS, invcov=np.eye(2), df_constraints=1, scalar=True)),
    ],
    "wald_test_terms": [
        lambda r: r.wald_test_terms(scalar=True).table,
        lambda r: r.wald_test_terms(True, [("both", ROWS)], ["f"], scalar=True).table,
    ],
    "loglike": [lambda r: r.model.loglike(r.params + 0.1)],
}
# The others have a test of their own below, or with the storage.
OTHERS = {
    *("endog_names", "exog_names", "fit", "from_formula", "information", "initialize"),
    *("hessian", "score", "load", "remove_data", "save", "summary"),
}
MEMBERS = [
    (parent, child, name)
    for parent, child in [
        (LikelihoodModel, semivc.VaryingCoefficient),
        (LikelihoodModelResults, semivc.Results),
    ]
    for name in dir(parent)
    if not name.startswith("_")
]


@pytest.mark.parametrize(("parent", "child", "name"), MEMBERS)
def test_each_member_takes_its_parents_keywords(parent, child, name):
    assert name in {*AGREES, *OTHERS}
    if inspect.isfunction(method := getattr(parent, name)) or inspect.ismethod(method):
        wanted = inspect.signature(method).parameters.values()
        named = {p.name for p in wanted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        assert named <= set(inspect.signature(getattr(child, name)).parameters)


@pytest.mark.parametrize("name", AGREES)
def test_each_member_agrees_with_ols(name, pair):
    for call in AGREES[name]:
        got, want = map(call, pair)
        assert_allclose(np.asarray(got, float), np.asarray(want, float), rtol=1e-6, atol=1e-12)
        if isinstance(want, (pd.Series, pd.DataFrame)):
            assert list(got.index) == list(want.index)


def test_the_model_agrees_with_ols(pair):
    res, ols = pair
    model = res.model
    assert (model.endog_names, model.exog_names) == ("y", ols.model.exog_names)
    assert_allclose(model.exog, ols.model.exog)
    away = res.params.to_numpy() + 0.02
    assert_allclose(model.score(away), ols.model.score(away), rtol=1e-5)
    # OLS.hessian is not the derivative of its own score, but about half of that.
    curvature = approx_fprime(away, ols.model.score, centered=True)
    assert_allclose(model.hessian(away), curvature, rtol=1e-3, atol=0.01)
    assert_allclose(model.information(away), -model.hessian(away))
    assert model.initialize() is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.initialize(r.model, 2 * r.params), "Fit the model again"),
        (lambda r: r.model.predict(r.params), "does not hold the curves"),
        (lambda r: r.model.fit(method="bfgs"), "optimiser"),
        (lambda r: r.model.fit(callback=print), "optimisers"),
        (lambda r: r.model.fit(retall=True), "optimisers"),
        (lambda r: r.cov_params(column="x + z"), "'x \\+ z' is not the name"),
        (lambda r: r.cov_params(column=K), "position"),
        (lambda r: r.cov_params(other=ROWS), "Give r_matrix"),
        (lambda r: r.t_test("x", cov_p=np.eye(2)), "must be \\(8, 8\\)"),
        (lambda r: r.t_test_pairwise("x"), "not a factor"),
        (lambda r: r.t_test_pairwise("C(f, Sum)", factor_labels=["a"]), "each of 3 levels"),
        (lambda r: r.wald_test_terms(combine_terms=["age"]), "contains 'age'"),
        (lambda r: r.wald_test("x = 0, 2 * x = 0"), "redundant"),
    ],
)
def test_refusals_give_a_reason(call, message, pair):
    with pytest.raises(semivc.SemivcError, match=message):
        call(pair[0])


def test_the_likelihood_is_that_of_the_fit_or_is_refused():
    d = sample().assign(seen=lambda d: d.index % 7 > 0, iv=lambda d: d.x + d.w)
    survey = semivc.model("y ~ x", d, weights="t", weight_type="sampling")
    assert_allclose(survey.score(survey.fit().params), 0, atol=1e-4)
    censored = semivc.model("y ~ vc(1 + x, u) + z + (1|g)", d, event="seen")
    transformed = censored.fit("published", bandwidth=0.4)
    assert censored.loglike(transformed.params, transformed) == pytest.approx(transformed.llf)
    with pytest.raises(semivc.SemivcError, match="another model"):
        survey.loglike([1, 1], transformed)
    with pytest.raises(semivc.SemivcError, match="maximises no likelihood"):
        semivc.model("y ~ x", d, instruments="x ~ iv").score([1, 1])


def test_released_positions_keep_their_meaning(pair):
    res = pair[0]
    assert res.t_test("x", False).distribution == "norm"
    assert res.wald_test("x", False).distribution == "chi2"
    assert res.cov_params(None, "x") == pytest.approx(res.bse["x"] ** 2)
    assert res.conf_int(0.1, cols=["z", 0]).equals(res.conf_int(0.1).loc[["z", "Intercept"]])
    assert "[0.05" in res.summary(0.1).as_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "CR0"},
        {"cov_type": "model"},
        {"cov_type": "bootstrap", "n_boot": 199},
        {"use_t": False},
    ],
)
def test_one_coefficient_has_one_pvalue(options):
    d = sample(2, 14).assign(h=lambda d: np.where(d.g % 3 == 0, "q", "p"))
    res = pickle.loads(pickle.dumps(semivc.model("y ~ s(u) + h + t + (1|g)", d).fit(**options)))
    name = "h[T.q]"
    asked = [
        res.t_test(name).pvalue,
        res.t_test(-3 * np.eye(2)).pvalue[0],
        res.wald_test(name).pvalue,
        res.wald_test_terms().table.pvalue["h"],
        res.t_test_pairwise("h").result_frame["pvalue-hs"]["q-p"],
        res.tidy().pvalue[0],
        res.summary2().tables[1].iloc[0, 3],
        *[res.f_test(name).pvalue] * res.use_t,
    ]
    assert_allclose(np.array(asked, float), res.pvalues[name], rtol=1e-7)
    assert_allclose(res.t_test(np.eye(2)).conf_int(0.1), res.conf_int(0.1))
    assert f"{res.pvalues[name]:.3f}" in res.summary().as_text()
    if "use_t" in options:
        assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.tvalues)))


def test_from_formula_takes_its_parents_keywords():
    d, build = sample(), semivc.VaryingCoefficient.from_formula
    rows = (d.g < 30).to_numpy()
    want = smf.wls("y ~ f + np.tanh(x)", d[rows], weights=d.w[rows], drop_cols=["f[T.c]"]).fit()
    for names in ({"squash": np.tanh}, patsy.EvalEnvironment([{"squash": np.tanh}])):
        for weights in ("w", d.w, d.w.to_numpy(), d.w[rows]):
            model = build("y ~ f + squash(x)", d, rows, ["f[T.c]"], weights=weights, eval_env=names)
            assert_allclose(model.fit(start_params=np.zeros(3), disp=0).params, want.params)
    with pytest.raises(semivc.FormulaError, match="sample"):
        build("y ~ sample(x)", d, eval_env=-1)
    with pytest.raises(semivc.DataError, match="subset= does not pick"):
        build("y ~ x", d, subset=[True, False])


def test_statsmodels_names_for_a_file(pair, tmp_path):
    pair[0].save(fname=tmp_path / "a")
    assert semivc.Results.load(fname=tmp_path / "a").params.equals(pair[0].params)


def test_mice_pools_by_rubins_rules():
    d = sample()[["y", "x", "z", "u"]]
    np.random.seed(0)  # noqa: NPY002, as MICE may draw from the global stream
    gaps = mice.MICEData(d.assign(z=d.z.mask(d.index % 9 == 0)))
    imputer = mice.MICE("y ~ s(u) + x + z", semivc.PartialLinear, gaps, n_skip=0)
    pooled, fits = imputer.fit(1, 3), imputer.results_list
    estimates, within = np.array([r.params for r in fits]), np.mean([r.bse**2 for r in fits], 0)
    assert_allclose(pooled.params, estimates.mean(0))
    assert_allclose(pooled.bse**2, within + 4 / 3 * estimates.var(0, ddof=1))
    assert "FMI" in pooled.summary().as_text()


@pytest.mark.parametrize("clusters", ["fe(g)", "(1|g)"])
def test_other_packages_tables(clusters):
    res = semivc.model(f"y ~ x + {clusters}", sample()).fit()
    res.remove_data()
    assert f"Residual Std. Error & {np.sqrt(res.scale):.3f}" in Stargazer([res]).render_latex()
    assert bool(re.search("g FE +Yes", summary_col([res]).as_text())) == (clusters == "fe(g)")
