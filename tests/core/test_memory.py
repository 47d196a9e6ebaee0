import os
from pathlib import Path

import pytest

from semivc.core import memory


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("7:cpu,memory:/docker/a1\n", "memory/memory.limit_in_bytes"),
        ("7:memory:/jobs/a1\n", "memory/jobs/a1/memory.limit_in_bytes"),
        ("0::/jobs/a1/step\n", "jobs/a1/memory.max"),
        ("", "memory.max"),
    ],
)
def test_the_cap_of_any_enclosing_control_group_is_found(monkeypatch, membership, file):
    texts = {"/proc/self/cgroup": membership, f"/sys/fs/cgroup/{file}": "1000\n"}
    monkeypatch.setattr(Path, "read_text", lambda path: texts.get(path.as_posix(), "max\n"))
    assert memory.available() == 1000


def test_an_unknown_size_is_no_cap(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: -1, raising=False)
    assert memory.available() > 1e6
