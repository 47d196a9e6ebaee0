"""Stored results: a zip of one JSON document and NumPy arrays, with nothing pickled.

`schema` lists the records' tags and field names, and upgrades those of older formats.
"""

from __future__ import annotations

import datetime
import decimal
import fractions
import io
import json
import math
import re
import uuid
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from semivc import likelihoods
from semivc._version import __version__
from semivc.core.families import Family
from semivc.errors import DataError, warn
from semivc.storage import consistency, functions, times
from semivc.storage.schema import ENTRIES

FORMAT = 3
T = TypeVar("T")
_DOCUMENT = "semivc.json"
_TAGS = {entry.kind: tag for tag, entry in ENTRIES.items()}
# Labels whose text gives them back exactly.
_AS_TEXT = {decimal.Decimal: "decimal", fractions.Fraction: "fraction", uuid.UUID: "uuid"}
# A zip's closing record, where another zip follows.
_JOINT = re.compile(rb"PK\x05\x06.{16}\0\0(?=PK\x03\x04)", re.DOTALL)


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.places: dict[int, int] = {}
        # The formula's values that have no import name, and those that have one only in a script.
        self.unnamed: list[Any] = []
        self.in_script: list[Any] = []
        self.unnamed_zones: set[str] = set()

    def __call__(self, value: Any, label: bool = True) -> Any:
        """JSON for a value. One that cannot be stored becomes its text, if it is a `label`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if type(value) is float and not math.isfinite(value):
            return {"float": str(value)}  # JSON has no NaN or infinity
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
        return {"index": [self(values), self(index.name), self.zone(zone)]}

    def zone(self, zone: datetime.tzinfo | None) -> str | None:
        if zone is None:
            return None
        if (name := times.zone_name(zone)) is None:
            self.unnamed_zones.add(name := str(zone))
        return name

    def scalar(self, value: Any) -> Any:
        if value is pd.NaT or value is pd.NA:
            return {"missing": None}
        if isinstance(value, (datetime.date, np.datetime64)):
            time = pd.Timestamp(value)
            return {"time": [time.isoformat(), self.zone(time.tz)]}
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
        if (name := functions.import_name(value)) is None:
            if value is not NotImplemented:
                self.unnamed.append(value)
            return {"import": ["builtins", "NotImplemented"]}
        if name[0] == "__main__":
            self.in_script.append(value)
        return {"import": name}

    def archive(self, state: dict[str, Any]) -> bytes:
        document = {"format": FORMAT, "written_by": __version__, "state": self(state)}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for number, array in enumerate(self.arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
            # These tie each array to its place, which its shape alone cannot do.
            document["checksums"] = [member.CRC for member in archive.infolist()]
            # A family's arguments may be NumPy scalars.
            archive.writestr(_DOCUMENT, json.dumps(document, default=lambda value: value.item()))
        return buffer.getvalue()

    def warn_of_losses(self, carried: Iterable[Any] = ()) -> None:
        safe = {id(value) for value in carried}
        for value in self.unnamed:
            if id(value) not in safe:
                warn(
                    f"The formula uses {value!r}, which cannot be imported by name and is not "
                    "stored. To predict from the stored result, pass it to semivc.load in "
                    "namespace=."
                )
        for zone in sorted(self.unnamed_zones):
            warn(
                f"The time zone {zone} has no name to store, so local hours and dates may differ "
                "in the stored result. Fit with a named one, as in .dt.tz_convert('Europe/Oslo')."
            )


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
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "missing": lambda _: pd.NA,
    "index": lambda b: times.in_zone(pd.Index(b[0], name=b[1], tupleize_cols=False), b[2]),
    "multi_index": pd.MultiIndex.from_arrays,
    "time": lambda b: times.in_zone(pd.Timestamp(b[0]), b[1]),
    "duration": pd.Timedelta,
    "interval": lambda b: pd.Interval(*b),
    "period": lambda b: times.period(*b),
    "import": lambda b: functions.imported(*b),
    "bytes": bytes.fromhex,
    **{tag: kind for kind, tag in _AS_TEXT.items()},
}


def encode(state: dict[str, Any]) -> bytes:
    """The stored form of a result's state."""
    encoder = _Encoder()
    content = encoder.archive(state)
    encoder.warn_of_losses()
    return content


def encode_for_pickle(state: dict[str, Any]) -> tuple[bytes, dict[str, bytes]]:
    """The same, and packed beside it the functions that another process could not import."""
    encoder, recipe = _Encoder(), state["model"].recipe
    content = encoder.archive(state)
    packed = functions.pack(recipe, encoder.unnamed + encoder.in_script)
    encoder.warn_of_losses(v for name, v in functions.used(recipe).items() if name in packed)
    return content, packed


def _content(source: Any) -> bytes:
    """The next result in an open file, as for pickle; failing that, the whole of the source."""
    if isinstance(source, (bytes, bytearray, memoryview)):
        return bytes(source)
    if not hasattr(source, "read"):
        return Path(source).read_bytes()
    if isinstance(source, io.TextIOBase):
        raise DataError("The file is open as text. Open it with mode 'rb', or give its path.")
    if not getattr(source, "seekable", bool)():
        return source.read()
    start, rest = source.tell(), source.read()
    if not rest.startswith(b"PK\x03\x04"):
        source.seek(0)
        return source.read()
    if joint := _JOINT.search(rest):
        source.seek(start + joint.end())
        return rest[: joint.end()]
    return rest


def _name(source: Any) -> str:
    if isinstance(source, (bytes, bytearray, memoryview)):
        return "The content"
    if not hasattr(source, "read"):
        return repr(str(source))
    return repr(source.name) if hasattr(source, "name") else "The file"


def decode(source: Any, namespace: Mapping[str, Any], build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of the state in a path, an open file or bytes.

    A file that cannot be read is an OSError.
    """
    try:
        return _opened(_content(source), _name(source), namespace, build)
    except MemoryError as error:
        raise DataError(
            f"{_name(source)} needs more memory than is free here. Open it where there is more, "
            "and save it with remove_data=True."
        ) from error


def _opened(
    content: bytes, name: str, namespace: Mapping[str, Any], build: Callable[[dict[str, Any]], T]
) -> T:
    if _JOINT.search(content):
        raise DataError(
            f"{name} holds several results. Open it with mode 'rb', and from its start call "
            "semivc.load on the open file once for each."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            version, writer = document["format"], document["written_by"]
            if version <= FORMAT:
                state = _decode(document["state"], archive, version, namespace)
                if "model" in state:
                    consistency.check(state)
                for number, checksum in enumerate(document.get("checksums", ())):
                    if checksum != archive.getinfo(f"{number}.npy").CRC:
                        raise consistency.Misfit(f"{number}.npy is not the array that was saved")
                return build(state)
    except consistency.Misfit as error:
        raise DataError(
            f"{name} is damaged, as its parts do not fit each other: {error}. Copy it again or "
            "refit."
        ) from None
    except (MemoryError, Warning):
        raise
    # Damage shows as almost any error: a flipped flag, for one, asks for a password.
    except Exception as error:
        raise DataError(
            f"{name} is not a whole result written by save(): it is truncated, damaged or another "
            f"kind of file ({error}). Copy it again or refit; a pickle opens with pickle.load."
        ) from error
    raise DataError(
        f"{name} has format {version}, from the newer semivc {writer}; "
        f"this is {__version__}, which reads formats up to {FORMAT}. Upgrade semivc."
    )
