"""scikit-learn estimators over a frame. They need the extra ``semivc[sklearn]``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import assert_all_finite
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "semivc.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

from semivc.core.linalg import Array
from semivc.errors import DataError, FormulaError, SemivcError, SemivcWarning
from semivc.formula.data.frames import open_frame
from semivc.formula.expressions.resolve import column_names, resolve
from semivc.formula.syntax.parser import parse
from semivc.models.api import model

__all__ = ["Classifier", "Regressor"]

E = TypeVar("E", bound="_Estimator")

_ONE_COLUMN = (
    "Surv(...) and cbind(...) are not served, as scikit-learn's scores need one number or class "
    "for a row. Fit those with semivc.model."
)


class _Estimator(BaseEstimator):
    """What the two share: a formula's model, fitted to X with y as one more column."""

    def __init__(
        self,
        formula: str,
        *,
        family: Any = "gaussian",
        groups: str | list[str] | None = None,
        method: Any = "auto",
        bandwidth: float | None = None,
        penalty: float | Mapping[str, float] | None = None,
        random_effects: bool | str | list[str] | None = None,
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.groups = formula, family, groups
        self.method, self.bandwidth, self.penalty = method, bandwidth, penalty
        self.random_effects = random_effects
        self.model_options, self.fit_options = model_options, fit_options

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """The rows, with an array's columns named as scikit-learn names them."""
        if (isinstance(X, Mapping) and not issparse(X)) or hasattr(X, "columns"):
            frame = open_frame(X).to_pandas()
            if not any(isinstance(name, str) for name in frame.columns):
                return self._frame(frame.to_numpy(), reset)
            # A formula finds its columns by name, so new rows may have others, in any order.
            return validate_data(self, frame, skip_check_array=True) if reset else frame
        values = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)

    def _options(self, name: str, own: Mapping[str, Any]) -> dict[str, Any]:
        given = dict(getattr(self, name) or {})
        if twice := sorted(given.keys() & own.keys()):
            raise SemivcError(f"{twice[0]!r} is set outside {name} too. Take it out of {name}.")
        return {**given, **own}

    @property
    def _namespace(self) -> Mapping[str, Any]:
        return (self.model_options or {}).get("eval_env", {})

    def _target(self, frame: pd.DataFrame) -> str:
        """The one column of the formula's left side that `y` is."""
        left = parse(self.formula).response.code
        names = column_names(left, self._namespace)
        own = [name for name in names if name not in frame.columns] or names
        if left.startswith(("Surv(", "cbind(")):
            raise FormulaError(
                f"The left side must name just one column, which y is. {_ONE_COLUMN}"
            )
        if len(own) != 1:
            raise FormulaError(
                "y is one column, so the left side must name just one that X lacks, as in 'y ~ x' "
                f"or 'log(y) ~ x'. It is {left!r}. For any other, use semivc.model."
            )
        return own[0]

    def _fit(self: E, frame: pd.DataFrame, y: Any, sample_weight: ArrayLike | None) -> E:
        if len(y) != len(frame):
            raise DataError(f"X has {len(frame)} rows and y has {len(y)}. Give a y for each row.")
        own = {"family": self.family, "groups": self.groups}
        if sample_weight is not None:
            as_given = "weight_type" in (self.model_options or {})
            own["weights"] = np.asarray(sample_weight) if as_given else _relative(sample_weight)
        options = {"eval_env": {}, **self._options("model_options", own)}
        built = model(self.formula, frame.assign(**{self._target(frame): y}), **options)
        own = {"method": self.method, "bandwidth": self.bandwidth, "penalty": self.penalty}
        self.results_ = built.fit(**self._options("fit_options", own))
        return self

    def _means(self, X: Any) -> Any:
        check_is_fitted(self, "results_")
        effects = self.random_effects
        if effects is None:
            effects = bool(self.results_._state.recipe.factors)
        with warnings.catch_warnings():
            # A grouped fold has only new clusters. Ids of the wrong type have their own warning.
            warnings.filterwarnings("ignore", "None of the new data's values of", SemivcWarning)
            try:
                return self.results_.predict(self._frame(X, False), effects)
            except DataError as error:
                if "which the model does not know" not in str(error):
                    raise
                raise DataError(
                    f"{error} In cross-validation, a level is unknown if all its rows fall in one "
                    "test fold. Merge rare levels before splitting, or give the column g random "
                    "effects, (1|g), which predict a new level as an average one."
                ) from None


def _relative(sample_weight: ArrayLike) -> Array:
    """Weights that average one where they are not zero. Bad ones are left for the model to name."""
    weights = np.asarray(sample_weight)
    if weights.dtype.kind == "O":
        weights = np.asarray(weights.tolist())
    if weights.dtype.kind not in "iuf" or np.isinf(weights).any() or not (weights > 0).any():
        return weights
    return weights / weights[weights > 0].mean(dtype=float)


def _require_complete(predicted: Array, lacking: str) -> None:
    """Refuse predictions with NaN, where what is `lacking` cannot be NaN itself."""
    if count := np.isnan(predicted).reshape(len(predicted), -1).any(axis=1).sum():
        raise DataError(
            f"{count} rows of X are incomplete, or have a level that the fit dropped, and so have "
            f"no {lacking}. Drop them from X and y (in cross-validation, before splitting), or "
            "fill them in with an imputer in a pipeline."
        )


def _column(y: Any) -> Any:
    if y is None:
        raise DataError("This estimator requires y to be passed, but the target y is None.")
    given = np.asarray(y)
    columns = given.shape[1] if given.ndim == 2 else len(given.dtype.names or "y")
    if columns > 1:
        raise DataError(f"y has {columns} columns, but should be a 1d array. {_ONE_COLUMN}")
    values = column_or_1d(y, warn=True)
    assert_all_finite(values, input_name="y")
    return values


class Regressor(RegressorMixin, _Estimator):
    """A formula's model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str
        Its left side names the column that `y` becomes, so `X` need not hold it. Predictions are
        on the left side's scale. The columns of an array are called ``x0``, ``x1`` and so on.
    family, groups
        As in `semivc.model`. `groups` names columns of `X`.
    method, bandwidth, penalty
        As in `semivc.VaryingCoefficient.fit`.
    random_effects : bool, "average", str or list of str, optional
        As in `semivc.Results.predict`. By default a known cluster has its effects, and a new one
        has none.
    model_options, fit_options : dict, optional
        Any other options of `semivc.model` and of ``fit``. Give your own functions to the formula
        by ``model_options={"eval_env": {"f": f}}``.

    Attributes
    ----------
    results_ : semivc.Results
        The fit, with its tables, tests and plots.
    n_features_in_, feature_names_in_
        The number and the names of the columns of `X`.

    Examples
    --------
    >>> import semivc
    >>> from semivc.sklearn import Regressor
    >>> data = semivc.datasets.load("wagepan")
    >>> X, y = data[["union", "exper", "nr"]], data["lwage"]
    >>> wages = Regressor("lwage ~ vc(1 + union, exper)", groups="nr").fit(X, y)
    >>> wages.predict(X[:2]).round(2)
    array([1.24, 1.53])
    """

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Regressor:
        """Fit the model.

        `sample_weight` is the rows' relative importance, so it is scaled to average one. If
        `model_options` has a ``weight_type``, it is the model's ``weights=`` as it stands.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Regressor
        >>> wages = semivc.datasets.load("wagepan")
        >>> line = Regressor("lwage ~ exper").fit(wages[["exper"]], wages["lwage"])
        >>> line.results_.params.round(2).to_dict()
        {'Intercept': 1.43, 'exper': 0.03}
        """
        frame, y = self._frame(X, True), _column(y)
        self._fit(frame, y, sample_weight)
        self._name, spec = self._target(frame), parse(self.formula)
        rows = frame.assign(**{self._name: y})
        self._left = resolve(spec.text, spec.response, open_frame(rows), self._namespace)
        if not self._left.bare:
            # A left side such as scale(y) learns its centre and spread from the fitted rows.
            self._observed(rows[~np.isnan(self.predict(frame))])
        return self

    def _observed(self, rows: pd.DataFrame) -> Array:
        return self.results_._state.recipe.evaluate(self._left, rows)

    def predict(self, X: Any) -> Array:
        """The mean of the formula's left side. An incomplete row gets NaN.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Regressor
        >>> wages = semivc.datasets.load("wagepan")
        >>> line = Regressor("lwage ~ exper").fit(wages[["exper"]], wages["lwage"])
        >>> print(line.predict({"exper": [2, 10]}).round(2))
        [1.5  1.77]
        """
        means = self._means(X)
        if means.ndim > 1:
            raise SemivcError("An ordinal response has no mean. Use semivc.sklearn.Classifier.")
        return np.array(means, float)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R-squared on the scale of the formula's left side, to which `y` is brought first.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Regressor
        >>> wages = semivc.datasets.load("wagepan")
        >>> line = Regressor("lwage ~ exper").fit(wages[["exper"]], wages["lwage"])
        >>> print(f"{line.score(wages, wages.lwage):.3f}")
        0.032
        """
        predicted, frame = self.predict(X), self._frame(X, False)
        _require_complete(predicted, "prediction to score")
        observed = self._observed(frame.assign(**{self._name: _column(y)}))
        return float(r2_score(observed, predicted, sample_weight=sample_weight))


class Classifier(ClassifierMixin, _Estimator):
    """A formula's model as a scikit-learn classifier, for two classes or for ordered ones.

    Parameters
    ----------
    formula : str
        Its left side is a plain name, for the column that `y` becomes.
    family : {"binomial", "ordinal"}
        Ordered classes are numbers or an ordered pandas Categorical.
    groups, method, bandwidth, penalty, random_effects, model_options, fit_options
        As in `Regressor`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted. A binomial model is of the second one's probability.
    results_ : semivc.Results
        The fit, with its tables, tests and plots.

    Examples
    --------
    >>> import semivc
    >>> from semivc.sklearn import Classifier
    >>> data = semivc.datasets.load("wagepan")
    >>> X, y = data[["married", "exper", "nr"]], data["union"]
    >>> members = Classifier("union ~ vc(1 + married, exper)", groups="nr").fit(X, y)
    >>> members.predict_proba(X[:1]).round(2)
    array([[0.84, 0.16]])
    """

    def __init__(
        self,
        formula: str,
        *,
        family: Any = "binomial",
        groups: str | list[str] | None = None,
        method: Any = "auto",
        bandwidth: float | None = None,
        penalty: float | Mapping[str, float] | None = None,
        random_effects: bool | str | list[str] | None = None,
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            family=family,
            groups=groups,
            method=method,
            bandwidth=bandwidth,
            penalty=penalty,
            random_effects=random_effects,
            model_options=model_options,
            fit_options=fit_options,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family == "ordinal"
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Classifier:
        """Fit the model.

        `sample_weight` is the rows' relative importance, so it is scaled to average one. If
        `model_options` has a ``weight_type``, it is the model's ``weights=`` as it stands.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Classifier
        >>> wages = semivc.datasets.load("wagepan")
        >>> logit = Classifier("union ~ educ").fit(wages[["educ"]], wages["union"])
        >>> print(logit.classes_)
        [0 1]
        """
        if self.family not in ("binomial", "ordinal"):
            raise SemivcError(
                f"A Classifier's family is 'binomial' or 'ordinal', not {self.family!r}. For a "
                "link, pass model_options={'link': 'probit'}; for another family, use Regressor."
            )
        frame, labels = self._frame(X, True), _column(y)
        if parse(self.formula).response.code.strip("`") != self._target(frame):
            raise FormulaError("A Classifier's left side is a plain name. Pass the classes as y.")
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        weights = np.asarray(1 if sample_weight is None else sample_weight)
        weighted = codes[weights != 0] if weights.shape == codes.shape else codes
        if len(np.unique(weighted)) == 1:
            raise DataError("y has one class among the rows with weight. Give rows of another.")
        if self.family == "ordinal":
            ordered = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
            return self._fit(frame, pd.Categorical(y) if ordered else labels, sample_weight)
        if len(self.classes_) > 2:
            raise DataError(
                f"Only binary classification is supported, but y has {len(self.classes_)} "
                "classes. If they have an order, pass family='ordinal'."
            )
        return self._fit(frame, codes, sample_weight)

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, in the order of `classes_`. An incomplete row gets NaN.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Classifier
        >>> wages = semivc.datasets.load("wagepan")
        >>> logit = Classifier("union ~ educ").fit(wages[["educ"]], wages["union"])
        >>> print(logit.predict_proba({"educ": [8]}).round(2))
        [[0.75 0.25]]
        """
        means = self._means(X)
        if means.ndim > 1:
            return np.array(means[list(self.classes_)], float)
        return np.column_stack([1 - means, means])

    def predict(self, X: Any) -> Array:
        """The most probable class. An incomplete row has none, and is refused.

        Examples
        --------
        >>> import semivc
        >>> from semivc.sklearn import Classifier
        >>> wages = semivc.datasets.load("wagepan")
        >>> logit = Classifier("union ~ educ").fit(wages[["educ"]], wages["union"])
        >>> print(logit.predict({"educ": [8, 16]}))
        [0 0]
        """
        probabilities = self.predict_proba(X)
        _require_complete(probabilities, "class")
        return self.classes_[probabilities.argmax(axis=1)]
