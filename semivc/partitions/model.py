"""A model whose rows stay in the partitions of a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from semivc import procedures
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance import initial_covariance
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.engine.failures import Separation
from semivc.errors import EstimationError
from semivc.estimators.conditioning import Conditioning
from semivc.formula.build import build
from semivc.formula.data.columns import plain
from semivc.formula.data.dtypes import dtype_kind, is_factor
from semivc.formula.design.evaluate import dropped_note
from semivc.formula.design.settings import Settings, cov_struct_of, family_of
from semivc.formula.expressions.variables import Variable
from semivc.formula.outline import Fingerprint, Outline
from semivc.formula.syntax.spec import Spec
from semivc.formula.syntax.survival import with_survival
from semivc.inference.checks import estimates
from semivc.inference.checks.review import review
from semivc.partitions import learning, local, refusals, shuffle
from semivc.partitions.digest import kept_figures
from semivc.partitions.fitting import Search
from semivc.partitions.local import Point, Reader
from semivc.partitions.passes import Passes
from semivc.partitions.reading import Reading
from semivc.partitions.record import Record
from semivc.partitions.sample import Sampler
from semivc.results.fitted import Fitted
from semivc.smoothing.bases import stand_in


def _as_declared(rows: pd.DataFrame, dtypes: pd.Series) -> pd.DataFrame:
    """The sample, with the categories that the user's frame declares."""
    for name, dtype in dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            cleaned = plain(pd.Series(dtype.categories, dtype=dtype)).dtype
            rows[name] = rows[name].astype(cleaned)
    return rows


def _outcome(variable: Variable, rows: pd.DataFrame) -> Variable:
    """A response, which knows its two labels if it is text."""
    if is_factor(value := variable.raw(rows)) and dtype_kind(value) != "b":
        variable = replace(variable)
        variable.codes(value, len(rows), True)
    return variable


class PartitionedModel:
    """Shuffles the rows, and learns the formula from them. Its `state` has no rows."""

    def __init__(
        self,
        kind: str,
        spec: Spec,
        data: Any,
        settings: Settings,
        namespace: Mapping[str, Any],
        subset: Any,
    ) -> None:
        refusals.refuse({f"{type(data).__name__} as data": not hasattr(data, "dtypes")})
        family = family_of(timed := with_survival(spec, namespace), settings)
        refusals.check_model(timed, settings, family, subset)
        cov_struct_of(spec, settings, family)
        if data.index.name is not None and data.index.name not in data.columns:
            data = data.assign(**{data.index.name: data.index})
        reading = Reading(spec, data, settings, namespace)
        lessons, self.roles = learning.Lessons(reading.variables), reading.roles
        data = shuffle.used_columns(data, reading.columns, self.roles)
        partitions, self.counts = shuffle.shuffled(data, self.roles, settings.missing)
        self.passes, sizes = Passes(partitions), self.counts["sizes"]
        self.n_clusters, self.nobs = sum(sizes.values()), sum(a * b for a, b in sizes.items())
        variables = lessons.learnt(self.passes)
        sampler = Sampler(variables, reading.terms, self.roles, self.n_clusters)
        rows = _as_declared(self.passes.summed("levels", sampler).rows, data.dtypes)
        for variable in variables.values():
            learning.check_rowwise(variable, rows)
        self.sampled = build(kind, spec, rows, settings, namespace, learnt=variables)[0]
        notes = (dropped_note(n, why) for why, n in self.counts["dropped"].items() if n)
        self.state = replace(
            self.sampled,
            sample=None,
            dropped=self.counts["incomplete"],
            notes=(*notes, *self.sampled.notes),
        )
        assert self.sampled.sample is not None
        self.design, plain_rows = self.sampled.sample.design, pd.DataFrame(self.sampled.sample.data)
        outcomes = [_outcome(variables[code], plain_rows) for code in reading.outcomes]
        recipe = replace(self.state.recipe, group_labels=pd.Index([]))
        self.reader = Reader(recipe, self.state.family, outcomes, reading.weight, None)
        self.ends = np.array([(u.min(), u.max()) for u in self.design.x.index.T])
        self.census = self.passes.summed("knots", local.census, self.reader, self.ends)

    def _index(self) -> Array:
        """For each index, a column of values that gives the knots of all the rows."""
        cycles = {domain.columns[0] for domain in self.design.terms.domains if domain.period}
        values = []
        for j, (distinct, counts) in enumerate(zip(self.census["index"], self.census["counts"])):
            found = None if j in cycles else stand_in(counts, *self.ends[j])
            values.append(distinct.values if found is None else found)
        longest = max(map(len, values), default=0)
        return np.array([np.resize(own, longest) for own in values]).T

    def _start(self) -> Point:
        """With any random effects' units, and columns whose far origins would cost digits."""
        reader, roots = self.reader, tuple[Array, ...]()
        if conditioning := Conditioning.of(self.design):
            means = self.census["constant"].mean * conditioning.means.any()
            reader = replace(reader, conditioning=replace(conditioning, means=means))
        if self.design.terms.random:
            covariance = cast(OneFactor, initial_covariance(self.design))
            (term,), roots = covariance.effects.terms, covariance.roots
            term.df, term.plain = self.n_clusters - 1, np.zeros((0, len(term.names)))
            reader = replace(reader, term=term)
        return Point(reader, [], self.census["response"].mean, roots)

    def fit(self, options: Options) -> Fitted:
        """The fit of all the rows, which holds none of them."""
        refusals.check_fit(options)
        procedures.prepared(self.design, options)
        start, passes = self._start(), Passes(self.passes.partitions, options.progress)
        conditioning = start.reader.conditioning
        sample = conditioning.apply(self.design) if conditioning else self.design
        sizes = self.nobs, self.n_clusters
        search = Search(sample, options, passes, *sizes, self._index(), self.census["varying"].mean)
        with procedures.working(replace(options, progress=False)):
            try:
                record = Record(search.solve(start), self.roles, self.counts["sizes"])
            except Separation as error:  # Its rows are the sample's.
                raise EstimationError(str(error)) from None
            fit = record.fit()
        fit = conditioning.restore(fit, self.design) if conditioning else fit
        fit = review(self.design, options, fit, skipped=[estimates.near_separation])
        fitted = Fitted(fit, self.sampled, options.cov_type, options.seed, fit.uncertainty.has_df)
        kept = kept_figures(fitted, passes, self.reader) | {"explained": record.explained(fit)}
        recipe = self.reader.recipe
        if labels := record.totals.get("labels"):
            alone = self.counts.get("left out", [labels[0][:0]])
            left_out = (alone[0].append(alone[1:]),) * sample.terms.absorbed
            recipe = replace(
                recipe, factor_labels=(labels[0].append(labels[1:]),), left_out=left_out
            )
        assert self.sampled.sample is not None
        outline = Outline.of(self.sampled.sample)
        outline = replace(outline, levels=(self.n_clusters,) * len(outline.levels))
        count = len(passes.partitions)
        note = f"Fitted in {passes.count} passes over {count} partitions, which keep the rows."
        state = replace(self.state, recipe=recipe, notes=(*self.state.notes, note))
        removed = outline, record.fingerprint(Fingerprint.of_sample(self.sampled.sample))
        return replace(fitted.without_data(kept), state=state, removed=removed)
