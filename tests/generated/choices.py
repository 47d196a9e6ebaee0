"""The tables that a model is drawn from. A new feature is one more line.

The first line of a table is its plainest. `cases.rows` describes the columns.
"""

from dataclasses import dataclass, field

import pandas as pd
import pytest
from statsmodels.genmod import families as sm

from semivc.covariance import STRUCTURES
from semivc.likelihoods import FAMILIES, NAMED


@dataclass(frozen=True)
class Choice:
    """A term, keywords of `model` and of `fit`, and the odds of being drawn.

    `tags`, `needs` and `avoids` are words. A choice that lacks a tag that it needs, or meets one
    that it avoids, is expected to be refused. It is still drawn now and then, to see that it is.
    """

    term: str = ""
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    odds: float = 1
    tags: str = ""
    needs: str = ""
    avoids: str = ""


def _family(family, tags="", odds=0.3, **keywords):
    return Choice(model={"family": family, **keywords}, tags=tags, odds=odds)


FAMILY = {
    "gaussian": Choice(odds=6, tags="linear absorbs spread"),
    **{name: _family(name, odds=1) for name in NAMED if name != "gaussian"},
    **{name: _family(name, "likelihood", odds=1) for name in FAMILIES},
    "poisson": _family("poisson", "log absorbs counts", odds=2),
    "gamma": _family("gamma", "log spread", odds=1),
    "negbin": _family("negbin", "log likelihood counts spread", odds=1),
    "beta": _family("beta", "likelihood spread", odds=1),
    "right-censored": Choice(model={"event": "seen"}, odds=0.6),
    "left-censored": Choice(model={"event": "seen", "censored": "left"}, odds=0.6),
    "two limits": Choice(model={"limits": (-0.5, 1.2)}, tags="likelihood", odds=0.5),
    "cox": Choice(tags="cox likelihood spline", odds=1.5),
    "ordinal probit": _family("ordinal", "likelihood", link="probit"),
    "probit": _family(sm.Binomial(sm.links.Probit())),
    "cloglog": _family(sm.Binomial(sm.links.CLogLog())),
    "root poisson": _family(sm.Poisson(sm.links.Sqrt())),
    "log gaussian": _family(sm.Gaussian(sm.links.Log()), "log"),
    "inverse gaussian": _family(sm.InverseGaussian(sm.links.Log()), "log"),
    "tweedie": _family(sm.Tweedie(var_power=1.5), "log"),
}

CURVE = {
    "none": Choice("x", odds=2),
    "s": Choice("s(u) + x", odds=3, tags="curve"),
    "vc": Choice("vc(1 + x, u)", odds=3, tags="curve slope"),
    "vc alone": Choice("vc(x, u)", tags="curve"),
    "vc of levels": Choice("vc(h, u) + x", tags="curve"),
    "vc of contrasts": Choice("vc(1 + h, u) + x", tags="curve", odds=0.5),
    "sized": Choice("s(u, k=6) + x", tags="curve spline sized", odds=0.5),
    "additive": Choice("s(u) + s(v) + x", tags="curve spline"),
    "cyclic": Choice("s(u, period={period}) + x", tags="curve spline"),
    "surface": Choice("s(u, v) + x", tags="curve spline", odds=0.7),
    "si": Choice("si(a + b) + x", tags="curve index", avoids="cox"),
    "vc in si": Choice("vc(1 + x, si(a + b))", tags="curve index spline", avoids="cox", odds=0.5),
    "si beside s": Choice(
        "s(u) + si(a + b) + x", tags="curve index spline", avoids="cox", odds=0.5
    ),
    "follow-up": Choice("vc(x, y) + s(u)", tags="curve slope", needs="cox", odds=4),
    "levels in follow-up": Choice("vc(h, y) + x", tags="curve", needs="cox", odds=2),
}

CONSTANTS = {
    "none": Choice(),
    "number": Choice("z", odds=2),
    "factor": Choice("f"),
    "interaction": Choice("z * f"),
    "strata": Choice("strata(f) + z", needs="cox", odds=3),
    "polynomial": Choice("poly(z, 2)", odds=0.3),
    "event study": Choice("i(item, ref=2) + z", odds=0.6),
    "collinear": Choice("z + I(2 * z)", {"collinear": "drop"}, odds=0.4),
    "lag": Choice("lag(z)", {"time": "t"}, tags="lag", needs="clusters"),
    "difference": Choice("diff(z)", {"time": "t"}, tags="lag", needs="clusters", odds=0.3),
}

_ONE, _MANY = "clusters bar", "clusters bar spline layered"
_FE = {"needs": "absorbs", "avoids": "index"}
GROUPING = {
    "none": Choice(odds=3),
    "groups": Choice(model={"groups": "g"}, tags="clusters", odds=5),
    "two-way": Choice(model={"groups": ["g", "item"]}, tags="clusters two-way spline layered"),
    "intercept": Choice("(1|g)", tags=_ONE, odds=3),
    "slope": Choice("(x|g)", tags=_ONE),
    "uncorrelated": Choice("(x||g)", tags=_ONE),
    "nested": Choice("(1|g/part)", tags=_MANY),
    "crossed": Choice("(1|g) + (1|item)", tags=_MANY + " crossed"),
    "wider clusters": Choice("(1|g)", {"groups": "region"}, tags=_ONE + " spline", odds=0.5),
    "random curve": Choice("(s(u, k=4)|g)", tags=_MANY, needs="linear"),
    "fe": Choice("fe(g)", tags="clusters fe", odds=3, **_FE),
    "fe slopes": Choice("fe(g[t])", tags="clusters fe spline", odds=0.7, **_FE),
    "two fe": Choice("fe(g) + fe(item)", tags="clusters fe spline", **_FE),
}


def _structure(name, structure):
    return Choice(
        model={"cov_struct": name} | ({"time": "t"} if structure.timed else {}),
        tags="correlated",
        needs="clusters",
        avoids="likelihood fe two-way crossed" + ("" if structure.serial else " bar"),
    )


def _series(name):
    keywords = {"cov_struct": name, "time": "step"}
    return Choice(model=keywords, tags="correlated", avoids="clusters likelihood lag", odds=1.5)


COVARIANCE = {
    "independence": Choice(odds=5),
    **{name: _structure(name, s) for name, s in STRUCTURES.items() if name != "independence"},
    "ar1 series": _series("ar1"),
    "arma11 series": _series("arma11"),
}

WEIGHTS = {
    "none": Choice(odds=5),
    "precision": Choice(model={"weights": "w"}, odds=2),
    "sampling": Choice(
        model={"weights": "w", "weight_type": "sampling"},
        tags="sampling spline",
        avoids="bar correlated",
        odds=2,
    ),
    "strata": Choice(
        model={"weights": "w", "weight_type": "sampling", "survey_strata": "h"},
        tags="sampling spline strata",
        avoids="bar correlated two-way fe",
        odds=0.7,
    ),
    "frequency": Choice(model={"weights": "count", "weight_type": "frequency"}, odds=0.4),
}

OFFSET = {
    "none": Choice(odds=6),
    "keyword": Choice(model={"offset": "o"}),
    "term": Choice("offset(o)", odds=0.5),
    "exposure": Choice(model={"exposure": "years"}, needs="log", odds=4),
}

_IV = {"tags": "spline instruments", "needs": "linear", "avoids": "bar index"}
INSTRUMENTS = {
    "none": Choice(odds=5),
    "one": Choice(model={"instruments": "x ~ q"}, **_IV),
    "two": Choice(model={"instruments": "x ~ q + r"}, **_IV),
}

_PART = {"tags": "part", "avoids": "fe index instruments kernel"}
PARTS = {
    "none": Choice(odds=12),
    "dispersion": Choice(model={"dispersion": "~ h + z"}, needs="spread", **_PART),
    "dispersion curve": Choice(model={"dispersion": "~ s(v)"}, needs="spread", **_PART),
    "inflation": Choice(model={"inflation": "~ h + z"}, needs="counts", odds=2, **_PART),
    "inflation curve": Choice(model={"inflation": "~ s(v)"}, needs="counts", odds=2, **_PART),
    "hurdle": Choice(model={"hurdle": "~ s(v) + h"}, needs="counts", odds=3, **_PART),
}

METHOD = {
    "default": Choice(odds=6),
    "knots": Choice(fit={"knots": 3}, needs="curve", avoids="sized", odds=0.5),
    "penalty": Choice(fit={"penalty": 0.1}, needs="curve", odds=0.5),
    "kernel": Choice(
        fit={"method": "kernel"}, tags="kernel", needs="curve", avoids="spline", odds=2
    ),
    "bandwidth": Choice(
        fit={"bandwidth": 0.35}, tags="kernel", needs="curve", avoids="spline index", odds=2
    ),
    "one penalty": Choice(fit={"penalty": {"x": 0.1}}, needs="slope", odds=1),
    "local constants": Choice(
        fit={"bandwidth": 0.15, "kernel": "gaussian", "degree": 0},
        tags="kernel",
        needs="curve",
        avoids="spline index",
        odds=0.7,
    ),
    "published": Choice(
        fit={"method": "published"},
        tags="kernel",
        needs="curve",
        avoids="spline fe likelihood",
        odds=2,
    ),
    "laplace": Choice(fit={"integration": "laplace"}, needs="bar", avoids="linear correlated"),
    "pql": Choice(fit={"integration": "pql"}, needs="bar", avoids="linear likelihood correlated"),
}

ERRORS = {
    "robust": Choice(odds=5),
    "CR0": Choice(fit={"cov_type": "CR0"}, avoids="crossed strata"),
    "CR1": Choice(fit={"cov_type": "CR1"}, avoids="crossed strata"),
    "HAC": Choice(
        model={"time": "step"},
        fit={"cov_type": "HAC"},
        avoids="bar correlated two-way lag strata cox",
    ),
    "model": Choice(fit={"cov_type": "model"}, avoids="sampling", odds=2),
    "bootstrap": Choice(
        fit={"cov_type": "bootstrap", "n_boot": 99}, avoids="layered strata", odds=0.7
    ),
}

CRITERION = {
    "default": Choice(odds=8),
    "ML": Choice(fit={"reml": False}, needs="linear", avoids="fe instruments sampling"),
}

# In the order of drawing: a line's needs and avoids refer to the tables above its own.
TABLES = {
    "family": FAMILY,
    "curve": CURVE,
    "grouping": GROUPING,
    "constants": CONSTANTS,
    "covariance": COVARIANCE,
    "weights": WEIGHTS,
    "offset": OFFSET,
    "instruments": INSTRUMENTS,
    "method": METHOD,
    "errors": ERRORS,
    "criterion": CRITERION,
    "parts": PARTS,
}


def _lists(frame):
    return {
        name: [None if pd.isna(value) else value for value in column.tolist()]
        for name, column in frame.items()
    }


def _arrow(frame):
    return pytest.importorskip("pyarrow").table(_lists(frame))


FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow dtypes": lambda frame: _arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
    "polars": lambda frame: pytest.importorskip("polars").DataFrame(_lists(frame)),
    "Arrow table": _arrow,
}
