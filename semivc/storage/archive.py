"""Stored results: a zip of one JSON document and NumPy arrays, with nothing pickled.

`schema` lists the records' tags and field names, and upgrades those of older formats.
"""

from __future__ import annotations

import datetime
import decimal
import fractions
import importlib
import io
import json
import os
import types
import uuid
import zipfile
from collections.abc import Callable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from semivc import likelihoods
from semivc._version import __version__
from semivc.core.families import Family
from semivc.errors import DataError, warn
from semivc.storage.schema import ENTRIES

FORMAT = 3
T = TypeVar("T")
_DOCUMENT = "semivc.json"
_TAGS = {entry.kind: tag for tag, entry in ENTRIES.items()}
# Labels whose text gives them back exactly.
_AS_TEXT = {decimal.Decimal: "decimal", fractions.Fraction: "fraction", uuid.UUID: "uuid"}


def _import(module: str, name: str) -> Any:
    """A module or something in it; NotImplemented if this process does not have it."""
    try:
        return reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))
    except (ImportError, AttributeError):
        return NotImplemented


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.places: dict[int, int] = {}

    def __call__(self, value: Any, label: bool = True) -> Any:
        """JSON for a value. One that cannot be stored becomes its text, if it is a `label`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            if self.places.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"array": self.places[id(value)]}
        if isinstance(value, (list, np.ndarray)):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [self(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self(key), self(item, label)] for key, item in value.items()]}
        if type(value) in _TAGS:
            tag = _TAGS[type(value)]
            names = ENTRIES[tag].attributes.items()
            return {tag: {name: self(getattr(value, a), name != "outside") for name, a in names}}
        if isinstance(value, Family):
            return {"family": value.state()}
        if isinstance(value, pd.Index):
            return self.index(value)
        if label and type(value).__module__.startswith("semivc."):
            raise TypeError(f"{type(value).__name__} is not in the storage schema.")
        return self.scalar(value) or (str(value) if label else self.reference(value))

    def index(self, index: pd.Index) -> Any:
        if isinstance(index, pd.MultiIndex):
            return {
                "multi_index": [self.index(index.get_level_values(i)) for i in range(index.nlevels)]
            }
        zone = getattr(index, "tz", None)
        values = np.asarray(index.tz_convert(None) if zone else index)
        return {"index": [self(values), self(index.name), zone and str(zone)]}

    def scalar(self, value: Any) -> Any:
        if value is pd.NaT or value is pd.NA:
            return {"missing": None}
        if isinstance(value, (datetime.date, np.datetime64)):
            time = pd.Timestamp(value)
            return {"time": [time.isoformat(), time.tz and str(time.tz)]}
        if isinstance(value, (datetime.timedelta, np.timedelta64)):
            return {"duration": pd.Timedelta(value).isoformat()}
        if isinstance(value, pd.Interval):
            return {"interval": [self(value.left), self(value.right), value.closed]}
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if type(value) in _AS_TEXT:
            return {_AS_TEXT[type(value)]: str(value)}
        return None

    def reference(self, value: Any) -> Any:
        """A function or module that a formula uses, by the name it is imported under."""
        if isinstance(value, types.ModuleType):
            return {"import": [value.__name__, ""]}
        name = getattr(value, "__qualname__", getattr(value, "__name__", "?"))
        for module in (getattr(value, "__module__", None) or "numpy", "scipy.special"):
            if _import(module, name) is value:
                return {"import": [module, name]}
        if value is not NotImplemented:
            warn(
                f"The formula uses {value!r}, which cannot be imported by name and is not stored. "
                "To predict from the stored result, pass it to semivc.load in namespace=."
            )
        return {"import": ["builtins", "NotImplemented"]}


def _in_zone(times: Any, zone: str | None) -> Any:
    if zone is None:
        return times
    times = times.tz_localize("UTC") if times.tz is None else times
    try:
        return times.tz_convert(zone)
    except (KeyError, ValueError):  # a zone that has no portable name; the instants are the same
        return times


def _decode(node: Any, archive: zipfile.ZipFile, version: int, namespace: Mapping[str, Any]) -> Any:
    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return [decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag in ENTRIES:
            fields = {name: decode(item) for name, item in body.items()}
            if tag == "variable":
                fields["outside"] |= {k: namespace[k] for k in fields["outside"] if k in namespace}
            return ENTRIES[tag].build(fields, version)
        if tag == "array":
            return np.load(io.BytesIO(archive.read(f"{body}.npy")), allow_pickle=False)
        if tag == "family":
            return likelihoods.from_state(body)
        return _PLAIN[tag](decode(body))

    return decode(node)


_PLAIN: dict[str, Any] = {
    "tuple": tuple,
    "dict": dict,
    "missing": lambda _: pd.NA,
    "index": lambda b: _in_zone(pd.Index(b[0], name=b[1], tupleize_cols=False), b[2]),
    "multi_index": pd.MultiIndex.from_arrays,
    "time": lambda b: _in_zone(pd.Timestamp(b[0]), b[1]),
    "duration": pd.Timedelta,
    "interval": lambda b: pd.Interval(*b),
    "period": lambda b: pd.Period(*b),
    "import": lambda b: _import(*b),
    "bytes": bytes.fromhex,
    **{tag: kind for kind, tag in _AS_TEXT.items()},
}


def encode(state: dict[str, Any]) -> bytes:
    """The stored form of a result's state."""
    encoder, buffer = _Encoder(), io.BytesIO()
    document = {"format": FORMAT, "written_by": __version__, "state": encoder(state)}
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        # A family's arguments may be NumPy scalars.
        archive.writestr(_DOCUMENT, json.dumps(document, default=lambda value: value.item()))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def _content(source: Any) -> tuple[bytes, str]:
    """A source's bytes, and what to call it. A file that cannot be read is an OSError."""
    if isinstance(source, (bytes, bytearray, memoryview)):
        return bytes(source), "The content"
    if not hasattr(source, "read"):
        return Path(source).read_bytes(), repr(str(source))
    if isinstance(source, io.TextIOBase):
        raise DataError("The file is open as text. Open it with mode 'rb', or give its path.")
    if getattr(source, "seekable", bool)():
        source.seek(0)
    return source.read(), repr(source.name) if hasattr(source, "name") else "The file"


def decode(source: Any, namespace: Mapping[str, Any], build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of the state in a path, an open file or bytes."""
    content, name = _content(source)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            version, writer = document["format"], document["written_by"]
            if version <= FORMAT:
                return build(_decode(document["state"], archive, version, namespace))
    # Damage shows as almost any error: a flipped flag asks for a password, a length for memory.
    except Exception as error:
        raise DataError(
            f"{name} is not a whole result written by save(): it is truncated, damaged or another "
            f"kind of file ({error}). Copy it again or refit; a pickle opens with pickle.load."
        ) from error
    raise DataError(
        f"{name} has format {version}, from the newer semivc {writer}; "
        f"this is {__version__}, which reads formats up to {FORMAT}. Upgrade semivc."
    )


def write(content: bytes, target: Any) -> None:
    """Write to an open file, or replace a path atomically so that a failure loses nothing."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
