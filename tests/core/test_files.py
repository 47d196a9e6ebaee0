import io
import os

import pytest

import semivc
from semivc.core import files


class Slow(io.RawIOBase):
    def __init__(self, room):
        self.held, self.room = b"", room

    def write(self, content):
        taken = content[: min(3, self.room - len(self.held))]
        self.held += taken
        return len(taken)


def test_short_writes_go_on_or_fail():
    files.write(b"0123456789", file := Slow(10))
    assert file.held == b"0123456789"
    with pytest.raises(OSError, match="last 2 bytes"):
        files.write(b"0123456789", Slow(8))


def test_a_text_file_is_refused():
    with pytest.raises(semivc.DataError, match="'wb'"):
        files.write(b"a", io.StringIO())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write(b"abc", path)
        assert reader.read() == b"abc" and path.is_fifo()


def test_a_protected_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(b"earlier")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to anything
    with pytest.raises(PermissionError):
        files.write(b"later", path)
    assert path.read_bytes() == b"earlier"
