"""The three model classes. They differ in the formulas they accept and the paper they follow."""

from __future__ import annotations

from typing import Any

from semivc.errors import DataError, FormulaError
from semivc.formula.syntax.spec import Spec, fault
from semivc.models.arrays import ArrayInputs
from semivc.models.base import Model


def _cycle(period: float | None) -> str:
    return "" if period is None else f", period={period}"


class VaryingCoefficient(Model):
    """Coefficients that are smooth functions of an index: g(mean) = x'a(u) + z'b + effects.

    ``method="published"`` follows Sun, Zhang and Tong (2007) and Sun, Li and Zhang (2012), or
    Zhang (2011) for a response that is not Gaussian. Most users call `semivc.model`.

    Parameters
    ----------
    endog : (n,) array_like
        Or two columns, of binomial successes and failures.
    exog : (n, k) array_like, optional
        Columns with constant coefficients. No intercept is added.
    exog_vc : (n, p) array_like, optional
        Columns with varying coefficients.
    index : (n,) or (n, 2) array_like, optional
        What they vary with. Two columns make them surfaces.
    period : float, optional
        Make the curves cyclic.
    exog_re : (n, q) array_like, optional
        Columns with correlated random effects; needs `groups`.
    offset : (n,) array_like, optional
    absorb : bool or (n, r) array_like
        Give each of the `groups` a fixed effect, or each level of each of these columns.
    **options
        As in `semivc.model`, with arrays in place of column names. `groups` may have two
        columns, and `instruments` is a pair: the endogenous columns' names (or one name), and
        an array of instruments.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> model = semivc.VaryingCoefficient.from_formula("lwage ~ vc(1, exper)", wages)
    >>> print(model.fit().curves(at=[2, 10]).round(2))
           Intercept
    exper
    2.0         1.38
    10.0        1.76
    """

    _kind = "VaryingCoefficient"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_vc: Any = None,
        index: Any = None,
        *,
        period: float | None = None,
        exog_re: Any = None,
        offset: Any = None,
        absorb: Any = False,
        **options: Any,
    ) -> None:
        if (exog_vc is None) != (index is None):
            raise DataError(
                "Give exog_vc and index together: the columns, and what their coefficients vary "
                "with."
            )
        columns, smooth = ArrayInputs(endog, options), []
        if index is not None:
            varying = " + ".join(columns.add(exog_vc, "exog_vc", "v"))
            indices = ", ".join(columns.few(index, "index", "u", most=2))
            smooth = [f"vc({varying}, {indices}{_cycle(period)})"]
        columns.build(self, smooth, exog, exog_re, offset, absorb)

    def _check(self, spec: Spec) -> None:
        if spec.single:
            message = "An si term makes this a SingleIndex model. Use semivc.model."
            raise fault(spec.text, spec.single[0][0], message)


class PartialLinear(Model):
    """Constant slopes beside a smooth baseline: g(mean) = x'b + f(u).

    ``method="published"`` follows Chen and Jin (2006). Most users call `semivc.model`.

    Parameters
    ----------
    endog : (n,) array_like
    exog : (n, k) array_like or None
        Columns with constant coefficients, without an intercept: the baseline holds it.
    index : (n,) or (n, r) array_like
        A baseline is fitted in each column.
    period, exog_re, offset, absorb, **options
        As in `VaryingCoefficient`.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> model = semivc.PartialLinear.from_formula("lwage ~ union + s(exper)", wages)
    >>> model.fit().params.round(3).to_dict()
    {'union': 0.168}
    """

    _kind = "PartialLinear"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        index: Any,
        *,
        period: float | None = None,
        exog_re: Any = None,
        offset: Any = None,
        absorb: Any = False,
        **options: Any,
    ) -> None:
        columns = ArrayInputs(endog, options)
        smooth = [f"s({name}{_cycle(period)})" for name in columns.add(index, "index", "u")]
        columns.build(self, smooth, exog, exog_re, offset, absorb)

    def _check(self, spec: Spec) -> None:
        if spec.single or not spec.smooths or any(s.terms != ((),) or s.held for s in spec.smooths):
            raise FormulaError(
                "PartialLinear takes formulas whose only smooth terms are s(u), not "
                f"{spec.text!r}. Use semivc.model, which chooses the class."
            )


class SingleIndex(Model):
    """Constant slopes beside an unknown link of a linear index: g(mean) = x'b + f(z'theta).

    A formula may add curves in other indices, and let coefficients vary with this one.

    ``method="published"`` follows Cai, Jin and Wang (2020). Most users call `semivc.model`.

    Parameters
    ----------
    endog : (n,) array_like
    exog : (n, k) array_like or None
        Columns with constant coefficients, without an intercept: the link holds it.
    exog_index : (n, d) array_like
        Two or more columns, at least one of them continuous.
    exog_re, offset, absorb, **options
        As in `VaryingCoefficient`.

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> model = semivc.SingleIndex.from_formula("lwage ~ si(educ + exper)", wages)
    >>> model.fit().params.round(2).to_dict()
    {'educ': 0.89, 'exper': 0.46}
    """

    _kind = "SingleIndex"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_index: Any,
        *,
        exog_re: Any = None,
        offset: Any = None,
        absorb: Any = False,
        **options: Any,
    ) -> None:
        columns = ArrayInputs(endog, options)
        smooth = [f"si({' + '.join(columns.add(exog_index, 'exog_index', 'z'))})"]
        columns.build(self, smooth, exog, exog_re, offset, absorb)

    def _check(self, spec: Spec) -> None:
        if not spec.single:
            raise FormulaError(
                f"SingleIndex needs an si(...) term, and {spec.text!r} has none. Use semivc.model."
            )
