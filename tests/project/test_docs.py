"""Every example in the manual and in examples/ runs, and prints what the manual shows."""

import doctest
import re
import runpy
import shutil
import subprocess

import pytest
from numpy.testing import assert_allclose

import semivc
from docs.refresh import DOCS, PAGES, refreshed

NUMBER = re.compile(r"-?\d+\.?\d*")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, actual = page.read_text("utf-8"), refreshed(page)
    assert NUMBER.sub("#", actual).split() == NUMBER.sub("#", shown).split()
    # The last printed digit may differ between machines.
    assert_allclose(
        *([float(n) for n in NUMBER.findall(t)] for t in (actual, shown)), rtol=0.01, atol=0.0011
    )
    for picture in re.findall(r"images/(\w+\.png)", shown):
        assert (tmp_path / picture).exists() and (DOCS / "images" / picture).exists()


@pytest.mark.parametrize(
    ("name", "printed", "written"),
    [
        ("demo", "Var(visit)", "cd4.png"),
        ("wage_panel", "Fixed effects", "wage_panel/report.tex"),
        ("event_study", "Average effect", "event_study/effects.png"),
        ("contraception", "odds ratio", "contraception/probabilities.png"),
        ("returns_to_schooling", "First-stage F", "returns_to_schooling/returns.png"),
        ("lesson", "Too wide", "lesson/clustering.png"),
    ],
)
def test_example(name, printed, written, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))
    path = tmp_path / "output" / written
    assert printed in capsys.readouterr().out and path.exists()
    if path.suffix == ".tex" and shutil.which("pdflatex"):
        subprocess.run(
            ["pdflatex", "-halt-on-error", path.name],
            cwd=path.parent,
            check=True,
            stdin=subprocess.DEVNULL,
        )


def test_every_public_name_is_in_the_reference():
    reference = (DOCS / "api.md").read_text("utf-8")
    for name in set(semivc.__all__) - {"__version__"}:
        assert f"semivc.{name}\n" in reference and getattr(semivc, name).__doc__


def test_the_docstrings_examples_give_what_they_show():
    members = [semivc.anova, *vars(semivc.Results).values()]
    texts = [text for m in members if ">>> import semivc" in (text := m.__doc__ or "")]
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for text in texts:
        assert not runner.run(parser.get_doctest(text, {}, "example", None, 0)).failed
    assert texts
