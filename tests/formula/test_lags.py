"""Lags, leads and differences against a merge on unit and time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.formula.tools import columns, frame, notes, reloaded, state

D = frame().drop([2, 15, 16, 71]).sample(frac=1, random_state=1)
D.loc[[8, 30], "y"], D.loc[40, "u"] = np.nan, np.nan
PANEL = {"groups": "g", "time": "t"}


def ago(values, steps=1):
    table = values.set_axis(pd.MultiIndex.from_arrays([D.g, D.t + steps]))
    return table.reindex(pd.MultiIndex.from_arrays([D.g, D.t])).set_axis(D.index).astype(float)


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("lag(x)", ago(D.x)),
        ("lag(y, 2)", ago(D.y, 2)),
        ("lead(u, k=2)", ago(D.u, -2)),
        ("lag(x, -1)", ago(D.x, -1)),
        ("diff(log(u))", np.log(D.u / ago(D.u))),
        ("diff(a)", D.a - ago(D.a)),
        ("diff(x, 2)", D.x - ago(D.x, 2)),
        ("diff(diff(x))", D.x - 2 * ago(D.x) + ago(D.x, 2)),
        ("diff(center(x))", D.x - ago(D.x)),
        ("diff(date)", 5 * (D.age - ago(D.age))),
        ("lag(scale(x))", ago((D.x - D.x.mean()) / D.x.std(ddof=0))),
        ("I(x / lag(u)^2)", D.x / ago(D.u) ** 2),
        ("lag(h)", ago(D.h == "q")),
        ("lag(C(h, Sum))", 2 * ago(D.h == "p") - 1),
    ],
)
def test_values(term, right):
    made = state(f"y ~ {term}", D, **PANEL)
    used = right[D.y.notna()].dropna()
    assert made.sample.labels.equals(used.index)
    assert_allclose(made.sample.in_input_order(made.sample.design.x.constant[:, 1]), used)
    new = made.recipe.apply(D[D.g < 4].drop(columns="z"))
    assert_allclose(new.x.constant[:, 1], right[D.g < 4].dropna())


def test_transforms_of_a_lag_learn_from_the_rows_used():
    lagged = ago(D.x)[D.y.notna()].dropna()
    assert_allclose(columns("center(lag(x))", D, **PANEL)[:, 0], lagged - lagged.mean())


START = pd.Timestamp("2020-03-26")
CLOCKS = {
    "floats": D.t + 1990.0,
    "periods": pd.period_range("2019Q3", periods=6, freq="Q")[D.t],
    "month ends": pd.period_range("2020-01", periods=6, freq="M").to_timestamp(how="end")[D.t],
    "years": pd.to_datetime((D.t + 2015).astype(str)),
    "weeks": START + pd.to_timedelta(7 * D.t, unit="D"),
    "days over summer time": (START + pd.to_timedelta(D.t, unit="D")).dt.tz_localize(
        "Europe/Paris"
    ),
    "durations": pd.to_timedelta(D.t, unit="h"),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_kinds_of_time(kind):
    d = D.assign(t=CLOCKS[kind])
    assert_allclose(columns("lag(x)", d, **PANEL), columns("lag(x)", D, **PANEL))
    # Rows two periods apart are not neighbours, though new data may hold no others.
    recipe = state("y ~ lag(x)", d, **PANEL).recipe
    with pytest.raises(semivc.DataError, match="earlier periods"):
        recipe.apply(d[(D.t % 2 == 0).to_numpy()])


@pytest.mark.parametrize("effects", ["fe(g) + fe(t)", "(1|region/g)", "(1|g) + (1|f)"])
def test_the_unit_comes_from_the_formula(effects):
    formula = f"y ~ lag(x) + {effects}"
    options = {"groups": "region"} if "fe" in effects else {}
    model = semivc.model(formula, D, time="t", **options)
    assert_allclose(model.exog[:, -1], ago(D.x)[model.data.row_labels])


def test_a_stored_result_lags_new_data_or_takes_the_lag_as_a_column():
    res = semivc.model("y ~ s(lag(u)) + diff(x) + fe(g)", D, time="t").fit()
    stored, rows = reloaded(res), res.fittedvalues.index
    assert_allclose(stored.predict(D)[rows], res.fittedvalues)
    given = pd.DataFrame({"lag(u)": ago(D.u), "diff(x)": D.x - ago(D.x)})
    assert_allclose(stored.predict(given)[rows], res.fittedvalues)
    assert_allclose(stored._state.sample.data["lag(u)"], given["lag(u)"][rows])


def test_a_lagged_response_beside_fixed_effects_is_noted():
    assert "Nickell" in notes("log(u) ~ lag(log(u)) + fe(g)", D, time="t")
    assert "Nickell" not in notes("y ~ lag(x) + fe(g)", D, time="t")


def test_a_callers_own_lag_is_kept():
    def lag(values):
        return values**2

    assert_allclose(semivc.model("x ~ lag(z)", D).exog[:, 1], lag(D.z))


@pytest.mark.parametrize(
    ("term", "data", "options", "message"),
    [
        ("lag(x)", D, {"groups": "g"}, "time="),
        ("lag(x)", pd.concat([D, D.loc[[20]]]), PANEL, "g 3 has more than one row at t 2"),
        ("lag(x)", D, {"time": "t"}, "more than one row.*groups="),
        ("lag(x)", D.assign(t=D.t / 4), PANEL, "Number the periods"),
        ("lag(x)", D.assign(t=D.t * 5), PANEL, "missing in every row"),
        ("lag(x, 1.5)", D, PANEL, "whole number"),
        ("diff(f)", D, PANEL, "needs numbers"),
        ("lag(log(x))", D, PANEL, "not finite"),
    ],
)
def test_refusals(term, data, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(f"y ~ {term}", data, **options)


def test_lags_reach_the_rows_outside_a_subset():
    d = frame()
    before, late = d.groupby("g").x.shift(), d.t >= 3
    model = semivc.model("y ~ lag(x) + vc(z, u) + fe(g)", d, time="t", subset=late)
    assert model.exog[:, 0].tolist() == before[late].tolist()
    assert model.select().results.nobs == late.sum()


def test_lags_stay_inside_a_subset_if_the_other_rows_repeat_its_times():
    twice = pd.concat([frame(), frame(1)], ignore_index=True)
    model = semivc.model("y ~ lag(x) + fe(g)", twice, time="t", subset=range(72))
    assert len(model.endog) == 60
    assert "only the rows of subset=" in " ".join(model._state.notes)


@pytest.mark.parametrize("effects", ["fe(t)", "fe(region:t)", "fe(region)", "fe(t) + fe(g)"])
def test_lags_go_by_the_factor_with_one_row_a_period(effects):
    d = frame()
    model = semivc.model(f"y ~ lag(x) + {effects}", d, time="t", groups="g")
    assert model.exog[:, 0].tolist() == d.groupby("g").x.shift().dropna().tolist()
