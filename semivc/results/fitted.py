"""The record from which every member of a result is computed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from semivc.core.design import Terms
from semivc.core.families import Family
from semivc.errors import SemivcError, choose
from semivc.formula.outline import Fingerprint, Outline
from semivc.formula.state import ModelState
from semivc.inference.record import Fit
from semivc.likelihoods.hazard import Hazard
from semivc.likelihoods.part_scale import PartScale
from semivc.likelihoods.parts import Distributional

_ERRORS = {"robust": "CR2", "model": "model-based", "bootstrap": "wild bootstrap"}


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, the model state that labels it, and the choices that its inference follows.

    `seed` is that of simulated critical values. `removed` stands in for a removed sample, and
    `kept` holds the figures of a `Digest` that were taken from it.
    """

    fit: Fit
    state: ModelState
    cov_type: str
    seed: int
    use_t: bool
    removed: tuple[Outline, Fingerprint | None] | None = None
    kept: dict[str, Any] = field(default_factory=dict)

    @property
    def terms(self) -> Terms:
        """The names and kinds of the model's coefficients."""
        return self.state.recipe.layout.terms

    @property
    def warnings(self) -> list[str]:
        """The fit's warnings, as notes for whatever shows its numbers."""
        return [f"Warning: {caution}" for caution in self.fit.remarks.cautions]

    @cached_property
    def outline(self) -> Outline:
        """The facts of the sample that summaries report."""
        if self.state.sample is not None:
            return Outline.of(self.state.sample)
        if self.removed is not None:
            return self.removed[0]
        count = len(self.terms.factors)  # format 1 kept no outline, and had one factor at most
        return Outline(self.fit.statistics.cluster_sizes[:count], ((),) * count)

    @cached_property
    def fingerprint(self) -> Fingerprint | None:
        """Checksums of the response, if they are known."""
        if self.state.sample is not None:
            return Fingerprint.of_sample(self.state.sample)
        return None if self.removed is None else self.removed[1]

    @property
    def is_part(self) -> bool:
        """Whether this is one of a model's further predictors."""
        return isinstance(self.state.family, PartScale)

    @property
    def is_hazard(self) -> bool:
        """Whether this is Cox's model."""
        return isinstance(self.state.family, Hazard)

    def refuse_hazard(self, what: str, remedy: str) -> None:
        """Refuse Cox's model something that needs the response's mean or distribution."""
        if self.is_hazard:
            raise SemivcError(
                f"{what} need a model of the response itself, and Cox's gives only ratios of "
                f"hazards. {remedy}."
            )

    def whole(self, purpose: str) -> Fitted:
        """Itself, unless it is a part, which cannot serve this purpose."""
        if self.is_part:
            raise SemivcError(f"One part of a model cannot {purpose}. Use the whole result.")
        return self

    def part(self, name: str) -> Fitted:
        """One of its own further predictors."""
        outline = self.removed and (replace(self.outline, levels=(), outer=(), censored=0), None)
        fit, kept = self.fit.parts[name], self.kept.get("parts", {}).get(name, {})
        use_t = self.use_t and fit.uncertainty.has_df
        return Fitted(fit, self.state.of_part(name), self.cov_type, self.seed, use_t, outline, kept)

    def _reading(self, parts: Iterable[str], family: Family) -> Fitted:
        """The same, with new rows read for these further predictors."""
        recipe = self.state.recipe
        layout = replace(recipe.layout, parts={name: recipe.parts[name].layout for name in parts})
        state = replace(self.state, recipe=replace(recipe, layout=layout), family=family)
        return replace(self, state=state)

    def with_spread(self) -> Fitted:
        """The same, for a question that needs a new row's whole distribution."""
        return self._reading(self.fit.parts, self.state.family) if self.fit.parts else self

    def of_mean(self, which: str, others: Sequence[str] = ()) -> Fitted:
        """The same; or for ``which="count"``, the counts without their zeros' own part."""
        family = self.state.family
        if choose("which", which, ["mean", *others, "count"]) != "count":
            return self
        if not (isinstance(family, Distributional) and family.zeros):
            raise SemivcError("which='count' is for a model with inflation= or hurdle=.")
        return self._reading((), family.without_zeros())

    def errors_name(self) -> str:
        """The kind of standard errors."""
        name = self.fit.remarks.errors or _ERRORS.get(self.cov_type, self.cov_type)
        return name if self.terms.group else name.replace("CR", "HC")

    def no_likelihood(self) -> str:
        """Why `llf` is no measure of this fit; empty if it is one."""
        if self.is_part:
            return "it is one part of a model"
        if self.outline.endogenous:
            return "it has instruments, and so does not maximise a likelihood"
        if self.outline.weights == "sampling":
            return "it has sampling weights, which give a pseudo-likelihood"
        return "it was fitted by quasi-likelihood" if self.fit.procedure.quasi else ""

    def without_data(self, kept: dict[str, Any]) -> Fitted:
        """The same, with nothing that grows with the rows."""
        parts = {name: replace(part, rows=None) for name, part in self.fit.parts.items()}
        state, fit = replace(self.state, sample=None), replace(self.fit, rows=None, parts=parts)
        return replace(
            self, state=state, fit=fit, removed=(self.outline, self.fingerprint), kept=kept
        )
