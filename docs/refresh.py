"""Run the manual's examples, and rewrite the output and pictures that it shows.

A ``python`` block is run in docs/images. A ``text`` block straight after it is its output.
Name some pages, as in ``python -m docs.refresh tutorial.md``, to refresh only those.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.S)


def refreshed(page):
    """A page's text with the output that its examples give now."""
    namespace = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], str(page), "exec"), namespace)
        plt.close("all")
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{output}```\n" if output else "")

    return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def shrink(picture):
    """Store a picture with a palette, at about a third of the size."""
    with Image.open(picture) as image:
        if image.mode != "P":
            image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                picture, optimize=True
            )


if __name__ == "__main__":
    plt.switch_backend("Agg")
    os.chdir(DOCS / "images")
    for page in PAGES:
        if page.name in sys.argv or len(sys.argv) == 1:
            page.write_text(refreshed(page), encoding="utf-8")
    for written in Path().iterdir():
        if written.suffix == ".png":
            shrink(written)
        else:
            written.unlink()
