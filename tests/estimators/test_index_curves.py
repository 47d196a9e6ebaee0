"""Coefficients that vary with a single index, and a single index beside other curves."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline

import semivc
from tests.helpers import assert_same

BOTH = "y ~ vc(1 + x, si(a + b)) + s(v) + z"


def frame(seed=0, n=600, varies=1.0, link=1.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 5)), columns=[*"abxze"])
    d = d.assign(v=rng.random(n), g=np.arange(n) // 10, f=rng.choice([*"pqr"], n))
    u = 0.6 * d.a + 0.8 * d.b
    mean = link * u**2 / 2 + d.x * (1 + varies * np.sin(u)) + np.cos(5 * d.v) + d.z
    return d.assign(y=mean + 0.5 * d.e, u=u)


def splines(u):
    knots = np.pad(np.linspace(u.min(), u.max(), 4), 3, mode="edge")
    return BSpline.design_matrix(u, knots, 3, extrapolate=True).toarray()


def test_unpenalised_fit_is_nonlinear_least_squares():
    d = frame()

    def solved(angle):
        own = splines((np.cos(angle) * d.a + np.sin(angle) * d.b).to_numpy())
        x = np.column_stack([d.z, own, own * d[["x"]].to_numpy(), splines(d.v.to_numpy())[:, 1:]])
        coef = np.linalg.lstsq(x, d.y, rcond=None)[0]
        return coef, x @ coef

    best = optimize.minimize_scalar(lambda t: ((d.y - solved(t)[1]) ** 2).sum(), (0.8, 1.0)).x
    res = semivc.model(BOTH, d).fit(knots=2, penalty=0)
    wanted = [solved(best)[0][0], np.cos(best), np.sin(best)]
    # The fit does not count the knots' own motion with the index's range.
    assert (np.abs(res.params - wanted) < 0.1 * res.bse).all()
    assert_allclose(res.fittedvalues, solved(best)[1], atol=0.02)
    assert_allclose(res.predict(d), res.fittedvalues)
    assert list(res.curves()) == ["link", "x", "s(v)"]


@pytest.mark.parametrize("options", [{}, {"method": "kernel"}, {"cov_type": "bootstrap"}])
def test_a_coefficient_alone_finds_the_direction(options):
    d = frame(1, link=0).assign(y=lambda d: d.y - np.cos(5 * d.v))
    res = semivc.model("y ~ vc(x, si(a + b)) + z", d, groups="g").fit(**options)
    assert (np.abs(res.params[["a", "b"]] - [0.6, 0.8]) < 3 * res.bse[["a", "b"]]).all()
    band = res.band("x")
    assert (band.lower < 1 + np.sin(band.index)).all() and (
        band.upper > 1 + np.sin(band.index)
    ).all()
    assert res.test_constant("x").pvalue < 1e-6


def test_spellings_and_orders_agree_and_are_stored():
    d = frame()
    res = semivc.model(BOTH, d, groups="g").fit()
    other = semivc.model("y ~ z + s(v) + si(a + b) + vc(x, si(b + a))", d, groups="g").fit()
    assert_allclose(other.fittedvalues, res.fittedvalues, atol=1e-4)
    assert_allclose(other.bse, res.bse, rtol=2e-3)
    assert_allclose(other.band("x"), res.band("x"), atol=5e-3)
    res.save(file := io.BytesIO())
    assert_same(semivc.load(file.getvalue()), res)


@pytest.mark.filterwarnings("ignore:1 values of")
def test_marginal_effects_go_through_every_curve_of_the_index():
    d = frame()
    res = semivc.model(BOTH, d).fit()
    rise = res.predict(d.assign(a=d.a + 1e-5)) - res.predict(d.assign(a=d.a - 1e-5))
    effects = res.get_margeff().summary_frame()["dy/dx"]
    assert effects["a"] == pytest.approx(rise.mean() / 2e-5, rel=1e-4)


def test_flat_curves_are_not_found_by_searching_directions():
    pvalues = []
    for seed in range(25):
        d = frame(seed, 200, varies=0, link=0).assign(c=lambda d: d.z, y=lambda d: d.y - d.z)
        res = semivc.model("y ~ vc(1 + x, si(a + b + c)) + s(v)", d).fit(knots=2)
        pvalues.append([res.test_constant(name).pvalue for name in ("link", "x")])
    assert (np.median(pvalues, axis=0) > 0.25).all()


def test_terms_and_models_are_compared():
    d = frame(varies=0)
    large = semivc.model(BOTH, d).fit()
    table = large.anova()
    assert list(table.index) == ["z", "si(a + b)", "vc(x, si(a + b))", "s(v)"]
    assert (table.pvalue < 1e-6).all()
    small = semivc.model("y ~ si(a + b) + x + s(v) + z", d).fit()
    assert semivc.anova(small, large).pvalue.iloc[1] == pytest.approx(
        large.test_constant("x").pvalue
    )
    for formula in ("y ~ a + b + x + s(v) + z", "y ~ x + s(v) + z", "y ~ si(a + b) + x + z"):
        assert semivc.anova(semivc.model(formula, d).fit(), small).pvalue.iloc[1] < 1e-6


@pytest.mark.parametrize("formula", ["y ~ si(a + b) + s(a) + s(b)", "y ~ vc(1 + a + b, si(a + b))"])
def test_an_index_that_other_terms_span_is_refused(formula):
    with pytest.raises(semivc.DataError, match="slope"):
        semivc.model(formula, frame())


def test_what_does_not_cover_it_says_so():
    model = semivc.model("y ~ vc(1 + x, si(a + b))", frame())
    with pytest.raises(semivc.SemivcError, match="vary with a single index"):
        model.fit("published")
    with pytest.raises(semivc.SemivcError, match="test_constant"):
        model.select()
