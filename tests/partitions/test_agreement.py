"""A fit on partitions is the fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import semivc
from semivc.partitions import sample

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")

CURVES = "vc(1 + x, u) + z + f"
MODELS = {
    "groups": (f"y ~ {CURVES}", {"groups": "g"}, {}),
    "centres": ("y ~ vc(1 + center(x), u) + s(v) + scale(z)", {"groups": "id", "weights": "w"}, {}),
    "slopes": ("y ~ vc(1 + x, u) + s(v) + z + (x|id)", {"weights": "w"}, {}),
    "ML": ("y ~ x + I((z - mean(z)) / sd(z)) + (x||g:k)", {}, {"reml": False}),
    "fe": ("y ~ vc(f, u) + relevel(C(year // 7), 287) + fe(id)", {"weights": "w"}, {}),
    "binary": (f"answer ~ {CURVES}", {"groups": "g", "family": "binomial"}, {}),
    "trials": ("cbind(b, k) ~ s(u) + x", {"groups": "g", "family": "binomial"}, {"knots": 4}),
    "counts": (
        "c ~ s(day) + s(v, period=1)",
        {"groups": "g", "family": "poisson", "offset": "w"},
        {},
    ),
    "negbin": ("c ~ vc(1 + x, u) + z", {"groups": "g", "family": "negbin"}, {}),
    "far origin": ("I(y + 1e6) ~ s(u) + year + I(year^2)", {"groups": "g"}, {"cov_type": "CR0"}),
}


def both(formula, rows, options, fit_options=None, data=None):
    data = dd.from_pandas(rows, npartitions=3) if data is None else data
    return (semivc.model(formula, d, **options).fit(**fit_options or {}) for d in (rows, data))


def assert_agree(whole, parted, share=0.05):
    """Estimates and limits, to a share of a standard error."""
    assert list(whole.params.index) == list(parted.params.index)
    tables = [(whole.tidy(), parted.tidy())] if len(whole.params) else []
    tables += [(whole.band(name), parted.band(name)) for name in whole._terms.varying]
    for one, other in tables:
        gaps = (
            one[["estimate", "lower", "upper"]].to_numpy()
            - other[["estimate", "lower", "upper"]].to_numpy()
        )
        assert np.abs(gaps / one[["se"]].to_numpy()).max() < share


@pytest.mark.parametrize("name", MODELS)
def test_every_figure(rows, name):
    formula, *options = MODELS[name]
    whole, parted = both(formula, rows, *options)
    assert_agree(whole, parted)
    for figure in ("nobs", "n_groups", "edf", "df_resid", "llf", "scale", "rsquared", "icc"):
        assert_allclose(getattr(parted, figure), getattr(whole, figure), rtol=2e-3, err_msg=figure)
    for figure in ("rsquared_within", "rsquared_marginal", "df_params"):
        assert_allclose(getattr(parted, figure), getattr(whole, figure), rtol=0.05, err_msg=figure)
    for part in ("variance", "family", "tests", "factors"):
        pd.testing.assert_frame_equal(parted.tidy(part), whole.tidy(part), rtol=0.03, atol=5e-3)
    assert parted._state.dropped == whole._state.dropped
    assert set(whole._state.notes) < set(parted._state.notes)
    assert parted._fit.remarks.cautions == whole._fit.remarks.cautions
    effects = bool(whole._terms.factors)
    assert_allclose(parted.predict(rows, effects), whole.predict(rows, effects), atol=3e-3)
    for curve in np.compress(np.logical_not(whole._terms.centred), whole._terms.varying).tolist():
        one, other = whole.curve_average(curve), parted.curve_average(curve)
        assert_allclose(other.effect, one.effect, atol=0.05 * one.sd[0] + 1e-9)


def test_marginal_means_are_at_the_means_of_all_the_rows(rows):
    means = (
        fit.marginal_means("f").summary_frame()
        for fit in both(f"y ~ {CURVES}", rows, {"groups": "g"})
    )
    pd.testing.assert_frame_equal(*means, rtol=1e-5)


def test_many_clusters_and_more_index_values_than_are_kept(monkeypatch):
    monkeypatch.setattr(sample, "_VALUES", 8000)
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"g": np.arange(12_000) // 2, "u": rng.exponential(size=12_000)})
    d["y"] = np.sin(2 * d.u) + rng.normal(size=len(d))
    assert_agree(*both("y ~ s(u)", d, {"groups": "g"}))


def test_a_basis_grows_as_it_does_in_memory(rows):
    whole, parted = both("I(y + 3 * sin(70 * v)) ~ s(v)", rows, {"groups": "g"})
    assert whole.edf > 25
    assert_agree(whole, parted)


def test_what_one_row_alone_shows_is_found(rows):
    """A level, a non-zero value, and a change within a cluster."""
    rare = rows.assign(r="common", t=0.0, between=rows.g % 7.0)
    places = rare.index[rare.g == rare.g.mode()[0]][:3]
    rare.loc[places[0], "r"], rare.loc[places[1], "t"], rare.loc[places[2], "between"] = (
        "rare",
        2,
        3.5,
    )
    whole, parted = both("y ~ z + r + t + between + fe(g)", rare, {})
    assert_allclose(parted.params, whole.params)


def test_parquet_keeps_the_order_of_categories_and_the_index(rows, tmp_path):
    d = rows.assign(f=pd.Categorical(rows.f, list("bca")), id=rows.id.astype("category"))
    for k, (_, part) in enumerate(d.set_index("g").groupby("f", observed=True)):
        part.to_parquet(tmp_path / f"{k}.parquet")
    for formula, options in ((f"y ~ {CURVES}", {"groups": "g"}), ("y ~ f + (1|id)", {})):
        assert_agree(*both(formula, d, options, data=dd.read_parquet(tmp_path)))


def test_empty_partitions_and_ids_of_mixed_types(rows):
    pieces = [rows[:900], rows[:0], rows[900:].astype({"g": float}), rows[:5].assign(g=np.nan)]
    data = dd.from_delayed([*map(dask.delayed, pieces)], meta=pieces[1], verify_meta=False)
    whole, parted = both("y ~ s(u) + (1|g)", pd.concat(pieces), {}, data=data)
    assert (parted.n_groups, parted._state.dropped) == (150, 5)
    assert_agree(whole, parted)


def test_losing_a_worker_changes_nothing(rows):
    cluster = LocalCluster(n_workers=2, processes=False, protocol="inproc", dashboard_address=None)
    with dask.config.set(scheduler=None), cluster, Client(cluster) as client:
        model = semivc.model(f"y ~ {CURVES}", dd.from_pandas(rows, npartitions=4), groups="g")
        before = model.fit()
        held = client.has_what()
        client.sync(
            cluster.scheduler.remove_worker,
            max(held, key=lambda w: len(held[w])),
            stimulus_id="test",
        )
        after = model.fit()
    assert_agree(before, after, 1e-12)
    assert_agree(semivc.model(f"y ~ {CURVES}", rows, groups="g").fit(), after)


def test_a_combination_has_its_own_degrees_of_freedom_among_many_clusters():
    d = pd.DataFrame(
        {"g": 2**60 + np.arange(12_000) // 2, "site": ["a"] * 4 + ["b", "b", "c", "c"] * 2999}
    )
    d["y"] = np.random.default_rng(2).normal(size=len(d))
    whole, parted = both("y ~ site", d, {"groups": "g"})
    limits = (fit.t_test("site[T.b] - site[T.c]").conf_int() for fit in (whole, parted))
    assert_allclose(*limits, rtol=1e-3)


def test_theta_reaches_infinity(rows):
    whole, parted = both("I(b + k) ~ z", rows, {"groups": "g", "family": "negbin"})
    assert whole.family_params["theta"] == parted.family_params["theta"] == np.inf
    assert parted._fit.remarks.cautions == whole._fit.remarks.cautions
    assert_agree(whole, parted)


def test_columns_that_differ_in_one_row(rows):
    near = rows.assign(other=rows.z + (rows.index == 700) / 10)
    assert_allclose(*(fit.params for fit in both("y ~ z + other", near, {"groups": "g"})), 1e-5)


def test_very_many_rows_give_the_same_knots():
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"g": np.arange(250_000) // 50, "u": rng.beta(2, 3, 250_000)})
    d["y"] = np.sin(9 * d.u) + rng.normal(size=len(d))
    knots = (fit._fit.curves[0].basis.breaks for fit in both("y ~ s(u)", d, {"groups": "g"}))
    assert_allclose(*knots, rtol=1e-12)
