"""Names of time zones and of periods that mean the same on every machine and in every pandas."""

from __future__ import annotations

import datetime
import re
from typing import Any

import pandas as pd

from semivc.errors import warn

# pandas 2.2 renamed these, and pandas 3 refuses the old names.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def period(text: str, frequency: str) -> pd.Period:
    """A period whose frequency is spelt as in any version of pandas."""
    renamed = re.sub(r"^(\d*)([AHTSLUN])\b", lambda m: m[1] + _RENAMED[m[2]], frequency)
    try:
        return pd.Period(text, renamed)
    except ValueError:  # Before 2.2, a year that ends in a named month has only its old name.
        return pd.Period(text, renamed.replace("Y-", "A-"))


def _portable(text: str) -> str:
    """dateutil prints a zone as the path of its file. Formats 1 and 2 stored that."""
    found = re.fullmatch(r"tzfile\('(?:.*/zoneinfo/)?([^/].*)'\)", text)
    return f"dateutil/{found[1]}" if found else text


def zone_name(zone: datetime.tzinfo) -> str | None:
    """What a file calls a zone; None if no name would give it back."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo's, pytz's
        return name
    if (name := _portable(str(zone))).startswith("dateutil/"):
        return name
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def in_zone(times: Any, name: str | None) -> Any:
    """Stored instants on the clock of the named zone."""
    if name is None:
        return times
    times = times.tz_localize("UTC") if times.tz is None else times
    try:
        # For a zone that dateutil lacks, pandas gives times without one.
        if (local := times.tz_convert(_portable(name))).tz is not None:
            return local
    except (KeyError, ValueError):
        pass
    warn(
        f"The time zone {name!r} of the stored result is not known here. Its instants are kept, "
        "but local hours and dates may differ from the fit's. Refit if the formula uses those."
    )
    return times
