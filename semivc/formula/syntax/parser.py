"""Formula text to a spec.

Our own terms are cut out by position and the rest is left to Patsy. Evaluating them as
functions instead would add the columns of ``vc(x + z, u)`` and read a bar as a bitwise or.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

from semivc.errors import FormulaError
from semivc.formula.syntax.reader import USAGE, Reader
from semivc.formula.syntax.smooths import index_terms, on_one_index, smooth
from semivc.formula.syntax.spec import (
    Bar,
    Expression,
    GroupTerm,
    SmoothTerm,
    Spec,
    Term,
    term_key,
    term_name,
)

MAX_LENGTH, MAX_FACTORS = 10_000, 20
_ONE_COLUMN = r"[IQc]|np\.\w+|as\.\w+|log\w*|exp|sqrt|abs|center|scale|standardize|lag|lead|diff"
_FACTOR_WRAPPERS = ("C", "factor", "as.factor")


@contextmanager
def _without_remarks() -> Iterator[None]:
    """Silence Python on odd escapes and literals in the text that it parses.

    Filters are shared by all threads, and a race can leave this one behind, so it is narrow.
    """
    with warnings.catch_warnings():
        for category in (SyntaxWarning, DeprecationWarning):
            warnings.filterwarnings("ignore", category=category, module="<unknown>")
        yield


def parse(formula: str) -> Spec:
    """Read a formula, or raise a `FormulaError` that underlines the fault."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ vc(x, u)', not {type(formula).__name__}. "
            "The call is model(formula, data)."
        )
    if len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}. Shorten "
            "the names, or compute long expressions as columns first."
        )
    return _parsed(formula)


@lru_cache(maxsize=32)
def _parsed(formula: str) -> Spec:
    """A spec is frozen and depends on the text alone, which summaries and simulations reread."""
    with _without_remarks():
        return _Parser(formula).spec()


def parse_instruments(text: str) -> tuple[tuple[Expression, ...], tuple[Term, ...]]:
    """The endogenous variables and the instruments of ``"x1 + x2 ~ z1 + z2"``."""
    usage = "Write instruments='x ~ z1 + z2', with the endogenous variables on the left."
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError(
            f"instruments= takes a formula of at most {MAX_LENGTH:,} characters. {usage}"
        )
    with _without_remarks():
        reader = Reader(text)
        sides = reader.sides(usage)
        left, right = ([t for t in reader.terms(side, intercept=False) if t] for side in sides)
    if not left or not right:
        raise reader.error(reader.whole, usage)
    if any(len(term) > 1 for term in left):
        raise reader.error(
            sides[0],
            "Name the endogenous variables alone. Their interactions are instrumented too.",
        )
    return tuple(term[0] for term in left), tuple(right)


class _Parser(Reader):
    def __init__(self, formula: str) -> None:
        super().__init__(formula)
        self.smooths: list[SmoothTerm] = []
        self.bars: list[Bar] = []
        self.offsets: list[Expression] = []
        self.absorbed: list[GroupTerm] = []

    def spec(self) -> Spec:
        sides = self.sides("A formula is a response, one '~', and terms: y ~ vc(x, u).")
        response, counts = self.response(sides[0])
        taken = [piece for piece, negated in self.pieces(sides[1]) if self.special(piece, negated)]
        # mgcv needs f beside s(u, by=f) for the levels, which our curves hold themselves.
        by = {
            term_key(t) for s in self.smooths if not s.where.code.startswith("vc") for t in s.terms
        }
        constant = self.others(sides[1], taken, intercept=True)
        spec = Spec(
            self.formula,
            response,
            tuple(term for term in constant if not term or term_key(term) not in by),
            on_one_index(self, self.smooths),
            next((smooth.single for smooth in self.smooths if smooth.single), ()),
            tuple(self.bars),
            tuple(self.offsets),
            tuple(self.absorbed),
            counts,
            tuple(self.subtracted),
        )
        self.check(spec)
        return spec

    def response(self, where: Expression) -> tuple[Expression, tuple[Expression, ...]]:
        """The response, and the successes and failures if it is a ``cbind``."""
        if (call := self.call(where)) and call[0] == "cbind":
            counts, keywords = self.arguments(call[1])
            counts += keywords.values()
            if len(counts) != 2:
                raise self.error(where, "Give successes and failures: cbind(k, n - k).")
            return where, tuple(map(self.expression, counts))
        self.expression(where, term=False)
        while (call := self.call(where)) and not call[0]:
            where = call[1]
        return self.spaced(where), ()

    def pieces(self, where: Expression) -> Iterator[tuple[Expression, bool]]:
        """The parts of a sum, and whether each is subtracted."""
        for piece in self.split(where, self.find(where, "+-")):
            yield piece, self.text[where.start : piece.start].rstrip().endswith("-")

    def others(
        self, where: Expression, taken: list[Expression], intercept: bool
    ) -> tuple[Term, ...]:
        """Patsy's terms of a sum, without the pieces that were `taken` as our own."""
        rest = list(self.text)
        for piece in taken:
            if piece.code.startswith("const"):
                rest[piece.start : piece.start + 5] = " " * 5
                continue
            sign = len(self.text[: piece.start].rstrip()) - 1
            start = sign if sign >= where.start and self.text[sign] == "+" else piece.start
            rest[start : piece.end] = " " * (piece.end - start)
        remainder = replace(where, code="".join(rest[where.start : where.end]))
        if remainder.code.strip():
            return self.terms(remainder, intercept)
        return ((),) if intercept else ()

    def special(self, piece: Expression, negated: bool) -> bool:
        """Record the piece if it is one of our own terms."""
        if not (call := self.call(piece)):
            return False
        name, inside = call
        is_bar = not name and self.find(inside, "|")
        if not (is_bar or name in USAGE or self.is_surface(name, inside)):
            return False
        if negated and name != "const":
            raise self.error(piece, "This term cannot be subtracted. Leave it out instead.")
        if is_bar:
            self.bar(piece, inside)
        elif name in ("vc", "s", "te"):
            self.smooths.append(smooth(self, piece, name, inside))
        elif name == "si":
            single = index_terms(self, piece, inside)
            self.smooths.append(SmoothTerm(((),), (), piece, single=single))
        else:
            self.simple(piece, name, inside)
        return True

    def is_surface(self, name: str, inside: Expression) -> bool:
        """Whether a call is mgcv's ``te`` of columns, and not Patsy's of bases."""
        called = re.findall(r"([\w.]+) *\(", self.plain[inside.start : inside.end])
        return name == "te" and all(re.fullmatch(_ONE_COLUMN, inner) for inner in called)

    def simple(self, piece: Expression, name: str, inside: Expression) -> None:
        """A term of one argument."""
        args, keywords = self.arguments(inside)
        if len(args) != 1 or keywords or not args[0].code:
            raise self.error(piece, f"Wrong arguments for {name}. Write it as {USAGE[name]}.")
        if name == "offset":
            self.offsets.append(self.expression(inside))
        elif name == "fe":
            for group in (replace(g, where=piece) for g in self.groups(inside)):
                if any(group.key == other.key for other in self.absorbed):
                    raise self.error(piece, f"{group.name!r} is absorbed twice. Remove one.")
                self.absorbed.append(group)

    def bar(self, piece: Expression, inside: Expression) -> None:
        bars = self.find(inside, "|")
        parts = self.split(inside, bars)
        double = len(bars) == 2 and bars[1] == bars[0] + 1
        if len(parts) != (3 if double else 2) or not parts[0].code or not parts[-1].code:
            raise self.error(piece, "Write random effects as (1|g), (x|g), (0 + x|g) or (x||g).")
        curves = []
        for part, negated in self.pieces(parts[0]):
            if (call := self.call(part)) and call[0] in ("s", "vc") and not negated:
                curves.append(curve := smooth(self, part, *call))
                if len(curve.indices) != 1 or curve.period or curve.held or curve.knots:
                    raise self.error(
                        part, "A random curve has one index, and takes only k=: (s(u, k=5)|g)."
                    )
        # A random curve brings its own level, so no intercept is implied beside one.
        terms = self.others(parts[0], [curve.where for curve in curves], intercept=not curves)
        if not terms and not curves:
            raise self.error(parts[0], "This leaves no random effect. Write (1|g) or (0 + x|g).")
        for group in self.groups(parts[-1]):
            self.bars.append(Bar(terms, tuple(curves), group, not double, piece))

    def groups(self, where: Expression) -> list[GroupTerm]:
        """The factors of ``a``, ``a:b``, ``a/b`` or ``a + b``."""
        if self.find(where, "^"):
            raise self.error(where, "Write a:b for the factor of two columns' combinations.")
        terms = () if self.find(where, "-") else self.terms(where, intercept=False)
        if not terms or () in terms:
            raise self.error(where, "Name the grouping factors, as in g, a:b or a/b.")
        return [GroupTerm(tuple(map(self.unwrapped, term)), where) for term in terms]

    def unwrapped(self, part: Expression) -> Expression:
        """A grouping factor is a factor already, so ``factor(g)`` is ``g``."""
        call = self.call(self.span(part.start, part.end))
        if call and call[0] in _FACTOR_WRAPPERS and (args := self.arguments(call[1])[0]):
            return self.unwrapped(self.expression(args[0]))
        return part

    def check(self, spec: Spec) -> None:
        """Refuse terms that contradict each other."""
        constant = {term_key(term): term for term in spec.constant if term}
        seen = set()
        for curve in spec.smooths:
            for term in curve.terms:
                if twin := constant.get(term_key(term)):
                    raise self.error(
                        twin[0],
                        f"{term_name(term)!r} is both constant and varying. Its curve already "
                        "includes a constant, so keep it in one place only.",
                    )
                if (key := (term_key(term), frozenset(curve.columns), curve.period)) in seen:
                    raise self.error(
                        curve.where,
                        f"{term_name(term)!r} already varies with this index. Remove one.",
                    )
                seen.add(key)
        if not (spec.constant or spec.smooths):
            raise self.error(
                self.whole, "This leaves no term to estimate. Add a covariate or an intercept."
            )
        if spec.absorbed and spec.bars:
            raise self.error(
                spec.absorbed[0].where,
                "A model has fixed or random effects, not both. Keep one kind, and enter a factor "
                "with few levels as C(...).",
            )
        if len(spec.factors) > MAX_FACTORS:
            raise self.error(
                spec.factors[-1].where,
                f"There are too many grouping factors; the limit is {MAX_FACTORS}.",
            )
