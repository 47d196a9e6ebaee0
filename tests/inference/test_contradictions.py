"""Data that contradict an option are pointed out, with a remedy that works."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.likelihoods.samples import responses


def test_rows_censored_at_the_other_end():
    d = responses()
    with pytest.warns(semivc.SemivcWarning, match="censored='left'"):
        semivc.model("level ~ x", d, event="seen").fit()
    semivc.model("level ~ x", d, event="seen", censored="left").fit()
    both = d.assign(seen=d.seen & (d.level < 1.5), level=d.level.clip(upper=1.5))
    with pytest.warns(semivc.SemivcWarning, match="one limit"):
        semivc.model("level ~ x", both, event="seen").fit()


def test_amounts_are_told_to_estimate_their_scale():
    d = responses(clusters=100)
    models = [
        semivc.model("cost ~ s(u) + x", d.assign(cost=k * d.cost), family="poisson")
        for k in (1e-3, 1)
    ]
    with pytest.warns(semivc.SemivcWarning, match="scale='X2'"):
        models[0].fit()
    small, large = (model.fit(scale="X2").fittedvalues for model in models)
    assert_allclose(1000 * small, large, rtol=1e-4)


def test_a_table_of_counts_is_told_of_frequency_weights():
    d = responses().assign(high=lambda d: 1 * (d.x > 0))
    cells = d.groupby(["score", "high"]).size().rename("n").reset_index()
    options = {"family": "ordinal", "weights": "n"}
    with pytest.warns(semivc.SemivcWarning, match="weight_type='frequency'"):
        semivc.model("score ~ high", cells, **options).fit()
    table = semivc.model("score ~ high", cells, weight_type="frequency", **options).fit()
    assert_allclose(
        table.bse, semivc.model("score ~ high", d, family="ordinal").fit().bse, rtol=1e-6
    )


def test_sampling_weights_leave_residuals_alike():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"y": rng.normal(0, 3, 2000), "w": np.tile([1.0, 30.0], 1000)})
    res = semivc.model("y ~ 1", d, weights="w", weight_type="sampling").fit()
    assert_allclose(res.resid_standardized.groupby(d.w).std(), 1, atol=0.07)


@pytest.mark.parametrize("rest", ["", " + (1|g)"])
def test_separation_points_at_the_label(rest):
    d = responses().assign(arm=lambda d: np.where(d.z > 0, "low", "top"))
    d.loc[0, ["arm", "binary"]] = "Low", 0
    with pytest.raises(semivc.EstimationError, match="where arm is 'Low'") as caught:
        semivc.model(f"binary ~ x + arm{rest}", d, family="binomial").fit()
    assert "'x'" not in str(caught.value)
    assert (
        semivc.model(f"binary ~ x + arm{rest}", d[d.arm != "Low"], family="binomial")
        .fit()
        .converged
    )


def test_separation_by_two_fixed_effects_names_the_row():
    d = responses().assign(count=lambda d: d["count"] + 1, firm=lambda d: d.h % 3 + 3 * (d.g >= 30))
    d.loc[0, ["firm", "count"]] = 4, 0
    formula = "count ~ x + fe(g) + fe(firm)"
    with pytest.raises(
        semivc.EstimationError, match=r"fixed effects of 'g', 'firm'.*where count is 0"
    ):
        semivc.model(formula, d, family="poisson").fit()
    assert semivc.model(formula, d[1:], family="poisson").fit().converged


def test_overdispersion_without_a_likelihood_gets_a_remedy_that_works():
    model = semivc.model(
        "spread ~ x", responses(), family="poisson", groups="g", cov_struct="exchangeable"
    )
    with pytest.warns(semivc.SemivcWarning, match=r"Use fit\(scale='X2'\)"):
        model.fit()
    assert model.fit(scale="X2").scale > 1.5
