"""The used columns, moved so that each cluster lies whole in one partition."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object

from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula.data import factors, labels
from semivc.formula.data.columns import absent, complete, plain, plain_rows
from semivc.formula.expressions.variables import Variable
from semivc.partitions.passes import Partition, total_of

_KEY = "<cluster>"


def _hashes(ids: pd.Index) -> Array:
    if ids.dtype.kind in "biu":
        return hash_array(ids.to_numpy().astype(np.int64))
    if ids.dtype.kind != "f":
        return hash_array(np.array([*map(labels.loose, ids)], object))
    whole = (ids % 1 == 0) & (np.abs(ids) < 2.0**63)
    integers = np.where(whole, ids, 0).astype(np.int64)
    return np.where(whole, hash_array(integers), hash_array(ids.to_numpy()))


@dataclass(frozen=True)
class Roles:
    """The columns of the `clusters`, and what else decides whether a row is used.

    Each of `counted` has the words for a row in which its variables are all zero.
    """

    clusters: list[Any]
    counted: dict[str, list[Variable]]
    absorbed: str | None

    def factor(self, rows: pd.DataFrame) -> factors.Factor:
        """The clusters of some rows."""
        values = [rows[name] for name in self.clusters]
        return factors.factor(list(map(str, self.clusters)), values, len(rows))

    def keys(self, rows: pd.DataFrame) -> Array:
        """A hash of each complete row's cluster, whatever the dtype or the spelling of its id."""
        found = np.zeros(len(rows), np.uint64)
        for column in (plain(rows[name]) for name in self.clusters if len(rows)):
            codes, ids = pd.factorize(column)
            found = hash_array(found ^ _hashes(pd.Index(np.asarray(ids)).infer_objects())[codes])
        return found


def _keyed(rows: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Rows with no cluster are spread evenly, to be counted and dropped with the rest."""
    known = complete((rows[name] for name in roles.clusters), len(rows))
    keys = np.arange(len(rows), dtype=np.uint64)
    keys[known] = roles.keys(rows[known])
    return rows.assign(**{_KEY: keys})


def _arranged(rows: pd.DataFrame, roles: Roles) -> tuple[Partition, dict[str, Any]]:
    """A shuffled partition, and its counts of clusters and of the rows that were left out."""
    columns = {name: rows[name].reset_index(drop=True) for name in rows if name != _KEY}
    gaps = {name: absent(column) for name, column in columns.items()}
    keep = ~np.logical_or.reduce(list(gaps.values()))
    counts: dict[str, Any] = {"gaps": {name: int(gap.sum()) for name, gap in gaps.items()}}
    counts |= {"incomplete": int((~keep).sum()), "dropped": {}}
    rows = pd.DataFrame(plain_rows(columns, keep) if keep.any() else {}, copy=False)
    for why, variables in roles.counted.items() if len(rows) else ():
        empty = np.logical_and.reduce([np.asarray(v.raw(rows)) == 0 for v in variables])
        rows, counts["dropped"][why] = rows[~empty], int(empty.sum())
    if not len(rows):
        return Partition(rows, np.zeros(0, int)), counts
    clusters = roles.factor(rows)
    codes, sizes = clusters.rows.codes, clusters.rows.sizes
    # The shuffle leaves rows in any order. Their hashes give one that a retry repeats.
    order = np.argsort(hash_pandas_object(rows, index=False).to_numpy())
    place = np.argsort(np.argsort(sizes, kind="stable"))
    order = order[np.argsort(place[codes[order]], kind="stable")]
    alone = int((sizes == 1).sum()) if roles.absorbed else 0
    if alone:
        counts["dropped"][f"as singletons, alone in their level of {roles.absorbed}"] = alone
        counts["left out"] = [clusters.labels[sizes == 1]]
    rows, sizes = rows.take(order[alone:]).reset_index(drop=True), np.sort(sizes)[alone:]
    counts["sizes"] = dict(Counter(sizes.tolist()))
    return Partition(rows, sizes), counts


def _dtypes(rows: pd.DataFrame) -> list[pd.Series]:
    return [rows.dtypes]


def _common(dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """The partitions' categories in their own order. Dask's `categorize` would sort them, and so
    change the reference level."""
    lists = sorted((dtype.categories for dtype in dtypes), key=len, reverse=True)
    found = lists[0].append(lists[1:]).unique()
    found = found.sort_values() if all(own.is_monotonic_increasing for own in lists) else found
    return pd.CategoricalDtype(found, dtypes[0].ordered)


def used_columns(data: Any, names: list[Any], roles: Roles) -> Any:
    """Only these columns, with the same categories in every partition."""
    data = data[names]
    declared = (n for n in names if isinstance(data.dtypes[n], pd.CategoricalDtype))
    unknown = [name for name in declared if not data[name].cat.known]
    # The ids of clusters may be millions, and their order does not matter.
    data = data.astype({name: object for name in unknown if name in roles.clusters})
    if unknown := [name for name in unknown if name not in roles.clusters]:
        found = total_of([*map(dask.delayed(_dtypes), data[unknown].to_delayed())], "Levels", None)
        for name in unknown:
            dtype = _common([own[name] for own in found])
            data[name] = data[name].cat.set_categories(dtype.categories, ordered=dtype.ordered)
    return data


def shuffled(data: Any, roles: Roles, missing: str) -> tuple[list[Any], dict[str, Any]]:
    """The persisted `Partition`s of `used_columns`, and the sums of their counts."""
    meta = {**data.dtypes, _KEY: np.uint64}
    moved = data.map_partitions(_keyed, dask.delayed(roles, traverse=False), meta=meta)
    moved = moved.shuffle(_KEY, ignore_index=True)
    job = dask.delayed(roles, traverse=False)
    both = [dask.delayed(_arranged)(part, job) for part in moved.to_delayed()]
    kept = dask.persist(*(pair[k] for k in (0, 1) for pair in both))
    counts = total_of(kept[len(both) :], "Shuffling", None)
    gaps = ", ".join(f"{name!r} in {count}" for name, count in counts["gaps"].items() if count)
    if gaps and missing == "raise":
        raise DataError(f"Values are missing: {gaps} rows. Fill them, or use missing='drop'.")
    if not counts.get("sizes"):
        cause = f"values are missing for {gaps} rows" if gaps else "the data has none to fit"
        raise DataError(f"No row is left: {cause}. Check the columns, and any filter.")
    return list(kept[: len(both)]), counts
