"""Run once under the last version that wrote format 1, whose arithmetic and labels were cruder."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

import semivc

FORMULA = "y ~ I(k ^ 2) + I(a + b) + center(date) + I(x - x.mean()) + f + (1|id)"


def rows():
    n = np.arange(60)
    return pd.DataFrame(
        {
            "y": np.sin(n) + n // 5 % 4,
            "x": np.cos(3 * n),
            "k": n % 7,
            "a": n % 2 == 0,
            "b": n % 3 == 0,
            "date": (pd.Timestamp("2020-01-01") + pd.to_timedelta(n**2 % 41, "D")).as_unit("s"),
            "f": pd.Categorical(np.array(["p", "p ", "q"])[n // 2 % 3]),
            "id": [Decimal(9 * 10**16 + 7 * int(i)) for i in n // 2],
        }
    )


if __name__ == "__main__":
    here, res = Path(__file__).parent, semivc.model(FORMULA, rows()).fit()
    predicted = res.predict(rows()[:9], random_effects=True)
    res.save(here / "crude.semivc")
    (here / "crude.json").write_text(json.dumps(predicted.tolist()) + "\n")
