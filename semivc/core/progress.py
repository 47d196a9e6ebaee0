"""Progress bars: for counted tasks, and a sign of life from a long fit."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0


class _Hidden:
    """Stands in for a bar. Even a disabled tqdm starts a thread, which some platforms lack."""

    total: int | None = None

    def __enter__(self) -> _Hidden:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def update(self, steps: int = 1) -> None:
        pass

    def close(self) -> None:
        pass


def _bar(progress: bool | None, **options: Any) -> Any:
    # A windowed program has no stderr, and a daemon may have closed it.
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return _Hidden()
    if progress is None:
        progress = getattr(sys.stderr, "isatty", bool)()
    if not progress:
        return _Hidden()
    from tqdm import tqdm

    return tqdm(**options)


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With None it appears only on a terminal, once the work has proved slow."""
    if progress is None:
        return _bar(progress, desc=label, total=total, delay=_PATIENCE, leave=False)
    return _bar(progress, desc=label, total=total)


class _Pulse:
    """A count of steps, whose bar is made only once the work has proved slow."""

    def __init__(self, progress: bool | None) -> None:
        self.progress, self.due, self.steps = progress, time.monotonic() + _PATIENCE, 0
        self.bar: Any = None

    def tick(self) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.update()
        elif time.monotonic() > self.due:
            self.bar = _bar(self.progress, desc="Fitting", initial=self.steps, leave=False)


_current: ContextVar[_Pulse | None] = ContextVar("pulse", default=None)


@contextmanager
def fitting(progress: bool | None) -> Iterator[None]:
    """Show the `tick`s of the work inside, if it is slow. With None, only on a terminal."""
    token = _current.set(pulse := _Pulse(progress))
    try:
        yield
    finally:
        _current.reset(token)
        if pulse.bar is not None:
            pulse.bar.close()


def tick() -> None:
    """Count a step of the fit in hand, if there is one."""
    if (pulse := _current.get()) is not None:
        pulse.tick()
