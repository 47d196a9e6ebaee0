"""The data and R's figures that reference/comparisons.R wrote."""

import io
import json
import warnings
from functools import cache

import numpy as np
from numpy.testing import assert_allclose

import semivc
from tests.reference import levels

R = json.loads((levels.HERE / "comparisons.json").read_text())
FULL = "y ~ arm * dose + arm * x + (x|a)"


def data():
    d = levels.data()
    return d.assign(
        arm=(d.a % 3).astype(str).astype("category"),
        dose=((7 * d.c + d.t) % 4).astype(str).astype("category"),
        hit=1.0 * (d.y > d.y.median()),
        count=np.round(np.exp((d.y - d.y.mean()) / 3 + 1)),
        size=np.exp(d.y / 5),
    )


def fit(formula, frame=None, family="gaussian", model=None, **options):
    """A fit whose own warnings do not matter. Its errors are model-based unless `options` say."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", semivc.SemivcWarning)
        built = semivc.model(
            formula, data() if frame is None else frame, family=family, **model or {}
        )
        return built.fit(**{"cov_type": "model"} | options)


@cache
def full():
    return fit(FULL)


@cache
def holed():
    """A two-way layout with an empty cell, beside a third factor."""
    d = data().query("not (arm == '2' and dose == '3')").assign(high=lambda d: d.w > d.w.median())
    return fit("y ~ arm * dose + high", d, model={"drop_cols": ["arm[T.2]:dose[T.3]"]})


def without_rows(res):
    res.save(file := io.BytesIO(), remove_data=True)
    return semivc.load(file.getvalue())


def assert_columns(frame, expected, rtol=2e-3, atol=1e-4):
    for name, values in expected.items():
        if name in frame and None not in np.ravel(values):
            assert_allclose(frame[name], np.array(values, float), rtol, atol, err_msg=name)
