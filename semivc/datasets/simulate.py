"""The papers' simulation designs.

Each function returns a frame. Its ``attrs`` hold the matching ``"formula"`` and model
``"options"``, the true ``"params"`` and the true ``"curves"``, as functions of the index.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import choose

Seed = int | np.random.Generator | None


def _sine(u: Any) -> Any:
    return np.sin(2 * np.pi * u)


def _cosine(u: Any) -> Any:
    return np.cos(2 * np.pi * u)


def _bowl(u: Any) -> Any:
    return -9 * u * (1 - u)


def _humps(u: Any) -> Any:
    return 3.5 * (np.exp(-((3 * u - 1) ** 2)) + np.exp(-((4 * u - 3) ** 2))) - 1.5


def _wave(u: Any) -> Any:
    return 3 * _sine(u)


def _chirp(u: Any) -> Any:
    return 3 * np.sin(6 * np.pi * (u - 0.5) ** 2)


def _arch(t: Any) -> Any:
    return np.sin(2 * t) + np.cos(t)


def _exp_link(u: Any) -> Any:
    return 0.5 * np.exp(u)


def _sine_link(u: Any) -> Any:
    return 2 * np.sin(u)


def _frame(columns: dict[str, Any], **truth: Any) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    frame.attrs.update({"options": {}, "params": {}, **truth})
    return frame


def simulate_sun_zhang_tong(n_groups: int = 100, seed: Seed = None) -> pd.DataFrame:
    """Two curves and two correlated random slopes (Sun, Zhang and Tong 2007, section 4).

    Parameters
    ----------
    n_groups : int
        Clusters, of about seven rows each.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Columns ``y, x1, x2, u, z1, z2, g``. ``attrs`` has the formula and the truth.

    Examples
    --------
    >>> import semivc
    >>> data = semivc.datasets.simulate_sun_zhang_tong(seed=1)
    >>> list(data)
    ['y', 'x1', 'x2', 'u', 'z1', 'z2', 'g']
    """
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), (np.abs(rng.normal(0, 2, n_groups)) + 6).astype(int))
    cov_re = [[2.0, 1.5], [1.5, 2.0]]
    e = (rng.standard_normal((n_groups, 2)) @ np.linalg.cholesky(cov_re).T)[g]
    x1, x2, z1, z2, noise = rng.standard_normal((5, len(g)))
    u = rng.random(len(g))
    y = x1 * _sine(u) + x2 * _cosine(u) + z1 * e[:, 0] + z2 * e[:, 1] + noise
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "u": u, "z1": z1, "z2": z2, "g": g},
        formula="y ~ 0 + vc(x1 + x2, u) + (0 + z1 + z2|g)",
        curves={"x1": _sine, "x2": _cosine},
        cov_re=cov_re,
        scale=1.0,
    )


def simulate_sun_li_zhang(n_groups: int = 120, seed: Seed = None) -> pd.DataFrame:
    """Cluster-level moderators, four curves and two constants (Sun, Li and Zhang 2012).

    Parameters
    ----------
    n_groups : int
        Clusters, of three to eight rows.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Columns ``y, x1, x2, u, z1, z2, g``. ``attrs`` has the formula and the truth.

    Examples
    --------
    >>> import semivc
    >>> data = semivc.datasets.simulate_sun_li_zhang(seed=1)
    >>> list(data)
    ['y', 'x1', 'x2', 'u', 'z1', 'z2', 'g']
    """
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), 3 + rng.binomial(5, 0.5, n_groups))
    cov_re = [[3.0, 1.0], [1.0, 2.5]]
    e = (rng.standard_normal((n_groups, 2)) @ np.linalg.cholesky(cov_re).T)[g]
    z1, z2 = rng.uniform(-1, 1, (2, n_groups))[:, g]
    x1, x2 = rng.uniform(-1, 1, (2, len(g)))
    u = rng.random(len(g))
    y = (
        x1 * (5 * z1 + _bowl(u) * z2 + e[:, 0])
        + x2 * (_humps(u) * z1 + _wave(u) * z2 + e[:, 1])
        + 3 * z1
        + _chirp(u) * z2
        + rng.standard_normal(len(g))
    )
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "u": u, "z1": z1, "z2": z2, "g": g},
        formula="y ~ 0 + const(x1:z1 + z1) + vc(x2:z1 + x1:z2 + x2:z2 + z2, u) + (0 + x1 + x2|g)",
        params={"x1:z1": 5.0, "z1": 3.0},
        curves={"x2:z1": _humps, "x1:z2": _bowl, "x2:z2": _wave, "z2": _chirp},
        cov_re=cov_re,
        scale=1.0,
    )


def simulate_zhang(nobs: int = 1500, seed: Seed = None) -> pd.DataFrame:
    """A logistic model with two curves and two constants (Zhang 2011, section 5).

    Parameters
    ----------
    nobs : int
        Independent rows.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Columns ``y, x1, x2, x3, x4, u``. ``attrs`` has the formula and the truth.

    Examples
    --------
    >>> import semivc
    >>> data = semivc.datasets.simulate_zhang(seed=1)
    >>> list(data)
    ['y', 'x1', 'x2', 'x3', 'x4', 'u']
    """
    rng = np.random.default_rng(seed)
    x1, x2, x3, x4 = rng.standard_normal((4, nobs))
    u = rng.random(nobs)
    eta = x1 * _sine(u) + x2 * _cosine(u) + 2 * x3 + x4
    y = (rng.logistic(size=nobs) < eta).astype(int)
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "x3": x3, "x4": x4, "u": u},
        formula="y ~ 0 + vc(x1 + x2, u) + x3 + x4",
        options={"family": "binomial"},
        params={"x3": 2.0, "x4": 1.0},
        curves={"x1": _sine, "x2": _cosine},
    )


def simulate_chen_jin(n_groups: int = 100, seed: Seed = None) -> pd.DataFrame:
    """A partially linear model with three correlated visits (Chen and Jin 2006, section 3).

    The noise in ``x1`` has standard deviation j at visit j. The paper prints 0.5 j, but its
    Table 1 reproduces only with j.

    Parameters
    ----------
    n_groups : int
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Columns ``y, x1, x2, t, visit, g``. ``attrs`` has the formula, the truth, and the
        errors' 3 x 3 ``"covariance"``.

    Examples
    --------
    >>> import semivc
    >>> data = semivc.datasets.simulate_chen_jin(seed=1)
    >>> list(data)
    ['y', 'x1', 'x2', 't', 'visit', 'g']
    """
    rng = np.random.default_rng(seed)
    g, visit = np.repeat(np.arange(n_groups), 3), np.tile([1, 2, 3], n_groups)
    covariance = np.outer([0.3, 0.5, 0.4], [0.3, 0.5, 0.4]) * (0.6 + 0.4 * np.eye(3))
    error = (rng.standard_normal((n_groups, 3)) @ np.linalg.cholesky(covariance).T).ravel()
    t = rng.random(len(g))
    x1, x2 = t + rng.normal(0, visit), rng.integers(0, 2, len(g))
    return _frame(
        {"y": x1 + _arch(t) + error, "x1": x1, "x2": x2, "t": t, "visit": visit, "g": g},
        formula="y ~ x1 + x2 + s(t)",
        options={"groups": "g", "cov_struct": "unstructured", "time": "visit"},
        params={"x1": 1.0, "x2": 0.0},
        curves={"Intercept": _arch},
        covariance=covariance.tolist(),
    )


def simulate_cai_jin_wang(
    n_groups: int = 100, seed: Seed = None, link: str = "exp", rho: float = 1.0, gamma: float = 0.75
) -> pd.DataFrame:
    """A single index with serially correlated errors (Cai, Jin and Wang 2020, section 5).

    Parameters
    ----------
    n_groups : int
        Subjects, of about ten visits each.
    seed : int or Generator, optional
    link : {"exp", "sin"}
        0.5 exp(u) or 2 sin(u).
    rho, gamma : float
        Errors at times t and s have correlation ``rho * gamma ** abs(t - s)``.

    Returns
    -------
    DataFrame
        Columns ``y, x1, x2, z1, z2, z3, t, g``. ``attrs`` has the formula and the truth.

    Examples
    --------
    >>> import semivc
    >>> data = semivc.datasets.simulate_cai_jin_wang(seed=1)
    >>> list(data)
    ['y', 'x1', 'x2', 'z1', 'z2', 'z3', 't', 'g']
    """
    curve = {"exp": _exp_link, "sin": _sine_link}[choose("link", link, ["exp", "sin"])]
    rng = np.random.default_rng(seed)
    times = np.arange(13) + rng.random((n_groups, 13))
    process = rng.standard_normal(times.shape)
    for visit in range(1, 13):
        carry = gamma ** (times[:, visit] - times[:, visit - 1])
        process[:, visit] = (
            carry * process[:, visit - 1] + np.sqrt(1 - carry**2) * process[:, visit]
        )
    seen = rng.random(times.shape) > 0.2
    g, t = np.nonzero(seen)[0], times[seen]
    error = np.sqrt(rho) * process[seen] + np.sqrt(1 - rho) * rng.standard_normal(len(g))
    shared = np.sqrt(0.1) * rng.standard_normal(len(g))
    x1, x2, z1, z2, z3 = shared + np.sqrt(0.9) * rng.standard_normal((5, len(g)))
    y = 2 * x1 + x2 + curve((2 * z1 + z2 + 2 * z3) / 3) + np.sqrt(0.5 * np.exp(t / 12)) * error
    return _frame(
        {"y": y, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "z3": z3, "t": t, "g": g},
        formula="y ~ x1 + x2 + si(z1 + z2 + z3)",
        options={"groups": "g", "cov_struct": "ar1" if rho == 1 else "arma11", "time": "t"},
        params={"x1": 2.0, "x2": 1.0, "z1": 2 / 3, "z2": 1 / 3, "z3": 2 / 3},
        curves={"link": curve},
    )
