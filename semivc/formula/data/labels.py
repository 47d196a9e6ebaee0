"""When two labels are the same, and when they only look it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np

from semivc.core.linalg import Array

_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def clean(label: Any) -> Any:
    """Text without surrounding spaces or invisible marks, in Unicode's composed form."""
    if not isinstance(label, str):
        return label
    if not label.isascii():
        label = unicodedata.normalize("NFC", label.translate(_INVISIBLE))
    return str(label).strip()


def is_blank(label: Any) -> bool:
    """Whether a label is text with nothing in it."""
    return isinstance(text := decoded(label), str) and not clean(text)


def decoded(label: Any) -> Any:
    """Bytes, which SAS and HDF5 files hold, as the text that a coefficient's name shows."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def _number(label: Any) -> Decimal | None:
    """The exact number that a label is, or spells."""
    if isinstance(label, (str, Number)) and _NUMERAL.fullmatch(text := str(label)):
        return Decimal(text)
    return None


def merged(labels: Sequence[Any]) -> list[Any]:
    """A column's distinct labels, cleaned, with the text of one of its numbers as that number."""
    cleaned = [clean(label) for label in labels]
    numbers = {str(v).removesuffix(".0"): v for v in cleaned if not isinstance(v, str)}
    if not numbers:
        return cleaned
    return [numbers.get(v.removesuffix(".0"), v) if isinstance(v, str) else v for v in cleaned]


def match(labels: Sequence[Any], known: Sequence[Any], loosely: bool = True) -> Array:
    """Each label's position among the known ones; -1 if it is new.

    Labels match by value, or else by printed form, or else `loosely`: 7, 7.0 and their text.
    """
    by_value = {label: i for i, label in enumerate(known)}
    found = np.array([by_value.get(label, -1) for label in labels], int)
    if not len(lost := np.flatnonzero(found < 0)):
        return found
    labels, known = [decoded(v) for v in labels], [decoded(v) for v in known]
    by_text = {str(label): i for i, label in enumerate(known)}
    by_number: dict[Decimal | None, list[int]] = {}
    for i, label in enumerate(known if loosely else ()):
        by_number.setdefault(_number(label), []).append(i)
    by_number.pop(None, None)
    for position in lost.tolist():
        label = labels[position]
        # Two texts are one label only up to ".0": "1.10" is not "1.1", nor "07" "7".
        alike = [
            i
            for i in by_number.get(_number(label), ())
            if not (isinstance(label, str) and isinstance(known[i], str))
            or label.removesuffix(".0") == known[i].removesuffix(".0")
        ]
        found[position] = by_text.get(str(label), alike[0] if len(alike) == 1 else -1)
    return found


def loose(name: Any) -> str:
    """Text without the differences that cannot be seen."""
    text = str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", clean(text))
    return " ".join(text.split())


def lookalikes(name: str, labels: Sequence[Any]) -> list[str]:
    """A note if two labels differ only in case, spacing, a final stop or a number's form."""
    seen: dict[Any, Any] = {}
    for label in labels if any(isinstance(label, str) for label in labels) else ():
        number = _number(label)
        key = loose(label).casefold().rstrip(".,;") if number is None else number
        if (first := seen.setdefault(key, label)) is not label:
            return [
                f"{name} has the labels {first!r} and {label!r}, which are taken as different. "
                "If they mean the same, recode one."
            ]
    return []
