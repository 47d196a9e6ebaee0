"""Grouping factors, domains, random curves and options, as the design records them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import semivc
from semivc.core.design import Domain
from semivc.formula.design import rewrite
from tests.formula.tools import frame, reloaded, state

D = frame().sample(frac=1, random_state=0).assign(arm=lambda d: np.where(d.g % 2, "drug", "none"))


@pytest.mark.parametrize(
    ("effects", "groups", "factors", "group"),
    [
        ("(1|region/h)", None, ("region", "region:h"), "region"),
        ("(1|g) + (x|region)", None, ("g", "region"), "region"),
        ("(1|g:h) + (0 + x|h:g)", None, ("g:h",), "g:h"),
        ("(1|g) + (1|t)", None, ("g", "t"), None),
        ("(1|g)", "region", ("g",), "region"),
        ("fe(t + g)", None, ("t", "g"), "t"),
        ("fe(region:t)", ["g"], ("region:t",), "g"),
    ],
)
def test_factors_and_clusters(effects, groups, factors, group):
    made = state(f"y ~ x + {effects}", D, groups=groups)
    design, back = made.sample.design, made.sample.in_input_order
    assert (design.terms.factors, design.terms.group) == (factors, group)
    assert len(design.clusters) == (D.groupby(group.split(":")).ngroups if group else 1)
    new = made.recipe.apply(D, cluster=True).levels
    for name, factor, labels, levels in zip(
        factors, design.factors, made.recipe.factor_labels, new
    ):
        assert_array_equal(labels[back(factor.codes)].to_frame(), D[name.split(":")])
        assert_array_equal(levels, back(factor.codes))


def test_a_new_combination_of_known_labels_is_a_new_level():
    recipe = state("y ~ x + (1|region/g)", D).recipe
    outer, inner = recipe.apply({"x": 0, "region": [0, 0, 9], "g": [1, 7, 1]}, cluster=True).levels
    assert (outer >= 0).tolist() == [True, True, False]
    assert (inner >= 0).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "groups", [["g", "t"], (D.g, D.t), D[["g", "t"]], D[["g", "t"]].to_numpy()]
)
def test_two_way_clusters(groups):
    sample = state("y ~ x", D, groups=groups).sample
    assert len(sample.design.clusters) == 12
    assert_array_equal(sample.in_input_order(sample.design.second_way.codes), D.t)


def test_row_labels_that_are_column_names_too():
    assert (
        len(
            state(
                "y ~ x", D, groups=D.f.map({"a": "x", "b": "y", "c": "z"}).tolist()
            ).recipe.group_labels
        )
        == 3
    )


def test_idle_rows_are_dropped_before_anything_is_learnt():
    # Row 0 is alone in its unit. Without it, row 1 is alone in its year.
    d = D.reset_index(drop=True)
    d.loc[0, ["g", "t", "f"]] = 99, 9, "lonely"
    d.loc[1, "t"] = 9
    d.loc[d.g == d.g[2], "k"] = 0
    made = state("k ~ center(x) + f + fe(g) + fe(t)", d, family="poisson")
    used = d[2:][d.g[2:] != d.g[2]]
    assert made.sample.labels.equals(used.index) and made.dropped == 0
    assert made.recipe.layout.terms.constant == ("f[T.b]", "f[T.c]", "center(x)")
    assert_allclose(made.sample.design.x.constant[:, 2].mean(), 0, atol=1e-12)
    assert "2 rows were dropped as singletons" in made.notes[1]
    assert made.notes[0].startswith(f"{(d.g == d.g[2]).sum()} rows") and "all zero" in made.notes[0]


def test_domains():
    formula = "y ~ s(u) + s(u, period=1/4) + vc(x, v, w, k=16) + s(z, by=w, k=5) + te(age, n, k=4)"
    made = state(formula, pd.concat([D, frame(1).assign(arm="")]))
    terms = made.recipe.layout.terms
    assert terms.index == ("u", "u, period=0.25", "v, w", "z", "age, n")
    assert terms.varying == ("s(u)", "s(u, period=0.25)", "x", "w", "s(age, n)")
    assert terms.centred == (False, True, False, False, True)
    assert terms.domains == (
        Domain((0,)),
        Domain((1,), 0.25),
        Domain((2, 3), size=16),
        Domain((4,), size=5),
        Domain((5, 6), size=16),
    )
    assert_allclose(made.recipe.apply(D).x.index, D[["u", "u", "v", "w", "z", "age", "n"]])


@pytest.mark.parametrize(
    ("terms", "kept", "simpler"),
    [
        (
            "vc(x + z, u, period=1, k=5) + fe(g + t)",
            [0],
            "vc(x, u, period=1, k=5) + z + fe(g) + fe(t)",
        ),
        ("te(u, v, by=x + z, k=3) + (1|region/g)", [1], "vc(z, u, v, k=9) + x + (1|region/g)"),
        ("s(u) + s(u, by=x) + (s(u, k=3)|g)", [0], "s(u) + x + (s(u, k=3)|g)"),
        ("vc(arm, u) + x + fe(g)", [], "x + fe(g)"),
        ("vc(f, u) + vc(h, v)", [0, 1, 2], None),
    ],
)
def test_holding_curves_constant(terms, kept, simpler):
    model = semivc.model(f"y ~ {terms}", D)
    formula = rewrite.with_constants(model._source, kept)
    assert simpler is None or formula == f"y ~ {simpler}"
    right, found = (
        model._design.with_varying(tuple(kept)).terms,
        state(formula, D).recipe.layout.terms,
    )
    assert (set(found.constant), found.varying) == (set(right.constant), right.varying)


@pytest.mark.parametrize(
    ("terms", "lines"),
    [
        ("vc(arm, u) + fe(g)", "arm:u + C(g)"),
        ("vc(region, u) + fe(h) + fe(g)", "region:u + C(g) + h"),
        ("vc(f, u) + fe(g)", "f * u + C(g)"),
        ("vc(f, u) + vc(h, v)", "f * u + h * v"),
        ("vc(x, u) + vc(x:f, v)", "x:u + x:f + x:f:v"),
    ],
)
def test_a_level_that_others_carry_is_left_to_them(terms, lines):
    res = semivc.model(f"y ~ {terms}", D, groups="g").fit(penalty=np.inf)
    assert_allclose(
        res.predict(random_effects="fe" in terms),
        smf.ols(f"y ~ {lines}", D).fit().fittedvalues,
        atol=1e-6,
    )


def test_a_large_mean_is_not_taken_for_a_carried_level():
    terms = state("y ~ s(u) + vc(big, v)", D.assign(big=1e4 + D.x)).recipe.layout.terms
    assert terms.centred == (False, False)


def test_random_curves():
    made = state("y ~ s(u) + (1|region) + (z + s(u, k=4) + vc(x, u, k=3)|g)", D)
    layout, back = made.recipe.layout, made.sample.in_input_order
    terms, random = layout.terms, back(made.sample.design.x.random)
    assert terms.random[1:] == ("z", "Intercept", "u", "x", "x:u", "s(u)", "s(u)", "vc(x, u)")
    assert terms.random_blocks == (0, 1, 1, 1, 1, 1, 6, 7, 8)
    assert terms.random_wiggles == (False,) * 6 + (True,) * 3
    for curve, by in zip(layout.random_curves, (np.ones(len(D)), D.x.to_numpy())):
        own = random[:, terms.random_columns(curve.factor)][:, list(curve.columns)]
        assert_allclose(own, by[:, None] * curve.basis.columns(D.u.to_numpy()))
    assert_allclose(made.recipe.apply(D[:2], random=True).x.random, random[:2])


def test_a_variable_is_endogenous_wherever_it_appears():
    formula = "y ~ vc(1 + u, t) + I(u^2):w + log(u):h + w"
    sample = state(formula, D, instruments="log(u) ~ z + f + v + w").sample
    found = sample.design.instruments
    assert found.names == ("f[T.b]", "f[T.c]", "z", "v")
    rests = dict(zip(found.endogenous, sample.in_input_order(found.rests).T))
    right = {"u": 1, "I(u ^ 2):w": D.w, "log(u):h[p]": D.h == "p", "log(u):h[q]": D.h == "q"}
    assert rests.keys() == right.keys()
    for name, values in right.items():
        assert_allclose(rests[name], values * 1.0)


def test_an_earlier_lag_may_be_the_instrument():
    options = {"groups": "g", "time": "t", "instruments": "lag(diff(y)) ~ lag(y, 2)"}
    found = state("diff(y) ~ lag(diff(y)) + diff(x)", D, **options).sample.design.instruments
    assert (found.endogenous, found.names) == (("lag(diff(y))",), ("lag(y, 2)",))


def test_offsets_in_fitted_and_new_rows():
    right = np.log(D.n) + D.z + D.w
    for exposure in ("n", D.n):
        recipe = state(
            "k ~ x + offset(w)", D, family="poisson", exposure=exposure, offset="z"
        ).recipe
        assert_allclose(recipe.apply(D).x.offset, right)
    made = state("k ~ x", D, family="poisson", exposure=D.n.to_numpy())
    assert_allclose(made.sample.design.x.offset, np.log(D.n))
    assert_allclose(made.recipe.apply(D, exposure=2).x.offset, np.log(2))
    with pytest.warns(semivc.SemivcWarning, match="exposure=.*taken as 1"):
        assert not made.recipe.apply(D).x.offset.any()


def test_successes_and_failures():
    d = D.assign(n=D.n * (D.t > 0), k=D.k * (D.t > 0))
    made, used = state("cbind(k, n - k) ~ x", d, family="binomial", weights="u"), d[d.t > 0]
    assert_allclose(made.sample.design.endog, used.k / used.n)
    assert_allclose(made.sample.design.weights, used.n * used.u)
    assert "12 rows were dropped for having no trials" in made.notes[0]


def test_ordinal_responses():
    order = ["c", "a", "b"]
    d = D.assign(
        o=pd.Categorical(D.f, order, ordered=True), score=D.f.map({"c": 1, "a": 2, "b": 5})
    )
    for response in ("o", "score", "ordered(score)", "ordered(f, levels=c('c', 'a', 'b'))"):
        design = state(f"{response} ~ s(u) + x", d, family="ordinal").sample.design
        assert_array_equal(design.endog, d.o.cat.codes)
        assert (design.terms.constant, design.terms.centred) == (("x",), (True,))
    with pytest.raises(semivc.DataError, match="'b'"):
        semivc.model("o ~ x", d[d.f != "b"], family="ordinal")


def test_the_used_columns_are_kept_and_stored():
    d = D.assign(date=D.date.dt.tz_localize("Asia/Dhaka"), f=pd.Categorical(D.f, list("cba"), True))
    res = semivc.model("y ~ date + f + a + spell + (1|g)", d.assign(y=D.y.where(D.t > 0))).fit()
    kept = pd.DataFrame(reloaded(res)._state.sample.data).drop(columns="y")
    pd.testing.assert_frame_equal(kept, d.loc[d.t > 0, list(kept)].reset_index(drop=True))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1|g) + (1|I(g * 2))", {}, "same factor twice"),
        ("y ~ x + (1|g/region)", {}, "same factor twice"),
        ("y ~ x + fe(g) + fe(factor(g))", {}, "absorbed twice"),
        ("y ~ x + (1|g) + (1|I(g * 0))", {}, "one level"),
        ("y ~ x + (1|g/t)", {}, "'g:t' has one row"),
        ("y ~ x + (1|g) + (s(u)|g)", {}, "own level"),
        ("y ~ x + (1|region)", {"groups": "g"}, "must contain"),
        ("y ~ x + (1|g)", {"groups": ["g", "t"]}, "Two-way"),
        ("y ~ x", {"groups": ["g", "t", "f"]}, "one way or two"),
        ("y ~ x", {"groups": ["g", "T"]}, "Did you mean 't'"),
        ("y ~ x + (1|g)", {"cov_struct": "unstructured", "time": "t"}, "'ar1'"),
        ("y ~ x + fe(g)", {"cov_struct": "ar1", "time": "t"}, "fe term"),
        ("a ~ z + fe(g)", {"family": "binomial"}, "incidental"),
        ("y ~ s(u, period=0)", {}, "positive"),
        ("y ~ s(u, period=-12)", {}, "positive"),
        ("y ~ s(u, v, period=1)", {}, "cannot be cyclic"),
        ("y ~ s(u, u)", {}, "different"),
        ("y ~ s(u, k=2.5)", {}, "whole number"),
        ("y ~ s(u)", {"instruments": "u ~ z"}, "index 'u' is endogenous"),
        ("y ~ x", {"instruments": "w ~ z"}, "no such term"),
        ("y ~ x", {"instruments": "x ~ I(x^2)"}, "cannot be an instrument"),
        ("y ~ x + z", {"instruments": "x ~ z"}, "too few"),
        ("y ~ x", {"instruments": "z"}, "x ~ z1"),
        ("y ~ x + (1|g)", {"instruments": "x ~ z"}, "bar term"),
        ("k ~ x", {"instruments": "x ~ z", "family": "poisson"}, "Gaussian"),
        ("y ~ x", {"exposure": "n"}, "log link"),
        ("k ~ x", {"exposure": "t", "family": "poisson"}, "exposure 't' includes 0"),
        ("y ~ x", {"censored": "left"}, "event="),
        ("y ~ x", {"weight_type": "sampling"}, "weights="),
        ("cbind(k, k - n) ~ x", {"family": "binomial"}, "negative"),
        ("f ~ x", {"family": "ordinal"}, "ordered=True"),
        ("y ~ x", {"family": "ordinal"}, "whole-number"),
        ("y ~ x", {"drop_cols": ["X"]}, "Did you mean 'x'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(formula, D, **options)
