"""Execute every notebook here. Fail if a cell does, prints an address or shows a picture twice."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

COURSE = Path(__file__).resolve().parent


def faults(cell):
    shown = [output.get("data", {}) for output in cell.get("outputs", [])]
    pictures = [data["image/png"] for data in shown if "image/png" in data]
    if len(set(pictures)) < len(pictures):
        yield "shows a picture twice"
    if any(len(data) == 1 and re.search(" at 0x", data.get("text/plain", "")) for data in shown):
        yield "prints an address"


if __name__ == "__main__":
    for path in sorted([*COURSE.glob("*.ipynb"), *COURSE.glob("solutions/*.ipynb")]):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
        for cell in notebook.cells:
            for fault in faults(cell):
                raise SystemExit(f"A cell of {path.name} {fault}:\n{cell.source}")
        print("ran", path.relative_to(COURSE))
