"""Formula text to a spec.

Our own terms are cut out by position and the rest is left to Patsy. Evaluating them as
functions instead would add the columns of ``vc(x + z, u)`` and read a bar as a bitwise or.
"""

from __future__ import annotations

import ast
import itertools
import math
import re
import warnings
from dataclasses import replace
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from semivc.errors import FormulaError
from semivc.formula.spec import Bar, Expression, Smooth, Spec, Term, fault, term_key, term_name

MAX_LENGTH, MAX_DEPTH, MAX_TERMS, MAX_ORDER = 10_000, 25, 500, 8
_USAGE = {
    "vc": "vc(x1 + x2, u)",
    "s": "s(u)",
    "si": "si(z1 + z2)",
    "const": "const(x1 + x2)",
    "fe": "fe(g)",
    "offset": "offset(np.log(exposure))",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_STRING = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_STRAY = {
    "`": 'Write Q("my name") for a column whose name is not a Python identifier.',
    "#": "Comments are not allowed in a formula.",
    "\\": "A backslash is allowed only inside a quoted name.",
    "'": "This quote is never closed.",
    '"': "This quote is never closed.",
}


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python's own remarks on odd escapes and literals
        return _Parser(formula).spec()


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.text = re.sub(r"\s", " ", formula)
        # The text with quoted parts hidden, so that searches cannot land inside them.
        self.plain = _STRING.sub(lambda match: "_" * len(match.group()), self.text)
        self.closing: dict[int, int] = {}
        self.smooths: list[Smooth] = []
        self.bars: list[Bar] = []
        self.offsets: list[Expression] = []
        self.single: tuple[Term, ...] = ()
        self.group: Expression | None = None
        self.absorbed: Expression | None = None
        self._match_brackets()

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
                    message = (
                        f"Brackets nest more than {MAX_DEPTH} deep. Compute this column first."
                    )
                    raise self.error(self.span(i, i + 1), message)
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

    def spec(self) -> Spec:
        whole = self.span(0, len(self.text))
        sides = self.split(whole, self.find(whole, "~"))
        if len(sides) != 2 or not sides[0].code or not sides[1].code:
            raise self.error(whole, "A formula is a response, one '~', and terms: y ~ vc(x, u).")
        left = self.terms(sides[0], intercept=False)
        if len(left) != 1 or len(left[0]) != 1:
            raise self.error(sides[0], "Give one response. For arithmetic write I(y1 + y2).")

        right, rest = sides[1], list(self.text)
        for piece in self.split(right, self.find(right, "+-")):
            sign = len(self.text[: piece.start].rstrip()) - 1
            kind = self.special(piece, negated=self.text[sign] == "-")
            if kind == "const":
                rest[piece.start : piece.start + 5] = " " * 5
            elif kind:
                start = sign if self.text[sign] == "+" else piece.start
                rest[start : piece.end] = " " * (piece.end - start)
        remainder = replace(right, code="".join(rest[right.start : right.end]))
        constant = self.terms(remainder, intercept=True) if remainder.code.strip() else ((),)
        spec = Spec(
            self.formula,
            left[0][0],
            constant,
            tuple(self.smooths),
            self.single,
            tuple(self.bars),
            tuple(self.offsets),
            self.group,
            self.absorbed,
        )
        self.check(spec)
        return spec

    def special(self, piece: Expression, negated: bool) -> str | None:
        """Record the piece if it is one of our own terms, and say which."""
        call = re.match(r"(vc|s|si|const|fe|offset)? *\(", piece.code)
        if not call or self.closing[piece.start + call.end() - 1] != piece.end - 1:
            return None
        inside, kind = self.span(piece.start + call.end(), piece.end - 1), call.group(1) or "bar"
        bars = self.find(inside, "|")
        if kind == "bar" and not bars:
            return None
        if negated and kind != "const":
            raise self.error(piece, "This term cannot be subtracted. Leave it out instead.")
        if kind == "bar":
            self.bar(piece, inside, bars)
            return kind
        args = self.split(inside, self.find(inside, ","))
        held: tuple[str, ...] = ()
        if kind == "vc" and len(args) == 3 and re.match(r"constant *=", args[2].code):
            held = self.held(args.pop())
        if len(args) != 1 + (kind == "vc") or not all(arg.code for arg in args):
            hint = " Smoothness is an option of fit()." if kind in ("s", "vc") else ""
            raise self.error(
                piece, f"Wrong arguments for {kind}. Write it as {_USAGE[kind]}.{hint}"
            )
        if kind in ("vc", "s"):
            terms = self.terms(args[0], intercept=False) if kind == "vc" else ((),)
            if not terms:
                raise self.error(args[0], "vc needs a term. For a baseline write s(u) or vc(1, u).")
            self.smooths.append(Smooth(terms, self.variable(args[-1], "index"), piece, held))
        elif kind == "si":
            if self.single:
                raise self.error(
                    piece, "Only one si term is supported. Put all its variables in one."
                )
            self.single = self.terms(args[0], intercept=False)
            if not self.single or () in self.single:
                raise self.error(args[0], "An index has no intercept. Write it as si(z1 + z2).")
        elif kind == "offset":
            self.offsets.append(self.expression(args[0]))
        elif kind == "fe":
            self.cluster(args[0])
            self.absorbed = piece
        return kind

    def held(self, where: Expression) -> tuple[str, ...]:
        try:
            names = ast.literal_eval(where.code.partition("=")[2].strip())
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            names = None
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise self.error(where, 'List the columns that stay constant: constant=["f[T.b]"].')
        return tuple(names)

    def bar(self, piece: Expression, inside: Expression, bars: list[int]) -> None:
        parts = self.split(inside, bars)
        double = len(bars) == 2 and bars[1] == bars[0] + 1
        if len(parts) != 2 + double or not parts[0].code or not parts[-1].code:
            raise self.error(piece, "Write random effects as (1|g), (x|g), (0 + x|g) or (x||g).")
        self.cluster(parts[-1])
        terms = self.terms(parts[0], intercept=True)
        if not terms:
            raise self.error(parts[0], "This leaves no random effect. Write (1|g) or (0 + x|g).")
        self.bars.append(Bar(terms, not double, piece))

    def cluster(self, where: Expression) -> None:
        if self.find(where, "+:/*"):
            raise self.error(
                where,
                "Only one grouping factor is supported. Use the outer one, or combine them into "
                "one column.",
            )
        group = self.expression(where)
        if self.group is not None and self.group.code != group.code:
            raise self.error(
                where,
                f"Only one grouping factor is supported, and {self.group.code!r} is already the "
                "cluster. Enter the other as a factor, C(...).",
            )
        self.group = group

    def variable(self, where: Expression, role: str) -> Expression:
        if re.match(r"\w+ *=[^=]", where.code):
            raise self.error(where, f"Give the {role} without a keyword: vc(x, u).")
        return self.expression(where)

    def expression(self, where: Expression) -> Expression:
        """Check one Python expression, which must not hide a term of ours."""
        try:
            tree = ast.parse(where.code, mode="eval")
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise self.error(
                where,
                "This is not a Python expression. Join terms with '+', and write "
                'Q("my name") for a column whose name has spaces or symbols.',
            ) from None
        nodes = list(ast.walk(tree))
        if len(nodes) > 400:
            raise self.error(where, "This expression is too long. Compute the column first.")
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in _USAGE:
                name = getattr(node.func, "id", "")
                hint = " For an interaction write vc(x:z, u)." if name in ("vc", "s") else ""
                raise self.error(
                    where, f"{name}(...) must be a term of its own, joined by '+'.{hint}"
                )
        operator = getattr(tree.body, "op", None)
        if isinstance(operator, ast.BitOr):
            raise self.error(where, "A bar term needs its own brackets and a '+': y ~ x + (1|g).")
        if isinstance(operator, ast.BitXor):
            raise self.error(where, "'^' is not a power in Python. Write I(x ** 2).")
        return where

    def terms(self, where: Expression, intercept: bool) -> tuple[Term, ...]:
        """Patsy's reading of a right-hand side, with a default intercept or without."""
        if len(re.findall(r"[-+*/:]", where.code)) > 3 * MAX_TERMS:
            raise self.error(where, f"There are too many terms; the limit is {MAX_TERMS}.")
        lead = "~ 0+" if not intercept else "~ 1 " if where.code.lstrip()[:1] in "+-" else "~ "
        shift = where.start - len(lead)
        try:
            tree = parse_formula(lead + where.code)
            count, order = _size(tree)
            if count > MAX_TERMS or order > MAX_ORDER:
                raise self.error(
                    where,
                    f"This expands to too many terms; the limits are {MAX_TERMS} terms and "
                    f"interactions of {MAX_ORDER} variables. List the ones you need.",
                )
            description = ModelDesc.from_formula(tree)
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
        return tuple(
            tuple(
                self.expression(Expression(f.code, f.origin.start + shift, f.origin.end + shift))
                for f in term.factors
            )
            for term in description.rhs_termlist
        )

    def check(self, spec: Spec) -> None:
        """Refuse terms that contradict each other."""
        constant = {term_key(term): term for term in spec.constant if term}
        seen = set()
        for smooth in spec.smooths:
            for term in smooth.terms:
                if twin := constant.get(term_key(term)):
                    raise self.error(
                        twin[0],
                        f"{term_name(term)!r} is both constant and varying. Its curve already "
                        "includes a constant, so keep it in one place only.",
                    )
                if (key := (term_key(term), smooth.index.code)) in seen:
                    raise self.error(
                        smooth.where,
                        f"{term_name(term)!r} already varies with this index. Remove one.",
                    )
                seen.add(key)
        if not (spec.constant or spec.smooths or spec.single):
            raise self.error(
                self.span(0, len(self.text)),
                "This leaves no term to estimate. Add a covariate or an intercept.",
            )
        if spec.single and spec.smooths:
            raise self.error(
                spec.smooths[0].where,
                "An si term cannot be combined with another index term (vc or s). Enter these "
                "variables as constants, or with bs(...).",
            )
        if spec.absorbed and spec.bars:
            raise self.error(
                spec.absorbed, "Clusters have fixed or random effects, not both. Keep one."
            )


def _size(root: Any) -> tuple[int, int]:
    """Upper bounds on the number of terms and their order, before Patsy expands anything."""
    nodes = [root]
    sizes: dict[int, tuple[int, int]] = {}
    for node in nodes:
        nodes.extend(node.args)
    for node in reversed(nodes):
        parts = [sizes[id(arg)] for arg in node.args]
        if len(parts) < 2:
            count, order = parts[0] if parts else (int(node.type == "PYTHON_EXPR"), 1)
        else:
            (a, first), (b, second) = parts
            count, order = a + b, max(first, second)
            if node.type in (":", "*", "/"):
                count = {":": a * b, "*": a * b + a + b, "/": a + b}[node.type]
                order = (a * first if node.type == "/" else first) + second
            elif node.type == "**":
                power = getattr(node.args[1].token, "extra", "")
                power = min(int(power[:6]) if str(power).isdecimal() else 1, a)
                count, order = (
                    sum(math.comb(a, k) for k in range(1, min(power, 9) + 1)),
                    first * power,
                )
        sizes[id(node)] = (min(count, 10**6), min(order, 10**6))
    return sizes[id(root)]
