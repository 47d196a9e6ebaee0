"""The papers' own estimators, a file for each, exactly as printed."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.errors import SemivcError
from semivc.published import cai_jin_wang, chen_jin, sun_li_zhang, zhang
from semivc.published.paper import Paper

# The first that covers a model serves it.
PAPERS = (cai_jin_wang.PAPER, chen_jin.PAPER, sun_li_zhang.PAPER, zhang.PAPER)


def paper_for(design: Design, partial_linear: bool) -> Paper:
    """The paper that covers a design, or the reason that none does."""
    if design.terms.absorbed:
        reason = "fixed effects"
    elif found := [paper for paper in PAPERS if paper.covers(design, partial_linear)]:
        return found[0]
    elif design.terms.single and not design.terms.link_alone:
        reason = "coefficients that vary with a single index"
    elif design.terms.single:
        reason = "a single index with a non-Gaussian response"
    else:
        reason = "a non-Gaussian varying-coefficient model with a within-cluster covariance"
    raise SemivcError(
        f"None of the five papers covers {reason}, so there is no published method. Use "
        "method='auto', 'spline' or 'kernel'."
    )
