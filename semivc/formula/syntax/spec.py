"""A parsed formula: plain text and positions, with nothing evaluated."""

from __future__ import annotations

from dataclasses import dataclass, field

from semivc.errors import FormulaError


@dataclass(frozen=True)
class Expression:
    """Python code, and where it stands in the formula."""

    code: str
    start: int
    end: int


Term = tuple[Expression, ...]
"""An interaction of expressions. The empty term is the intercept."""


@dataclass(frozen=True)
class SmoothTerm:
    """``vc(terms, u)`` or ``s(u)``, in one index or two. `held` columns stay constant.

    A curve in an estimated index has no `indices`, and that index's terms as `single`.
    """

    terms: tuple[Term, ...]
    indices: tuple[Expression, ...]
    where: Expression
    held: tuple[str, ...] = ()
    period: float | None = None
    size: int | None = None
    knots: tuple[float | str, ...] = ()
    single: tuple[Term, ...] = ()

    @property
    def written_as_s(self) -> bool:
        """Whether the term was written ``s(u)``."""
        return self.terms == ((),) and not self.where.code.startswith("vc")

    @property
    def columns(self) -> tuple[str, ...]:
        """The indices' names."""
        return tuple(index.code for index in self.indices)

    @property
    def domain(self) -> str:
        """The indices and their options, as the arguments of a term."""
        parts = list(self.columns) or [f"si({' + '.join(map(term_name, self.single))})"]
        if self.period:
            parts.append(f"period={_written(self.period)}")
        if self.size:
            parts.append(f"k={self.size}")
        if self.knots:
            parts.append(f"knots=[{', '.join(map(_written, self.knots))}]")
        return ", ".join(parts)


@dataclass(frozen=True)
class GroupTerm:
    """A grouping factor: one expression, or several crossed as in ``a:b``.

    An absorbed one may have `slopes` in some variables.
    """

    parts: Term
    where: Expression
    slopes: tuple[Expression, ...] = ()

    @property
    def name(self) -> str:
        """The factor as it is written."""
        return term_name(self.parts)

    @property
    def key(self) -> frozenset[str]:
        """What makes two factors the same."""
        return term_key(self.parts)


@dataclass(frozen=True)
class Bar:
    """``(terms + curves|group)``, with a double bar if not `correlated`."""

    terms: tuple[Term, ...]
    curves: tuple[SmoothTerm, ...]
    group: GroupTerm
    correlated: bool
    where: Expression


@dataclass(frozen=True)
class Spec:
    """The parts of a formula.

    `absorbed` holds the factors of the ``fe`` terms, and `counts` the successes and failures of
    a ``cbind`` response. `subtracted` holds the variables that appear only after a minus, and
    `treated` those that multiply the dummies of an ``i``. `survival` holds the arguments of a
    ``Surv`` response by their roles, and `strata` those of its ``strata`` terms.
    """

    text: str
    response: Expression
    constant: tuple[Term, ...]
    smooths: tuple[SmoothTerm, ...] = ()
    single: tuple[Term, ...] = ()
    bars: tuple[Bar, ...] = ()
    offsets: tuple[Expression, ...] = ()
    absorbed: tuple[GroupTerm, ...] = ()
    counts: tuple[Expression, ...] = ()
    subtracted: tuple[Expression, ...] = ()
    treated: tuple[str, ...] = ()
    survival: dict[str, Expression] = field(default_factory=dict)
    strata: tuple[Expression, ...] = ()

    @property
    def outcomes(self) -> list[Expression]:
        """What the response is made of."""
        return [*self.counts, *self.survival.values()] or [self.response]

    @property
    def factors(self) -> list[GroupTerm]:
        """The grouping factors that have effects, each once."""
        unique: dict[frozenset[str], GroupTerm] = {}
        for group in (*self.absorbed, *(bar.group for bar in self.bars)):
            unique.setdefault(group.key, group)
        return list(unique.values())

    @property
    def all_smooths(self) -> list[SmoothTerm]:
        """The mean's curves, and the random ones."""
        return [*self.smooths, *(curve for bar in self.bars for curve in bar.curves)]

    @property
    def all_terms(self) -> list[Term]:
        """Every term that is coded into columns."""
        holders: list[SmoothTerm | Bar] = [*self.all_smooths, *self.bars]
        return [*self.constant, *self.single, *(t for holder in holders for t in holder.terms)]


def _written(value: float | str) -> str:
    return repr(value).removesuffix(".0")


def term_name(term: Term) -> str:
    """The term as it is written."""
    return ":".join(part.code for part in term) or "1"


def term_key(term: Term) -> frozenset[str]:
    """What makes two terms the same."""
    return frozenset(part.code for part in term)


def fault(text: str, where: Expression, message: str) -> FormulaError:
    """An error that shows the formula, or the part near the fault, and underlines the fault."""
    start, end = max(where.start - 70, 0), min(where.end, where.start + 120) + 70
    lead, tail = "..." if start else "", "..." if end < len(text) else ""
    shown = "".join(c if c.isprintable() else " " for c in text[start:end])
    carets = "^" * max(min(where.end - where.start, 120), 1)
    return FormulaError(
        f"{message}\n    {lead}{shown}{tail}\n    {' ' * (len(lead) + where.start - start)}{carets}"
    )
