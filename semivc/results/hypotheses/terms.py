"""What it means for each term of a formula to be absent, whatever its contrasts.

A term is made of *effects*, as in a balanced analysis of variance. An effect is a contrast across
some factors, averaged with equal weights over the others, of the coefficient of some quantities.
It concerns either that coefficient's level, or how it varies over one index. Each effect belongs
to the smallest term that contains it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import helmert

from semivc.core.design import Terms
from semivc.core.linalg import Array
from semivc.errors import EstimationError
from semivc.formula.design.coding import Column
from semivc.formula.recipe import Recipe
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import term_key
from semivc.formula.written import spelt, written
from semivc.inference.subspaces import beyond, split
from semivc.results.hypotheses.linear import Coefficients


@dataclass(frozen=True)
class Term:
    """A product of quantities and factors: constant, or varying over a `domain`."""

    name: str
    quantities: frozenset[str]
    factors: frozenset[str]
    domain: int | None = None

    def inside(self, other: Term) -> bool:
        """Whether another term contains this one, as ``a:b`` and ``vc(a, u)`` contain ``a``."""
        own, others = self.quantities | self.factors, other.quantities | other.factors
        return self != other and own <= others and self.domain in (None, other.domain)


def _terms(recipe: Recipe) -> list[Term]:
    """The mean's terms as they are written: the constants, then the curves."""
    layout, spec, spellings = recipe.layout, parse(recipe.formula), {}

    def term(name: str, column: Column, domain: int | None = None) -> Term:
        factors = frozenset(v for v in column.term if recipe.variables[v].levels is not None)
        return Term(name, frozenset(column.term) - factors, factors, domain)

    places = {term_key(own): i for i, own in enumerate(spec.constant)}
    constants = sorted(layout.constant, key=lambda c: places.get(frozenset(c.term), len(places)))
    found = [term(":".join(column.term), column) for column in constants if column.term]
    for column, i, own in zip(layout.varying, layout.terms.curve_index, written(recipe)):
        found.append(term(own.term, column, i))
        spellings[i] = own.index
    return _with_averages(list(dict.fromkeys(found)), spellings, layout.terms)


def _with_averages(terms: list[Term], spellings: dict[int, str], model: Terms) -> list[Term]:
    """Curves for every level hold their average curve. It gets a row of its own, as it has in
    ``vc(1 + f, u)``, so that the factor's row is about the differences."""
    found, known = [], {(term.quantities, term.domain) for term in terms if not term.factors}
    # Over follow-up, that is the baseline hazard's.
    known |= {(frozenset(), i) for i, domain in enumerate(model.domains) if domain.follow_up}
    for term in terms:
        if term.domain is not None and (key := (term.quantities, term.domain)) not in known:
            known.add(key)
            name = spelt(":".join(sorted(term.quantities)), spellings[term.domain])
            found.append(Term(name, term.quantities, frozenset(), term.domain))
        found.append(term)
    return found


class TermHypotheses:
    """The terms of a fit, and the hypothesis of each on its `Coefficients`."""

    def __init__(self, recipe: Recipe, coefficients: Coefficients) -> None:
        self.recipe, self.layout, self.coefficients = recipe, recipe.layout, coefficients
        self.terms = _terms(recipe)

    def relatives(self, term: Term) -> list[Term]:
        """The terms that contain it."""
        return [other for other in self.terms if term.inside(other)]

    def _owner(self, effect: Term) -> Term | None:
        """The smallest term that has an effect; None if several are equally small."""
        holders = [
            term
            for term in self.terms
            if term.quantities == effect.quantities
            and effect.factors <= term.factors
            and effect.domain in (None, term.domain)
        ]
        ranks = [(len(term.factors), term.domain is not None) for term in holders]
        return holders[ranks.index(min(ranks))] if ranks.count(min(ranks)) == 1 else None

    def _effects(self, term: Term) -> Iterator[Term]:
        for domain in dict.fromkeys([None, term.domain]):
            for size in range(len(term.factors) + 1):
                for factors in itertools.combinations(sorted(term.factors), size):
                    effect = Term("", term.quantities, frozenset(factors), domain)
                    overall = not (factors or term.quantities) and domain is None
                    if domain is not None and self.layout.terms.domains[domain].follow_up:
                        overall = not (factors or term.quantities)
                    if not overall and self._owner(effect) == term:
                        yield effect

    def _weights(self, effect: Term, columns: Sequence[Column]) -> Array:
        """An effect's orthonormal contrasts, as weights on the coefficients of some columns."""
        factors, variables = sorted(effect.factors), self.recipe.variables
        contrasts = [helmert(len(variables[name].levels or ())) for name in factors]
        size, blocks = int(np.prod([len(own) for own in contrasts])), dict[object, Array]()
        for j, column in enumerate(columns):
            picks = dict(column.parts)
            numbers = frozenset((v, pick) for v, pick in column.parts if isinstance(pick, int))
            if {name for name, _ in numbers} != effect.quantities or effect.factors - picks.keys():
                continue
            others = (picks[name] for name in picks.keys() - effect.factors - effect.quantities)
            parts = (own @ picks[name] for own, name in zip(contrasts, factors))
            block = blocks.setdefault(numbers, np.zeros((size, len(columns))))
            block[:, j] = reduce(np.kron, parts, np.prod([pick.mean() for pick in others]))
        found = np.vstack([np.zeros((0, len(columns))), *blocks.values()])
        return np.where(np.abs(found) > 1e-12 * np.abs(found).max(initial=0), found, 0)

    @cached_property
    def _levels(self) -> tuple[list[Column], Array]:
        """The columns that have a level of their own, and its place among the coefficients."""
        own, layout = self.coefficients, self.layout
        places = np.flatnonzero(own.order == 0)
        curves = [layout.varying[j] for j in own.owner[places[own.constants :]]]
        return [*layout.constant, *curves], places

    def _rows(self, effect: Term) -> Array:
        """An effect's hypothesis. Last comes what it would need of each dropped column."""
        own, aliases = self.coefficients, self.recipe.aliases
        if effect.domain is not None:
            weights = self._weights(effect, self.layout.varying)
            weights = beyond(
                weights * np.equal(self.layout.terms.curve_index, effect.domain), weights[:0]
            )
            rows = np.vstack([np.zeros((0, len(own.owner))), *map(own.variation, weights)])
            return np.pad(rows, ((0, 0), (0, len(aliases))))
        columns, places = self._levels
        related = [column for alias in aliases for column in (alias.column, *alias.others)]
        weights, rest = np.hsplit(self._weights(effect, columns + related), [len(columns)])
        rows = np.zeros((len(weights), len(own.owner) + len(aliases)))
        rows[:, places] = weights
        for i, alias in enumerate(aliases, len(own.owner)):
            part, rest = np.hsplit(rest, [1 + len(alias.others)])
            rows[:, i] = part @ np.append(1, -alias.weights)
        return rows

    def _estimable(self, terms: Sequence[Term]) -> tuple[Array, bool]:
        """As much of some terms' hypothesis as the data can test, and whether that is all of it."""
        width = len(self.coefficients.owner)
        parts = [self._rows(effect) for term in terms for effect in self._effects(term)]
        rows = np.vstack([np.zeros((0, width + len(self.recipe.aliases))), *parts])
        needing, free = split(rows[:, width:])
        rows = free @ rows[:, :width] if len(needing) else rows[:, :width]
        rows = np.where(np.abs(rows) > 1e-12, rows, 0)
        return beyond(rows, rows[:0]), not len(needing)

    def of(self, term: Term, kind: int) -> tuple[Array, Array]:
        """The hypothesis of type II or III, and the one that it takes as given."""
        relatives = self.relatives(term)
        rows, whole = self._estimable([term])
        given = rows[:0]
        if kind == 2 and relatives:
            given = self._estimable(relatives)[0]
            rows = beyond(rows if whole else self._estimable([term, *relatives])[0], given)
        elif relatives and not whole:
            cells = [alias.column.term for alias in self.recipe.aliases]
            cell = next((own for own in cells if term.factors <= {*own}), cells[0])
            raise EstimationError(
                f"It needs the mean of an empty cell of {':'.join(cell)}. Use typ=2, or leave "
                "out the interaction."
            )
        elif term.domain is None:
            # Where a constant's effect lies partly in curves, it is their average over the rows.
            curves = rows[:, self._levels[1][self.coefficients.constants :]]
            weights = np.zeros((len(rows), len(self.layout.varying)))
            weights[:, self.coefficients.owner[self._levels[1][self.coefficients.constants :]]] = (
                curves
            )
            given = np.vstack(
                [given, *map(self.coefficients.variation, beyond(weights, weights[:0]))]
            )
        if not len(rows):
            raise EstimationError("Other terms or the fixed effects leave nothing of it to test.")
        return rows, given
