"""Patsy's parse trees, which it does not document: what goes in, their size, and their terms."""

from __future__ import annotations

import math
import re
from typing import Any

from patsy.desc import Evaluator

from semivc.formula.syntax import dialect

_STRING_OR_SPLIT = re.compile(rf"({dialect.QUOTED})|% +(/ +)?%|& +&|\| +\|")
_HIDDEN = 0xF0000  # a plane for private use
_DOT, _NOT = "\u1427", "\u2c7a"  # rare letters that stand in for "." and "!"


def masked(code: str) -> str:
    """Text of the same length, with the names that Patsy cannot read hidden in strings."""

    def mask(found: re.Match[str]) -> str:
        if (name := found.group()) == "!":
            return _NOT
        if not dialect.is_exotic(name) or not all(ord(c) < 0xFFFE for c in name):
            return name
        if name[0] == "`":
            return '"' + "".join(chr(_HIDDEN + ord(c)) for c in name[1:-1]) + '"'
        return name.replace(".", _DOT)

    return dialect.TOKEN.sub(mask, code)


def unmasked(code: str) -> str:
    """The inverse of `masked`, on an expression that Patsy has spaced."""

    def unmask(found: re.Match[str]) -> str:
        return "`" + "".join(chr(ord(c) - _HIDDEN) for c in found.group(1)) + "`"

    code = (
        re.sub('"([\U000f0000-\U000ffffd]+)"', unmask, code).replace(_DOT, ".").replace(_NOT, "!")
    )
    # Patsy puts a space on each side of every character of an operator that Python lacks.
    return _STRING_OR_SPLIT.sub(lambda m: m.group(1) or m.group().replace(" ", ""), code)


def spelt(node: Any) -> str:
    """Part of Patsy's tree as an operand of arithmetic."""
    if not node.args:
        code = node.token.extra or {"ZERO": "0", "ONE": "1"}[node.type]
        return code if re.fullmatch(r'[\w.]+(\(.*\))?|".*"', code) else f"({code})"
    parts = [spelt(arg) for arg in node.args]
    return f"({f' {node.type} '.join(parts)})" if len(parts) > 1 else f"{node.type}{parts[0]}"


def is_sum(node: Any) -> bool:
    """Whether part of a tree adds terms to each other, and not only numbers to one."""
    return any(
        getattr(each.token, "extra", "") == "."
        or (each.type == "+" and not {arg.type for arg in each.args} & {"ZERO", "ONE", "NUMBER"})
        for each in bottom_up(node)
    )


def summands(node: Any) -> list[Any]:
    """The single variables of a sum."""
    waiting = [node]
    for each in waiting:
        if each.type == "+":
            waiting += each.args
    return [each for each in waiting if each.type == "PYTHON_EXPR"]


def bottom_up(root: Any) -> list[Any]:
    """The nodes of a tree, each after those below it."""
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args)
    return nodes[::-1]


class _Memoised(Evaluator):
    def __init__(self) -> None:
        super().__init__()
        self.done: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self.done:
            self.done[id(tree)] = super().eval(tree, require_evalexpr)
        return self.done[id(tree)]


def evaluated(nodes: list[Any]) -> Any:
    """Patsy's terms. Its recursion would overflow on a long sum, so sums are done from below."""
    evaluator = _Memoised()
    for node in nodes:
        if node.type in ("+", "-"):
            evaluator.eval(node)
    return evaluator.eval(nodes[-1], require_evalexpr=False)


def size(nodes: list[Any]) -> tuple[int, int]:
    """Upper bounds on the number of terms and their order, before Patsy expands anything.

    The caps on powers and counts lie beyond what the reader accepts, and keep this quick.
    """
    sizes: dict[int, tuple[int, int]] = {}
    for node in nodes:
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
                count = sum(math.comb(a, k) for k in range(1, min(power, 9) + 1))
                order = first * power
        sizes[id(node)] = (min(count, 10**6), min(order, 10**6))
    return sizes[id(nodes[-1])]
