"""One expression of a formula, evaluated on a frame and remembered for new data."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing, suggestion
from semivc.formula import frames, transforms
from semivc.formula.spec import Expression, fault

_DAY = pd.Timedelta(days=1)


@dataclass
class Variable:
    """An expression and what was learnt from the data it was first evaluated on.

    Attributes
    ----------
    code : str
        Python, in which the names in `columns` stand for columns of the data.
    outside : dict
        The caller's functions, modules and constants that the code uses.
    states : list
        What each stateful transform learnt.
    levels : list or None
        The levels of a factor.
    origin : Timestamp, Timedelta or None
        Day zero of a date, or zero for a duration.
    """

    name: str
    code: str
    columns: dict[str, Any]
    outside: dict[str, Any] = field(default_factory=dict)
    states: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None
    origin: Any = None

    @classmethod
    def column(cls, name: Any) -> Variable:
        """A column taken as it is."""
        return cls(str(name), "_0", {"_0": name})

    def raw(self, data: Mapping[Any, pd.Series]) -> Any:
        """The expression's value on complete, plain columns."""
        scope = {alias: data[column] for alias, column in self.columns.items()}
        for name, value in self.outside.items():
            if value is NotImplemented:
                raise DataError(
                    f"The stored formula uses {name!r}, which could not be stored with it. Pass "
                    f"it in: semivc.load(path, namespace={{{name!r}: {name}}})."
                )
        with np.errstate(all="ignore"):
            return eval(
                self.code, transforms.NAMES | transforms.bind(self.states) | self.outside | scope
            )

    def days(self, value: Any) -> Array:
        """Dates or durations as days since the origin."""
        try:
            if isinstance(self.origin, pd.Timedelta):
                return np.asarray(pd.to_timedelta(value) / _DAY, float)
            return np.asarray((pd.DatetimeIndex(value) - self.origin) / _DAY, float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{self.name!r} cannot be compared with the fitted times, which start at "
                f"{self.origin}: {error}. Give values of the same kind and time zone."
            ) from None

    def numbers(self, value: Any, nobs: int, learn: bool) -> Array:
        """The value as a finite (n, columns) array."""
        kind = dtype_kind(value)
        if learn and kind in ("m", "M"):
            self.origin = pd.Timedelta(0) if kind == "m" else pd.Timestamp(value.min())
        if self.origin is not None and kind not in ("i", "f"):
            value = self.days(value)
        elif is_factor(value) and kind != "b":
            raise DataError(
                f"{self.name!r} must be numeric, but holds text or categories such as "
                f"{frames.sample_text(unboxed(value))}. Convert it with pandas.to_numeric or "
                "pandas.to_datetime."
            )
        elif self.origin is None and kind in ("m", "M"):
            raise DataError(f"{self.name!r} holds times, but was fitted as numbers. Convert it.")
        values = np.asarray(value)
        if values.dtype.kind not in "biuf" or values.ndim > 2 or values.shape[:1] != (nobs,):
            raise DataError(
                f"{self.name!r} does not give one number for each of the {nobs} rows. Use columns "
                "of the data in it."
            )
        values = np.asarray(values, float).reshape(nobs, -1)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values)
            raise DataError(
                f"{self.name!r} is not finite in {bad.any(axis=1).sum()} rows (such as "
                f"{values[bad][0]}). Fix the values or the transform, or set them to NaN in the "
                "data to drop those rows."
            )
        return values

    def codes(self, value: Any, nobs: int, learn: bool) -> Array:
        """The value as positions in `levels`."""
        values = unboxed(value)
        if len(values) != nobs:
            raise DataError(f"{self.name!r} does not give a label for each of the {nobs} rows.")
        codes, seen = pd.factorize(values, sort=learn)
        if (codes < 0).any():
            raise DataError(
                f"{self.name!r} is missing in {(codes < 0).sum()} rows where its columns are not. "
                "Make the expression cover every value."
            )
        if learn:
            stated, present = getattr(value, "levels", None), list(seen.tolist())
            self.levels = present if stated is None else [v for v in stated if v in present]
        positions = match(list(seen), self.levels or [])
        if (positions < 0).any():
            unseen = [label for label, at in zip(seen.tolist(), positions) if at < 0]
            raise DataError(
                f"{self.name!r} has the level {listing(unseen)}, which the model does not know. "
                f"Its levels are {listing(self.levels or [])}; recode or drop those rows."
            )
        return positions[codes]

    def replay(self, value: Any, nobs: int) -> Array:
        """New values, read the way the fitted ones were."""
        return (self.numbers if self.levels is None else self.codes)(value, nobs, False)


def match(labels: list[Any], known: list[Any]) -> Array:
    """Each label's position among the known ones, by value or else by printed form; -1 if new."""
    by_value = {label: i for i, label in enumerate(known)}
    by_text = {str(label): i for i, label in enumerate(known)}
    return np.array([by_value.get(v, by_text.get(str(v), -1)) for v in labels], int)


def dtype_kind(value: Any) -> str:
    """NumPy's letter for the kind of a value's dtype; empty if it has none."""
    return getattr(getattr(value, "dtype", None), "kind", "")


def is_boxed(value: Any) -> bool:
    """Whether the value came from ``C(...)``."""
    return (
        hasattr(value, "contrast") and hasattr(value, "levels") and not isinstance(value, pd.Series)
    )


def is_factor(value: Any) -> bool:
    """Whether Patsy would take the value for a factor."""
    return is_boxed(value) or dtype_kind(value) in ("b", "O", "U", "S")


def unboxed(value: Any) -> pd.Series:
    """The labels, whether or not they came in ``C(...)``."""
    return pd.Series(value.data if is_boxed(value) else value)


class _Resolver(ast.NodeTransformer):
    """Replaces columns by aliases: bare names, R's dotted names, and ``Q("...")``."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any], tree: ast.AST) -> None:
        self.known = {unicodedata.normalize("NFKC", str(c)): c for c in frame.columns}
        self.namespace, self.nobs = namespace, len(frame)
        self.columns: dict[str, Any] = {}
        self.outside: dict[str, Any] = {}
        nodes = list(ast.walk(tree))
        self.called = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.root = getattr(tree, "body", None)

    def alias(self, name: str) -> ast.Name:
        name = unicodedata.normalize("NFKC", name)
        if name not in self.known:
            raise SemivcError(
                f"There is no column {name!r} in the data. {suggestion(name, self.known)}"
            )
        self.columns[alias := f"_{len(self.columns)}"] = self.known[name]
        return ast.Name(alias, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") == "Q" and [type(a) for a in node.args] == [ast.Constant]:
            return self.alias(str(getattr(node.args[0], "value", "")))
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if (
            dotted in self.known or (node is self.root and dotted.split(".")[0] not in self.known)
        ) and id(node) not in self.called:
            return self.alias(dotted)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, called = node.id, id(node) in self.called
        if name in self.local:
            return node
        if not called and (name in self.known or node is self.root):
            return self.alias(name)
        value = self.namespace.get(name)
        shadows = name in transforms.NAMES and (
            value is transforms.NAMES[name] or (called and not callable(value))
        )
        if name in self.namespace and not shadows:
            if transforms.is_stateful(value):
                raise SemivcError(
                    f"The stateful transform {name!r} is not supported. Compute the column first."
                )
            if getattr(value, "shape", ())[:1] == (self.nobs,):
                raise SemivcError(
                    f"{name!r} is an array outside the data. Add it to the data as a column."
                )
            self.outside[name] = value
        elif name not in transforms.NAMES and not (
            hasattr(builtins, name) and (called or name in ("int", "float", "str"))
        ):
            if called:
                raise SemivcError(f"There is no function {name!r}. Define it, or use one from np.")
            return self.alias(name)
        return node


def resolve(
    text: str, where: Expression, frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> Variable:
    """Find the columns and outside names that an expression uses."""
    tree = ast.parse(where.code, mode="eval")
    resolver = _Resolver(frame, namespace, tree)
    try:
        code = ast.unparse(resolver.visit(tree))
    except SemivcError as error:
        raise fault(text, where, str(error)) from None
    if not resolver.columns:
        raise fault(text, where, "This uses no column of the data. Name a column here.")
    return Variable(where.code, code, resolver.columns, resolver.outside)
