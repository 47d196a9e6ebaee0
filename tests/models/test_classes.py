import inspect
import pickle
import re
import typing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import semivc
from semivc.core.options import Options
from semivc.formula.design.settings import Settings
from tests.helpers import CLASSES, assert_same, sample


@pytest.mark.parametrize(("name", "formula"), CLASSES.items())
def test_a_real_likelihood_model(name, formula):
    d = sample()
    before, model = d.copy(), getattr(semivc, name).from_formula(formula, d)
    state = pickle.dumps(model)
    res = model.fit()
    assert (
        vars(model).keys() == vars(pickle.loads(state)).keys()
        and d.equals(before)
        and res.model is model
    )
    assert isinstance(model, LikelihoodModel) and isinstance(res._results, LikelihoodModelResults)
    assert (model.endog_names, model.exog_names) == ("y", list(res.params.index))
    assert model.loglike(res.params) == pytest.approx(res.llf)
    assert model.loglike(res.params + 0.05) < res.llf
    assert abs(model.score(res.params)[0]) < 1e-2 and model.hessian(res.params)[0, 0] < 0
    other = model.fit(bandwidth=0.4)
    assert model.loglike(other.params, other) == pytest.approx(other.llf)
    assert_same(pickle.loads(state).fit(), res)


def test_loglike_is_the_marginal_normal_density():
    from scipy.stats import multivariate_normal

    d = sample()
    res = semivc.model("y ~ vc(x, u) + z + (1|g)", d).fit()
    shape = np.eye(len(d)) + res.cov_re.iloc[0, 0] / res.scale * np.equal.outer(
        *[d.g.to_numpy()] * 2
    )
    scale = res.resid @ np.linalg.solve(shape, res.resid) / len(d)
    assert res.llf == pytest.approx(multivariate_normal.logpdf(res.resid, cov=scale * shape))


def test_from_arrays():
    d = sample()
    y, ones, groups = d.y.to_numpy(), np.ones(len(d)), d.g.to_numpy()
    models = {
        "VaryingCoefficient": semivc.VaryingCoefficient(
            y,
            d.z.to_numpy(),
            np.column_stack([ones, d.x]),
            d.u.to_numpy(),
            exog_re=ones,
            groups=groups,
        ),
        "PartialLinear": semivc.PartialLinear(d.y, d[["x", "z"]], d.u, exog_re=ones, groups=d.g),
        "SingleIndex": semivc.SingleIndex(
            d.y, d[["x", "z"]], d[["u", "w"]], exog_re=ones, groups=groups
        ),
    }
    for name, model in models.items():
        assert_same(model.fit(), semivc.model(CLASSES[name], d).fit())
    assert_same(
        semivc.PartialLinear(
            y, d.z, d.u, offset=d.x, absorb=True, groups=groups, weights=d.w
        ).fit(),
        semivc.model("y ~ s(u) + z + offset(x) + fe(g)", d, weights="w").fit(),
    )
    with pytest.raises(semivc.DataError, match="exog has shape"):
        semivc.PartialLinear(y, d.z[1:], d.u)
    with pytest.raises(semivc.DataError, match="index of exog differs"):
        semivc.PartialLinear(d.y, d.z[::-1], d.u)


@pytest.mark.parametrize(
    ("name", "other"), list(zip(CLASSES, ["SingleIndex", "VaryingCoefficient", "PartialLinear"]))
)
def test_a_class_refuses_anothers_formula(name, other):
    with pytest.raises(semivc.FormulaError, match=r"semivc\.model"):
        getattr(semivc, name).from_formula(CLASSES[other], sample())


@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_new_options_from_arrays():
    d = sample().assign(k=lambda d: (d.y > 1) * 2 + (d.x > 0), h=lambda d: np.arange(len(d)) % 12)
    d = d.assign(j=4 - d.k, iv=d.x + np.sin(40 * d.w), one=1.0)
    varying, partial = semivc.VaryingCoefficient, semivc.PartialLinear
    pairs = [
        (
            partial(d[["k", "j"]], d.z, d.u, family="binomial"),
            semivc.model("cbind(k, j) ~ s(u) + z", d, family="binomial"),
        ),
        (
            partial(d.k, d.z, d.u, period=1, family="poisson", exposure=5 + d.t),
            semivc.model("k ~ s(u, period=1) + z + offset(np.log(5 + t))", d, family="poisson"),
        ),
        (
            partial(d.y, d.z, d.u, absorb=d[["g", "h"]], groups=d[["g", "h"]]),
            semivc.model("y ~ s(u) + z + fe(g) + fe(h)", d, groups=["g", "h"]),
        ),
        (
            partial(d.y, d[["x", "z"]].to_numpy(), d.u, instruments=("x1", d.iv.to_numpy())),
            semivc.model("y ~ s(u) + x + z", d, instruments="x ~ iv"),
        ),
        (varying(d.y, d.z, d.one, d[["u", "w"]]), semivc.model("y ~ s(u, w) + z", d)),
    ]
    for arrays, formula in pairs:
        got, want = arrays.fit(), formula.fit()
        assert_allclose([got.params, got.bse], [want.params, want.bse], rtol=1e-5)
    with pytest.raises(semivc.DataError, match="instruments is a pair"):
        partial(d.y, d.x, d.u, instruments=d.iv)


def test_every_option_is_a_documented_keyword():
    def keywords(function):
        parameters = inspect.signature(function).parameters
        assert all(p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters.values())
        described = re.findall(r"^\w[\w, ]*", inspect.getdoc(function), re.MULTILINE)
        assert set(parameters) - {"self"} <= set(re.findall(r"\w+", " ".join(described)))
        return {name: parameter.default for name, parameter in parameters.items()}

    kind = semivc.VaryingCoefficient
    assert keywords(semivc.model) == keywords(kind.from_formula)
    assert (vars(Settings()) | {"drop_cols": None}).items() <= keywords(semivc.model).items()
    for method in (kind.fit, kind.select):
        assert (vars(Options()) | {"cov_type": None}).items() <= keywords(method).items()
    assert typing.get_type_hints(kind.fit)["return"] is semivc.Results


def test_unknown_keywords():
    d = sample()
    with pytest.raises(TypeError, match="Did you mean 'groups'"):
        semivc.model("y ~ s(u)", d, group="g")
    with pytest.raises(TypeError, match="option of fit"):
        semivc.model("y ~ s(u)", d, bandwidth=1)
    with pytest.raises(TypeError, match="wieghts"):
        semivc.PartialLinear(d.y, None, d.u, wieghts=d.w)
    for call in (semivc.model("y ~ s(u)", d).fit, semivc.model("y ~ s(u)", d).select):
        with pytest.raises(TypeError, match="Did you mean 'bandwidth'"):
            call(bandwith=1)
        with pytest.raises(TypeError, match="option of the model"):
            call(instruments="x ~ z")
        with pytest.raises(TypeError, match="clusters with groups="):
            call(cov_kwds={"groups": d.g})


@pytest.mark.parametrize("formula", CLASSES.values())
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": np.nan}, "positive"),
        ({"bandwidth": "cv"}, "leave it out"),
        ({"bandwidth": 1e-4}, "too small.*rows?, too few.*Use bandwidth="),
        ({"bandwidth": 1e-4, "method": "published"}, "too small.*rows?, too few.*Use bandwidth="),
        ({"method": "gam"}, "'spline'"),
        ({"kernel": "bell"}, "'quartic'"),
        ({"cov_type": "HC3"}, "'CR0'"),
        ({"method": "spline", "bandwidth": 1}, "no meaning"),
        ({"method": "kernel", "knots": 5}, "no meaning"),
        ({"degree": 2}, "Chen and Jin"),
        ({"penalty": -1}, "unpenalised"),
    ],
)
def test_bad_fit_options(formula, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(formula, sample()).fit(**options)


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
@pytest.mark.parametrize("formula", CLASSES.values())
def test_offset_is_in_fits_and_predictions(formula, method):
    d = sample()
    res = semivc.model(formula + " + offset(3 * t)", d.assign(y=d.y + 3 * d.t)).fit(method)
    plain = semivc.model(formula, d).fit(method)
    assert_allclose(res.fittedvalues, plain.fittedvalues + 3 * d.t, atol=1e-5)
    assert_allclose(res.predict(d.assign(t=1)), plain.fittedvalues + 3, atol=1e-5)


def test_later_changes_to_the_frame_do_not_reach_the_model():
    d = sample()
    model, want = (
        semivc.model("y ~ s(u) + z", d, weights="w"),
        semivc.model("y ~ s(u) + z", d.copy(), weights="w"),
    )
    d.iloc[:, :6] = 1.0
    assert_same(model.fit(), want.fit())


@pytest.mark.parametrize(
    ("name", "rows", "group", "clusters"),
    [
        ("cd4", 1817, "id", 283),
        ("contraception", 1934, "district", 60),
        ("wagepan", 4360, "nr", 545),
        ("melanoma", 354, "region", 78),
        ("schools", 7185, "school", 160),
        ("retinopathy", 394, "id", 197),
        ("no2", 500, None, None),
    ],
)
def test_real_data_sets(name, rows, group, clusters):
    d = semivc.datasets.load(name)
    assert len(d) == rows and d.notna().all().all() and d.attrs["credit"] and d.attrs["licence"]
    assert group is None or d[group].nunique() == clusters


@pytest.mark.parametrize("name", [n for n in semivc.datasets.__all__ if n != "load"])
def test_simulations_repeat_and_match_their_stated_truth(name):
    simulate = getattr(semivc.datasets, name)
    assert simulate(seed=1).equals(simulate(seed=1)) and not simulate(seed=1).equals(
        simulate(seed=2)
    )
    d = simulate(20_000 if name == "simulate_zhang" else 1500, seed=1)
    res = semivc.model(d.attrs["formula"], d, **d.attrs["options"]).fit()
    assert (np.abs(res.params - pd.Series(d.attrs["params"], dtype=float)) < 4 * res.bse).all()
    for curve, truth in d.attrs["curves"].items():
        band = res.band(curve, alpha=0.001)
        assert ((band.lower < truth(band.index)) & (truth(band.index) < band.upper)).all()
    if "cov_re" in d.attrs:
        assert_allclose(res.cov_re, d.attrs["cov_re"], atol=0.4)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("wagepan", "lwage ~ s(exper) + union + married + educ", {"groups": "nr"}),
        ("no2", "no2 ~ si(cars + wind + temp + temp2)", {}),
        ("retinopathy", "futime ~ vc(1 + trt, age) + risk + (1|id)", {"event": "status"}),
        ("schools", "mAch ~ vc(1 + sector, cses) + meanses * sector - sector + (cses|school)", {}),
    ],
)
def test_default_fits_on_real_data(name, formula, options):
    res = semivc.model(formula, semivc.datasets.load(name), **options).fit()
    assert res.converged and (res.bse > 0).all() and np.isfinite(res.tidy("curves").se).all()


def test_later_changes_to_the_frame_do_not_reach_marginal_effects():
    d = sample()
    res = semivc.model("y ~ x + I(x**2)", d).fit()
    expected = res.params["x"] + 2 * res.params.iloc[-1] * d.x.mean()
    res.model._source = None
    d.loc[:, "x"] = 5.0
    d.iloc[0, 1] = 7.0
    assert res.get_margeff().margeff[0] == pytest.approx(expected)
