"""An expression to a variable: its columns found, and its operators given their meaning."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
import unicodedata
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from semivc.errors import SemivcError
from semivc.formula.data.frames import Frame
from semivc.formula.expressions import transforms
from semivc.formula.expressions.variables import Shift, Variable
from semivc.formula.syntax import dialect
from semivc.formula.syntax.spec import Expression, fault

# For each operator, the function of `arithmetic.SCOPE` that evaluates it and its name there.
_OPERATORS: dict[type, tuple[str, str]] = {
    ast.Add: ("_operate", "add"),
    ast.Sub: ("_operate", "sub"),
    ast.Mult: ("_operate", "mul"),
    ast.Div: ("_operate", "truediv"),
    ast.FloorDiv: ("_operate", "floordiv"),
    ast.Mod: ("_operate", "mod"),
    ast.Pow: ("_operate", "pow"),
    ast.BitXor: ("_operate", "caret"),
    ast.USub: ("_operate", "neg"),
    ast.And: ("_logic", "and_"),
    ast.BitAnd: ("_logic", "and_"),
    ast.Or: ("_logic", "or_"),
    ast.BitOr: ("_logic", "or_"),
    ast.Not: ("_logic", "invert"),
    ast.Invert: ("_logic", "invert"),
    ast.Lt: ("_compare", "lt"),
    ast.LtE: ("_compare", "le"),
    ast.Gt: ("_compare", "gt"),
    ast.GtE: ("_compare", "ge"),
    ast.Eq: ("_compare", "eq"),
    ast.NotEq: ("_compare", "ne"),
}
_SHIFTS = ("lag", "lead", "diff")
_CODINGS = ("C", "factor", "as_factor", "relevel", "bs", "cr", "cc", "ns", "poly", "i", "sunab")


def _call(function: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(args), [])


class _Resolver(ast.NodeTransformer):
    """Replaces columns by aliases, and routes operators and calls through `arithmetic`."""

    def __init__(self, frame: Frame, namespace: Mapping[str, Any], root: ast.expr) -> None:
        self.frame, self.namespace, self.root = frame, namespace, root
        self.columns: dict[str, Any] = {}
        self.outside: dict[str, Any] = {}
        self.shifts: list[Shift] = []
        self.cohort: Any = None
        nodes = list(ast.walk(root))
        self.called = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        loops = (n for n in nodes if isinstance(n, ast.Lambda) or hasattr(n, "generators"))
        self.repeated = {id(inner) for loop in loops for inner in ast.walk(loop)}

    def variable(self, name: str) -> Variable:
        code = ast.unparse(self.visit(self.root))
        if not self.columns:
            raise SemivcError("This uses no column of the data. Name a column here.")
        shifts = tuple(self.shifts)
        return Variable(name, code, self.columns, self.outside, shifts=shifts, cohort=self.cohort)

    def known(self, name: str) -> bool:
        return self.frame.find(name) is not None

    def alias(self, name: str) -> ast.Name:
        if (column := self.frame.find(name)) is None:
            hint = self.frame.hint(name)
            if stata := re.fullmatch(r"([iclfd])b?\d*\.(.+)", name, re.IGNORECASE):
                spelling = dialect.STATA[stata.group(1).lower()].format(stata.group(2))
                hint = f"For Stata's {name} write {spelling}."
            raise SemivcError(f"There is no column {name!r} in the data. {hint}")
        return self._stand_in(column)

    def _stand_in(self, column: Any) -> ast.Name:
        self.columns[alias := f"_{len(self.columns)}"] = column
        return ast.Name(alias, ast.Load())

    def is_callers(self, name: str, called: bool) -> bool:
        """Whether a name is the caller's own, rather than one that formulas provide."""
        if name not in self.namespace:
            return False
        value = self.namespace[name]
        if name not in transforms.NAMES and name not in _SHIFTS:
            return True
        same = value is transforms.NAMES.get(name) or (
            name in ("log", "diff") and value is getattr(np, name)
        )
        return not (same or (called and not callable(value)))

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if isinstance(node.value, str):  # as the labels that it may be compared with
            return ast.Constant(unicodedata.normalize("NFC", node.value))
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        word = getattr(node.value, "id", "")
        if word in ("T", "F") and not self.known(word) and word not in self.namespace:
            return ast.keyword(node.arg, ast.Constant(word == "T"))  # as in poly(x, 2, raw=T)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        op, right = type(node.op), node.right
        if op is ast.Pow and isinstance(right, ast.UnaryOp) and isinstance(right.op, ast.UAdd):
            op, right = ast.BitXor, right.operand
        return self._operator(op, node.left, right) or self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.operand, ast.Constant):
            return node
        return self._operator(type(node.op), node.operand) or self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1 and id(node) not in self.repeated:
            raise SemivcError("Make one comparison at a time: I(1 < x & x < 2).")
        op = type(node.ops[0]) if len(node.ops) == 1 else ast.Compare
        return self._operator(op, node.left, *node.comparators) or self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        function, name = _OPERATORS[type(node.op)]
        operands = map(self.visit, node.values)
        return reduce(lambda a, b: _call(function, ast.Constant(name), a, b), operands)

    def _operator(self, op: type, *operands: ast.expr) -> ast.Call | None:
        if op not in _OPERATORS:
            return None
        function, name = _OPERATORS[op]
        return _call(function, ast.Constant(name), *map(self.visit, operands))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "")
        if name == "Q" and [type(a) for a in node.args] == [ast.Constant]:
            return self.alias(str(getattr(node.args[0], "value", "")))
        provided = not self.is_callers(name, True)
        if name in _SHIFTS and provided:
            return self.shift(name, node)
        self.generic_visit(node)
        if name == "sunab" and provided:
            self.cohort = self.columns.get(getattr(node.args[0], "id", "")) if node.args else None
            if len(node.args) != 2 or node.keywords or self.cohort is None:
                raise SemivcError(
                    "Write sunab(cohort, t), where cohort is the column of each unit's first "
                    "treated period. The reference is the period before that."
                )
        if name in transforms.NUMERIC and provided:
            node.args = [a if isinstance(a, ast.Starred) else _call("_days", a) for a in node.args]
            for keyword in node.keywords:
                keyword.value = _call("_days", keyword.value)
        elif id(node) not in self.repeated and not (provided and name in ("I", *_CODINGS)):
            node.func, node.args = ast.Name("_call", ast.Load()), [node.func, *node.args]
        return node

    def shift(self, name: str, node: ast.Call) -> ast.AST:
        """A lag, lead or difference becomes a column of its own, which `panel` computes."""
        given = [*node.args[1:], *(k.value for k in node.keywords if k.arg in ("k", "n", "lag"))]
        steps: Any = 1
        if given:
            text = ast.unparse(given[0])
            steps = int(text) if re.fullmatch(r"-?\d{1,9}", text) else self.namespace.get(text)
        arity = 2 if given else 1
        well_formed = node.args and len(node.args) + len(node.keywords) == arity
        if not well_formed or not isinstance(steps, (int, np.integer)):
            raise SemivcError(
                f"Write {name}(x), or {name}(x, 2) with one whole number of periods. For several, "
                "write a term for each."
            )
        inner = node.args[0]
        coded = isinstance(inner, ast.Call) and getattr(inner.func, "id", "") in _CODINGS
        if coded and name != "diff" and (args := getattr(inner, "args", [])):
            # A factor's coding and a basis have no one column to move, so their argument moves.
            node.args[0], args[0] = args[0], node
            return self.visit(inner)
        text = re.sub(r"Q\('([^'\\]+)'\)", r"`\1`", ast.unparse(inner)).replace(" ** +", " ^ ")
        label = f"{name}({text})" if steps == 1 else f"{name}({text}, {steps})"
        source = _Resolver(self.frame, self.namespace, inner).variable(text)
        back = int(-steps if name == "lead" else steps)
        self.shifts.append(Shift(label, source, back, name == "diff"))
        return self._stand_in(label)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        bare = node is self.root and re.fullmatch(r"[\w.]+", dotted)
        if id(node) not in self.called and (
            self.known(dotted) or (bare and not self._reads_a_column(dotted))
        ):
            return self.alias(dotted)
        return self.generic_visit(node)

    def _reads_a_column(self, dotted: str) -> bool:
        """Whether ``a.b.c`` is an attribute of a column, and not a mistaken name."""
        parts = dotted.split(".")
        return any(
            self.known(".".join(parts[:i])) and hasattr(pd.Series, parts[i])
            for i in range(1, len(parts))
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, called = node.id, id(node) in self.called
        if name in self.local:
            return node
        if not called and (self.known(name) or node is self.root):
            return self.alias(name)
        if self.is_callers(name, called) and (callable(self.namespace[name]) or not called):
            value = self.namespace[name]
            if transforms.is_stateful(value):
                raise SemivcError(
                    f"The stateful transform {name!r} is not supported. Compute the column first."
                )
            if not inspect.ismodule(value) and getattr(value, "shape", ())[:1] == (
                len(self.frame),
            ):
                raise SemivcError(
                    f"{name!r} is an array outside the data. Add it to the data as a column."
                )
            self.outside[name] = value
        elif not _is_provided(name, called):
            if called:
                hint = dialect.ELSEWHERE.get(name, "Define it, or use one from np.")
                misplaced = name in ("Surv", "strata")
                raise SemivcError(hint if misplaced else f"There is no function {name!r}. {hint}")
            return self.alias(name)
        return node


def _is_provided(name: str, called: bool) -> bool:
    """Whether formulas provide a name. Of functions, only contrasts and types are arguments."""
    if called:
        return name in transforms.NAMES or hasattr(builtins, name)
    value = transforms.NAMES.get(name, print)
    is_type = name in ("int", "float", "str") or isinstance(value, (type, np.ufunc))
    return is_type or not callable(value)


def resolve(text: str, where: Expression, frame: Frame, namespace: Mapping[str, Any]) -> Variable:
    """Find the columns and outside names that an expression uses."""

    def boolean(name: str) -> bool:
        return name in frame.names and pd.api.types.infer_dtype(frame.read(name)) == "boolean"

    try:
        root = dialect.python(where.code, boolean).body
        return _Resolver(frame, namespace, root).variable(where.code)
    except SemivcError as error:
        raise fault(text, where, str(error)) from None
    except (SyntaxError, RecursionError):
        raise fault(text, where, "This cannot be read. Compute the column first.") from None


def column_names(code: str, namespace: Mapping[str, Any]) -> list[str]:
    """The names in an expression that only columns could supply, whatever the data."""

    def found(node: ast.AST, whole: bool = False) -> Iterator[str]:
        text = ast.unparse(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            yield from (str(a.value) for a in node.args if isinstance(a, ast.Constant))
        elif isinstance(node, ast.Call):
            for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
                yield from found(argument)
        elif isinstance(node, (ast.Name, ast.Attribute)):
            first = text.split(".")[0]
            if whole or not (first in namespace or _is_provided(first, False)):
                yield text
        else:
            for child in ast.iter_child_nodes(node):
                yield from found(child)

    return list(dict.fromkeys(found(dialect.python(code).body, whole=True)))
