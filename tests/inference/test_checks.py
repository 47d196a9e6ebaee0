"""Each doubtful fit is named, and its sound neighbour passes in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import semivc


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(np.arange(36), 6), "t": np.tile(np.arange(6), 36)})
    d["u"], (d["x"], d["z"], d["e"]) = rng.random(216), rng.standard_normal((3, 216))
    d["y"] = np.sin(3 * d.u) + d.x + rng.standard_normal(36)[d.g] + 0.5 * d.e
    d["n"] = rng.integers(10, 30, 216)
    d["p"] = rng.binomial(d.n, 1 / (1 + np.exp(-d.x))) / d.n
    d["wild"] = rng.binomial(d.n, 1 / (1 + np.exp(-d.x - 1.5 * d.e))) / d.n
    d["count"], d["clumped"] = (rng.poisson(np.exp(2 + 0.3 * d.x + s * d.e)) for s in (0, 0.8))
    d["site"], d["year"], d["level"] = d.g // 3, d.t + 2015, 43 + 8 * d.z
    d["arm"] = np.where(d.g == 0, "a", np.where(d.g % 2, "b", "c"))
    return d.assign(mean=d.groupby("g").y.transform("mean"), hit=1 * (d.y > 0.5))


def warned(data, formula, fit=None, **options):
    """The text of a fit's warnings, each of which must also stand under its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = semivc.model(formula, data, **options).fit(**(fit or {}))
    words = [str(w.message) for w in caught if w.category is semivc.SemivcWarning]
    assert set(words) <= set(res.summary().notes)
    return " ".join(words)


G, AR = {"groups": "g"}, {"cov_struct": "ar1", "time": "t"}
COUNTS, TRIALS = {"family": "poisson"}, {"family": "binomial", "weights": "n"}
# The rows kept, the formula, the options, and the words expected: None for silence.
CASES = [
    ("t < 9", "y ~ vc(1 + I(1 * (g == 0)), u)", G, "single cluster of g"),
    ("t < 9", "y ~ vc(1 + I(1 * (g > 0)), u) + (1|g)", {}, "'Intercept', 'I"),
    ("t < 9", "y ~ vc(1 + arm, u)", G | {"fit": {"cov_type": "CR0"}}, "single cluster"),
    ("t < 9", "y ~ vc(1 + arm, u) + (1|g)", {"fit": {"cov_type": "model"}}, None),
    ("t < 9", "y ~ vc(1 + I(1 * (g < 3)), u)", G, None),
    ("t < 9", "y ~ x + I(g == 3)", G, "errors of 'I(g == 3)[T.True]' are too small"),
    ("t < 2", "y ~ x + (t|g)", {}, "effects of g apart from the residual variance"),
    ("t < 2", "y ~ x + (year|g)", {}, "cannot identify"),
    ("t < 3", "y ~ x + (year|g)", {}, None),
    ("t < 2", "y ~ x + (t||g)", {}, None),
    ("t < 2", "y ~ x + (x|g)", {}, None),
    ("t < 3", "y ~ x + (t + I(t**2)|g)", {}, "cannot identify"),
    ("t < 9", "y ~ x + (I(g % 2)|g)", {}, "cannot identify the random effects of g:"),
    ("t < 9", "y ~ x + C(t) + (1|g) + (1|t)", {}, "effects of t: each of its levels"),
    ("t < 9", "y ~ C(t):x + (1|g) + (0 + x|t)", {}, "effects of t: each of its levels"),
    ("t < 2", "y ~ x + (1|site) + (t|g)", {}, "effects of g apart"),
    ("t < 2", "y ~ x + (t|site) + (1|g)", {}, None),
    ("t < 2", "y ~ x + (1|g)", AR, "serial correlation"),
    ("t < 3", "y ~ x + (t|g)", AR, None),
    ("t < 3", "y ~ x + (t|g)", AR | {"cov_struct": "arma11"}, "serial correlation"),
    ("t < 9", "y ~ x + (1|g)", AR, None),
    ("t < 2", "y ~ x", G | AR | {"cov_struct": "arma11"}, "the nugget"),
    ("t < 2", "y ~ x", G | AR, None),
    ("t < 2", "hit ~ x + (t|g)", {"family": "binomial"}, "cannot identify"),
    ("t < 2", "count ~ x + (t|g)", COUNTS, None),
    ("t < 9", "mean ~ x + (1|g)", {}, "constant within each level of g"),
    ("t < 9", "mean ~ x + fe(g)", {}, "constant within"),
    ("t < 9", "mean ~ x", G, None),
    ("t < 9", "y ~ vc(x, y)", G, "used to predict itself"),
    ("t < 9", "I(1 + 2 * x + u) ~ x + s(u)", G, "exactly"),
    ("t < 9", "I(mean + x) ~ x + (1|g)", {}, "exactly"),
    ("t < 9", "I(mean + x) ~ x + fe(g)", {}, "exactly"),
    ("t < 9", "I(x + 1e-5 * e) ~ x + s(u)", G, None),
    ("t < 9", "p ~ x", {"family": "binomial"}, "Give the trials"),
    ("t < 9", "p ~ x", {"family": "binomial", "fit": {"scale": "X2"}}, None),
    ("t < 9", "p ~ x", TRIALS, None),
    ("t < 9", "wild ~ x + (1|g)", TRIALS, "scale='X2'"),
    ("t < 9", "clumped ~ x + (1|g)", COUNTS, "family='negbin'"),
    ("t < 9", "clumped ~ x", COUNTS | {"fit": {"scale": "X2"}}, None),
    ("t < 9", "count ~ x + (1|g)", COUNTS, None),
    ("t < 9", "I(y - mean) ~ u", G | {"cov_struct": "exchangeable"}, "held at -0.19"),
    ("t < 9", "I(e + swing * 3 * (-1) ** t) ~ x", G | AR | {"time": "s"}, "negative correlation"),
    ("t < 9", "e ~ x", G | AR | {"time": "s"}, None),
    ("t < 9", "y ~ x + (1|g) + (1|t)", {}, "only 6 clusters of t"),
    ("t < 9", "y ~ x", {"groups": ["g", "t"]}, "only 6 clusters of t"),
    ("t < 9", "y ~ x + fe(g) + fe(t)", {}, None),
]


@pytest.mark.parametrize(("rows", "formula", "options", "expected"), CASES)
def test_warnings(d, rows, formula, options, expected):
    data = d.assign(s=d.t + 0.4 * d.u, swing=d.z.to_numpy()[d.g]).query(rows)
    words = warned(data, formula, **options)
    assert expected in words if expected else not words


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ vc(1 + level, u)", "curve Intercept is taken at level = 0, outside the data ("),
        ("y ~ s(u) + level + year", "write center(level) and center(year)"),
        ("y ~ vc(0 + C(g % 2), u) + level", "Each of the curves"),
        ("y ~ vc(x + x:level, u)", "curve x is taken at level = 0"),
        ("y ~ si(u + x) + year", "at year = 0, outside the data (2015 to 2020)"),
        ("y ~ vc(1 + level, u) + fe(g)", "at level = 0"),
        ("y ~ s(u) + level + fe(g)", None),
        ("y ~ vc(1 + center(level), u) + t", None),
        ("y ~ vc(level, u)", None),
    ],
)
def test_a_baseline_far_outside_the_data_is_noted(d, formula, expected):
    notes = " ".join(semivc.model(formula, d).fit().summary().notes)
    assert expected in notes if expected else "outside the data" not in notes


def test_a_smoothing_option_without_a_curve_draws_a_note():
    men = semivc.datasets.load("cd4")
    notes = {
        term: " ".join(semivc.model(f"cd4 ~ {term}", men, groups="id").fit(knots=3).summary().notes)
        for term in ("visit", "s(visit)")
    }
    assert "knots= had no effect" in notes["visit"] and "no effect" not in notes["s(visit)"]


def test_a_factor_with_few_levels_beside_many_constants_is_identified():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(240, 15))).add_prefix("x").assign(g=np.arange(240) // 20)
    rows["y"] = rng.normal(size=12)[rows.g] + rng.normal(size=240)
    res = semivc.model("y ~ . + (1|g)", rows).fit()
    assert "cannot identify" not in " ".join(res.summary().notes)


def test_a_long_balanced_panel_with_few_periods_is_identified():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(12_500, 9))).add_prefix("x")
    rows["g"], rows["t"] = np.divmod(np.arange(12_500), 10)
    rows["y"] = (
        rng.normal(size=1250)[rows.g] + rng.normal(size=10)[rows.t] + rng.normal(size=12_500)
    )
    res = semivc.model("y ~ . + (1|g) + (1|t)", rows).fit()
    assert "cannot identify" not in " ".join(res.summary().notes)
