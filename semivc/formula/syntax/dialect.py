"""An expression as a statistician types it, respelt as Python.

R's ``^``, ``&``, ``|`` and ``!`` have the precedence of Python's ``**``, ``and``, ``or`` and
``not``, so they are respelt as those and `resolve` gives them their meaning. A caret becomes
``**+``, whose unary plus tells it from a typed ``**``.
"""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable

QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]+`"""
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*"
_NAME = r"[^\W\d][\w\u0300-\u036f]*(?:\.\w[\w\u0300-\u036f]*)*"
TOKEN = re.compile(rf"{QUOTED}|{_NUMBER}|{_NAME}|%/?%|&&|\|\||!=|\S")
_SPELLINGS = {
    "%%": "%",
    "%/%": "//",
    "&&": "&",
    "||": "|",
    "TRUE": "True",
    "FALSE": "False",
    "Inf": "1e999",
    "Boundary.knots": "boundary_knots",
    "include.lowest": "include_lowest",
}
_INFIX = {"in", "is", "if", "else", "for", "and", "or"}
_SIGNS = {ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^"}
_LOOSE = {"&": "and", "|": "or", "^": "**+", "!": "not"}

_FACTOR = "Write a:b for the combinations of two factors."
ELSEWHERE = {
    "Surv": "Surv(time, event) is the whole left side of a Cox model's formula.",
    "interaction": _FACTOR,
    "paste": _FACTOR,
    "paste0": _FACTOR,
    "strata": (
        "strata(g) is a term by itself, beside a Surv response; for an effect in each stratum add "
        "x:C(g). In other models write fe(g), or C(g) for a factor with few levels."
    ),
    "tt": "Write vc(x, time) or vc(x, log(time)), for an effect that changes over follow-up.",
    "frailty": "Write (1|g), for a normal frailty.",
    "cluster": "Name the clusters with groups=.",
    "Error": "Write random effects as (1|g) or (1|a/b).",
    "ti": "Write s(u, v) for a surface; it includes both main effects.",
    "t2": "Write s(u, v) for a surface.",
    "lo": "Write s(u), and fit with method='kernel'.",
    "pspline": "Write s(u).",
    "rcs": "Write ns(x, df), or s(x).",
    "l": "Write lag(x, 2), and name the period with time=.",
    "f": "Write lead(x, 2), and name the period with time=.",
    "d": "Write diff(x), and name the period with time=.",
    "ar1": "Use cov_struct='ar1' with time=.",
    "cbind": "cbind is the whole response of a binomial model. Join covariates with '+'.",
    "is_na": "Incomplete rows are dropped first. Fill the column in the data, with fillna.",
}
"""Functions of R that are spelt another way here."""
STATA = {"i": "C({})", "c": "{}", "l": "lag({})", "f": "lead({})", "d": "diff({})"}
"""Stata's prefixes, as in ``i.region``."""


def quoted(name: object) -> str:
    """A column's name as a formula must spell it."""
    text = str(name)
    plain = text.isidentifier() and not keyword.iskeyword(text) and text not in _SPELLINGS
    return text if plain else f"Q({text!r})"


def is_exotic(token: str) -> bool:
    """Whether a name must be quoted before Python can read it."""
    if not re.fullmatch(_NAME, token):
        return token.startswith("`") and len(token) > 2
    parts = token.split(".")
    return (
        not all(part.isidentifier() for part in parts)
        or (len(parts) > 1 and any(map(keyword.iskeyword, parts)))
        or token != unicodedata.normalize("NFKC", token)
    )


def _is_column(tokens: list[str], i: int) -> bool:
    """Whether a keyword stands where only a name can."""
    word, before, after = tokens[i], tokens[i - 1] if i else "(", " ".join(tokens[i + 1 :])
    if word in _INFIX:
        return not re.search(r"""[\w)\]}'"`]$""", before)
    if word == "lambda":
        return not re.match(r"[\w ,]*:", after)
    if word == "not":
        return after[:1] in "),+-*/^<>="
    return word not in ("True", "False", "None")


def _tokens(code: str) -> list[str]:
    """Python's tokens, with operators as they were typed and awkward names in ``Q``."""
    found = list(TOKEN.finditer(code))
    words = [match.group() for match in found]
    tokens, end = [], 0
    for i, (match, word) in enumerate(zip(found, words)):
        if word in _SPELLINGS:
            word = _SPELLINGS[word]
        elif re.fullmatch(r"(as|is)\.\w+", word) and words[i + 1 : i + 2] == ["("]:
            word = word.replace(".", "_")
        elif re.fullmatch(r"\d+L", word):
            word = word[:-1]
        elif is_exotic(word) or (keyword.iskeyword(word) and _is_column(words, i)):
            name, method = word.strip("`"), ""
            if word == name and "." in name and words[i + 1 : i + 2] == ["("]:
                name, method = name[: name.rindex(".")], name[name.rindex(".") :]
            word = f"Q({name!r}){method}"
        tokens += [code[end : match.start()], word]
        end = match.end()
    return tokens


def _is_logical(node: ast.AST, boolean: Callable[[str], bool]) -> bool:
    if isinstance(node, ast.BinOp):
        sides = (node.left, node.right)
        return type(node.op) in _SIGNS and all(_is_logical(side, boolean) for side in sides)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert) and _is_logical(node.operand, boolean)
    return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and boolean(node.id))


def _as_python_reads(source: str, boolean: Callable[[str], bool]) -> set[int]:
    """The byte offsets of operators that keep Python's precedence.

    Those are the ones between two booleans, and a mask such as ``flags & 4``.
    """
    kept = set()
    for node in ast.walk(ast.parse(source, mode="eval")):
        if isinstance(node, ast.BinOp) and (sign := _SIGNS.get(type(node.op))):
            mask = sign != "^" and isinstance(node.right, ast.Constant)
            if mask or _is_logical(node, boolean):
                kept.add(source.encode().index(sign.encode(), node.left.end_col_offset))
    return kept


def python(code: str, boolean: Callable[[str], bool] = lambda name: False) -> ast.Expression:
    """The tree of an expression. `boolean` says whether a name is a column of booleans."""
    tokens = _tokens(code.strip())
    if _LOOSE.keys().isdisjoint(tokens):
        return ast.parse("".join(tokens), mode="eval")
    kept = set() if "!" in tokens else _as_python_reads("".join(tokens), boolean)
    spelt, offset, before = [], 0, ""
    for token in tokens:
        if token == "!" and before in ("+", "-", "*", "/", "^", "<", ">"):
            spelt.append("~")  # Python's `not` cannot follow arithmetic
        else:
            spelt.append(f" {_LOOSE[token]} " if token in _LOOSE and offset not in kept else token)
        offset, before = offset + len(token.encode()), token.strip() or before
    return ast.parse("".join(spelt).strip(), mode="eval")
