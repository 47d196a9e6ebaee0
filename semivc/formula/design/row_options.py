"""The options that have a value for each row, given as a column's name or as a vector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError
from semivc.formula.data.columns import Columns
from semivc.formula.data.frames import Frame, as_series
from semivc.formula.design.settings import PER_ROW, Settings
from semivc.formula.expressions.variables import Variable

OFFSET, EXPOSURE = "offset=", "exposure="  # the names of the variables behind these options


def option_variables(
    settings: Settings, frame: Frame
) -> tuple[dict[str, Variable], list[Variable], dict[Any, pd.Series]]:
    """The options that were given, the ways of clustering, and the columns that came as vectors."""
    given = [(name, getattr(settings, name)) for name in PER_ROW if name != "groups"]
    given += [("groups", way) for way in _ways(settings.groups, frame)]
    options, ways, vectors = {}, [], dict[Any, pd.Series]()
    for name, value in given:
        if value is None:
            continue
        if np.ndim(value):
            label, column = _labelled(name, value, frame, vectors)
            if label not in frame.names:
                vectors[label] = column
        elif (label := frame.find(value)) is None:
            hint = frame.hint(value)
            raise DataError(f"{name}={value!r} is not a column of the data. {hint}")
        if name == "groups":
            ways.append(Variable.column(label))
        else:
            options[name] = Variable.column(label)
    return options, ways, vectors


def _labelled(name: str, value: Any, frame: Frame, taken: Columns) -> tuple[str, pd.Series]:
    """A vector as a column, and its label: that of the frame's equal column, or a free one."""
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{name}= has shape {np.shape(value)}, but the data has {len(frame)} rows. Give a "
            "column's name, or one value for each row."
        )
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise DataError(
            f"{name}= is a Series whose index differs from the data's, so its rows may not "
            "match. Give a column's name, or pass .to_numpy() to match by position."
        )
    label, column = getattr(value, "name", None), as_series(value).rename(name)
    if not isinstance(label, str) or not label:
        label = f"<{name}>"
    elif label in frame.names and column.equals(frame.read(label)):
        return label, column
    while label in taken or label in frame.names:
        label = f"{label}'" if label.startswith("<") else f"<{name}>"
    return label, column


def _ways(groups: Any, frame: Frame) -> list[Any]:
    """What `groups=` gives for each way of clustering: a column's name, a vector, or None."""
    found = [groups]
    if isinstance(groups, (list, tuple)):
        named = (np.ndim(item) or item in frame.names for item in groups)
        if 0 < len(groups) != len(frame) and (
            all(named) or (len(groups) <= 2 and all(isinstance(item, str) for item in groups))
        ):
            found = list(groups)
    elif np.ndim(groups) == 2 and len(groups) == len(frame):
        table = isinstance(groups, pd.DataFrame)
        found = [column for _, column in groups.items()] if table else list(np.asanyarray(groups).T)
    if len(found) > 2:
        raise SemivcError(
            f"groups= has {len(found)} columns. Errors are clustered one way or two: "
            "groups=['firm', 'year']."
        )
    return found


@dataclass(frozen=True)
class Subset:
    """The `whole` data, into which lags may reach, and the positions of the chosen `rows`.

    `survey` has the strata and the clusters of all the rows, unless they were given for fewer.
    """

    whole: Frame
    rows: Array
    survey: Settings | None = None

    def of_columns(self, names: Iterable[Any]) -> Subset:
        """The same with a copy of only some columns, to be kept."""
        columns = {name: self.whole.read(name) for name in names if name in self.whole.names}
        table = pd.DataFrame(columns, pd.RangeIndex(len(self.whole)))
        return replace(self, whole=Frame(table, self.whole.index))


def take_subset(frame: Frame, settings: Settings, subset: Any) -> tuple[Frame, Settings, Subset]:
    """The rows that ``data.loc[subset]`` picks, their options, and where they came from.

    An option's array goes with those rows if it is as long as they are, and else with all rows.
    """
    try:
        subset = subset(frame.to_pandas()) if callable(subset) else subset
        rows = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset= does not pick rows of the data ({error}). Give True or False for each row, "
            "or labels of its index."
        ) from None
    cut: dict[str, Any] = {}
    for name in PER_ROW:
        value = getattr(settings, name)
        if isinstance(value, pd.Series):
            if value.index.equals(frame.index):
                cut[name] = value.iloc[rows]
        elif np.shape(value)[:1] == (len(frame),) and len(rows) != len(frame):
            values = as_series(value).array if np.ndim(value) == 1 else np.asanyarray(value)
            cut[name] = values[rows]
    survey = Settings(groups=settings.groups, survey_strata=settings.survey_strata)
    given = {"groups": survey.groups, "survey_strata": survey.survey_strata}
    short = any(np.ndim(value) and name not in cut for name, value in given.items())
    return (
        frame.take(rows),
        replace(settings, **cut),
        Subset(frame, rows, None if short else survey),
    )
