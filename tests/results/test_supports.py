"""A curve is summarised, tested and drawn where it has data, and warns beyond."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from semivc import storage

RNG = np.random.default_rng(0)
D = pd.DataFrame({"old": np.arange(400) % 2, "x": RNG.normal(size=400), "v": RNG.random(400)})
D["g"] = np.where(D.old, "old", "young")
D["u"] = np.where(D.old, RNG.uniform(25, 70, 400), RNG.uniform(10, 30, 400))
D["y"] = np.sin(D.u / 6) + D.old + 0.3 * RNG.normal(size=400)
OLD, YOUNG = (rows.u.agg(["min", "max"]).tolist() for _, rows in D.groupby("g"))
BOTH = [OLD[0], YOUNG[1]]


def ends(frame):
    return [frame.index.min(), frame.index.max()]


def outside():
    return pytest.warns(semivc.SemivcWarning, match="outside (its|the) data")


@pytest.fixture(scope="module")
def cohorts():
    return semivc.model("y ~ vc(0 + g, u) + x", D).fit()


@pytest.mark.parametrize(
    ("term", "old", "young", "difference"),
    [
        ("0 + g", "g[old]", "g[young]", "g[old] - g[young]"),
        ("1 + g + x", "Intercept", "Intercept + g[T.young]", "g[T.young]"),
        ("1 + old", "Intercept + old", "Intercept", "old"),
        ("g * x + 1", "x", "x + g[T.young]:x", "g[T.young]:x"),
        ("1 + C(g, Sum)", *({"Intercept": 1, "C(g, Sum)[S.old]": s} for s in (1, -1)), "Intercept"),
    ],
)
def test_a_level_has_its_own_rows_and_a_contrast_their_overlap(term, old, young, difference):
    res = semivc.model(f"y ~ vc({term}, u)", D).fit()
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    for name, want in ((old, OLD), (young, YOUNG), (difference, BOTH)):
        assert_allclose(ends(res.band(name, kind="pointwise")), want)
    res.predict(D)
    with pytest.warns(semivc.SemivcWarning, match=r"1 of the points.* cover u from 10\.\d+ to 29"):
        res.predict(D.head(2).assign(u=65.0))


def test_every_report_follows_the_support(cohorts):
    res, name = cohorts, "g[young]"
    band, curves = res.band(name), res.curves()
    assert_allclose(
        res.tidy("tests").loc[1, ["min", "max"]].tolist(), band.estimate.agg(["min", "max"])
    )
    assert_allclose(res.tidy("curves").query("curve == @name")["at"], band.index)
    assert_allclose(res.plot(name).axes[0].lines[0].get_xdata(), band.index)
    assert len(curves) == 101 and (curves[name].isna() == (curves.index > YOUNG[1])).all()
    assert f"{name} for u from {YOUNG[0]:.4g} to {YOUNG[1]:.4g}" in " ".join(res.summary().notes)
    assert [len(line.split()) for line in str(res.curve_table()).splitlines() if "g[" in line] == [
        4,
        3,
    ]
    assert f"{YOUNG[1]:.4g}" in str(res.curve_table(name))
    line = res.plot_predictions("u").axes[0].lines[0].get_xydata()
    assert ((line[:, 0] >= BOTH[0]) & (line[:, 0] <= BOTH[1]) == ~np.isnan(line[:, 1])).all()
    for call in (res.band, res.curve_table, res.plot):
        with outside():
            call(name, at=[20, 50])
    with outside():
        res.curves(at=[50])


def test_a_band_holds_over_the_support_unless_asked_for_more(cohorts):
    whole = cohorts.band("g[young]")
    assert_allclose(cohorts.band("g[young]", at=whole.index[[50]]), whole.iloc[[50]])
    with outside():
        wider = cohorts.band("g[young]", at=[whole.index[50], 60]).iloc[0]
    assert wider.upper - wider.lower > (whole.upper - whole.lower).iloc[50]


def test_only_effects_that_need_a_missing_curve_warn(cohorts):
    cohorts.get_margeff(variables=["u", "x"])
    cohorts.get_margeff("mean", variables="x")
    cohorts.get_margeff(atexog={"u": 27})
    share = 100 * (~D.u.between(*BOTH)).mean()
    with pytest.warns(semivc.SemivcWarning, match=rf"'g\[T.young\]' .* {np.ceil(share):.0f}%"):
        assert "outside its data" in str(cohorts.get_margeff())


def test_a_file_without_supports_keeps_the_whole_range(cohorts):
    state = replace(cohorts._state, recipe=replace(cohorts._state.recipe, reaches=()))
    old = semivc.load(storage.encode(cohorts._stored() | {"model": state}))
    assert_allclose(ends(old.band("g[young]")), [YOUNG[0], OLD[1]])
    assert_allclose(old.get_prediction(D).conf_int(), cohorts.get_prediction(D).conf_int())


@pytest.mark.parametrize("method", ["spline", "kernel"])
def test_a_covariate_has_a_curve_where_it_is_not_zero(method):
    res = semivc.model("y ~ vc(1 + z, u)", D.assign(z=D.x * D.old)).fit(method)
    assert_allclose([ends(res.band("z")), ends(res.band("Intercept"))], [OLD, [YOUNG[0], OLD[1]]])


def test_levels_that_never_overlap_have_no_difference():
    res = semivc.model("y ~ vc(1 + late, u)", D.assign(late=1 * (D.u > 40))).fit()
    assert res.tidy("tests").loc[1, ["min", "max", "p_zero"]].isna().all()
    assert "no stretch in which the data show late" in " ".join(res.summary().notes)
    with pytest.raises(semivc.SemivcError, match="no stretch"):
        res.test_zero("late")
    with pytest.warns(semivc.SemivcWarning, match="no stretch"):
        res.plot()
    assert res.test_constant("Intercept + late").pvalue < 0.001


@pytest.mark.parametrize(
    ("months", "want"),
    [([5, 6, 7, 8, 9], [5, 9]), ([11, 12, 1, 2, 3], [11, 15]), ([1, 4, 7, 10], [1, 13])],
)
def test_a_cycle_has_the_arc_that_was_seen(months, want):
    res = semivc.model("y ~ s(m, period=12)", D.assign(m=np.resize(months, len(D)))).fit()
    assert_allclose([ends(res.band("Intercept")), ends(res.curves())], [want, want])
    res.predict({"m": np.add(months, 24)})
    if np.ptp(want) < 12:
        with outside():
            res.predict({"m": [want[1] + 3]})


def test_arcs_overlap_round_the_end_of_the_cycle():
    m = np.where(D.old, 9 + 6 * D.v, 6 * D.v).round() % 12
    res = semivc.model("y ~ vc(1 + old, m, period=12)", D.assign(m=m)).fit()
    assert_allclose([ends(res.band("old")), ends(res.band("Intercept + old"))], [[0, 3], [9, 15]])


def test_a_levels_surface_is_its_own_region():
    res = pickle.loads(pickle.dumps(semivc.model("y ~ vc(0 + g, u, v, k=16)", D).fit()))
    assert res.band("g[young]").index.get_level_values("u").max() < YOUNG[1] + 6
    res.predict(D)
    with outside():
        res.predict({"g": ["young"], "u": [50], "v": [0.5]})
    panel = res.plot("g[old]", at={"u": [40, 60], "v": [0.2, 0.8]}).axes[0]
    assert_allclose(panel.get_xlim(), [40, 60], atol=1.3)
    assert not semivc.model("y ~ vc(0 + g, x, v)", D)._state.recipe.reaches


@pytest.mark.parametrize(
    ("formula", "control"),
    [
        ("y ~ g + s(dose, by=g)", "old"),
        ("y ~ vc(1 + g, dose)", "young"),
        ("y ~ vc(1 + g, dose)", "old"),
        ("y ~ vc(1 + old, dose)", "young"),
    ],
)
def test_an_arm_at_one_dose_gets_a_remedy_that_works(formula, control):
    d = D.assign(dose=np.where(D.g == control, 0, D.v))
    with pytest.raises(semivc.DataError, match="same value of 'dose'") as caught:
        semivc.model(formula, d)
    term, held = re.search(r"as in (.*)\.|add (.*) to its", str(caught.value)).groups()
    res = semivc.model(f"y ~ {term}" if term else f"{formula[:-1]}, {held})", d).fit()
    assert_allclose(res.fittedvalues[d.g == control], d.y[d.g == control].mean())


def test_at_takes_the_column_behind_a_transform():
    res = semivc.model("y ~ s(center(log(u))) + x", D).fit()
    at = {"u": [15.0, 40.0]}
    assert_allclose(res.curves(at=at)["Intercept"], res.predict(at | {"x": [0, 0]}))
    assert_allclose(res.band("Intercept", at=at).index, np.log(at["u"]) - np.log(D.u).mean())
    with pytest.raises(semivc.DataError, match=r"columns 'center\(log\(u\)\)'"):
        res.band("Intercept", at={"x": [0.1]})


def test_tables_show_the_index_values_that_they_use():
    res = semivc.model("y ~ s(year)", D.assign(year=2e6 + (10 * D.v).round())).fit()
    at = {"year": [2000002.25, 2000002.5]}
    assert "2000010" in str(res.curve_table())
    for report in (res.curve_table(at=at), semivc.table(res, at=at), res.get_margeff(atexog=at)):
        assert "2000002.25" in str(report) and "2000002.5" in str(report)


def test_plot_draws_at_the_points_of_the_index_that_is_named():
    first, second = semivc.model("y ~ s(u) + s(v)", D).fit().plot(at={"v": [0.6, 0.2, 0.4]}).axes
    assert second.lines[0].get_xdata().tolist() == [0.2, 0.4, 0.6] and second.get_xlim()[1] < 0.7
    assert len(first.lines[0].get_xdata()) == 101
