"""Checks of Cox's model. Only `small_strata` changes a result."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.options import Options
from semivc.inference.checks import Found
from semivc.inference.record import Fit

_FEW_EVENTS = 10


def small_strata(strata: Grouping) -> bool:
    """Whether there are more strata than rows in each. A sandwich of single rows misses about one
    part in a stratum's size, which then outweighs the noise of one that has only the strata."""
    return len(strata) ** 2 > len(strata.codes) and len(strata) >= 10


def strata_across_clusters(design: Design, options: Options, fit: Fit) -> Found:
    if design.survival is None or options.cov_type == "model" or design.terms.one_block:
        return
    strata = design.survival.strata
    small = small_strata(strata) and design.nobs < 20 * len(strata)
    if small and not strata.within(Grouping.of(design.clusters)):
        yield (
            "The strata are small and cut across the clusters, so robust errors are too small. "
            "Give groups= a factor that holds whole strata, or use cov_type='model'."
        )


def few_events(design: Design, options: Options, fit: Fit) -> Found:
    events, edf = fit.statistics.events, fit.statistics.edf
    if events and edf and events < max(_FEW_EVENTS, 2 * edf):
        yield (
            f"There {'is only 1 event' if events == 1 else f'are only {events} events'}, too few "
            "for the errors and tests of this model to be reliable. Use fewer terms, and "
            "cov_type='model'."
        )
