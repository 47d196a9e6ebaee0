"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import io
import os
import uuid
from pathlib import Path
from typing import Any

from semivc.errors import DataError


def _write_all(content: bytes, file: Any) -> None:
    """An unbuffered file may take only a part at a time."""
    if isinstance(file, io.TextIOBase):
        raise DataError("The file is open as text. Open it with mode 'wb', or give its path.")
    while content:
        taken = file.write(content)
        if taken is None and not isinstance(file, io.RawIOBase):
            return  # a writer that does not count
        if not taken:
            raise OSError(f"The file did not take the last {len(content)} bytes.")
        content = content[taken:]


def _replace(content: bytes, path: Path) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write(content: bytes, target: Any) -> None:
    """Write to an open file, or replace a path atomically so that a failure loses nothing."""
    if hasattr(target, "write"):
        _write_all(content, target)
        return
    given, path = Path(target), Path(target).resolve()
    if given.exists():
        if not os.access(given, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(given))
        # A pipe or a device must not be replaced, and a file in a closed folder cannot be.
        if not (given.is_file() and os.access(path.parent, os.W_OK)):
            given.write_bytes(content)
            return
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    _replace(content, path)
