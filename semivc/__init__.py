"""Semiparametric regression for clustered and longitudinal data.

Start with `model`. Only the names listed here are public; the subpackages, other than
`datasets`, may change.
"""

from semivc import datasets
from semivc._version import __version__
from semivc.errors import DataError, EstimationError, FormulaError, SemivcError, SemivcWarning
from semivc.models.api import model
from semivc.models.classes import PartialLinear, SingleIndex, VaryingCoefficient
from semivc.results.display.table import table
from semivc.results.hypotheses.anova import anova
from semivc.results.hypotheses.comparison import compare
from semivc.results.results import Results, load

__all__ = [
    "DataError",
    "EstimationError",
    "FormulaError",
    "PartialLinear",
    "Results",
    "SemivcError",
    "SemivcWarning",
    "SingleIndex",
    "VaryingCoefficient",
    "__version__",
    "anova",
    "compare",
    "datasets",
    "load",
    "model",
    "table",
]
