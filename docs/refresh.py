"""Run the manual's examples, and rewrite the output and pictures that it shows.

A ``python`` block is run in docs/images. A ``text`` block straight after it is its output.
"""

import contextlib
import io
import os
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.S)


def refreshed(page):
    """A page's text with the output that its examples give now."""
    namespace = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], str(page), "exec"), namespace)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{output}```\n" if output else "")

    return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    os.chdir(DOCS / "images")
    for page in PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
    for leftover in Path().iterdir():
        if leftover.suffix != ".png":
            leftover.unlink()
