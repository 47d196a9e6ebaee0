"""Calling every public member of a result, and reading what comes back."""

import copy
import inspect
import io
import numbers
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import semivc


def _saved(res):
    res.save(file := io.BytesIO())
    return file.getvalue()


def _a_curve(res):
    return next(iter(res._terms.varying), "link")


def _means(res):
    """Means and their differences, along the index if there is one."""
    means = res.marginal_means("x", by="u" if "u" in res._terms.index else None, at={"x": [0, 1]})
    return [means, means.pairwise()]


def _change(res):
    """From the first of a curve's points to the middle one."""
    points = res.band(name := _a_curve(res), kind="pointwise").index
    return res.curve_contrast(name, points[[0, len(points) // 2]], [-1, 1])


def _some_rows(res):
    return pd.DataFrame(res._state.sample.data)[:3] if res._state.sample else None


def _against_a_copy(res):
    """A model is a case of itself, which leaves nothing to test."""
    return semivc.anova(res, reopened(res)).pvalue


def _of_part(part):
    return [part.summary(), part.tidy("curves"), part.get_prediction(), part.anova()]


# What to pass for a parameter that has no default, by its name.
ARGUMENTS = {
    "name": _a_curve,
    "r_matrix": lambda res: np.eye(len(res.params))[-1:],
    "term_name": lambda res: "f",
    "x": lambda res: "x",
    "model": lambda res: res.model,
    "params": lambda res: res.params,
}

# Members that cannot be called as the others are.
CALLS = {
    "save": lambda res: len(_saved(res)) > 0,
    "load": lambda res: res.load(_saved(res)).params,
    "remove_data": lambda res: copy.copy(res).remove_data(),
    "simulate": lambda res: res.simulate(seed=0),
    "marginal_means": _means,
    "parts": lambda res: {name: _of_part(part) for name, part in res.parts.items()},
    "curve_contrast": _change,
    "predict_survival": lambda res: res.predict_survival(_some_rows(res), [0.2, 0.5]),
    "plot_random_effects": lambda res: res.plot_random_effects(),
}

# Calls that a member's defaults do not reach.
FURTHER = {
    "anova of type 2": lambda res: res.anova(typ=2),
    "anova by ratios": lambda res: res.anova(test="lr"),
    "anova of fits": _against_a_copy,
    "joint test": lambda res: res.test_constant(res._terms.varying),
    "terms": lambda res: res.predict(which="terms"),
    "plot with a constant": lambda res: res.plot(constant=True, distribution="histogram"),
    "plot with residuals": lambda res: res.plot(residuals=True),
    "prediction interval": lambda res: res.get_prediction().conf_int(obs=True),
    "own prediction": lambda res: res.get_prediction(random_effects=True),
}

# statsmodels' tests with these distributions have a `summary_frame` that always raises.
_JOINT = ("F", "chi2")


def names(res, plots):
    public = [name for name in dir(res) if not name.startswith("_")]
    return [name for name in [*public, *FURTHER] if plots or not name.startswith("plot")]


def call(res, name):
    """The `contents` of a property, or of a method's answer."""
    try:
        return _call(res, name)
    finally:
        plt.close("all")


def _call(res, name):
    if name in CALLS | FURTHER:
        return contents((CALLS | FURTHER)[name](res))
    member = getattr(res, name)
    if not inspect.isroutine(member):
        return {} if name == "model" else contents(member)
    required = [
        p.name
        for p in inspect.signature(member).parameters.values()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    return contents(member(**{key: ARGUMENTS[key](res) for key in required}))


def contents(value, path=""):
    """Each array of numbers and each text in a value, by where it lies."""
    if isinstance(value, pd.DataFrame | dict):
        parts = value.items()
    elif isinstance(value, numbers.Real | np.ndarray | pd.Series):
        array = np.asarray(value)
        return {path: array.astype(float) if array.dtype.kind in "fiub" else str(array.tolist())}
    elif isinstance(value, list | tuple):
        parts = enumerate(value)
    elif isinstance(value, plt.Artist):
        value.figure.canvas.draw()
        return {path: " ".join(text.get_text() for text in value.figure.findobj(plt.Text))}
    elif hasattr(value, "summary_frame") and getattr(value, "distribution", "") not in _JOINT:
        return contents(value.summary_frame(), path)
    else:
        return {path: re.sub(r" at 0x\w+", "", str(value))}
    found = {}
    for key, part in parts:
        found |= contents(part, f"{path}[{key}]")
    return found


def has_nan(content):
    if isinstance(content, str):
        return bool(re.search(r"\bnan\b", content))
    return bool(np.isnan(content).any())


def reopened(res, remove_data=False):
    res.save(file := io.BytesIO(), remove_data=remove_data)
    return semivc.load(file.getvalue())
