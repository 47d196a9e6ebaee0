#!/usr/bin/env bash
# Runs the demo outside the checkout, installed from a wheel and then from a git URL.
set -euo pipefail
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$PYTHON" -m build --outdir "$scratch/dist" . >/dev/null
"$PYTHON" -m venv "$scratch/venv"
cp examples/demo.py "$scratch"
cd "$scratch"
unset PYTHONPATH
for source in dist/*.whl "git+file://$checkout"; do
    venv/bin/python -m pip uninstall -q -y semivc 2>/dev/null
    venv/bin/python -m pip install -q "$source"
    venv/bin/python demo.py | grep "No. Observations: *1817"
    rm output/cd4.png
done
