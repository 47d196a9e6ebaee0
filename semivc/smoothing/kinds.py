"""The kinds of smooth, and the one that a domain calls for."""

from __future__ import annotations

from semivc.core.design import Design, Domain
from semivc.errors import DataError
from semivc.smoothing.bases import Basis
from semivc.smoothing.cyclic import Cyclic
from semivc.smoothing.smooth import Smooth
from semivc.smoothing.surface import Surface

KINDS: tuple[type[Smooth], ...] = (Basis, Cyclic, Surface)


def kind_of(domain: Domain) -> type[Smooth]:
    """The kind that serves a domain."""
    return next(kind for kind in KINDS if kind.serves(domain))


def check(design: Design) -> None:
    """Refuse an index on which its kind of smooth cannot be fitted."""
    for name, domain in zip(design.terms.index, design.terms.domains):
        if not design.terms.single and (
            flaw := kind_of(domain).flaw(domain.points(design.x.index), domain)
        ):
            raise DataError(f"The index {name!r} {flaw}")
