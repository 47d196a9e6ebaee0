"""Changes to the data that should leave a fit as it was, and why some models are exempt."""

from collections.abc import Callable
from dataclasses import dataclass

from semivc.core import supports


def _never(case):
    return None


@dataclass(frozen=True)
class Change:
    """A column becomes `unit * column + shift`, or is `relabelled`; or the rows are shuffled.

    `exempt` gives the reason, if there is one, why a case's model is another after the change.
    """

    name: str
    column: str = ""
    shift: float = 0
    unit: float = 1
    relabelled: Callable | None = None
    shuffles: bool = False
    exempt: Callable = _never

    def apply(self, case, frame):
        if not self.column:
            return frame
        old = frame[self.column]
        new = old.map(self.relabelled) if self.relabelled else self.unit * old + self.shift
        if self.column == "y" and case.family.linear:
            frame = frame.assign(o=self.unit * frame.o)  # an offset is in the response's unit
        return frame.assign(**{self.column: new})


def _is_spline(case):
    return "method" not in case.fit_options and "bandwidth" not in case.fit_options


def _origin_of_x(case):
    if case.picks["curve"] == "vc alone":
        return "a shift adds a baseline curve, which the model lacks"
    if case.picks["curve"] in ("vc", "vc in si") and _is_spline(case):
        return "a shift mixes two curves, and each has its own penalty"
    if case.picks["grouping"] == "uncorrelated":
        return "the intercept and slope are uncorrelated at one origin only"
    return None


def _origin_of_q(case):
    alone = case.picks["curve"] == "vc alone"
    return "a shift adds a baseline curve to the instruments' curves" if alone else None


def _reference_of_h(case):
    if case.picks["curve"] == "vc of contrasts" and _is_spline(case):
        return "the reference's curve and the contrast each have their own penalty"
    return None


def _origin_of_y(case):
    if "limits" in case.model_options:
        return "the limits are in the response's units"
    return None if case.family.linear else "only an identity link can take up a shift"


def _unit_of_y(case):
    if "limits" in case.model_options:
        return "the limits are in the response's units"
    if case.family.support.discrete:
        return "counts and categories have no unit"
    if case.family.support.high < supports.REAL.high:
        return "shares have no unit"
    return None


def _unit_of_time(case):
    return "a lag counts whole units of time" if case.has("lag") else None


def _unit_of_weights(case):
    if case.family.known_scale and not case.has("sampling"):
        return "with no scale to take up their unit, weights count observations"
    return None


def _unit_in_index(case):
    given = "bandwidth" in case.fit_options
    return "a bandwidth is in the units of the estimated index" if given else None


def _order_of_clusters(case):
    drawn = case.fit_options.get("cov_type") == "bootstrap"
    return "the bootstrap deals its random signs to the clusters in order" if drawn else None


def _order_of_rows(case):
    return None if case.has("clusters") else _order_of_clusters(case)


def _periods_of_item(case):
    return "the reference is named" if case.picks["constants"] == "event study" else None


def _backwards(label):
    return f"no. {99 - label}"


CHANGES = [
    Change("shuffle", shuffles=True, exempt=_order_of_rows),
    Change("labels of g", "g", relabelled=_backwards, exempt=_order_of_clusters),
    Change("labels of region", "region", relabelled=_backwards, exempt=_order_of_clusters),
    Change("labels of part", "part", relabelled=_backwards),
    Change("labels of item", "item", relabelled=_backwards, exempt=_periods_of_item),
    Change("reference of f", "f", relabelled={"a": "c", "b": "a", "c": "b"}),
    Change("reference of h", "h", relabelled={"no": "b", "yes": "a"}, exempt=_reference_of_h),
    # An origin comes before its unit, so that a column lies as far out with both as with one.
    Change("origin of y", "y", shift=1e6, exempt=_origin_of_y),
    Change("unit of y", "y", unit=1000, exempt=_unit_of_y),
    Change("origin of x", "x", shift=200, exempt=_origin_of_x),
    Change("unit of x", "x", unit=1000),
    Change("origin of z", "z", shift=2000),
    Change("unit of z", "z", unit=0.001),
    Change("origin of u", "u", shift=2000),  # whole periods, so a cyclic curve keeps its knots
    Change("unit of u", "u", unit=100),
    Change("origin of v", "v", shift=-5),
    Change("unit of v", "v", unit=0.001),
    Change("origin of b", "b", shift=50),
    Change("unit of a", "a", unit=100, exempt=_unit_in_index),
    Change("origin of q", "q", shift=50, exempt=_origin_of_q),
    Change("unit of q", "q", unit=1000),
    Change("origin of t", "t", shift=2000),
    Change("unit of t", "t", unit=7, exempt=_unit_of_time),
    Change("origin of step", "step", shift=2000),
    Change("unit of step", "step", unit=7, exempt=_unit_of_time),
    Change("unit of w", "w", unit=1000, exempt=_unit_of_weights),
    Change("origin of o", "o", shift=3),
    Change("unit of years", "years", unit=1e5),
]
