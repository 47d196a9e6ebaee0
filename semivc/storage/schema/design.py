"""How the design's arrays are stored."""

from __future__ import annotations

from semivc.core.clusters import Clusters
from semivc.core.design import Covariates, Design, Domain, Instruments, Survival, Terms
from semivc.core.groupings import Grouping
from semivc.smoothing.trajectories import TrajectoryBasis
from semivc.storage.schema.entry import Entry, Fields


def _terms_2(old: Fields) -> Fields:
    """Format 1 had one factor at most, and one column for each index."""
    random = len(old["random"])
    return old | {
        "domains": tuple(Domain((i,)) for i in range(len(old["index"]))),
        "index_columns": old["index"],
        "factors": (old["group"],) if random or old["absorbed"] else (),
        "random_factor": (0,) * random,
        "random_wiggles": (False,) * random,
    }


def _design_2(old: Fields) -> Fields:
    """In format 1 the clusters were the factor."""
    return old | {"factors": (Grouping(old["clusters"].codes),) * len(old["terms"].factors)}


ENTRIES = {
    "trajectory_basis": Entry(TrajectoryBasis, "knots values full"),
    "clusters": Entry(Clusters, "sizes"),
    "grouping": Entry(Grouping, "codes", transient="counts"),
    "domain": Entry(Domain, "columns period size knots follow_up"),
    "terms": Entry(
        Terms,
        "response constant varying index single random curve_index centred random_blocks "
        "group absorbed domains index_columns factors random_factor random_wiggles "
        "second_group series leading slopes parts",
        {1: _terms_2},
    ),
    "covariates": Entry(Covariates, "constant varying index single random offset parts"),
    "instruments": Entry(Instruments, "names excluded endogenous rests"),
    "survival": Entry(Survival, "event strata entry"),
    "design": Entry(
        Design,
        "terms x endog weights clusters family cov_struct time known factors second_way "
        "sampling observed instruments strata sampled survival",
        {1: _design_2},
    ),
}
