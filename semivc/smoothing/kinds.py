"""The kinds of smooth, and the one that a domain calls for."""

from __future__ import annotations

from semivc.core import linalg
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


def ceded_trends(design: Design) -> dict[tuple[int, int], int]:
    """The surfaces' slopes that other terms have already, as ``s(u)`` has that of ``s(u, v)`` in u.

    From a surface and the position of its index, to a curve that has the slope. Curves keep theirs,
    and then the surfaces that come first.
    """
    terms, x, found = design.terms, design.x.varying, {}
    domains = (terms.domains[i] for i in terms.curve_index)
    indices = [[] if d.period else [terms.index_columns[c] for c in d.columns] for d in domains]
    owners: dict[str, list[int]] = {}
    for j in sorted(range(len(indices)), key=lambda j: len(indices[j])):
        for position, name in enumerate(indices[j]):
            before = owners.setdefault(name, [])
            others = [k for k in before if {*indices[k]} != {*indices[j]}]
            if len(indices[j]) > 1 and others:
                own = x[:, [*before, j]]
                if linalg.dependent_columns(own.T @ own)[:1] == [len(before)]:
                    found[j, position] = others[0]
                    continue
            before.append(j)
    return found


def check(design: Design) -> None:
    """Refuse an index on which its kind of smooth cannot be fitted."""
    for name, domain in zip(design.terms.index, design.terms.given_domains):
        if flaw := kind_of(domain).flaw(domain.points(design.x.index), domain):
            raise DataError(f"The index {name!r} {flaw}")
