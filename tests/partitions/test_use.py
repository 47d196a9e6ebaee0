"""Predictions, storage, progress and refusals on partitions."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semivc

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")


@pytest.fixture
def data(rows):
    return dd.from_pandas(rows, npartitions=3)


@pytest.fixture
def unreadable(rows):
    return dd.from_delayed([dask.delayed(lambda: 1 / 0)()], meta=rows[:0])


def test_predictions_are_lazy_and_keep_the_index(rows, data, unreadable):
    res = semivc.model("y ~ vc(x, u) + f + (1|g)", data).fit()
    assert isinstance(res.predict(unreadable), dd.Series)
    new = pd.concat([rows[:50].assign(x=np.nan), rows[50:100]])
    found = res.predict(dd.from_pandas(new, npartitions=2), random_effects=True).compute()
    pd.testing.assert_series_equal(found, res.predict(new, random_effects=True), check_names=False)
    with pytest.raises(semivc.DataError, match="no column 'u'"):
        res.predict(unreadable.drop(columns="u"))
    with pytest.raises(semivc.DataError, match="compute"):
        res.get_prediction(unreadable)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(u) + f + (x|id)", {}),
        ("y ~ s(u) + f + fe(g)", {}),
        ("c ~ s(u) + f", {"family": "negbin", "groups": "g"}),
    ],
)
def test_a_result_stores_without_rows(rows, data, tmp_path, formula, options):
    res = semivc.model(formula, data, **options).fit()
    res.save(tmp_path / "fit.semivc")
    again = semivc.load(tmp_path / "fit.semivc")
    assert str(again.summary()) == str(res.summary()) and again.model.endog is None
    assert_allclose(again.get_prediction(rows).conf_int(), res.get_prediction(rows).conf_int())
    assert len(again.plot().axes) >= 1


def test_progress_names_each_pass(data, capsys):
    semivc.model("y ~ x", data, groups="g").fit(progress=True)
    assert "Pass 1, equations: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ x", {"groups": None}, "no clusters"),
        ("y ~ s(u, v)", {}, "a surface"),
        ("y ~ si(x + z)", {}, "si"),
        ("Surv(u, b) ~ x", {}, "Surv"),
        ("y ~ x + (1|g) + (1|f)", {}, "several grouping factors"),
        ("y ~ x + (s(u)|g)", {}, "random curves"),
        ("y ~ x + fe(f)", {}, "groups= beside"),
        ("y ~ x + fe(g[u])", {}, "fixed slopes"),
        ("b ~ x + (1|g)", {"family": "binomial"}, "bar or fe term"),
        ("w ~ x", {"family": "gamma"}, "Gamma"),
        ("c ~ x", {"family": "ordinal"}, "Ordinal"),
        ("y ~ poly(x, 2)", {}, "poly"),
        ("y ~ I(x - median(x))", {}, "median"),
        ("y ~ lag(x)", {}, "lag"),
        ("y ~ center(x / mean(x))", {}, "center"),
        ("y ~ x", {"groups": ["g", "f"]}, "two-way"),
        ("y ~ x", {"cov_struct": "exchangeable"}, "cov_struct="),
        ("y ~ x", {"dispersion": "~ u"}, "dispersion="),
        ("y ~ x", {"instruments": "x ~ z"}, "instruments="),
        ("y ~ x", {"weights": "w", "weight_type": "sampling"}, "sampling"),
        ("y ~ x", {"weights": np.ones(3)}, "an array as weights="),
        ("y ~ x", {"subset": [0]}, "subset="),
    ],
)
def test_the_rest_is_refused_before_a_row_is_read(unreadable, formula, options, name):
    with pytest.raises(semivc.SemivcError, match=f"Dask DataFrame cannot be used with.*{name}"):
        semivc.model(formula, unreadable, **{"groups": "g", **options})


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "I(z / z.max())",
        "I(z * (year // 2018 - (year // 2018).min()))",
        "cut(z, 3)",
        "standard(z)",
    ],
)
def test_an_expression_that_reads_other_rows_is_refused(data, term):
    names = {"standard": lambda z: (z - z.mean()) / z.std()}
    with pytest.raises(semivc.SemivcError, match="depends on the other rows"):
        semivc.model(f"y ~ {term}", data, groups="g", eval_env=names)


def test_options_of_a_fit_and_faults_of_the_data(rows, data):
    model = semivc.model("y ~ s(u)", data, groups="g")
    for options in ({"method": "kernel"}, {"bandwidth": 1}, {"cov_type": "bootstrap"}):
        with pytest.raises(semivc.SemivcError, match=next(iter(options))):
            model.fit(**options)
    with pytest.raises(semivc.SemivcError, match="select"):
        model.select()
    with pytest.raises(semivc.DataError, match=f"'x' in {rows.x.isna().sum()} rows"):
        semivc.model("y ~ x", data, groups="g", missing="raise")
    with pytest.raises(semivc.DataError, match="No row is left"):
        semivc.model("y ~ x", data[data.u > 1], groups="g")
    with pytest.raises(semivc.DataError, match="not finite"):
        semivc.model("y ~ log(z + 3)", data, groups="g")
    with pytest.raises(semivc.EstimationError, match="Separation: 'z'"):
        semivc.model("I(z > 0) ~ z", data, groups="g", family="binomial").fit()


def test_lazy_predictions_refuse_such_an_expression_and_allow_missing_ids(rows, data):
    with pytest.raises(semivc.SemivcError, match="depends on the other rows"):
        semivc.model("y ~ z.rank()", rows).fit().predict(data).compute()
    res = semivc.model("y ~ I(z - median(z)) + relevel(f, 'b') + (1|g)", rows).fit()
    new = rows.assign(g=rows.g.where(rows.index > 1200))
    found = res.predict(dd.from_pandas(new, npartitions=3), True).compute()
    assert_allclose(found, res.predict(new, True))


def test_only_fits_of_the_same_data_are_compared(rows, data):
    def fit(formula, data):
        return semivc.model(formula, data).fit(reml=False)

    small, large = "y ~ u + (1|g)", "y ~ u + z + (1|g)"
    tables = (semivc.anova(fit(small, d), fit(large, d)) for d in (rows, data))
    assert_allclose(*(table.select_dtypes("number") for table in tables), rtol=1e-3, atol=1e-6)
    with pytest.raises(semivc.SemivcError, match="response"):
        semivc.anova(fit(small, data), fit(large, data.assign(y=data.y * 1.1)))


def test_what_needs_the_rows_says_that_they_were_never_in_memory(data):
    res = semivc.model("y ~ x + (1|g)", data).fit()
    for ask in (res.plot_diagnostics, res.simulate, res.predict, res.test_hausman):
        with pytest.raises(semivc.DataError, match="never in memory"):
            ask()
