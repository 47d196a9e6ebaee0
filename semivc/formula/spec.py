"""A parsed formula: plain text and positions, with nothing evaluated."""

from __future__ import annotations

from dataclasses import dataclass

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
class Smooth:
    """``vc(terms, index)`` or ``s(index)``. `held` names columns that stay constant."""

    terms: tuple[Term, ...]
    index: Expression
    where: Expression
    held: tuple[str, ...] = ()

    @property
    def written_as_s(self) -> bool:
        """Whether the term was written ``s(u)``."""
        return self.where.code.startswith("s")


@dataclass(frozen=True)
class Bar:
    """``(terms|group)``, or ``(terms||group)`` if not `correlated`."""

    terms: tuple[Term, ...]
    correlated: bool
    where: Expression


@dataclass(frozen=True)
class Spec:
    """The parts of a formula. `absorbed` is the ``fe`` term, if there is one."""

    text: str
    response: Expression
    constant: tuple[Term, ...]
    smooths: tuple[Smooth, ...] = ()
    single: tuple[Term, ...] = ()
    bars: tuple[Bar, ...] = ()
    offsets: tuple[Expression, ...] = ()
    group: Expression | None = None
    absorbed: Expression | None = None


def term_name(term: Term) -> str:
    """The term as it is written."""
    return ":".join(part.code for part in term) or "1"


def term_key(term: Term) -> frozenset[str]:
    """What makes two terms the same."""
    return frozenset(part.code for part in term)


def fault(text: str, where: Expression, message: str) -> FormulaError:
    """An error that shows the formula, or the part near the fault, and underlines the fault."""
    start, end = max(where.start - 70, 0), min(where.end, where.start + 120) + 70
    lead, tail = "..." * (start > 0), "..." * (end < len(text))
    shown = "".join(c if c.isprintable() else " " for c in text[start:end])
    carets = "^" * max(min(where.end - where.start, 120), 1)
    return FormulaError(
        f"{message}\n    {lead}{shown}{tail}\n    {' ' * (len(lead) + where.start - start)}{carets}"
    )
