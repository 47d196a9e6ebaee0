"""The names of the curves' terms, as the formula writes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

from semivc.errors import SemivcError, suggestion
from semivc.formula.design.layout import smooths_on
from semivc.formula.recipe import Recipe
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import term_key


@dataclass(frozen=True)
class Written:
    """One curve's place in the formula.

    Attributes
    ----------
    term : str
        Such as ``s(u)`` or ``vc(f, u)``. The curves of a factor's levels share theirs.
    title : str
        The same, but with the column: ``vc(f[T.b], u)`` or ``vc(Intercept, u)``.
    index : str
        The index with its options.
    additive : bool
        Whether the term is an ``s``, ``te`` or ``si``, and not a ``vc``.
    """

    term: str
    title: str
    index: str
    additive: bool


def spelt(product: str, index: str) -> str:
    """The term of a curve for some product of variables, which is empty for a baseline."""
    if product:
        return f"vc({product}, {index})"
    return index if index.startswith("si(") and index.endswith(")") else f"s({index})"


def written(recipe: Recipe) -> list[Written]:
    """That of each curve."""
    if not (layout := recipe.layout).varying:
        return []
    spec, found = parse(recipe.formula), []
    for column, domain in zip(layout.varying, layout.terms.curve_index):
        smooths, key = smooths_on(layout.terms, spec, domain), frozenset(column.term)
        own = next((s for s in smooths if key in map(term_key, s.terms)), smooths[0])
        alone = [*map(term_key, own.terms)] == [key]
        term = own.where.code if alone else spelt(":".join(column.term), own.domain)
        whole = column.name == ":".join(column.term) if column.parts else alone
        title = term if whole else spelt(column.name if column.parts else "Intercept", own.domain)
        found.append(Written(term, title, own.domain, not own.where.code.startswith("vc")))
    return found


def curves_called(recipe: Recipe, name: object) -> list[int]:
    """The curve of this name or title; or else all those of a term, as it is written or by its
    variables alone, as ``f`` stands for the curves of all its levels."""
    if not isinstance(name, str):
        return []
    terms, places, key = recipe.layout.terms, written(recipe), name.replace(" ", "")
    titles, products = [], []
    for column, own, domain in zip(recipe.layout.varying, places, terms.curve_index):
        columns = ", ".join(terms.index_columns[c] for c in terms.domains[domain].columns)
        short = [spelt(column.name if column.parts else "", i) for i in (columns, own.index)]
        titles.append([own.title, *short])
        plain = [recipe.variables[variable].plain_name for variable in column.term]
        orders = (order for names in (column.term, plain) for order in permutations(names))
        product = ":".join(column.term)
        products.append([own.term, spelt(product, columns), *map(":".join, filter(None, orders))])
    for spellings in ([[n] for n in terms.varying], titles, products):
        found = [j for j, own in enumerate(spellings) if key in (s.replace(" ", "") for s in own)]
        if found:
            return found
    return []


def by_curve(recipe: Recipe, penalties: Mapping[str, float]) -> dict[str, float]:
    """Penalties under the names of their curves."""
    names, found = recipe.layout.terms.varying, dict[str, float]()
    for name, value in penalties.items():
        if not (curves := curves_called(recipe, name)):
            advice = suggestion(name, names) if names else "This model has none: leave it out."
            raise SemivcError(f"penalty= names {name!r}, which is not a curve. {advice}")
        if twice := [names[j] for j in curves if names[j] in found]:
            raise SemivcError(f"penalty= names {twice[0]!r} twice. Give it once.")
        found |= {names[j]: value for j in curves}
    return found
