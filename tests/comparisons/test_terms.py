import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.comparisons.tools import FULL, R, assert_columns, data, fit, full, holed, without_rows
from tests.helpers import sample

ORDER = ["arm", "dose", "x", "arm:dose", "arm:x"]


def test_type_three_is_lmertests():
    found, expected = full().anova().loc[ORDER], R["type3"]
    assert_allclose(found.F, expected["F"], rtol=2e-3)
    assert_allclose(found.df_denom, expected["df_denom"], rtol=0.05)
    assert_allclose(found.pvalue, expected["pvalue"], atol=2e-3)


def test_type_two_is_cars():
    assert_allclose(full().anova(2).F[ORDER], R["type2"], rtol=2e-3)
    found = fit("y ~ arm * dose + x").anova(2).loc[["arm", "dose", "x", "arm:dose"]]
    assert_allclose(found.F, R["plain2"][:4], rtol=1e-6)


def test_an_empty_cell_leaves_type_two_and_the_interaction():
    assert_allclose(holed().anova(2).F[["arm", "dose", "high", "arm:dose"]], R["holed2"][:4], 1e-6)
    with pytest.warns(semivc.SemivcWarning, match="empty cell of arm:dose"):
        found = holed().anova()
    assert found.F[["arm", "dose"]].isna().all()
    assert found.df_num["arm:dose"] == 5
    assert "empty cell" in found.as_text()


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("typ", [2, 3])
def test_contrasts_and_order_do_not_matter(typ, cov_type):
    other = "y ~ 0 + x * C(arm, Helmert) + C(dose, Treatment('2')) * C(arm, Helmert) + (x|a)"
    first, second = (fit(f, cov_type=cov_type).anova(typ) for f in (FULL, other))
    assert_allclose(first.sort_values("F"), second.sort_values("F"), rtol=2e-3)


def test_a_nested_factor_is_tested_within_its_parent():
    small, large = fit("y ~ arm"), fit("y ~ arm + arm:dose")
    assert_allclose(large.anova().pvalue["arm:dose"], semivc.anova(small, large).pvalue.iloc[1])


def test_a_curve_has_the_test_of_its_summary():
    res = fit("y ~ vc(1 + x, u) + s(w, k=6) + z + (1|g)", sample(), cov_type="robust")
    found = res.anova().pvalue
    assert list(found.index) == ["z", "s(u)", "vc(x, u)", "s(w, k=6)"]
    own = [res.pvalues["z"], res.test_constant("s(u)").pvalue, res.test_zero("x").pvalue]
    assert_allclose(found.iloc[:3], own, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("typ", [2, 3])
def test_a_factors_curves_do_not_depend_on_its_reference(typ, cov_type):
    d = sample(1).assign(y=lambda d: d.y - d.x * np.cos(2 * d.u))
    d["f"] = np.array(list("aaaabbc"))[d.g % 7]
    tables = [
        fit(
            f"y ~ vc(1 + C(f, {coding}), u) + z + (1|g)", d, knots=1, penalty=0, cov_type=cov_type
        ).anova(typ)
        for coding in ("Treatment('a')", "Treatment('c')", "Sum")
    ]
    tables.append(
        fit("y ~ vc(f, u) + z + (1|g)", d, knots=1, penalty=0, cov_type=cov_type).anova(typ)
    )
    assert 0.001 < tables[0].pvalue.iloc[-1] < 0.999
    for table in tables[1:]:
        assert_allclose(table, tables[0], rtol=0.01)


def test_a_constant_beside_curves_for_its_levels_is_their_average():
    d = sample(2).assign(y=lambda d: d.y - d.x * np.cos(2 * d.u) + 0.1 * d.x)
    curved = fit("y ~ vc(x:f, u) + z", d).anova()
    assert list(curved.index) == ["z", "vc(x, u)", "vc(x:f, u)"]
    # With one curve of x and constant differences, the rows do not depend on the reference.
    tables = [
        fit(f"y ~ vc(x, u) + x:C(f, Treatment('{level}')) + z", d, penalty=0, knots=1).anova()
        for level in "ac"
    ]
    assert_allclose(*tables, rtol=1e-4)


def test_a_single_index_is_one_term():
    res = fit("y ~ si(u + w) + z + x + (1|g)", sample())
    assert_allclose(res.anova().pvalue["si(u + w)"], res.test_constant("link").pvalue)


def test_normal_tests_have_infinite_df():
    res = fit("y ~ arm + x", use_t=False)
    found = res.anova()
    assert np.isinf(found.df_denom).all()
    assert_allclose(found.pvalue["x"], res.pvalues["x"])


def test_ratios_are_those_of_drop1_and_ranova():
    assert_allclose(full().anova(test="lr").statistic[["arm:dose", "arm:x"]], R["drop"], atol=2e-3)
    found = fit("y ~ x + (x|a) + (1|c)").anova(test="lr")
    assert list(found.index) == ["x", "x in (x|a)", "(x|a)", "(1|c)"]
    assert_allclose(found.statistic[["x in (x|a)", "(1|c)"]], R["bars"], atol=2e-3)
    logit = fit("hit ~ arm + x + (1|a)", family="binomial", integration="laplace")
    assert_allclose(logit.anova(test="lr").statistic, R["logit_drop"], atol=0.01)


@pytest.mark.parametrize(
    ("large", "row", "small"),
    [
        ("(1|a/b)", "(1|a)", "(1|a:b)"),
        ("(1|a/b)", "(1|a:b)", "(1|a)"),
        ("(x||a)", "x in (x||a)", "(1|a)"),
        ("(1|a) + (1|c)", "(1|a)", "(1|c)"),
        ("s(z1) + (1|a) + (1|c)", "(1|c)", "s(z1) + (1|a)"),
    ],
)
def test_dropping_a_bar_is_fitting_without_it(large, row, small):
    fits = [fit(f"y ~ x + {bars}") for bars in (small, large)]
    found, direct = fits[1].anova(test="lr").loc[row], semivc.anova(*fits, reml=True).iloc[1]
    assert_allclose(found, direct[["statistic", "df_diff", "pvalue"]], rtol=1e-3, atol=1e-4)


def test_ratios_need_a_likelihood_and_rows():
    with pytest.raises(semivc.SemivcError, match="ignores the clusters of a"):
        fit("y ~ x", model={"groups": "a"}, cov_type="robust").anova(test="lr")
    with pytest.raises(semivc.DataError, match="data was removed"):
        without_rows(full()).anova(test="lr")
    with pytest.raises(semivc.SemivcError, match="typ is 2 or 3"):
        full().anova(1)


def test_a_stored_fit_needs_no_rows():
    assert_columns(without_rows(full()).anova(2), full().anova(2), 1e-12, 0)


def test_the_table_is_a_frame_that_keeps_names_as_text(tmp_path):
    found = fit("y ~ Q('<b>$_%') + x", data().rename(columns={"arm": "<b>$_%"})).anova()
    assert isinstance(found, pd.DataFrame) and type(found[["F"]]) is pd.DataFrame
    assert "&lt;b&gt;" in found._repr_html_() and r"\$\_\%" in found.as_latex()
    found.save(tmp_path / "table.csv")
    assert "Type III Tests" in (tmp_path / "table.csv").read_text()
    found.to_pickle(tmp_path / "table.pickle")
    assert repr(pd.read_pickle(tmp_path / "table.pickle")) == repr(found)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ z2 + fe(a)", "gaussian"),
        ("count ~ z2 + fe(a)", "poisson"),
        ("k ~ z2 + (1|a)", "ordinal"),
    ],
)
def test_the_only_constant_can_be_dropped(formula, family):
    res = fit(formula, data().assign(k=lambda d: pd.qcut(d.y, 3, labels=False)), family)
    assert_allclose(res.anova(test="lr").statistic["z2"], res.tvalues["z2"] ** 2, rtol=0.25)
