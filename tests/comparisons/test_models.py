import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import semivc
from tests.comparisons.tools import FULL, R, data, fit, without_rows
from tests.helpers import sample


def tested(*fits, **options):
    return semivc.anova(*fits, **options).iloc[-1]


tested.__test__ = False


def test_maximum_likelihood_is_lme4s():
    res = fit(FULL, reml=False)
    found = [res.llf, res.bse["x"], res.scale, res.df_params["x"]]
    assert_allclose(found[:3], [R["ml"][key] for key in ("llf", "bse", "scale")], rtol=1e-3)
    assert "by maximum likelihood" in res.summary().as_text()
    # lmerTest's information lets the mean follow the variances, and ours holds it.
    assert_allclose(found[3], R["ml"]["df"], rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("y ~ x", {"groups": "a", "cov_struct": "exchangeable"}, {}, "by moments"),
        ("y ~ x + fe(a)", {}, {}, "far too small"),
        ("y ~ x", {"instruments": "x ~ z1"}, {}, "needs a likelihood"),
        ("y ~ x", {}, {"reml": "False"}, "True or False"),
        ("hit ~ x + (1|a)", {"family": "binomial"}, {"reml": True}, "Gaussian"),
        ("hit ~ x + (1|a)", {"family": "binomial"}, {"integration": "pql"}, "Gaussian"),
    ],
)
def test_reml_is_refused_where_there_is_no_such_choice(formula, model, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(formula, data(), **model).fit(**{"reml": False} | options)


@pytest.mark.parametrize("restricted", [False, True])
def test_a_variance_beside_a_curve_has_the_mixed_models_ratio(restricted):
    """The curve's wiggles are written out as random effects, and the likelihood is dense."""
    d = sample(3, 20).assign(y=lambda d: 0.3 * np.sin(5 * d.u) + d.z)
    d["y"] += np.random.default_rng(0).normal(0, 0.5, 20)[d.g]
    fits = [fit(f"y ~ s(u){bar}", d, knots=6) for bar in ("", " + (1|g)")]
    basis = fits[0]._fit.curves[0].basis
    x = np.column_stack([np.ones(len(d)), d.u])
    z, same = (
        basis.evaluate(basis.parts().wiggles, d.u.to_numpy()),
        np.equal.outer(*[d.g.values] * 2),
    )
    z /= z.std()

    def deviance(logs, bar):
        v = np.eye(len(d)) + np.exp(logs[0]) * z @ z.T + bar * np.exp(logs[1]) * same
        gram = x.T @ np.linalg.solve(v, x)
        r = d.y - x @ np.linalg.solve(gram, x.T @ np.linalg.solve(v, d.y))
        value = (len(d) - 2 * restricted) * np.log(r @ np.linalg.solve(v, r))
        value += np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1]
        plain = np.eye(len(d)) + bar * np.exp(logs[1]) * same
        return value - (not restricted) * np.linalg.slogdet(x.T @ np.linalg.solve(plain, x))[1]

    least = [optimize.minimize(deviance, [-3, -1], (b,), "Nelder-Mead").fun for b in (0, 1)]
    assert_allclose(tested(*fits, reml=restricted).statistic, least[0] - least[1], atol=0.05)


def test_plain_models_have_rs_tests():
    assert_allclose(
        tested(fit("y ~ x"), fit("y ~ arm * dose + x")).pvalue, R["plain_p"], 1e-5, 1e-8
    )
    counts = [fit(f"count ~ {terms}", family="poisson") for terms in ("arm * x", "x")]
    assert_allclose(tested(*counts).pvalue, R["counts_p"], 1e-4, 1e-8)
    sizes = [fit(f"size ~ {terms}", family="gamma") for terms in ("x", "arm + x")]
    assert_allclose(tested(*sizes).pvalue, R["gamma_p"], 1e-3, 1e-8)


def test_serial_errors_have_the_ratio_of_gls():
    d = data().assign(row=lambda d: d.index)
    found = tested(fit("y ~ x", d), fit("y ~ x", d, model={"cov_struct": "ar1", "time": "row"}))
    assert_allclose([found.statistic, found.df_diff], [R["series"], 1], atol=2e-3)


@pytest.mark.parametrize(
    ("small", "large", "weights"),
    [
        ("", "+ (1|c)", {1: 0.5}),
        ("+ (1|c)", "+ (z1||c)", {1: 0.5}),
        ("+ (1|c)", "+ (z1|c)", {1: 0.5, 2: 0.5}),
        ("+ (x||a)", "+ (x|a)", {1: 1}),
        ("", "+ (1|c) + (1|t)", {1: 0.5, 2: 0.25}),
    ],
)
def test_a_variance_on_its_boundary_has_a_mixture(small, large, weights):
    table = semivc.anova(fit(f"y ~ x {small}"), fit(f"y ~ x {large}"))
    statistic, pvalue = table.iloc[1][["statistic", "pvalue"]]
    expected = sum(share * stats.chi2.sf(statistic, df) for df, share in weights.items())
    assert_allclose(pvalue, expected if statistic > 1e-4 else 1)
    assert ("boundary" in table.as_text()) == (weights != {1: 1})


def test_the_poisson_is_the_negative_binomials_boundary():
    fits = [fit("count ~ x", family=family) for family in ("poisson", "negbin")]
    gain = 2 * (fits[1].llf - fits[0].llf)
    assert gain > 0.1
    assert_allclose(tested(*fits).pvalue, stats.chi2.sf(gain, 1) / 2)


def test_an_accurate_likelihood_is_not_compared_with_laplaces():
    small, large = (fit(f"hit ~ x + (1|a){bar}", family="binomial") for bar in ("", " + (1|c)"))
    table, rough = (
        semivc.anova(small, large),
        fit("hit ~ x + (1|a)", family="binomial", integration="laplace"),
    )
    assert abs(rough.llf - small.llf) > 0.005
    assert_allclose(table.llf, [rough.llf, large.llf])
    assert "Refitted by Laplace's approximation: (1)" in table.as_text()


@pytest.mark.parametrize(
    ("small", "large", "count"),
    [
        ("t", "C(t)", data().t.nunique() - 2),
        ("x", "poly(x, 3)", 2),
        ("I(x + z1)", "x + z1", 1),
        ("offset(x)", "x", 1),
        ("w + x", "x + fe(a)", data().a.nunique() - 2),
        ("x + fe(a)", "x + z1 + fe(a)", 1),
    ],
)
def test_nesting_is_of_columns_and_not_of_names(small, large, count):
    d = data().assign(w=lambda d: d.a**2)
    fits = [fit(f"y ~ {terms}", d) for terms in (small, large)]
    squares = [
        ((d.y - res.predict(random_effects="fe" in res.model.formula)) ** 2).sum() for res in fits
    ]
    f = (squares[0] / squares[1] - 1) * fits[1].df_resid / count
    found = tested(*fits)
    assert found.df_diff == count
    assert_allclose(found.pvalue, stats.f.sf(f, count, fits[1].df_resid), rtol=1e-6)


@pytest.mark.parametrize(
    ("small", "large", "test", "name"),
    [
        ("u + x", "s(u) + x", "test_linear", "Intercept"),
        ("x", "s(u) + x", "test_constant", "Intercept"),
        ("s(u) + x", "vc(1 + x, u)", "test_constant", "x"),
        ("s(u)", "vc(1 + x, u)", "test_zero", "x"),
        ("s(u) + x + x:u", "vc(1 + x, u)", "test_linear", "x"),
        ("u + w + x", "si(u + w) + x", "test_linear", "link"),
    ],
)
@pytest.mark.parametrize("rows", [True, False])
def test_a_curve_against_a_line_is_its_test_of_shape(small, large, test, name, rows):
    d = sample(4).assign(
        y=lambda d: d.z + 0.3 * np.sin(4 * d.u) * (1 + d.x) + d.w * ("si" in large)
    )
    fits = [fit(f"y ~ {terms} + (1|g)", d, cov_type="robust") for terms in (small, large)]
    found = tested(*(fits if rows else map(without_rows, fits)))
    assert_allclose(found.pvalue, getattr(fits[1], test)(name).pvalue, rtol=1e-3)


@pytest.mark.parametrize(
    ("small", "large", "signal"),
    [
        ("poly(u, 2)", "s(u)", lambda d: np.sin(9 * d.u)),
        ("s(u) + s(w)", "s(u, w)", lambda d: 12 * (d.u - 0.5) * (d.w - 0.5)),
        ("s(u) + f", "vc(f, u)", lambda d: 2 * np.sin(6 * d.u) * (d.f == "b")),
        ("u", "s(u) + f + s(w)", lambda d: 1.0 * (d.f == "b")),
    ],
)
def test_wider_families_of_curves_reject_only_what_they_add(small, large, signal):
    d = sample(5, 60)
    held = 40 * (d.u - 0.5) ** 2 if small != "u" else 40 * d.u
    found = [
        tested(*(fit(f"y ~ {terms}", d.assign(y=y)) for terms in (small, large))).pvalue
        for y in (held + d.z, held + d.z + signal(d))
    ]
    assert found[0] > 0.001 and found[1] < 1e-4


@pytest.mark.parametrize(
    "model",
    [{"groups": "a"}, {"groups": "a", "cov_struct": "exchangeable"}, {"instruments": "z1 ~ z2"}],
)
def test_without_a_likelihood_the_test_is_walds(model):
    small, large = (
        fit(f"y ~ z1{more}", model=model, cov_type="robust") for more in ("", " + dose")
    )
    table = semivc.anova(small, large)
    assert_allclose(table.pvalue.iloc[1], large.wald_test_terms().table.pvalue["dose"])
    assert "Wald test" in table.as_text()


def test_rows_in_another_order_are_the_same_rows():
    small, large = fit("y ~ x + (1|a)"), fit("y ~ x + dose + (1|a)")
    shuffled = fit("y ~ x + (1|a)", data().sample(frac=1, random_state=0))
    assert_allclose(tested(shuffled, large), tested(small, large), rtol=1e-5)
    assert_allclose(tested(large, small).pvalue, tested(small, large).pvalue)


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        (("y ~ x",), ("y ~ z1 + z2",), {}, r"not nested: \(2\) lacks 'x'"),
        (("y ~ x + (1|a)",), ("y ~ x + (1|c)",), {}, "lacks its random effects"),
        (("y ~ s(x)",), ("y ~ x + s(w)",), {}, "lacks a curve"),
        (("y ~ x",), ("back ~ x + z1",), {}, "different rows or responses"),
        (("y ~ x", data().iloc[1:]), ("y ~ x + z1",), {}, "different rows"),
        (("y ~ x", data().assign(x=data().z2)), ("y ~ x + z1",), {}, "not nested"),
        (("y ~ x", None, "gaussian", {"weights": "wt"}), ("y ~ x + z1",), {}, "different weights"),
        (("size ~ x", None, "gamma"), ("size ~ x + z1",), {}, "link"),
        (("y ~ x + (1|a)",), ("y ~ x + z1 + (1|a)",), {"reml": True}, "same mean"),
        (("y ~ arm",), ("y ~ C(arm, Sum) + (1|a)",), {"reml": True}, "same mean"),
        (("y ~ x",), ("y ~ s(x) + (1|a)",), {}, "one at a time"),
    ],
)
def test_what_cannot_be_compared_is_refused(first, second, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.anova(fit(*first), fit(*second), **options)


def test_the_same_model_twice_has_no_test():
    with pytest.warns(semivc.SemivcWarning, match="same means"):
        assert np.isnan(tested(fit("y ~ arm"), fit("y ~ 0 + arm")).pvalue)


def test_stored_fits_need_rows_only_to_be_refitted():
    fits = [fit(f"y ~ x + {bar}") for bar in ("(1|a)", "(x|a)")]
    bare = [without_rows(res) for res in fits]
    assert_allclose(tested(*bare, reml=True), tested(*fits, reml=True))
    with pytest.raises(semivc.DataError, match="reml=False"):
        semivc.anova(*bare)
    bare = [without_rows(fit(res.model.formula, reml=False)) for res in fits]
    assert_allclose(tested(*bare), tested(*fits), rtol=1e-6)


@pytest.mark.parametrize(
    ("small", "large", "free", "bounded"),
    [
        ("(1|a/b)", "(0 + C(b)|a)", 4, 0),
        ("(1|a)", "(0 + C(b)|a)", 2, 3),
        ("(1|ab)", "(1|a/b)", 0, 1),
        ("(1|a)", "(I(x - 3)|copy)", 1, 1),
    ],
)
def test_random_effects_are_nested_by_their_covariances(small, large, free, bounded):
    d = data().assign(b=lambda d: d.b % 3, ab=lambda d: 3 * d.a + d.b, copy=lambda d: -d.a)
    found = tested(fit(f"y ~ 1 + {small}", d), fit(f"y ~ 1 + {large}", d), reml=True)
    shares = stats.binom.pmf(range(bounded + 1), bounded, 0.5)
    tails = np.nan_to_num(stats.chi2.sf(found.statistic, free + np.arange(bounded + 1)))
    assert found.df_diff == free + bounded and found.statistic > 0
    assert_allclose(found.pvalue, shares @ tails)


@pytest.mark.parametrize("effects", ["(1|a)", "fe(a)"])
@pytest.mark.parametrize("rows", [True, False])
def test_a_factor_that_was_recoded_is_another(effects, rows):
    fits = [fit(f"y ~ x + {effects}"), fit(f"y ~ x + z1 + {effects}", data().assign(a=data().c))]
    with pytest.raises(semivc.SemivcError, match="not nested"):
        semivc.anova(*(fits if rows else map(without_rows, fits)))


def test_reml_sees_a_covariate_in_other_units():
    small, large = fit("y ~ x + (1|a)"), fit("y ~ x + (x|a)", data().assign(x=data().x / 10))
    with pytest.raises(semivc.SemivcError, match="written the same way"):
        semivc.anova(small, large, reml=True)


def test_a_curve_at_few_visits_is_their_factor():
    d = sample().assign(u=lambda d: np.ceil(6 * d.u) ** 2)
    with pytest.warns(semivc.SemivcWarning, match="same means"):
        assert np.isnan(tested(fit("y ~ C(u)", d), fit("y ~ s(u)", d)).pvalue)
