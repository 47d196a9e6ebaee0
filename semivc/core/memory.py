"""How much memory a job may still ask for, and the refusal of one that needs more."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar

from semivc.errors import DataError

P = ParamSpec("P")
T = TypeVar("T")
# Smaller requests are not worth a look at the system.
_MODEST = 200e6
_REMEDY = "Use fewer rows or terms, or absorb a large factor with fe()."


def _read(path: str) -> int:
    return int(Path(path).read_text().split()[0])


def _cgroup_files() -> Iterator[str]:
    """Where caps may be set: on the process's own control group, and on each one above it."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError, ValueError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, own = line.partition(":")[2].partition(":")
        for group in (PurePosixPath(own), *PurePosixPath(own).parents):
            if not controllers:  # version 2
                yield f"/sys/fs/cgroup{group / 'memory.max'}"
            elif "memory" in controllers.split(","):
                yield f"/sys/fs/cgroup/memory{group / 'memory.limit_in_bytes'}"


def available() -> float:
    """Bytes left under the machine's, the container's and the process's caps, where known."""
    caps = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        pages, size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
        if pages > 0 and size > 0:  # -1 stands for unknown
            caps.append(pages * size)
    for file in _cgroup_files():
        with suppress(IndexError, ValueError, OSError):
            caps.append(_read(file))
    with suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            caps.append(cap - _read("/proc/self/statm") * resource.getpagesize())
    return min(caps)


def require(numbers: float, what: str, remedy: str = _REMEDY) -> None:
    """Refuse work that will hold this many 8-byte numbers at once, if they cannot fit."""
    if (needed := 8 * numbers) > _MODEST and needed > (left := available()):
        raise DataError(
            f"This needs about {needed / 1e9:.1f} GB for {what}, and the limit here is "
            f"{left / 1e9:.1f} GB. {remedy}"
        )


@contextmanager
def guarded() -> Iterator[None]:
    """Give a remedy where the estimates of `require` fell short."""
    try:
        yield
    except MemoryError as error:
        raise DataError(f"This job is too large for the memory's limit. {_REMEDY}") from error


def guard(function: Callable[P, T]) -> Callable[P, T]:
    """`guarded` as a decorator. contextlib's own would make warnings point at its frame."""

    @functools.wraps(function)
    def within(*args: P.args, **kwargs: P.kwargs) -> T:
        with guarded():
            return function(*args, **kwargs)

    return within
