"""Whether one model's mean is a special case of another's, and the hypothesis that makes it so.

Names cannot tell: ``x`` is a case of ``C(x)``, of ``poly(x, 2)`` and of ``s(x)``. So both means are
evaluated on the same rows, and the smaller's columns are regressed on the larger's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivc.core import linalg, memory, spectral
from semivc.core.design import Covariates, Design, Domain, Terms
from semivc.core.linalg import Array, ones
from semivc.covariance.absorbed import Absorbed
from semivc.covariance.projection import absorbed_factors
from semivc.errors import DataError
from semivc.formula.recipe import covariates
from semivc.inference.subspaces import annihilator
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.linear import OLDER, Coefficients
from semivc.smoothing.surface import Surface

# A column whose residual is a smaller share of its length than this is spanned.
_SPANNED = 1e-7


class NotNested(Exception):
    """Says what the larger model lacks."""


@dataclass(frozen=True)
class Restriction:
    """A hypothesis on a fit's `Coefficients`, that `matrix` times them is that times `target`.

    For a single index, the variables at the positions `index` leave it too; or else its `link` is
    flat (1) or straight (2).
    """

    matrix: Array
    target: Array
    index: tuple[int, ...] = ()
    link: int = 0

    @property
    def size(self) -> int:
        """Zero if the means are the same."""
        return len(self.matrix) + len(self.index) + self.link


def matched_rows(small: Fitted, large: Fitted) -> tuple[Design, Design, Array] | None:
    """Both designs, and the smaller's row for each of the larger's; None if that is not known."""
    if (own := small.state.sample) is None or (other := large.state.sample) is None:
        return None
    back = own.in_input_order(np.arange(own.design.nobs))
    orders = [np.arange(len(back))] if len(back) == len(other.labels) else []
    if own.labels.is_unique and (places := own.labels.get_indexer(other.labels)).min() >= 0:
        orders.insert(0, places)
    for order in orders:
        if np.allclose(own.design.endog[rows := back[order][other.order]], other.design.endog):
            return own.design, other.design, rows
    return None


def _made_up_rows(small: Fitted, large: Fitted) -> list[Covariates]:
    """Both models' covariates on random values of their variables, which are matched by name."""
    layouts, rng = [f.state.recipe.layout for f in (small, large)], np.random.default_rng(0)
    columns = [c for own in layouts for c in (*own.constant, *own.varying, *own.single)]
    nobs = 20 * (len(columns) + len(large.fit.uncertainty.cov))
    width = 1 + max((p for c in columns for _, p in c.parts if isinstance(p, int)), default=0)
    values: dict[str, Array] = {}
    for name, variable in (small.state.recipe.variables | large.state.recipe.variables).items():
        count = len(variable.levels or ())
        values[name] = rng.integers(count, size=nobs) if count else rng.random((nobs, width))
    for i, domain in enumerate(large.terms.given_domains):
        basis = large.fit.uncertainty.bases[large.terms.curve_index.index(i)]
        for j, low, high in zip(domain.columns, *map(np.ravel, basis.extent)):
            values[layouts[1].index[j]] = rng.uniform(low, high, (nobs, width))
    return [covariates(layout, values, nobs, random=False) for layout in layouts]


def regression(x: Array, y: Array, sizes: Array) -> tuple[Array, Array]:
    """The coefficients of each column of y, and whether it is spanned, given its size."""
    coef, rest = np.zeros((x.shape[1], y.shape[1])), []
    same = {column.tobytes(): j for j, column in enumerate(x.T) if column.any()}
    for i, column in enumerate(y.T):
        if (j := same.get(column.tobytes())) is None:
            rest.append(i)
        else:
            coef[j, i] = 1
    if rest and x.size:
        scale = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        found = np.linalg.lstsq(x / scale, y[:, rest], rcond=1e-12)[0]
        coef[:, rest] = np.where(np.abs(found) > 1e-9 * sizes[rest], found, 0) / scale[:, None]
    return coef, np.linalg.norm(y - x @ coef, axis=0) <= _SPANNED * sizes


def _unseen(x: Array) -> Array:
    """The combinations of some columns that are zero in every row, and so differ in no model."""
    scaled, scale = linalg.unit_diagonal(x.T @ x)
    values, vectors = spectral.eigh(scaled)
    return scale[:, None] * vectors[:, values < linalg.SINGULAR]


def _key(terms: Terms, domain: Domain) -> tuple[frozenset[str], float | None]:
    return frozenset(terms.index_columns[j] for j in domain.columns), domain.period


class _Means:
    """Two means on the same rows."""

    def __init__(self, small: Fitted, large: Coefficients) -> None:
        self.small, self.large, self.terms = small, large, large.fitted.terms
        self.effects = None
        if (matched := matched_rows(small, large.fitted)) is None:
            self.own, self.x = _made_up_rows(small, large.fitted)
        else:
            own, design, rows = matched
            self.own, self.x = own.x.take(rows), design.x
            if self.terms.absorbed:
                self.effects = Absorbed(
                    design.clusters, absorbed_factors(design), ones(design.nobs)
                )
        self.nobs, self.index = len(self.x.offset), large.fit.index_values(self.x)
        self.levelled = large.fit.level is not None or large.fitted.state.family.carries_level

    def swept(self, columns: Array) -> Array:
        """What the larger model's fixed effects or thresholds leave of some columns."""
        if self.effects is not None and columns.size:
            return self.effects.whitened(np.array(columns))
        return columns - columns.mean(axis=0) if self.levelled else columns

    def _block(self, curve: int) -> Array:
        """A curve's coefficients in terms of its level, slopes and wiggles."""
        large, k = self.large, len(self.large.fit.params)
        if large.shapes.matrix is None:
            raise DataError(OLDER)
        rows = large.fit.uncertainty.slices[curve]
        return large.shapes.matrix[rows.start - k : rows.stop - k][
            :, large.owner[large.constants :] == curve
        ]

    def columns(self, order: int) -> Array:
        """The larger model's columns for its `Coefficients` of up to this order."""
        large, parts = self.large, [self.x.constant]
        memory.require(
            5 * self.nobs * int((large.order <= order).sum()), "the comparison of models"
        )
        for j, basis in enumerate(large.fit.uncertainty.bases):
            points = self.terms.domains[self.terms.curve_index[j]].points(self.index)
            block = self._block(j)[:, large.order[large.owner == j] <= order]
            parts.append(self.x.varying[:, [j]] * basis.evaluate(block, points))
        return self.swept(np.hstack(parts))

    def lines(self) -> tuple[list[str], Array]:
        """The smaller model's constants and its curves' levels, and last its extra offset."""
        terms, own = self.small.terms, self.own
        free = np.flatnonzero(np.logical_not(terms.centred)).tolist()
        names, parts = (
            [*terms.constant, *(terms.varying[j] for j in free)],
            [own.constant, own.varying[:, free]],
        )
        if self.small.fit.level is not None or (terms.single and any(terms.centred)):
            names, parts = [*names, "Intercept"], [*parts, np.ones(self.nobs)]
        extra = own.offset - self.x.offset
        extra = np.where(np.abs(extra) > 1e-12 * np.abs(own.offset), extra, 0)
        return [*names, "the offset"], np.column_stack([*parts, extra])

    def _variation(self, curve: int) -> Array:
        """The directions in the larger's coefficients in which a curve of the smaller varies."""
        terms, large, column = self.small.terms, self.large, self.own.varying[:, [curve]]
        names, period = key = _key(terms, terms.domains[terms.curve_index[curve]])
        keys = [_key(self.terms, self.terms.domains[i]) for i in self.terms.curve_index]
        exact = [j for j, own in enumerate(keys) if own == key]
        wider = [j for j, own in enumerate(keys) if names < own[0] and period is None]
        for curves in (exact, wider):
            coef, spanned = regression(
                self.x.varying[:, curves], column, np.linalg.norm(column, axis=0)
            )
            if not spanned[0]:
                continue
            weights = np.zeros(len(keys))
            weights[curves] = coef[:, 0]
            if curves is exact:
                return large.variation(weights).T
            used = np.flatnonzero(weights).tolist()
            return np.sum([weights[j] * self._margin(j, *names) for j in used], axis=0)
        raise NotNested(
            f"a curve for {terms.varying[curve]!r} in {terms.index[terms.curve_index[curve]]}"
        )

    def _margin(self, curve: int, index: str) -> Array:
        """The directions in which a surface varies with one of its indices alone."""
        basis, domain = (
            self.large.fit.uncertainty.bases[curve],
            self.terms.domains[self.terms.curve_index[curve]],
        )
        assert isinstance(basis, Surface)
        pairs = zip(basis.margins, domain.columns)
        functions = np.kron(
            *(
                np.eye(m.size) if self.terms.index_columns[j] == index else np.ones((m.size, 1))
                for m, j in pairs
            )
        )
        varies = (self.large.owner == curve) & (self.large.order > 0)
        block = self._block(curve)[:, self.large.order[self.large.owner == curve] > 0]
        coef = regression(
            np.column_stack([block, np.ones(len(block))]),
            functions[:, 1:],
            np.ones(functions.shape[1] - 1),
        )[0]
        found = np.zeros((len(varies), coef.shape[1]))
        found[varies] = coef[:-1]
        return found

    def restriction(self) -> Restriction:
        """That of a model whose indices are the larger's."""
        large, (names, lines) = self.large, self.lines()
        if (own := self.terms.single) and {*own} <= {*names} and "link" in self.terms.varying:
            # A line in every variable of the index is a straight link, in whatever direction.
            replaced = np.isin(names, own) & ~np.isin(names, self.terms.constant)
            lines[:, replaced] = self.index[:, -1:]
        directions = [self._variation(j) for j in range(len(self.small.terms.varying))]
        sizes, lines = np.linalg.norm(lines, axis=0), self.swept(lines)
        coef, left = np.zeros((len(large.owner), len(names))), np.ones(len(names), bool)
        # Wiggles come in only for what needs them, such as a square: few rows may determine them.
        for order in (1, 2) if large.fit.curves else (1,):
            if left.any():
                found, spanned = regression(self.columns(order), lines[:, left], sizes[left])
                coef[np.ix_(large.order <= order, left)] = found
                left[left] = ~spanned
                directions += [_unseen(self.columns(2))] if order == 2 else []
        if left.any():
            raise NotNested(repr(names[left.argmax()]) if left[:-1].any() else "its offset")
        # A unit of each coefficient must not decide what counts as zero.
        scale = np.ones(len(large.owner))
        scale[large.order < 2] = np.maximum(np.linalg.norm(self.columns(1), axis=0), 1e-300)
        null = np.hstack([coef[:, :-1], *directions]) * scale[:, None]
        return Restriction(annihilator(null[:, null.any(axis=0)]) * scale, coef[:, -1])

    def index_restriction(self) -> Restriction:
        """That of a link alone, whose columns are constants, a level and the index's."""
        small, large, (names, lines) = self.small.terms, self.large, self.lines()
        if others := [name for name in small.varying if not (small.single and name == "link")]:
            raise NotNested(f"the curve {others[0]!r}")
        k, single = large.constants, self.x.single
        x = np.column_stack(
            [self.x.constant, np.ones(self.nobs), single[:, : 0 if small.single else None]]
        )
        coef, spanned = regression(self.swept(x), self.swept(lines), np.linalg.norm(lines, axis=0))
        if missing := [n for n, found in zip(names, spanned) if not found] + [
            n for n in small.single if n not in self.terms.single
        ]:
            raise NotNested(repr(missing[0]))
        rows = np.pad(
            annihilator(coef[:k, :-1][:, coef[:k, :-1].any(axis=0)]),
            ((0, 0), (0, len(large.owner) - k)),
        )
        target = np.pad(coef[:k, -1], (0, len(large.owner) - k))
        if small.single:
            return Restriction(
                rows,
                target,
                tuple(j for j, n in enumerate(self.terms.single) if n not in small.single),
            )
        rank = np.linalg.matrix_rank(coef[k + 1 :])
        if len(rows) or 0 < rank < single.shape[1]:
            raise NotNested("a test of its link together with other terms; change one at a time")
        return Restriction(rows, target, link=2 if rank else 1)


def restriction(small: Fitted, large: Coefficients) -> Restriction:
    """The hypothesis under which the larger mean is the smaller. `NotNested` if there is none."""
    if small.terms.single and not large.fitted.terms.single:
        raise NotNested("its single index")
    means, terms = _Means(small, large), large.fitted.terms
    if terms.link_alone:
        return means.index_restriction()
    if not small.terms.single or {*small.terms.single} == {*terms.single}:
        return means.restriction()
    if missing := [name for name in small.terms.single if name not in terms.single]:
        raise NotNested(repr(missing[0]))
    found = means.restriction()
    if found.matrix[:, large.constants :].any():
        raise NotNested("a test of its index together with its curves; change one at a time")
    dropped = (j for j, name in enumerate(terms.single) if name not in small.terms.single)
    return replace(found, index=tuple(dropped))


def same_columns(small: Fitted, large: Fitted) -> bool:
    """Whether two means are coded alike: by their names, and by their values if those are known."""
    names = [(*own.terms.constant, *own.terms.varying) for own in (small, large)]
    if sorted(names[0]) != sorted(names[1]):
        return False
    if (matched := matched_rows(small, large)) is None:
        return True
    own, other = (
        np.hstack([x.constant, x.varying]) for x in (matched[0].x.take(matched[2]), matched[1].x)
    )
    return np.allclose(own[:, np.argsort(names[0])], other[:, np.argsort(names[1])], atol=0)
