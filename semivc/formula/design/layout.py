"""Which columns a formula has in each block, and which curves carry their own level."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from semivc.core import limits
from semivc.core.design import Domain, Terms
from semivc.errors import SemivcError, listing, suggestion
from semivc.formula.design import coding
from semivc.formula.design.coding import Column, Kind, code
from semivc.formula.expressions.events import Omitting
from semivc.formula.syntax.spec import SmoothTerm, Spec, fault, term_key, term_name
from semivc.smoothing.trajectories import TrajectoryBasis

_LINK = Column("link", ())


@dataclass(frozen=True)
class RandomCurve:
    """Each level's own curve in one index.

    A level's curve at ``u`` is ``basis.columns(u)`` times its effects at `columns`.

    Attributes
    ----------
    factor : int
        Its position in ``terms.factors``.
    name : str
        ``"s(u)"`` or ``"vc(x, u)"``.
    coefficient : str
        What the curve multiplies: ``"Intercept"`` or ``"x"``.
    columns : tuple of int
        The positions of its level, slope and wiggles among its factor's random columns.
    """

    factor: int
    name: str
    coefficient: str
    index: str
    basis: TrajectoryBasis
    columns: tuple[int, ...]

    @property
    def key(self) -> str:
        """The name under which the basis is a part of a `Column`."""
        return f"{self.name}|{self.factor}"


@dataclass(frozen=True)
class Layout:
    """The columns of each block, and the variables that are indices and offsets. `parts` are those
    of the further predictors that the mean depends on."""

    terms: Terms
    constant: tuple[Column, ...]
    varying: tuple[Column, ...]
    single: tuple[Column, ...]
    random: tuple[Column, ...]
    index: tuple[str, ...]
    offsets: tuple[str, ...]
    random_curves: tuple[RandomCurve, ...] = ()
    parts: dict[str, Layout] = field(default_factory=dict)

    @property
    def predictors(self) -> list[Layout]:
        """This one and its `parts`."""
        return [self, *self.parts.values()]

    @property
    def mean_columns(self) -> list[Column]:
        """The columns that the population-level mean depends on."""
        return [c for own in self.predictors for c in (*own.constant, *own.varying, *own.single)]

    @property
    def mean_indices(self) -> list[str]:
        """The indices that it depends on."""
        return [name for own in self.predictors for name in own.index]


def _factors_only(term: Iterable[str], kinds: Mapping[str, Kind]) -> bool:
    """Whether a term of these variables, fully coded, spans the intercept."""
    own = [kinds[name] for name in term]
    return all(kind.levels is not None and not isinstance(kind.contrast, Omitting) for kind in own)


def _check_width(spec: Spec, kinds: Mapping[str, Kind], nobs: int) -> None:
    width = partial(coding.width, kinds=kinds)
    varying = [term for smooth in spec.all_smooths for term in smooth.terms]
    others = [*spec.constant, *spec.single, *(term for bar in spec.bars for term in bar.terms)]
    if varying or others:
        widest = term_name(max(varying + others, key=width))
        limits.check_columns(nobs, sum(map(width, varying)), sum(map(width, others)), widest)


def _domain_key(smooth: SmoothTerm) -> tuple[frozenset[str], float | None]:
    """Curves with the same key can stand in for each other, whatever their basis size."""
    return frozenset(smooth.columns), smooth.period


def _over_follow_up(smooth: SmoothTerm, kinds: Mapping[str, Kind]) -> bool:
    return any(kinds[name].follow_up for name in smooth.columns)


def curve_columns(spec: Spec, kinds: Mapping[str, Kind]) -> list[tuple[Column, SmoothTerm]]:
    """The columns of the vc and s terms, those held constant too, each with its term."""
    found = []
    for smooth in spec.smooths:
        beside = [t for s in spec.smooths if _domain_key(s) == _domain_key(smooth) for t in s.terms]
        terms = smooth.terms
        if _over_follow_up(smooth, kinds):  # The baseline hazard is that index's intercept.
            terms, beside = tuple(filter(None, terms)), [(), *beside]
        columns = code(spec, terms, kinds, beside)
        names = [column.name for column in columns]
        if unknown := [name for name in smooth.held if name not in names]:
            message = (
                f"{listing(unknown)} is not a column of this term, which has {listing(names)}."
            )
            raise fault(spec.text, smooth.where, message)
        found += [(column, smooth) for column in columns]
    return found


def _single(spec: Spec, kinds: Mapping[str, Kind]) -> list[Column]:
    if len(columns := code(spec, spec.single, kinds, [()])) < 2:
        where = spec.single[0][0]
        message = f"An index of one variable has no direction to find. Write s({where.code})."
        raise fault(spec.text, where, message)
    return columns


def _domains(
    smooths: Sequence[SmoothTerm], kinds: Mapping[str, Kind]
) -> tuple[dict[str, str], tuple[Domain, ...], tuple[str, ...]]:
    """Each domain's name by its spelling, the domains, and their columns in turn.

    Their knots are left to `knots.placed`, which has the data.
    """
    unique = {smooth.domain: smooth for smooth in sorted(smooths, key=lambda s: bool(s.single))}
    shared = Counter(smooth.columns for smooth in unique.values())
    names, domains, columns = {}, [], list[str]()
    for spelling, smooth in unique.items():
        own = smooth.columns or ("single index" if "index" in columns else "index",)
        names[spelling] = spelling if shared[smooth.columns] > 1 else ", ".join(own)
        positions = tuple(range(len(columns), len(columns) + len(own)))
        domains.append(
            Domain(positions, smooth.period, smooth.size, (), _over_follow_up(smooth, kinds))
        )
        columns += own
    return names, tuple(domains), tuple(columns)


def lay_out(
    spec: Spec,
    kinds: Mapping[str, Kind],
    nobs: int,
    levelled: bool,
    redundant: Callable[[list[Column], list[Any]], Iterable[str]],
) -> Layout:
    """Code the constants, the curves and the index.

    With `levelled`, the overall level belongs to fixed effects or to the family's thresholds.
    Given the curves' columns and domain keys, `redundant` names those whose level others carry.
    """
    _check_width(spec, kinds, nobs)
    every = curve_columns(spec, kinds)
    varying = [(column, smooth) for column, smooth in every if column.name not in smooth.held]
    held = [column for column, smooth in every if column.name in smooth.held]
    smooth_terms = [term for smooth in spec.smooths for term in smooth.terms]
    spans = levelled or any(_factors_only(term_key(term), kinds) for term in smooth_terms)
    own = [term for term in spec.constant if term or not spans]
    constant = code(spec, own, kinds, [(), *smooth_terms] if spans else smooth_terms) if own else []

    # A column's level belongs to the fixed effects, to a curve for every level of a factor, or
    # else to its first curve. Its other curves are centred, so holding them constant drops them.
    with_baseline = {_domain_key(smooth) for smooth in spec.smooths if () in smooth.terms}
    by_level = any(
        _factors_only(c.term, kinds) and _domain_key(smooth) not in with_baseline
        for c, smooth in varying
    )
    carried = {"Intercept"} if levelled or by_level else set()
    first: dict[str, tuple[Column, SmoothTerm]] = {}
    for column, smooth in every:
        first.setdefault(column.name, (column, smooth))
    asked = [pair for name, pair in first.items() if name not in carried]
    carried |= set(redundant([c for c, _ in asked], [_domain_key(smooth) for _, smooth in asked]))
    taken = carried | {column.name for column, _ in varying}
    constant += [column for name, column in {c.name: c for c in held}.items() if name not in taken]
    centred = []
    for column, _ in varying:
        centred.append(column.name in carried)
        carried.add(column.name)

    single = _single(spec, kinds) if any(smooth.single for _, smooth in varying) else []
    varying = [(_LINK if smooth.single and not c.parts else c, smooth) for c, smooth in varying]
    index, domains, index_columns = _domains([smooth for _, smooth in varying], kinds)
    counts = Counter("Intercept" if c is _LINK else c.name for c, _ in varying)
    terms = Terms(
        response=spec.response.code,
        constant=tuple(column.name for column in constant),
        varying=tuple(
            c.name if c is _LINK or counts[c.name] == 1 else curve_name(c, index[smooth.domain])
            for c, smooth in varying
        ),
        index=tuple(index.values()),
        single=tuple(column.name for column in single),
        curve_index=tuple(list(index).index(smooth.domain) for _, smooth in varying),
        centred=tuple(centred),
        absorbed=bool(spec.absorbed),
        domains=domains,
        index_columns=index_columns,
        factors=tuple(group.name for group in spec.factors),
    )
    columns = tuple(column for column, _ in varying)
    if single:  # Patsy lists factors before numbers, whatever their order in the formula.
        leading = [frozenset(c.term) for c in single].index(term_key(spec.single[0]))
        terms, index_columns = replace(terms, leading=leading), index_columns[:-1]
    offsets = tuple(offset.code for offset in spec.offsets)
    return Layout(terms, tuple(constant), columns, tuple(single), (), index_columns, offsets)


def with_slopes(layout: Layout, spec: Spec) -> Layout:
    """The layout with the variables of any ``fe(g[x])``."""
    slopes = tuple((k, x.code) for k, group in enumerate(spec.absorbed) for x in group.slopes)
    if not slopes:
        return layout
    columns = tuple(Column(name, ((name, 0),), (name,)) for _, name in slopes)
    return replace(layout, terms=replace(layout.terms, slopes=slopes), random=columns)


def without(layout: Layout, names: Sequence[str]) -> Layout:
    """The layout less the constant columns named in ``drop_cols=``."""
    for name in names:
        if name not in layout.terms.constant:
            raise SemivcError(
                f"drop_cols= names {name!r}, which is not a constant column of the design. "
                f"{suggestion(name, layout.terms.constant)}"
            )
    kept = tuple(column for column in layout.constant if column.name not in names)
    terms = replace(layout.terms, constant=tuple(column.name for column in kept))
    return replace(layout, terms=terms, constant=kept)


def smooths_on(terms: Terms, spec: Spec, domain: int) -> list[SmoothTerm]:
    """The terms of the formula whose curves vary over a domain."""
    if domain == len(terms.given_domains):
        return [smooth for smooth in spec.smooths if smooth.single]
    name = terms.index[domain]
    exact = [smooth for smooth in spec.smooths if smooth.domain == name]
    return exact or [smooth for smooth in spec.smooths if ", ".join(smooth.columns) == name]


def curve_name(column: Column, index: str) -> str:
    """A curve's name in full."""
    return f"vc({column.name}, {index})" if column.parts else f"s({index})"
