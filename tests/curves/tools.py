"""Data with a factor and an uncentred covariate, and what a figure holds."""

import functools

import numpy as np
import pandas as pd
from matplotlib.text import Text

import semivc
from tests.helpers import sample

# An unpenalised spline on these knots is a least-squares fit, which statsmodels can repeat.
SPLINE = "bs(u, knots=[0.3, 0.7], include_intercept=True)"
INDEX = "u, knots=[0.3, 0.7]"


@functools.cache
def data():
    d, rng = sample(clusters=60), np.random.default_rng(5)
    latent = d.y + rng.logistic(size=len(d))
    return d.assign(
        hit=1 * (latent > 1.5),
        grade=np.digitize(latent, [0.5, 2.5]),
        count=rng.poisson(np.exp(d.y / 3) * rng.gamma(2, 1, len(d))),
        age=50 + 8 * d.x,
        arm=d.g % 2,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta((300 * d.u).round(), "D"),
        seen=d.y < 3,
        capped=d.y.clip(upper=3),
        q=d.x + rng.normal(size=len(d)),
    )


def fit(formula, model=None, **options):
    return semivc.model(formula, data(), **(model or {})).fit(**options)


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def drawn(panel, label):
    """The points of the line or the dots whose label starts so."""
    (found,) = (a for a in (*panel.lines, *panel.collections) if a.get_label().startswith(label))
    return found.get_xydata() if hasattr(found, "get_xydata") else np.array(found.get_offsets())
