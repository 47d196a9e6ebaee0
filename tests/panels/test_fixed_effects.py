import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc.core import rows
from semivc.covariance import projection
from semivc.smoothing import bases
from semivc.smoothing.matrix import ModelMatrix
from tests.reference.levels import R, data

SLOPES = ["x", "z1"]


def fit(formula, d, cov_type="robust", **options):
    return semivc.model(formula, d, **options).fit(cov_type=cov_type)


@pytest.mark.parametrize(("name", "weights"), [("panel", None), ("weighted_panel", "wt")])
def test_cr2_agrees_with_clubsandwich(name, weights):
    res = fit("y ~ x + z1 + fe(ab) + fe(t)", data(), groups="a", weights=weights)
    got = [res.params, res.bse, res.df_params]
    assert_allclose(got, [R[name][key] for key in ("coef", "se", "df")], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
@pytest.mark.parametrize(
    ("response", "factors", "options"),
    [
        ("y", ["a"], {"groups": "a", "weights": "wt"}),
        ("y", ["ab", "t", "c"], {"groups": "ab", "weights": "wt"}),
        ("y", ["ab"], {"groups": "c"}),
        ("y", ["a", "t"], {"groups": ["a", "c"], "weights": "wt"}),
        ("k", ["a", "t"], {"groups": "a", "family": "poisson"}),
    ],
)
def test_absorbing_equals_dummies(response, factors, options):
    absorbed, dummies = (
        fit(
            f"{response} ~ x + z1 + " + " + ".join(f"{kind}({f})" for f in factors),
            data(),
            **options,
        )
        for kind in ("fe", "C")
    )
    assert_allclose(absorbed.params, dummies.params[SLOPES], rtol=1e-6)
    assert_allclose(absorbed.predict(data(), True), dummies.fittedvalues, atol=1e-5)
    assert_allclose([absorbed.llf, absorbed.df_resid], [dummies.llf, dummies.df_resid])
    if isinstance(options["groups"], str):
        assert_allclose(absorbed.bse, dummies.bse[SLOPES], rtol=1e-5)
        assert_allclose(absorbed.df_params, dummies.df_params[SLOPES], rtol=1e-5)


@pytest.mark.parametrize("direct", [0, 2000])
def test_disconnected_sets_are_counted(direct, monkeypatch):
    monkeypatch.setattr(projection, "DIRECT_LEVELS", direct)
    d = data().assign(period=lambda d: d.t + 10 * (d.a % 3))
    res = fit("y ~ x + z1 + fe(ab) + fe(period) + fe(a)", d, "model")
    x = np.column_stack([d[SLOPES], pd.get_dummies(d.ab), pd.get_dummies(d.period)]).astype(float)
    df = len(d) - np.linalg.matrix_rank(x)
    coef = np.linalg.lstsq(x, d.y, rcond=1e-10)[0]
    assert res.df_resid == pytest.approx(df)
    assert_allclose(res.params, coef[:2])
    assert res.scale == pytest.approx(((d.y - x @ coef) ** 2).sum() / df)


def test_poisson_effects_agree_with_a_glm():
    d = data()
    res = fit("k ~ x + z1 + fe(a) + fe(t)", d, "CR0", family="poisson")
    clustered = {"groups": d.a, "use_correction": False}
    right = smf.glm("k ~ x + z1 + C(a) + C(t)", d, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds=clustered
    )
    assert_allclose([res.params, res.bse], [right.params[SLOPES], right.bse[SLOPES]], rtol=1e-5)
    effects = res.fixed_effects
    own = effects["a"][d.a].to_numpy() + effects["t"][d.t].to_numpy()
    assert_allclose(np.exp(own + d[SLOPES] @ res.params), right.fittedvalues, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*clusters:semivc.SemivcWarning")
def test_two_ways_are_the_sum_less_the_intersection():
    d = data().assign(cell=lambda d: 100 * d.a + d.c)
    for cov_type in ("CR0", "robust"):
        both, a, c, cell = (
            fit("y ~ x + fe(t)", d, cov_type, groups=way) for way in (["a", "c"], "a", "c", "cell")
        )
        assert_allclose(both.bse**2, a.bse**2 + c.bse**2 - cell.bse**2)


def test_negative_two_way_variance_takes_the_larger_way():
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(144), 12)
    y = (-1.0) ** (a + b) + 0.1 * rng.normal(size=144)
    both, *ways = (fit("y ~ 1", {"y": y, "a": a, "b": b}, groups=g) for g in (["a", "b"], "a", "b"))
    assert both.bse.item() == pytest.approx(max(way.bse.item() for way in ways))
    assert "was negative" in " ".join(both.summary().notes)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("w", "of 'a' absorb 'w'"),
        ("I(w + t)", r"of 'a', 't' absorb 'I\(w \+ t\)'"),
        ("s(t)", "baseline"),
    ],
)
def test_absorbed_terms_are_named(term, message):
    with pytest.raises(semivc.DataError, match=message):
        semivc.model(f"y ~ x + {term} + fe(a) + fe(t)", data())


@pytest.mark.filterwarnings("ignore:.*dispers:semivc.SemivcWarning")
@pytest.mark.parametrize(
    ("name", "response", "family"), [("survey", "y", "gaussian"), ("survey_counts", "k", "poisson")]
)
def test_sampling_weights_agree_with_survey(name, response, family):
    options = {"groups": "a", "weights": "wt", "weight_type": "sampling", "family": family}
    res = fit(f"{response} ~ x + w", data(), **options)
    got = [res.params, res.bse, res.pvalues]
    assert_allclose(got, [R[name][key] for key in ("coef", "se", "p")], rtol=2e-4)
    small, large = (
        fit(f"{response} ~ vc(1 + x, when)", data().eval(f"wt = wt * {unit}"), **options)
        for unit in (0.01, 1000)
    )
    assert_allclose(small.band("x"), large.band("x"), atol=1e-5)


@pytest.mark.parametrize("rest", ["x", "s(when)", "x + fe(a)", "x + (1|a)"])
def test_quadratic_in_calendar_years_is_the_centred_one(rest):
    d = data().assign(year=lambda d: 2015 + d.t)
    raw, centred = (fit(f"y ~ {t} + I({t}**2) + {rest}", d) for t in ("year", "t"))
    square = [
        res.tidy().set_index("term").loc[f"I({t} ** 2)"]
        for res, t in ((raw, "year"), (centred, "t"))
    ]
    assert_allclose(*square, rtol=1e-4)
    a, b = (res.get_prediction(d[:20]) for res in (raw, centred))
    assert_allclose(a.predicted_mean, b.predicted_mean, atol=1e-5)
    assert_allclose(a.se_mean, b.se_mean, rtol=0.01)


@pytest.mark.parametrize("effects", ["fe(g) + fe(t)", "fe(t)", "(1|g)", "1"])
@pytest.mark.parametrize("weights", ["w", None])
def test_shortcuts_for_many_rows_move_nothing(effects, weights, monkeypatch):
    rng = np.random.default_rng(0)
    (g, t), (x, z, e), u = (
        np.divmod(np.arange(90_000), 6),
        rng.normal(size=(3, 90_000)),
        rng.random(90_000),
    )
    y = x * np.sin(5 * u) + z + t + rng.normal(size=15_000)[g] + e
    d = {"y": y, "x": x, "z": z, "u": u, "g": g, "t": t, "w": rng.uniform(1, 2, 90_000)}
    model = semivc.model(f"y ~ vc(x, u) + z + {effects}", d, groups="g", weights=weights)
    quick = model.fit()
    monkeypatch.setattr(rows, "_MOST_PATTERNS", 0)
    exact = model.fit()
    a, b = quick.band("x"), exact.band("x")
    assert 0 < ((a - b).abs().max(axis=1) / b.se).max() < 0.01
    assert_allclose(quick.conf_int(), exact.conf_int(), atol=0.01 * exact.bse.min())


def test_more_constants_than_rows_are_refused():
    d = data().assign(far=lambda d: 1000 + d.when)[:40]
    with pytest.raises(semivc.DataError, match="too few"):
        semivc.model("y ~ x + far:C(when)", d)


def test_quick_bounds_and_knots_hold():
    rng = np.random.default_rng(0)
    u, x = rng.beta(2, 3, 300_000), rng.normal(size=(300_000, 2))
    basis = bases.spline_basis(bases._distinct(u), 20)
    assert 0 < np.abs(basis.breaks - bases.spline_basis(np.sort(u), 20).breaks).max() < 1e-4
    matrix = ModelMatrix(x[:, :1], x[:, 1:], u[:, None], [0], [basis])
    half = rng.normal(size=(21, 3))
    exact = ((matrix @ half) ** 2).sum(axis=1)
    assert_allclose(matrix.quadratic(half @ half.T), exact, atol=1e-9)
    assert (matrix.quadratic_ceiling(half @ half.T) >= exact).all()
