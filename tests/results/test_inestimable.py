"""A mean that the data cannot give is NaN, with a word on why."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semivc
from semivc import storage
from tests.helpers import sample

CELLS = pd.DataFrame([(f, h, 0.0) for f in "abc" for h in "pq"], columns=["f", "h", "x"])
LAST = "f[T.c]:h[T.q]"


def without(f, h):
    d = sample().assign(h=lambda d: np.where(d.w < 0.5, "p", "q"))
    return d[(d.f != f) | (d.h != h)]


@pytest.mark.parametrize("empty", [("c", "q"), ("a", "p"), ("b", "q")])
@pytest.mark.parametrize("rest", ["", " + fe(g)"])
def test_an_empty_cell_has_no_prediction(empty, rest):
    d, dropped = without(*empty), "f[T.b]:h[T.q]" if empty[0] == "b" else LAST
    with pytest.raises(semivc.DataError, match="drop_cols"):
        semivc.model("y ~ f * h" + rest, d)
    res = semivc.model("y ~ f * h" + rest, d, drop_cols=[dropped]).fit()
    res, new = pickle.loads(pickle.dumps(res)), (CELLS.f == empty[0]) & (CELLS.h == empty[1])
    with pytest.warns(semivc.SemivcWarning, match="1 of the predictions are NaN.*drop_cols"):
        mean, frame = res.predict(CELLS), res.get_prediction(CELLS).summary_frame()
    assert mean.isna().equals(new) and frame.isna().eq(new, axis=0).all(axis=None)
    assert_allclose(res.predict(d)[res.resid.index], res.fittedvalues)
    if not rest:
        assert_allclose(mean[~new], d.groupby(["f", "h"]).y.mean())


def test_a_column_that_could_be_estimated_is_a_restriction():
    d = without("", "").assign(twice=lambda d: 2 * d.x)
    res = semivc.model("y ~ f * h + x + twice", d, drop_cols=[LAST, "twice"]).fit()
    want = smf.ols("y ~ f * h + x", d)
    kept = [name != LAST for name in want.exog_names]
    fitted = want.exog[:, kept] @ np.linalg.lstsq(want.exog[:, kept], d.y, rcond=None)[0]
    assert_allclose(res.predict(d[["f", "h", "x"]]), fitted)


def test_effects_and_lines_through_an_empty_cell():
    d = without("c", "q")
    res = semivc.model("y ~ f * h + x", d, drop_cols=[LAST]).fit()
    with pytest.warns(semivc.SemivcWarning, match="Some effects are NaN"):
        effects, by_row = res.get_margeff(by="h", variables=["f", "x"]), res.get_margeff("all")
    frame = effects.summary_frame()
    assert frame.index[frame.isna().any(axis=1)].tolist() == [("q", "f[T.c]")]
    assert frame.loc["q", "f[T.c]"].isna().all() and "nan" not in str(effects)
    assert frame.loc["p", "f[T.c]"]["dy/dx"] == pytest.approx(res.params["f[T.c]"])
    assert (np.isnan(by_row.margeff[:, by_row.index.get_loc("f[T.c]")]) == (d.h == "q")).all()
    with pytest.warns(semivc.SemivcWarning, match="not drawn"):
        lines = res.plot_predictions("x", by="f").axes[0].lines
    assert [np.isnan(line.get_ydata()).all() for line in lines] == [False, False, True]
    res.plot_predictions("x", by="f", at={"h": "p"})


@pytest.mark.parametrize("factor", ["g", "g:side"])
def test_a_dropped_level_is_told_from_a_new_one(factor):
    d = sample().assign(side="l")
    d["k"] = np.where(d.g == 3, 0, np.random.default_rng(0).poisson(5, len(d)))
    d.loc[0, "g"] = 77
    res = semivc.model(f"k ~ x + fe({factor})", d, family="poisson").fit()
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    new = pd.DataFrame({"x": 0.0, "g": [3, 77, 99, 5], "side": "l"})
    with pytest.warns(semivc.SemivcWarning, match="2 of the predictions are NaN: the fit dropped"):
        assert res.predict(new, True).isna().tolist() == [True, True, False, False]
    assert res.predict(new[2:], True)[2] == pytest.approx(res.predict(new)[2])

    stored = res._stored()
    stored["model"] = replace(res._state, recipe=replace(res._state.recipe, left_out=()))
    with pytest.warns(semivc.SemivcWarning, match="predicted at the average one"):
        assert semivc.load(storage.encode(stored)).predict(new, True).notna().all()


def test_main_effects_beside_an_empty_cell_are_not_tested():
    d = without("a", "p")
    res = semivc.model("y ~ f * h + x", d, drop_cols=[LAST]).fit(cov_type="model")
    with pytest.warns(semivc.SemivcWarning, match="empty cell of f:h"):
        table = res.wald_test_terms(scalar=True).table
    assert table.pvalue[["f", "h"]].isna().all()
    cells = smf.ols("y ~ cell + x", d.assign(cell=d.f.astype(str) + d.h)).fit()
    want = sm.stats.anova_lm(smf.ols("y ~ f + h + x", d).fit(), cells)
    assert table.statistic["f:h"] == pytest.approx(want.F[1])


def test_the_mean_of_a_single_cluster_has_no_robust_error():
    d = sample().assign(own=lambda d: np.where(d.g == d.g.iloc[0], "one", "rest"))
    with pytest.warns(semivc.SemivcWarning, match="too small, or NaN"):
        res = semivc.model("y ~ 0 + own", d, groups="g").fit()
    assert res.bse.isna().tolist() == res.pvalues.isna().tolist() == [True, False]
    assert np.isnan(res.t_test([1, 0]).sd).all()
    assert "Warning" in str(res.t_test([1, -1]).summary())
