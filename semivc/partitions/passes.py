"""Passes over the partitions: a function of each, added up where the partitions lie."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback

from semivc.core.linalg import Array
from semivc.core.progress import progress_bar

# Speed only: how many partitions' sums one task adds.
_FAN_IN = 8


class Partition(NamedTuple):
    """Complete rows with plain dtypes, sorted into clusters of these ascending `sizes`."""

    rows: pd.DataFrame
    sizes: Array


@dataclass(frozen=True)
class Variation:
    """The total weight of some values, their mean, and their sum of squares about it."""

    weight: float
    mean: Any
    squares: Any

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> Variation:
        """That of a vector, or of each column."""
        weights = np.ones(len(values)) if weights is None else weights
        mean = weights @ values / (total := float(weights.sum()))
        return cls(total, mean, weights @ (values - mean) ** 2)

    def __add__(self, other: Variation) -> Variation:
        total, gap = self.weight + other.weight, other.mean - self.mean
        between = gap**2 * (self.weight * other.weight / total)
        mean = self.mean + gap * (other.weight / total)
        return Variation(total, mean, self.squares + other.squares + between)


def add(first: Any, second: Any) -> Any:
    """Two partitions' sums. Dicts and tuples add by entry, lists join, and None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: add(first.get(key), second.get(key)) for key in first | second}
    return tuple(map(add, first, second)) if isinstance(first, tuple) else first + second


def _added(*sums: Any) -> Any:
    return reduce(add, sums)


@dataclass(frozen=True)
class _Job:
    """A function and its arguments, as one object that Dask sends once and does not search."""

    function: Callable[..., Any]
    args: tuple[Any, ...]


def _applied(partition: Partition, job: _Job) -> Any:
    return job.function(partition, *job.args) if len(partition.rows) else None


def _client() -> Any:
    """The distributed client that Dask would use, if there is one."""
    return getattr(dask.base.get_scheduler(), "__self__", None)


def total_of(tasks: Sequence[Any], label: str, progress: bool | None) -> Any:
    """Compute some delayed sums and add them, always in the same order."""
    level = list(tasks)
    with progress_bar(progress, label, len(tasks)) as bar:
        if hasattr(client := _client(), "futures_of"):
            from distributed import as_completed

            level = client.compute(level)
            for _ in as_completed(level):
                bar.update()
        while True:
            runs = range(0, len(level), _FAN_IN)
            level = [dask.delayed(_added)(*level[start : start + _FAN_IN]) for start in runs]
            if len(level) == 1:
                break
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *_: bar.update(int(key in keys))):
            return level[0].compute()


class Passes:
    """Some delayed `Partition`s that have been persisted."""

    def __init__(self, partitions: Sequence[Any], progress: bool | None = None) -> None:
        self.partitions, self.progress, self.count = partitions, progress, 0

    def summed(self, label: str, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of ``function(partition, *args)`` over those that have rows."""
        self.count += 1
        job = dask.delayed(_Job(function, args), traverse=False)
        tasks = [dask.delayed(_applied)(partition, job) for partition in self.partitions]
        return total_of(tasks, f"Pass {self.count}, {label}", self.progress)
