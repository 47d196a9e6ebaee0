"""Running R on the same data sets."""

import os
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def mgcv(design, frames, script="mgcv.R"):
    """mgcv's estimates for each frame of a dict, a row a run. A run that fails has no row."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
        plain = [pd.DataFrame(dict(frame)).assign(run=run) for run, frame in frames.items()]
        pd.concat(plain).to_csv(source, index=False)
        command = ["Rscript", HERE / script, design, source, target]
        subprocess.run(command, check=True, env=os.environ | ONE_THREAD)
        return pd.read_csv(target, index_col=0)
