"""A design less some of its rows, constants, curves or random effects, as estimators need it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.groupings import Grouping, arrange, outermost
from semivc.core.linalg import Array


def _sorted(design: Design, rows: Array, blocks: Grouping) -> Design:
    """Some rows of a design, in these blocks."""
    time = None if design.time is None else design.time[rows]
    found = arrange(blocks.take(rows), [factor.take(rows) for factor in design.factors], time)
    order, tools, known = rows[found.order], design.instruments, design.known
    if known is not None:
        matrices = np.split(known, np.cumsum(design.clusters.sizes**2)[:-1])
        known = np.concatenate(
            [matrices[i] for i in blocks.codes[order[found.clusters.edges[:-1]]]]
        )
    return replace(
        design,
        x=design.x.take(order),
        endog=design.endog[order],
        weights=design.weights[order],
        clusters=found.clusters,
        time=None if design.time is None else design.time[order],
        known=known,
        factors=found.factors,
        second_way=design.second_way and design.second_way.take(order),
        observed=None if design.observed is None else design.observed[order],
        strata=design.strata and design.strata.take(order),
        sampled=None if design.sampled is None else design.sampled[order],
        survival=design.survival and design.survival.take(order),
        instruments=tools
        and replace(tools, excluded=tools.excluded[order], rests=tools.rests[order]),
    )


def without_rows(design: Design, dropped: Array) -> Design:
    """The design less the marked rows, which are whole clusters if the covariance is known."""
    return _sorted(design, np.flatnonzero(~dropped), Grouping.of(design.clusters))


def with_constants(design: Design, combinations: Array) -> Design:
    """The design whose constants are these combinations, as columns, of its own."""
    names = tuple(design.terms.constant[j] for j in np.abs(combinations).argmax(axis=0))
    x = replace(design.x, constant=design.x.constant @ combinations)
    return replace(design, terms=replace(design.terms, constant=names), x=x)


def without_effects(design: Design, dropped: Sequence[int]) -> Design:
    """The design less some random columns. Its clusters are those of the factors that are left."""
    terms = design.terms
    kept = [j for j in range(len(terms.random)) if j not in dropped]
    left = sorted({terms.random_factor[j] for j in kept})
    factors = tuple(design.factors[k] for k in left)
    outer = outermost(factors) if factors else None
    terms = replace(
        terms,
        random=tuple(terms.random[j] for j in kept),
        random_blocks=tuple(terms.random_blocks[j] for j in kept),
        random_wiggles=tuple(terms.random_wiggles[j] for j in kept),
        random_factor=tuple(left.index(terms.random_factor[j]) for j in kept),
        factors=tuple(terms.factors[k] for k in left),
        group=None if outer is None else terms.factors[left[outer]],
    )
    x = replace(design.x, random=design.x.random[:, kept])
    design = replace(design, terms=terms, x=x, factors=factors)
    if not factors:
        return replace(design, clusters=Clusters(np.ones(design.nobs, int)))
    blocks = Grouping(np.zeros(design.nobs, int)) if outer is None else factors[outer]
    return _sorted(design, np.arange(design.nobs), blocks)


def _used_domains(design: Design) -> Design:
    """The design less the indices that no curve varies with."""
    terms, x = design.terms, design.x
    used = sorted(set(terms.curve_index))
    columns = [c for i in used for c in terms.domains[i].columns]
    single = bool(terms.on_single)
    terms = replace(
        terms,
        domains=tuple(
            replace(own, columns=tuple(map(columns.index, own.columns)))
            for own in (terms.domains[i] for i in used)
        ),
        index=tuple(terms.index[i] for i in used),
        index_columns=tuple(terms.index_columns[c] for c in columns),
        curve_index=tuple(map(used.index, terms.curve_index)),
        single=terms.single if single else (),
    )
    index = x.index[:, [c for c in columns if c < x.index.shape[1]]]
    x = replace(x, index=index, single=x.single if single else x.single[:, :0])
    return replace(design, terms=terms, x=x)


def without_curve(design: Design, curve: int, along: Array | None = None) -> Design:
    """The design in which one curve is a constant, or a straight line `along` a column.

    Its constants end with that curve's level, unless it is centred, and then any slope.
    """
    name, tools = design.terms.varying[curve], design.instruments
    found = design.with_varying(tuple(j for j in range(len(design.terms.varying)) if j != curve))
    rests = dict(zip(tools.endogenous, tools.rests.T)) if tools else {}
    if along is not None:
        constant = np.column_stack([found.x.constant, design.x.varying[:, curve] * along])
        terms = replace(found.terms, constant=(*found.terms.constant, f"slope of {name}"))
        found = replace(found, terms=terms, x=replace(found.x, constant=constant))
        if name in rests:
            rests[terms.constant[-1]] = rests[name] * along
    if tools is not None:
        left = [own for own in rests if own in (*found.terms.constant, *found.terms.varying)]
        columns = np.array([rests[own] for own in left]).T
        tools = replace(tools, endogenous=tuple(left), rests=columns) if left else None
    return _used_domains(replace(found, instruments=tools))
