"""Progress bars: for counted tasks, and a sign of life from a long fit."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With None it appears only on a terminal, once the work has proved slow."""
    from tqdm import tqdm

    if progress is None:
        return tqdm(desc=label, total=total, disable=None, delay=_PATIENCE, leave=False)
    return tqdm(desc=label, total=total, disable=not progress)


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
            from tqdm import tqdm

            hidden = None if self.progress is None else not self.progress
            self.bar = tqdm(desc="Fitting", initial=self.steps, disable=hidden, leave=False)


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
