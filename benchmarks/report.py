"""Running replications, and writing their tables into the manual."""

import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import semivc
from semivc.core import parallel

DOCS = Path(__file__).parents[1] / "docs"


class Study:
    """Replications with seeds 0, 1, ..., at a `share` of the stated numbers of runs."""

    def __init__(self, n_jobs=-1, share=1.0):
        self.n_jobs, self.share = n_jobs, share

    def seeds(self, runs):
        return range(max(int(runs * self.share), 4))

    def run(self, function, runs, *args):
        """A frame with a row for each run's dict of outcomes."""
        work = partial(_quietly, partial(function, *args))
        return pd.DataFrame(parallel.run(work, self.seeds(runs), self.n_jobs)).astype(float)

    def publish(self, page, name, header, rows):
        """Print a table. At full size it also replaces the one of that name in the manual."""
        lines = [header, ["---"] * len(header), *rows]
        table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        print(f"\n{name}\n{table}", flush=True)
        if self.share >= 1:
            path, opening = DOCS / page, f"<!-- table: {name} -->"
            pattern = re.compile(re.escape(opening) + ".*?<!-- end -->", re.S)
            text, found = pattern.subn(
                lambda _: f"{opening}\n\n{table}\n\n<!-- end -->", path.read_text()
            )
            assert found == 1, f"{page} has no place for the table {name}"
            path.write_text(text)


def _quietly(function, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", semivc.SemivcWarning)
        return function(seed)


def model(frame, **changes):
    """The model that a simulated frame describes."""
    return semivc.model(frame.attrs["formula"], frame, **(frame.attrs["options"] | changes))


def covers(res, name, truth):
    """Whether the simultaneous band holds the true curve, and the band's mean width."""
    band = res.band(name)
    values = truth(band.index.to_numpy())
    return ((band.lower <= values) & (values <= band.upper)).all(), (band.upper - band.lower).mean()


def coverage_of(res, curves, params):
    """One run's outcomes for `coverage_row`, given the true curves and constants."""
    limits = res.conf_int()
    found = {f"param {n}": limits.loc[n, 0] <= v <= limits.loc[n, 1] for n, v in params.items()}
    for name, truth in curves.items():
        found[f"band {name}"], found[f"width {name}"] = covers(res, name, truth)
    return found


def coverage_row(found, *kinds):
    """The runs, each band's coverage, their mean width, and the coverage of other kinds."""
    bands, *rest = (
        ", ".join(map(percent, found.filter(like=kind).to_numpy().T)) for kind in ("band", *kinds)
    )
    return [len(found), bands, f"{found.filter(like='width').to_numpy().mean():.2f}", *rest]


def with_error(value, error):
    """A figure and its Monte Carlo error, to the error's precision."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 2
    return f"{value:.{digits}f} ({error:.{digits}f})"


def mean(values):
    values = pd.Series(values).dropna()
    return with_error(values.mean(), values.sem()) if len(values) else ""


def ratio(top, bottom):
    """The ratio of two paired means, with its delta-method error."""
    both = pd.concat([top, bottom], axis=1).dropna().to_numpy().T
    value = both[0].mean() / both[1].mean()
    return with_error(value, pd.Series(both[0] - value * both[1]).sem() / both[1].mean())


def percent(values):
    return f"{100 * np.mean(values):.1f}"


def rate(values):
    return f"{percent(values)} ({100 * np.sqrt(np.var(values) / len(values)):.1f})"
