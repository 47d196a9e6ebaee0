import io
import sys

import pytest

from semivc.core import progress


def work(wanted):
    with progress.fitting(wanted), progress.progress_bar(wanted, "Tasks", 2) as bar:
        for _ in range(2):
            progress.tick()
            bar.update()


@pytest.fixture(autouse=True)
def slow(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", -1)


@pytest.mark.parametrize("wanted", [None, True, False])
def test_work_needs_no_stderr(monkeypatch, wanted):
    (closed := io.StringIO()).close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        work(wanted)


@pytest.mark.parametrize("wanted", [None, False])
def test_a_hidden_bar_does_not_touch_tqdm(monkeypatch, capsys, wanted):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    work(wanted)
    assert not capsys.readouterr().err


def test_a_wanted_bar_is_shown(capsys):
    work(True)
    shown = capsys.readouterr().err
    assert "Tasks" in shown and "Fitting" in shown
