"""Frequency weights give the fit of the listed rows, with outputs for the rows as given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from tests.formula.tools import frame, reloaded

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")

D = frame().sample(frac=1, random_state=0).assign(m=lambda d: d.age % 4)
D = D.assign(count=D.k * (D.g != 3), score=D.k.clip(3, 6), x=D.x.mask(D.index == 5))
USED = D[(D.m > 0) & D.x.notna()]
LISTED = USED.loc[USED.index.repeat(USED.m)]
WEIGHTED = {"weights": "m", "weight_type": "frequency"}


def both(formula, method="auto", **options):
    weighted = semivc.model(formula, D, **WEIGHTED, **options)
    return weighted.fit(method), semivc.model(formula, LISTED, **options).fit(method)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ scale(x) + bs(u, df=5) + I(z - median(z))", {}),
        ("y ~ vc(x, u) + z + (1|g)", {}),
        ("y ~ s(u) + x", {"method": "kernel", "groups": "g", "cov_struct": "exchangeable"}),
        ("y ~ x", {"groups": "g", "cov_struct": lambda rows: np.diag(rows.u)}),
        ("y ~ x + fe(age)", {}),
        ("y ~ x", {"instruments": "x ~ z + w", "groups": ["g", "t"]}),
        ("y ~ x", {"event": "b"}),
        ("count ~ x + fe(g)", {"family": "poisson", "exposure": "n"}),
        ("cbind(k, n - k) ~ x + (1|g)", {"family": "binomial"}),
        ("score ~ x", {"family": "ordinal"}),
    ],
)
def test_the_fit_is_that_of_the_listed_rows(formula, options):
    res, listed = both(formula, **options)
    assert (res.nobs, res.df_resid) == (listed.nobs, listed.df_resid)
    for name in ("params", "bse", "pvalues", "llf"):
        assert_allclose(getattr(res, name), getattr(listed, name), rtol=1e-9)
    once = listed.resid[~listed.resid.index.duplicated()]
    assert_array_equal(res.resid.index, once.index)
    assert_allclose(res.resid, once, atol=1e-9)


def test_outputs_line_up_with_the_rows_given():
    res = reloaded(both("y ~ vc(x, u) + f + (s(u, k=4)|g)")[0])
    assert_array_equal(res.model.endog, USED.y)
    assert_allclose(res.predict(random_effects=True), res.predict(USED, random_effects=True))
    assert_allclose(
        res.get_prediction().conf_int(obs=True), res.get_prediction(USED).conf_int(True)
    )
    assert res.simulate(2).index.equals(USED.index)
    for figure in (res.plot_random_curves(), res.plot_predictions("u", by="g"), res.plot()):
        assert figure.axes
    res.remove_data()
    assert "frequency" in str(res.summary())


@pytest.mark.parametrize("options", [{}, {"at": "mean"}, {"at": "median"}, {"by": "h"}])
def test_margins_average_the_listed_rows(options):
    fits = both("b ~ x * u + h", family="binomial")
    got, want = (res.get_margeff(**options) for res in fits)
    assert_allclose(got.margeff, want.margeff, rtol=1e-6)
    assert_allclose(got.margeff_se, want.margeff_se, rtol=1e-5)


def test_likelihoods_compare_with_those_of_the_listed_rows():
    assert semivc.compare(list(both("y ~ x")))["aic"].nunique() == 1


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"weights": "u"}, "whole numbers"),
        ("y ~ x", {"weights": D.n * 10**9}, "sum of"),
        ("y ~ x", {"weights": None}, "weights="),
        ("y ~ lag(x)", {"groups": "g", "time": "t"}, "A lag"),
        ("y ~ x", {"groups": "g", "time": "t", "cov_struct": "ar1"}, "'ar1' needs one row"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(semivc.SemivcError, match=words):
        semivc.model(formula, D, **WEIGHTED | options)
