"""Formula text cut into pieces by position, and plain terms read by Patsy."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections import Counter
from dataclasses import replace
from typing import Any

from patsy import EvalFactor, PatsyError
from patsy.infix_parser import Operator, Token
from patsy.parse_formula import parse_formula

from semivc.errors import FormulaError
from semivc.formula.syntax import dialect, trees
from semivc.formula.syntax.spec import Expression, Term, fault

# Limits on what is read, so that any text is parsed or refused at once. They change no fit.
MAX_DEPTH, MAX_TERMS, MAX_ORDER = 25, 500, 8
USAGE = {
    "vc": "vc(x1 + x2, u)",
    "s": "s(u)",
    "si": "si(z1 + z2)",
    "const": "const(x1 + x2)",
    "fe": "fe(g)",
    "offset": "offset(np.log(exposure))",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_STRING = re.compile(dialect.QUOTED)
_STRAY = {
    "`": "This backtick is never closed. Put one on each side of a name: `net pay`.",
    "$": "Name a column by itself, x and not d$x. Write `a$b` if that is its name.",
    "#": "A formula has no comments. For Stata's a#b write a:b, and for a##b write a * b.",
    "\\": "A backslash is allowed only inside a quoted name.",
    "'": "This quote is never closed.",
    '"': "This quote is never closed.",
}


class Reader:
    """A formula's text, with its brackets matched."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.text = re.sub(r"\s", " ", formula)
        # The text with quoted parts hidden, so that searches cannot land inside them.
        self.plain = _STRING.sub(lambda match: "_" * len(match.group()), self.text)
        self.closing: dict[int, int] = {}
        self.subtracted: list[Expression] = []
        self.whole = self.span(0, len(self.text))
        self._match_brackets()
        if found := re.search(r"%(in|[*>])%", self.plain):
            raise self.error(
                self.span(*found.span()),
                "R's %...% operators are not read. For a %in% b write b:a between terms, or "
                "a.isin(['p', 'q']) for a condition.",
            )

    def error(self, where: Expression, message: str) -> FormulaError:
        return fault(self.formula, where, message)

    def span(self, start: int, end: int) -> Expression:
        piece = self.text[start:end]
        start += len(piece) - len(piece.lstrip()) if piece.strip() else 0
        return Expression(piece.strip(), start, start + len(piece.strip()))

    def _match_brackets(self) -> None:
        stack: list[int] = []
        for i, char in enumerate(self.plain):
            if char in _STRAY or not char.isprintable():
                raise self.error(self.span(i, i + 1), _STRAY.get(char, "Remove this character."))
            if char in _CLOSERS:
                stack.append(i)
                if len(stack) > MAX_DEPTH:
                    message = f"Brackets nest more than {MAX_DEPTH} deep."
                    raise self.error(self.span(i, i + 1), f"{message} Compute this column first.")
            elif char in _CLOSERS.values():
                if not stack or _CLOSERS[self.plain[stack[-1]]] != char:
                    raise self.error(self.span(i, i + 1), "This bracket closes nothing. Remove it.")
                self.closing[stack.pop()] = i
        if stack:
            raise self.error(self.span(stack[-1], stack[-1] + 1), "This bracket is never closed.")

    def find(self, where: Expression, marks: str) -> list[int]:
        """Positions of the marks outside all brackets and quotes."""
        found, i = [], where.start
        while i < where.end:
            if self.plain[i] in marks:
                found.append(i)
            i = self.closing.get(i, i) + 1
        return found

    def split(self, where: Expression, cuts: list[int]) -> list[Expression]:
        edges = [where.start - 1, *cuts, where.end]
        return [self.span(a + 1, b) for a, b in itertools.pairwise(edges)]

    def sides(self, usage: str) -> list[Expression]:
        """What stands on each side of the one ``~``."""
        sides = self.split(self.whole, self.find(self.whole, "~"))
        if len(sides) != 2 or not all(side.code for side in sides):
            raise self.error(self.whole, usage)
        return sides

    def call(self, where: Expression) -> tuple[str, Expression] | None:
        """The name and inside of a piece that is one call. Bare brackets have no name."""
        found = re.match(r"([\w.]*) *\(", where.code)
        if not found or self.closing[where.start + found.end() - 1] != where.end - 1:
            return None
        return found.group(1), self.span(where.start + found.end(), where.end - 1)

    def arguments(self, inside: Expression) -> tuple[list[Expression], dict[str, Expression]]:
        """A call's positional and keyword arguments."""
        positional: list[Expression] = []
        keywords: dict[str, Expression] = {}
        for part in self.split(inside, self.find(inside, ",")):
            if not (found := re.match(r"([\w.]+) *=(?!=)", part.code)):
                positional.append(part)
            elif found.group(1) in keywords:
                raise self.error(part, "This argument is given twice. Remove one.")
            else:
                keywords[found.group(1)] = self.span(part.start + found.end(), part.end)
        return positional, keywords

    def literal(self, where: Expression) -> Any:
        """The value of a number or a list; None if it is anything else."""
        try:
            return ast.literal_eval(where.code)
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return None

    def number(self, where: Expression) -> float:
        """The value of arithmetic on numbers and pi; NaN if it is anything else."""
        code = re.sub(r"\b(np\.|math\.)?pi\b", repr(math.pi), where.code)
        if not re.fullmatch(r"[-+*/(). \deE]{1,100}", code) or re.search(r"\* *\*", code):
            return math.nan
        try:
            return float(eval(code, {"__builtins__": {}}))
        except (SyntaxError, ArithmeticError, NameError, TypeError, AttributeError):
            return math.nan

    def expression(self, where: Expression, term: bool = True) -> Expression:
        """Check one Python expression, which must not hide a term of ours."""
        try:
            tree = dialect.python(where.code)
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            message = (
                "This is not a Python expression. Join terms with '+', and write "
                "`my name` for a column whose name has spaces or symbols."
            )
            if re.search(r"\d *: *\d", where.code):
                message += " Write c(1, 2, 3) for 1:3, and a term for each lag."
            raise self.error(where, message) from None
        nodes = list(ast.walk(tree))
        if len(nodes) > 400:
            raise self.error(where, "This expression is too long. Compute the column first.")
        for node in nodes:
            if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in USAGE:
                hint = " For an interaction write vc(x:z, u)." if name in ("vc", "s") else ""
                raise self.error(
                    where, f"{name}(...) must be a term of its own, joined by '+'.{hint}"
                )
        if term and isinstance(getattr(tree.body, "op", None), (ast.BitOr, ast.Or)):
            raise self.error(
                where,
                "A bar term needs its own brackets and a '+': y ~ x + (1|g). For fixest's "
                "y ~ x | g write y ~ x + fe(g); instruments go in instruments=; and a condition "
                "goes in I(a | b).",
            )
        return where

    def spaced(self, where: Expression) -> Expression:
        """An expression with Patsy's spacing, by which columns are named."""
        return replace(where, code=trees.unmasked(EvalFactor(trees.masked(where.code)).code))

    def terms(self, where: Expression, intercept: bool) -> tuple[Term, ...]:
        """Patsy's reading of a right-hand side, with a default intercept or without."""
        if len(re.findall(r"[-+*/:]", where.code)) > 3 * MAX_TERMS:
            raise self.error(where, f"There are too many terms; the limit is {MAX_TERMS}.")
        lead = "~ 0+" if not intercept else "~ 1 " if where.code.lstrip()[:1] in "+-" else "~ "
        shift = where.start - len(lead)
        try:
            tree = parse_formula(lead + trees.masked(where.code), [Operator("^", 2, 500)])
            self._powers(tree, shift)
            nodes = trees.bottom_up(tree)
            count, order = trees.size(nodes)
            if count > MAX_TERMS or order > MAX_ORDER:
                raise self.error(
                    where,
                    f"This expands to too many terms; the limits are {MAX_TERMS} terms and "
                    f"interactions of {MAX_ORDER} variables. List the ones you need.",
                )
            description = trees.evaluated(nodes)
        except FormulaError:
            raise
        except PatsyError as error:
            if (origin := error.origin) is not None and origin.start >= len(lead):
                where = self.span(origin.start + shift, origin.end + shift)
            message = error.message[:1].upper() + error.message[1:]
            raise self.error(where, f"{message}. Write terms as in x1 + x2 + x1:x2.") from None
        except Exception:  # Patsy lets the tokenizer's and its own assertions' errors through
            raise self.error(
                where, "These terms cannot be read. Write them as in x1 + x2."
            ) from None

        def checked(code: str, origin: Any) -> Expression:
            found = Expression(trees.unmasked(code), origin.start + shift, origin.end + shift)
            return found if found.code == "." else self.expression(found)

        mentions = Counter(n.token.extra for n in nodes if n.type == "PYTHON_EXPR")
        minus = (n.args[1] for n in nodes if n.type == "-" and len(n.args) == 2)
        for node in (leaf for right in minus for leaf in trees.summands(right)):
            if mentions[node.token.extra] == 1:
                self.subtracted.append(checked(node.token.extra, node.origin))
        return tuple(
            tuple(checked(f.code, f.origin) for f in term.factors)
            for term in description.rhs_termlist
        )

    def _powers(self, tree: Any, shift: int) -> None:
        """``(a + b)^2`` crosses terms. ``x^2``, which Patsy would read as x, is the square."""
        for node in reversed(trees.bottom_up(tree)):
            if node.type not in ("^", "**"):
                continue
            (base, power), sign, node.type = node.args, node.type, "**"
            if trees.is_sum(base):
                continue
            # Patsy's minus would swallow whatever follows the exponent.
            signed = len(power.args) == 1 and bool(power.args[0].args)
            if base.type != "PYTHON_EXPR" or signed or len(trees.bottom_up(power)) > 9:
                raise self.error(
                    self.span(node.origin.start + shift, node.origin.end + shift),
                    "A power of terms crosses a sum of them, as in (a + b)^2. For arithmetic "
                    "write I((x - 1)^2).",
                )
            code = f"I({trees.spelt(base)} {sign} {trees.spelt(power)})"
            node.type, node.args = "PYTHON_EXPR", []
            node.token = Token(node.type, node.origin, code)
