"""Which estimator serves a design, and the options that it cannot honour."""

from __future__ import annotations

from semivc import published
from semivc.core import parallel
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.errors import SemivcError, choose, listing
from semivc.estimators import kernel, single_index, spline
from semivc.estimators.conditioning import Conditioning
from semivc.inference.record import Fit
from semivc.smoothing.kernels import KERNELS

_KERNEL_OPTIONS = ("bandwidth", "pilot_bandwidth", "kernel")
_SPLINE_OPTIONS = ("knots", "penalty")


def resolve_method(design: Design, options: Options) -> str:
    """The method that ``"auto"`` stands for: splines, unless a kernel's option is given."""
    method = options.method
    if options.kernel is not None:
        choose("kernel", options.kernel, KERNELS)
    given = [name for name in _KERNEL_OPTIONS if getattr(options, name) is not None]
    if method == "auto":
        method = "kernel" if given else "spline"
    if method != "spline":
        given = [name for name in _SPLINE_OPTIONS if getattr(options, name) is not None]
    if given:
        raise SemivcError(
            f"{listing(given)} has no meaning for method={method!r}. Kernel methods take "
            "bandwidth, pilot_bandwidth and kernel; splines take knots and penalty."
        )
    if method != "spline" and len(design.terms.index) > 1:
        raise SemivcError(
            f"method={method!r} smooths over one index, and this model has "
            f"{listing(design.terms.index)}. Use method='spline'."
        )
    return method


def estimate(design: Design, options: Options, partial_linear: bool = False) -> Fit:
    """Fit a design by the method that the options ask for."""
    if conditioning := Conditioning.of(design):
        fit = estimate(conditioning.apply(design), options, partial_linear)
        return conditioning.restore(fit, design)
    method, terms = resolve_method(design, options), design.terms
    paper = published.paper_for(design, partial_linear) if method == "published" else None
    if options.degree is not None and not (paper and paper.takes_degree):
        raise SemivcError(
            "degree= is the degree of Chen and Jin's polynomials: it needs a PartialLinear model "
            "and method='published'."
        )
    # These matrices are narrow, so more BLAS threads only add contention.
    with parallel.one_blas_thread():
        if paper:
            return paper.fit(design, options)
        if terms.single:
            link = single_index.fit_spline if method == "spline" else single_index.fit_kernel
            return link(design, options)
        if method == "kernel" and terms.varying:
            return kernel.fit(design, options)
        return spline.finish(design, options, *spline.solve(design, options), method=method)
