"""Tests of terms and of pairs: what cannot be tested, and what is too large."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semivc
from semivc.core import memory
from semivc.results.hypotheses import restrictions
from tests.helpers import sample


@pytest.fixture(scope="module")
def wide():
    """A factor of 20 levels, in 12 clusters."""
    d = sample().assign(g=lambda d: d.g % 12, k=lambda d: np.arange(len(d)) % 20)
    return semivc.model("y ~ C(k) + f + x", d, groups="g")


@pytest.mark.parametrize("use_t", [True, False])
def test_a_term_too_wide_for_the_clusters_leaves_the_others_tested(wide, use_t):
    res = wide.fit(use_t=use_t)
    with pytest.warns(semivc.SemivcWarning, match=r"'C\(k\)' is NaN.*12 clusters.*'model'"):
        terms = res.wald_test_terms()
    table = terms.table
    assert table.pvalue.isna().to_dict() == {name: name == "C(k)" for name in table.index}
    assert table.df_constraint["C(k)"] == 19 and ("df_denom" in table) == use_t
    assert table.pvalue["x"] == pytest.approx(res.pvalues["x"]) and "is NaN" in str(terms)
    assert wide.fit(cov_type="model", use_t=use_t).wald_test_terms().table.notna().all(axis=None)


def test_the_remedy_is_one_that_the_model_allows():
    d = sample().assign(g=lambda d: d.g % 12, k=lambda d: np.arange(len(d)) % 20)
    survey = semivc.model("y ~ C(k)", d, groups="g", weights="w", weight_type="sampling").fit()
    with pytest.warns(semivc.SemivcWarning, match=r"Test fewer\.$"):
        survey.wald_test_terms()
    index = semivc.model("y ~ si(u + w) + x", d).fit()
    with pytest.raises(semivc.EstimationError, match="unit length"):
        index.wald_test("u = 0, w = 0")


def test_without_use_t_the_reference_is_normal_everywhere(wide):
    res = wide.fit(use_t=False)
    joint = res.wald_test(np.eye(len(res.params))[1:12])
    assert joint.pvalue == pytest.approx(stats.chi2.sf(joint.statistic, 11))
    pairs, effects = res.t_test_pairwise("f").result_frame, res.get_margeff(variables="f")
    assert_allclose(pairs["P>|z|"], 2 * stats.norm.sf(pairs["z"].abs()))
    assert_allclose(effects.pvalues, pairs["P>|z|"][:2])
    assert "P>|z|" in str(effects) and "P>|t|" not in str(effects)


def test_a_plots_band_follows_use_t(wide):
    def height(use_t):
        panel = wide.fit(use_t=use_t).plot_predictions("x").axes[0]
        band = next(c for c in panel.collections if "Poly" in type(c).__name__)
        return np.ptp(band.get_paths()[0].vertices[:, 1])

    assert height(False) < height(True)


def test_a_term_inside_an_interaction_says_where_it_is_tested():
    def terms(formula):
        return semivc.model(formula, sample(), groups="g").fit().wald_test_terms()

    assert "interaction" not in str(terms("y ~ x + f"))
    assert "interaction ('f', 'x')" in str(terms("y ~ x * f"))
    first, last = (terms(f"y ~ center(x) * C(f, Sum({omit}))").table for omit in (0, 2))
    assert_allclose(first, last, rtol=1e-6)


def test_too_many_pairs_are_refused_with_a_remedy_that_works(wide, monkeypatch):
    res = wide.fit()
    monkeypatch.setattr(restrictions, "_MOST_STEPS", 1000)
    with pytest.raises(semivc.DataError, match=r"190 pairs of 'C\(k\)'.*use_t = False"):
        res.t_test_pairwise("C(k)")
    with pytest.raises(semivc.DataError, match=r"2 restrictions.*use_t = False"):
        res.wald_test(np.eye(len(res.params))[1:3])
    res.use_t = False
    assert len(res.t_test_pairwise("C(k)").result_frame) == 190


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.t_test(np.ones((5000, 2))),
        lambda res: res.wald_test(np.ones((500, 2))),
        lambda res: res.cov_params(np.ones((500, 2))),
        lambda res: res.band("Intercept", at=np.full(5000, 0.5)),
        lambda res: res.simulate(500),
        lambda res: res.predict({name: np.full(50_000, 0.5) for name in "uxz"}),
        lambda res: res.get_margeff(by="u"),
    ],
)
def test_large_requests_check_their_memory_first(call, monkeypatch):
    res = semivc.model("y ~ s(u) + x + z", sample()).fit()
    monkeypatch.setattr(memory, "_MODEST", 0)
    monkeypatch.setattr(memory, "available", lambda: 300_000)
    with pytest.raises(semivc.DataError, match="This needs about"):
        call(res)


def test_a_joint_test_ignores_the_lengths_of_its_rows(wide):
    res = wide.fit()
    rows = np.eye(len(res.params))[-2:]
    assert res.f_test(rows * [[1e-17], [1]]).pvalue == pytest.approx(
        res.f_test(rows).pvalue, 1e-6, 0
    )
    for count in (0, 3):
        with pytest.raises(semivc.SemivcError, match="from 1 to 2"):
            res.wald_test(rows, df_constraints=count)
