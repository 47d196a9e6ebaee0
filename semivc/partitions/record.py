"""The record of a fit on partitions. Each figure that adds over rows is that of all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semivc import procedures
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.base import Residuals
from semivc.covariance.components import Component
from semivc.engine.likelihood import profiled_gaussian
from semivc.estimators import spline
from semivc.formula.outline import Fingerprint
from semivc.inference.checks import estimates
from semivc.inference.checks.residuals import counted_zeros
from semivc.inference.errors.clustering import with_effects
from semivc.inference.errors.events import pseudo_events
from semivc.inference.errors.sandwich import EXACT_CLUSTERS, Gathered, Sandwich, gathered
from semivc.inference.explained import Explained
from semivc.inference.record import Fit, Level
from semivc.partitions import local
from semivc.partitions.fitting import SummedFit
from semivc.partitions.local import Solved
from semivc.partitions.passes import Partition, Variation
from semivc.partitions.shuffle import Roles


def _checksums(design: Design, keys: Array) -> Array:
    """The response and the weights, summed with a hash of each row's cluster."""
    return keys / 2.0**64 @ design.clusters.sum(np.column_stack([design.endog, design.weights]))


def _totals(
    partition: Partition, solved: Solved, roles: Roles, scale: float, events: bool
) -> dict[str, Any]:
    design = solved.point.reader.design(partition)
    work, family, weights = solved.on(design), design.family, design.weights
    eta = design.x.offset + work.fitted
    found: dict[str, Any] = {"edge": int(family.at_edge(design.response, eta).sum())}
    found["checksums"] = _checksums(
        design, roles.keys(partition.rows.take(design.clusters.edges[:-1]))
    )
    if family.linear:
        found |= {
            "rss": work.rss,
            "logdet": work.linear.covariance.logdet() - np.log(weights).sum(),
            "response": Variation.of(design.endog - design.x.offset, weights),
        }
    else:
        found["llf"] = float(family.loglike(design.endog, eta, weights, scale).sum())
        found["events"] = pseudo_events(design, work) if events else None
        if zeros := counted_zeros(design, work, 0):
            found["zeros"] = *zeros[:2], zeros[2] ** 2
    if family.substitute:
        found["parameter"] = (
            design.clusters.sum(local.parameter_scores(design, family, eta)) ** 2
        ).sum()
    if design.terms.factors:
        residuals = Residuals(work.resid, work.solution.edf)
        information = np.eye(work.linear.covariance.n_params + 1)  # Only the effects are wanted.
        found["effects"] = [*work.linear.covariance.describe(residuals, scale, information).effects]
        found["labels"] = [local.labels(partition, roles)]
    if design.terms.absorbed:
        found |= {
            "weights": [design.clusters.sum(weights)],
            "columns": work.matrix.sparse.T @ weights,
        }
    if design.terms.random:
        z = design.x.random
        found |= {"fitted": Variation.of(work.fitted), "z": z.T @ z, "noise": (1 / weights).sum()}
    return found


def _scores(
    partition: Partition,
    solved: Solved,
    contrasts: Array,
    groups: Sequence[Array],
    cov_type: str,
    sizes: dict[int, int],
) -> Gathered:
    design = solved.point.reader.design(partition)
    work, count = solved.on(design), sum(sizes.values())
    model = with_effects(work.linearisation(design), work.linear.covariance)[0]
    if count <= EXACT_CLUSTERS:
        everyone = Clusters(np.sort(np.repeat(list(sizes), list(sizes.values()))))
    else:  # Only their number and their largest size are read.
        everyone = Clusters(np.broadcast_to(max(sizes), count))
    return gathered(model, contrasts, groups, cov_type, everyone)


class Record:
    """Finishes a fit of clusters that have these `sizes`, each with its number."""

    def __init__(self, work: SummedFit, roles: Roles, sizes: dict[int, int]) -> None:
        self.work, self.search, self.sizes = work, work.search, sizes
        self.sample = replace(work.search.sample, family=work.equations.point.reader.family)
        events = spline.needs_events(self.sample, self.search.options, work)
        arguments = work.solved, roles, work.scale, events
        self.totals = self.search.passes.summed("likelihood", _totals, *arguments)

    def _sandwich(self, contrasts: Array, groups: Sequence[Array]) -> Sandwich:
        arguments = self.work.solved, contrasts, groups, self.search.options.cov_type, self.sizes
        return self.search.passes.summed("errors", _scores, *arguments).sandwich(1.0)

    def _with_effects(self, fit: Fit) -> Fit:
        """Every cluster's effects, and the average of fixed ones."""
        effects, level = np.concatenate(self.totals["effects"]), None
        if self.sample.terms.absorbed:
            weights = np.concatenate(self.totals["weights"])
            mean = float(np.average(effects[:, 0], weights=weights))
            effects, shares = effects - mean, (effects[:, 0] - mean) * weights / weights.sum()
            level = Level(mean, self.totals["columns"] / weights.sum(), float(shares @ shares))
        return replace(fit, level=level, variances=replace(fit.variances, effects=(effects,)))

    def _with_parameter(self, fit: Fit) -> Fit:
        """The negative binomial's theta, whose score is uncorrelated with the coefficients'."""
        count, cov_type = self.search.n_clusters, self.search.options.cov_type
        squares = self.totals["parameter"] * (1 if cov_type == "CR0" else count / (count - 1))
        (slope, information), family = self.work.equations.sums["parameter"], self.sample.family
        if slope < -information * family.parameters[0] / 2:  # It was still on its way to zero.
            family = family.at(np.zeros(1))
        reported = family.reported(np.sqrt([squares]) / information)
        rows = (Component(name, *pair) for name, pair in reported.items())
        return replace(fit, variances=replace(fit.variances, family_params=tuple(rows)))

    def fit(self) -> Fit:
        """The fit. Its `rows` are the sample's."""
        work, search, totals, options = self.work, self.search, self.totals, self.search.options
        cautions = (*search.sizing.too_small(work), *estimates.at_the_edge(totals["edge"]))
        details = {"cautions": cautions, "sandwich": self._sandwich}
        fit = spline.recorded(self.sample, options, work, totals.get("events"), **details)
        linear, zeros = self.sample.family.linear, fit.statistics.zeros and totals["zeros"]
        statistics = replace(
            fit.statistics,
            nobs=search.nobs,
            cluster_sizes=(search.n_clusters, min(self.sizes), max(self.sizes)),
            edf=work.solution.edf + search.nobs - work.normal.df,
            llf=profiled_gaussian(search.nobs, totals["rss"], totals["logdet"])
            if linear
            else totals["llf"],
            zeros=zeros and (*zeros[:2], float(np.sqrt(zeros[2]))),
        )
        fit = replace(fit, statistics=statistics)
        fit = self._with_effects(fit) if self.sample.terms.factors else fit
        fit = self._with_parameter(fit) if self.sample.family.substitute else fit
        return procedures.labelled(fit, self.sample, self.sample, options)

    def explained(self, fit: Fit) -> Explained:
        """As `Explained.of`."""
        totals, terms, nobs = self.totals, self.sample.terms, self.search.nobs
        if terms.random:
            fixed = totals["fitted"].squares / (nobs - 1)
            random = float((totals["z"] * fit.variances.cov_re).sum()) / nobs
            return Explained.of_variances(
                fixed, random, fit.variances.scale * totals["noise"] / nobs
            )
        if not self.sample.family.linear:
            return Explained()
        y, levelled = totals["response"], fit.level is not None or self.sample.has_level
        usual = 1 - totals["rss"] / (y.squares + (0 if levelled else y.weight * y.mean**2))
        within = 1 - totals["rss"] / self.work.normal.total if terms.absorbed else np.nan
        return Explained(usual=float(usual), within=float(within))

    def fingerprint(self, of_sample: Fingerprint) -> Fingerprint:
        """Rows have no order here, so data are the same if their clusters' sums agree."""
        sums = np.full((3, 3), np.nan)
        sums[0] = *self.totals["checksums"], 0
        return replace(of_sample, sums=sums)
