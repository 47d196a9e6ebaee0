"""Models that once showed a fault. Their lines are named, so that new lines leave them be."""

import warnings

import numpy as np
import pandas as pd
import pytest

import semivc
from tests.generated import cases, checks
from tests.generated.choices import TABLES


def case(seed, **picks):
    return cases.Case(seed, {table: next(iter(lines)) for table, lines in TABLES.items()} | picks)


MIXED = {"curve": "vc", "constants": "interaction"}
LEVELS = {"curve": "vc of levels", "grouping": "fe"}
INVARIANT = {
    "a published bandwidth": case(62, **MIXED, grouping="slope", method="published"),
    "degrees of freedom under fe": case(
        73, **MIXED, grouping="fe", weights="precision", errors="model"
    ),
    "thresholds under a band": case(
        156, family="ordinal", curve="sized", grouping="groups", constants="interaction"
    ),
    "an ordinal bandwidth": case(
        423, **MIXED, family="ordinal", grouping="groups", method="kernel", errors="model"
    ),
    "a kernel's reference level": case(463, **LEVELS, method="kernel", errors="model"),
    "a kernel's band": case(604, **MIXED, grouping="intercept", method="bandwidth", errors="CR0"),
    "a centred curve's basis": case(
        766, **LEVELS, constants="interaction", weights="sampling", instruments="two"
    ),
}


@pytest.mark.parametrize("name", INVARIANT)
def test_origins_and_labels_do_not_reach(name):
    assert checks.examine(INVARIANT[name], ["invariance"]) == ("", [])


def test_a_far_covariate_beside_fixed_effects_does_not_overflow_the_mean():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(200) // 10, "z": rng.standard_normal(200)})
    d["y"] = rng.poisson(np.exp(1 + 0.5 * d.z))
    near, far = (
        semivc.model("y ~ z + fe(g)", d.assign(z=d.z + origin), family="poisson").fit()
        for origin in (0, 2000)
    )
    np.testing.assert_allclose([far.params, far.bse], [near.params, near.bse], rtol=1e-5)


def test_variances_that_the_data_hardly_separate_have_wide_errors():
    picks = {"grouping": "wider clusters", "constants": "number", "covariance": "arma11"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", semivc.SemivcWarning)
        res = case(102, family="gamma", curve="vc of levels", **picks).fit()
    assert (res.variance_components.se > 0.2).all()
