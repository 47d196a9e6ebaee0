"""Independent tasks through joblib, with results that do not depend on the workers."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_lock = threading.Lock()
_holders = 0
_limit: Any = None


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which fixes the order of summation.

    The limit is process-wide, so it is lifted only when the last thread using it leaves.
    """
    global _holders, _limit
    with _lock:
        if not _holders:
            _limit = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.restore_original_limits()


def _call(function: Callable[[Any], T], item: Any) -> T:
    with one_blas_thread():
        return function(item)


def run(function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None) -> Iterator[T]:
    """Yield ``function(item)`` in order, on joblib's active backend."""
    import joblib

    workers = joblib.effective_n_jobs(n_jobs)
    # Closures need cloudpickle, which the multiprocessing backend does not use by itself.
    function = joblib.wrap_non_picklable_objects(function) if workers > 1 else function
    tasks = [joblib.delayed(_call)(function, item) for item in items]
    # Rounds, because not every backend can stream results to a progress bar.
    size = 1 if workers == 1 else 16 * workers
    with joblib.Parallel(n_jobs=n_jobs) as pool:
        for start in range(0, len(tasks), size):
            yield from pool(tasks[start : start + size])
