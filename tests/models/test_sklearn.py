"""The scikit-learn estimators give what the models give, and behave as scikit-learn expects."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks as checks

import semivc
from semivc.sklearn import Classifier, Regressor

pytestmark = pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400), "u": rng.uniform(size=400)})
    X["g"] = np.repeat([f"g{i}" for i in range(40)], 10)
    mean = 2 * np.sin(6 * X.u) * X.x + np.repeat(rng.normal(size=40), 10)
    return X, (mean + rng.normal(size=400)).to_numpy()


# Most checks make up separable classes, which have no finite fit. A sine scrambles them, and those
# that ask for a good score are run below with a formula that names the columns that matter.
SCORING = ("check_regressors_train", "check_classifiers_train", "check_classifiers_classes")


@pytest.mark.parametrize("estimator", [Regressor("y ~ x0"), Classifier("y ~ sin(999 * x0)")])
def test_scikit_learns_checks(estimator):
    outcomes = checks.check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {o["check_name"]: o["exception"] for o in outcomes if o["status"] == "failed"}
    assert not {name: error for name, error in failed.items() if name not in SCORING}
    assert len(outcomes) > 50


def test_the_checks_that_ask_for_a_good_score():
    every = " + ".join(f"x{j}" for j in range(10))
    checks.check_regressors_train("Regressor", Regressor(f"y ~ {every}"))
    checks.check_classifiers_train("Classifier", Classifier("y ~ x0 + x1"))


def test_constants_are_weighted_least_squares(rows):
    X, y = rows
    weights = 1 + X.u.to_numpy()
    ours = Regressor("y ~ x * u").fit(X, y, sample_weight=weights)
    theirs = smf.wls("y ~ x * u", X.assign(y=y), weights=weights).fit()
    assert_allclose(ours.predict(X), theirs.fittedvalues)
    assert_allclose(ours.score(X, y, weights), theirs.rsquared)


@pytest.mark.parametrize("left", ["log(y)", "np.log(`my y`)", "scale(y)", "I(y.a - x)"])
def test_predictions_and_the_score_are_on_the_left_sides_scale(rows, left):
    X, y = rows[0], np.exp(rows[1])
    train, test = slice(300), slice(300, None)
    scaled = {
        "scale(y)": (y - y[train].mean()) / y[train].std(ddof=1),
        "I(y.a - x)": y - X.x.to_numpy(),
    }.get(left, np.log(y))
    ours = Regressor(f"{left} ~ x + u").fit(X[train], y[train])
    theirs = smf.ols("w ~ x + u", X.assign(w=scaled)[train]).fit().predict(X[test])
    assert_allclose(ours.predict(X[test]), theirs, rtol=0.01, atol=1e-8)
    assert_allclose(ours.score(X[test], y[test]), r2_score(scaled[test], theirs), atol=1e-3)


def test_y_goes_by_position_and_replaces_a_column_of_its_name(rows):
    X, y = rows
    expected = Regressor("y ~ x").fit(X, y).predict(X)
    shuffled = pd.Series(y, index=np.arange(400)[::-1])
    assert_allclose(Regressor("y ~ x").fit(X.assign(y=0.0), shuffled).predict(X), expected)
    assert_allclose(Regressor("y ~ x").fit(pl.from_pandas(X), y).predict(X[["x"]]), expected)
    assert "y" not in X


def test_grouped_cross_validation_predicts_new_clusters_at_the_average(rows):
    X, y = rows
    formula, folds = "y ~ vc(x, u) + (1|g)", GroupKFold(2)
    predicted = cross_val_predict(Regressor(formula), X, y, groups=X.g, cv=folds)
    for train, test in folds.split(X, groups=X.g):
        fit = semivc.model(formula, X.assign(y=y).iloc[train]).fit()
        assert_allclose(predicted[test], fit.predict(X.iloc[test]))
    known = Regressor(formula).fit(X, y)
    assert_allclose(known.predict(X), known.results_.predict(X, random_effects=True))
    assert_array_equal(pickle.loads(pickle.dumps(known)).predict(X), known.predict(X))


def test_a_grid_search_in_a_pipeline_finds_the_curve(rows):
    X, y = rows
    steps = SimpleImputer(), StandardScaler(), Regressor("y ~ x")
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    grid = [
        {"regressor__formula": ["y ~ x + u"]},
        {"regressor__formula": ["y ~ vc(x, u)"], "regressor__penalty": [None, np.inf]},
    ]
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), error_score="raise")
    search.fit(X[["x", "u"]].mask(X.u > 0.98), y, groups=X.g)
    assert search.best_params_ == {"regressor__formula": "y ~ vc(x, u)", "regressor__penalty": None}


def test_classes_keep_their_labels(rows):
    X, y = rows
    labels = np.where(y > 0, "yes", "no")
    ours = Classifier("y ~ x * u").fit(X, labels)
    theirs = smf.logit("y ~ x * u", X.assign(y=(y > 0) * 1)).fit(disp=0).predict()
    assert_allclose(ours.predict_proba(X)[:, 1], theirs, atol=1e-6)
    assert_array_equal(ours.predict(X), np.where(theirs > 0.5, "yes", "no"))
    with pytest.raises(semivc.DataError, match="1 rows of X are incomplete"):
        ours.predict(X.mask(X.u == X.u.max()))


def test_ordered_classes_keep_their_order(rows):
    X, y = rows
    grade = pd.Series(pd.cut(y + X.u, [-99, -1, 1, 99], labels=["low", "mid", "high"]))
    ours = Classifier("y ~ x + u", family="ordinal").fit(X, grade)
    expected = semivc.model("y ~ x + u", X.assign(y=grade), family="ordinal").fit().predict(X)
    assert list(ours.classes_) == ["high", "low", "mid"]
    assert_allclose(ours.predict_proba(X), expected[ours.classes_])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Regressor("I(a - b) ~ x"), "must name just one"),
        (Regressor("Surv(t, g) ~ x"), "must name just one"),
        (Regressor("y ~ x", fit_options={"penalty": 1}), "set outside fit_options"),
        (Classifier("I(y > 0) ~ x"), "plain name"),
        (Classifier("y ~ x", family="poisson"), "use Regressor"),
    ],
)
def test_refusals(rows, estimator, message):
    with pytest.raises(semivc.SemivcError, match=message):
        estimator.fit(rows[0], rows[1] > 0)


def test_the_scale_of_weights_changes_nothing_unless_they_have_a_type(rows):
    X, y, formula = rows[0], rows[1] > 0, "y ~ vc(x, u) + (1|g)"
    plain, tens = Classifier(formula).fit(X, y).predict_proba(X), np.full(400, 10)
    assert_allclose(Classifier(formula).fit(X, y, tens).predict_proba(X), plain)
    typed = Classifier("y ~ vc(x, u)", model_options={"weight_type": "precision"}).fit(X, y, tens)
    trials = semivc.model("y ~ vc(x, u)", X.assign(y=1 * y), family="binomial", weights=tens).fit()
    assert_allclose(typed.predict_proba(X)[:, 1], trials.predict(X))


def test_shares_weighted_by_their_trials_keep_their_constants(rows):
    X, trials = rows[0], 1 + np.arange(400) % 7
    shares = np.random.default_rng(0).binomial(trials, 0.2 + 0.5 * X.u) / trials
    ours = Regressor("y ~ u", family="binomial").fit(X, shares, trials)
    theirs = semivc.model("y ~ u", X.assign(y=shares), family="binomial", weights=trials).fit()
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)


@pytest.mark.filterwarnings("error::semivc.SemivcWarning")
@pytest.mark.parametrize("term", ["(1|g)", "fe(g)"])
def test_new_clusters_are_expected_but_ids_of_another_type_are_not(rows, term):
    X, y = rows
    fitted = Regressor(f"y ~ x + {term}").fit(X[:350], y[:350])
    fitted.predict(X[350:])
    with pytest.warns(semivc.SemivcWarning, match="Recode them"):
        fitted.predict(X.assign(g=1))


def test_rows_that_cannot_be_scored_get_a_remedy(rows):
    X, y = rows
    with pytest.raises(semivc.DataError, match=r"1 rows of X are incomplete.*imputer"):
        Regressor("y ~ x").fit(X, y).score(X.mask(X.u == X.u.max()), y)
    with pytest.raises(semivc.DataError, match="Merge rare levels before splitting"):
        Regressor("y ~ g").fit(X[:350], y[:350]).predict(X)
    for both in (np.column_stack([y, y]), np.rec.fromarrays([y > 0, y])):
        with pytest.raises(semivc.DataError, match=r"y has 2 columns.*Surv"):
            Regressor("Surv(t, e) ~ x").fit(X, both)
