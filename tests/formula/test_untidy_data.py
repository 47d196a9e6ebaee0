"""Data as people have it, for every model class."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import semivc
from tests.helpers import CLASSES, assert_same, sample

every_class = pytest.mark.parametrize("formula", CLASSES.values(), ids=CLASSES)


def fit(formula, data, **options):
    return semivc.model(formula, data, **options).fit()


def test_text_factor_equals_dummies_made_by_hand():
    d = sample()
    res = fit("y ~ vc(1 + f, u) + (1|g)", d)
    assert list(res.curves()) == ["Intercept", "f[T.b]", "f[T.c]"]
    assert_same(
        res, fit("y ~ vc(1 + b + c, u) + (1|g)", d.assign(b=(d.f == "b") * 1, c=(d.f == "c") * 1))
    )


@every_class
def test_missing_values_with_duplicate_labels(formula):
    d = sample().astype({"g": float})
    d.index = np.arange(len(d)) // 3
    holes = d.copy()
    for row, column in enumerate(["y", "x", "u", "g"]):
        holes.iloc[10 * row + 1, holes.columns.get_loc(column)] = np.nan
    holes.loc[holes.g == 20, "z"] = np.nan
    holes.iloc[-1] = np.nan
    complete = holes.notna().all(axis=1).to_numpy()
    res = fit(formula, holes)
    assert_same(res, fit(formula, d[complete]))
    assert res.n_groups == 39 and 20 not in res.random_effects.index
    assert res.resid.index.equals(d.index[complete])
    assert f"{(~complete).sum()} rows were dropped" in res.summary().as_text()
    with pytest.raises(semivc.DataError, match="'x' in 2"):
        semivc.model(formula, holes, missing="raise")


@every_class
def test_unused_levels_and_transforms_ignore_dropped_rows(formula):
    d = sample()
    d.loc[0, ["f", "x"]] = "lonely", np.nan
    d["f"] = pd.Categorical(d.f, ["never", "lonely", "a", "b", "c"])
    d["g"] = pd.Categorical(d.g, range(50))
    formula += " + f + center(t)"
    assert_same(fit(formula, d), fit(formula, sample().iloc[1:]))


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(
        f=pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(d.f)))
    ),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(z=d.z.map(decimal.Decimal)),
    "padded text": lambda d: d.assign(f=np.where(d.index % 2, d.f, d.f + " ")),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: (
        pl.from_pandas(d).with_columns(pl.col("f").cast(pl.Categorical)).lazy()
    ),
    "arrow table": pa.Table.from_pandas,
    "dict of arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "dict of lists": lambda d: d.to_dict("list"),
}


@every_class
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_containers_and_dtypes(formula, kind):
    d = sample()
    d["flag"], d["k"] = (d.t > 2).astype(object), (d.t * 4).round()
    d.loc[3, "flag"], d.loc[4, "k"], d.loc[5, "x"] = None, np.nan, np.nan
    formula += " + f + flag + k"
    res, want = fit(formula, CONVERSIONS[kind](d)), fit(formula, d.dropna().astype({"flag": bool}))
    assert_same(res, want)
    assert_allclose(res.predict(CONVERSIONS[kind](d)).dropna(), want.fittedvalues, atol=1e-6)


def test_narrow_integers_do_not_overflow():
    d = sample().assign(k=lambda d: (d.t * 20).astype("int8"))
    assert_same(fit("y ~ s(u) + I(k ** 2)", d), fit("y ~ s(u) + I(k ** 2)", d.astype({"k": float})))


@pytest.mark.parametrize("method", ["spline", "kernel"])
@pytest.mark.parametrize("kind", ["ns", "s", "zone", "date", "duration", "polars"])
def test_dates_are_elapsed_days(kind, method):
    d = sample().assign(u=lambda d: (900 * (d.u - d.u.min())).round())
    elapsed = pd.to_timedelta(d.u, unit="D")
    dates = pd.Timestamp("2019-03-01") + elapsed
    zoned = dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Dhaka")
    forms = {
        "ns": dates.dt.as_unit("ns"),
        "s": dates.dt.as_unit("s"),
        "zone": zoned,
        "polars": zoned,
        "date": dates.dt.date,
        "duration": elapsed,
    }
    timed = d.assign(u=forms[kind])
    data = pl.from_pandas(timed) if kind == "polars" else timed
    res, want = (semivc.model("y ~ vc(1 + x, u) + z", rows).fit(method) for rows in (data, d))
    assert_same(res, want)
    assert res.curves().index.dtype.kind == ("m" if kind == "duration" else "M")
    assert_allclose(res.curves(timed.u[:3]), want.curves(d.u[:3]))
    assert_allclose(res.predict(timed[5:8]), want.fittedvalues[5:8])
    figure = res.plot()
    figure.canvas.draw()
    assert kind == "duration" or "2020" in [t.get_text() for t in figure.axes[0].get_xticklabels()]


def test_dates_as_the_time_of_a_serial_covariance():
    d = sample().assign(t=lambda d: (100 * d.t).round())
    dated = d.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, unit="D"))
    assert_same(
        *(
            fit("y ~ s(u) + z", rows, groups="g", cov_struct="arma11", time="t")
            for rows in (dated, d)
        ),
        rtol=1e-5,
    )


@every_class
@pytest.mark.parametrize("column", ["y", "x", "u"])
@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda s: s.round(2).astype(str).str.replace(".", ","), r"'-?\d,\d+'"),
        (lambda s: " " + s.round(2).astype(str), r"'-?\d\.\d+'"),
        (lambda s: s.astype(object).mask(s.index == 7, "."), r"'\.'"),
        (lambda s: s.mask(s.index == 7, np.inf), "inf"),
    ],
)
def test_numbers_that_are_not(formula, column, spoil, shown):
    d = sample()
    with pytest.raises(semivc.DataError, match=f"'{column}'.*{shown}"):
        semivc.model(formula, d.assign(**{column: spoil(d[column])}))


def test_text_never_silently_becomes_a_huge_factor():
    d = sample().assign(day=lambda d: pd.date_range("2020-01-01", periods=len(d)).astype(str))
    with pytest.raises(semivc.DataError, match=r"'day' is text with .* such as '2020-"):
        semivc.model("y ~ s(u) + day", d)
    with pytest.raises(semivc.DataError, match=r"'k' holds numbers as text, such as '\.'"):
        semivc.model("y ~ s(u) + k", d.assign(k=np.resize(["0", "1", "."], len(d))))
    assert len(fit("y ~ s(u) + C(k)", d.assign(k=np.resize(["0", "1", "2"], len(d)))).params) == 2


@every_class
def test_a_file_with_awkward_names_and_empty_rows(formula):
    d = sample()
    names = {"y": "poids net", "x": "Sepal.Length", "z": "âge", "u": "a|b~(", "g": "école"}
    text = d.rename(columns=names).to_csv(index=False) + ",,,,,,,\n" * 2
    awkward = (
        formula.replace("y ~", "Q('poids net') ~").replace("x", "Sepal.Length").replace("z", "âge")
    )
    awkward = awkward.replace("|g", "|école").replace("u", 'Q("a|b~(")')
    assert_same(fit(awkward, pd.read_csv(io.StringIO(text))), fit(formula, d))


def test_yes_no_response_needs_the_binomial_family():
    d = sample().assign(y=lambda d: np.where(d.y > 1.5, "Y", "N"))
    with pytest.raises(semivc.DataError, match=r"'N', 'Y'.*family='binomial'"):
        semivc.model("y ~ s(u)", d)
    assert "probability that y is 'Y'" in fit("y ~ s(u)", d, family="binomial").summary().as_text()


@every_class
@pytest.mark.parametrize("count", [2, 5])
def test_few_clusters_warn(formula, count):
    with pytest.warns(semivc.SemivcWarning, match=f"only {count} clusters"):
        res = fit(formula + " + f + t + t:z", sample().assign(g=lambda d: d.g % count))
    with pytest.raises(semivc.EstimationError, match="too many"):
        res.wald_test(np.eye(len(res.params))[:5])


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
def test_dummy_that_is_zero_over_part_of_the_index(method):
    d = sample(1, 80)
    d["late"] = (d.u > 0.4) * (d.z > 0) * 1
    model = semivc.model("y ~ vc(1 + x + late, u) + (1|g)", d)
    assert np.isfinite(model.fit(method).band("late")).all().all()
    if method != "spline":
        with pytest.raises(
            semivc.EstimationError, match=r"at u = 0\.00.*'late'.*bandwidth="
        ) as caught:
            model.fit(method, bandwidth=0.2)
        works = float(str(caught.value).split("Use bandwidth=")[1].split()[0])
        assert works < 0.6 and model.fit(method, bandwidth=works).converged


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ s(u)", lambda d: d[:0], {}, "no rows"),
        ("y ~ vc(1 + x, u)", lambda d: d[:4], {}, "4 complete rows, too few"),
        ("y ~ s(u) + x", lambda d: d.assign(x=np.nan), {}, "No row is complete.*'x'"),
        ("y ~ s(u)", lambda d: d.assign(u=3), {}, "index 'u' is constant"),
        ("y ~ s(u)", lambda d: d.assign(y=3), {}, "'y' is 3 in every row"),
        (
            "y ~ s(u) + x + k",
            lambda d: d.assign(k=2 * d.x + 1),
            {},
            "'k' is collinear with 'Intercept', 'x'",
        ),
        ("y ~ vc(x + k, u)", lambda d: d.assign(k=-d.x), {}, "'k' is collinear with 'x'"),
        ("y ~ s(u) + u", None, {}, r"'u' is collinear.*s\(u\) includes"),
        ("y ~ s(u) + k", lambda d: d.assign(k=0), {}, "'k' is zero"),
        ("y ~ s(u) + f", lambda d: d.assign(f="a"), {}, "'f' is 'a' in every row"),
        ("y ~ s(u) + np.log(x)", None, {}, r"'np.log\(x\)' is not finite"),
        ("y ~ s(f)", None, {}, "'f' must be numeric"),
        ("y ~ s(u) + (1|g)", lambda d: d.assign(g=1), {}, "only 1 cluster"),
        ("y ~ s(u) + (1|g)", lambda d: d.assign(g=d.index), {}, "has one row"),
        ("y ~ s(u) + k + fe(g)", lambda d: d.assign(k=d.g % 3), {}, "absorb 'k'"),
        ("y ~ si(f + k)", lambda d: d.assign(k=d.g % 2), {}, "only dummies"),
        ("y ~ u + w + si(u + w)", None, {}, "not identified"),
        ("y ~ s(u) + x", lambda d: pd.concat([d, d.x], axis=1), {}, "2 columns named 'x'"),
        ("y ~ s(u)", lambda d: {"y": [1, 2], "u": [1]}, {}, "one length"),
        ("y ~ s(u)", None, {"weights": "x"}, "precisions"),
        ("y ~ s(u)", None, {"groups": "G"}, "Did you mean 'g'"),
        ("y ~ s(u)", None, {"groups": [1, 2]}, "one value for each row"),
        ("y ~ s(u)", None, {"family": "logit"}, "'binomial'"),
        ("y ~ s(u)", None, {"groups": "g", "cov_struct": "ar1"}, "time="),
        ("y ~ s(u)", None, {"cov_struct": "exchangeable"}, "groups="),
        ("y ~ s(u) + (1|g)", None, {"cov_struct": "exchangeable"}, "Keep one"),
        ("y ~ s(u) + (1|g)", None, {"groups": "f"}, "must contain"),
        ("y ~ s(u) + fe(g)", None, {"family": "gamma"}, "Gaussian"),
    ],
)
def test_refusals_name_the_cause(formula, change, options, message):
    with pytest.raises(semivc.SemivcError, match=message):
        semivc.model(formula, change(sample()) if change else sample(), **options)


def test_requests_that_would_exhaust_memory():
    d = sample(0, 4000).assign(k=lambda d: d.index % 5000)
    with pytest.raises(semivc.DataError, match=r"5,000 curves; the limit is 200.*'C\(k\)'"):
        semivc.model("y ~ vc(C(k), u)", d)
    with pytest.raises(semivc.DataError, match="random effects; the limit is 30"):
        semivc.model("y ~ s(u) + (C(k % 50)|g)", d)
    with pytest.raises(semivc.DataError, match="the limit is 3,000"):
        semivc.model("y ~ s(u) + C(k)", d)
    with pytest.raises(semivc.DataError, match=r"distinct times.*the limit is 200"):
        fit("y ~ s(u)", d, groups="g", cov_struct="unstructured", time="t")


def test_zero_weights_drop_rows():
    d = sample().assign(w=lambda d: d.w * (d.index % 9 > 0))
    assert_same(fit("y ~ s(u) + z", d, weights="w"), fit("y ~ s(u) + z", d[d.w > 0], weights="w"))


def test_a_missing_value_code_in_the_index_is_noted():
    d = sample()
    assert "gap" not in str(semivc.model("y ~ s(u) + z", d).fit().summary())
    d.loc[[3, 9], "u"] = 999
    notes = semivc.model("y ~ s(u) + z", d).fit().summary().notes
    assert any("and 999" in note and "rest on 2 rows" in note for note in notes)


def test_an_index_that_varies_only_by_rounding_is_constant():
    d = sample().assign(u=lambda d: np.where(d.w > 0.5, 0.3, 0.1 + 0.2))
    with pytest.raises(semivc.DataError, match="index 'u' is constant"):
        semivc.model("y ~ s(u) + z", d)


def test_an_index_over_orders_of_magnitude_gets_a_note():
    d = sample().assign(dose=lambda d: 10.0 ** (5 * d.u).round())
    notes = [
        " ".join(semivc.model(f"y ~ s({u})", d).fit().summary().notes)
        for u in ("dose", "log(dose)")
    ]
    assert ["use its logarithm" in text for text in notes] == [True, False]
