"""The data and R's figures that levels.R wrote."""

import json
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
R = json.loads((HERE / "levels.json").read_text())


def data():
    return pd.read_csv(HERE / "levels.csv")
