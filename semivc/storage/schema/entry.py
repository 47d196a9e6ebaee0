"""One kind of record, as a file holds it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

Fields = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """The stored names of a record's fields, and how to read older files.

    Attributes
    ----------
    kind : type
        The record in memory.
    names : str
        The stored names, separated by spaces. ``stored=attribute`` where the two differ, so
        that renaming an attribute changes no file.
    upgrades : mapping
        For a format's number, a function from that format's fields to the next one's. The
        records inside the fields have been upgraded already.
    transient : str
        Attributes that matter only in memory, and open at their defaults.
    """

    kind: Any
    names: str
    upgrades: Mapping[int, Callable[[Fields], Fields]] = field(default_factory=dict)
    transient: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute behind each stored name."""
        return {name.partition("=")[0]: name.rpartition("=")[2] for name in self.names.split()}

    def build(self, fields: Fields, version: int) -> Any:
        """The record, from the fields of a file of that format."""
        for step in sorted(self.upgrades):
            if step >= version:
                fields = self.upgrades[step](fields)
        attributes = self.attributes
        return self.kind(**{attributes[name]: value for name, value in fields.items()})
