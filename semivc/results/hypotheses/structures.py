"""Whether one model's variances are a special case of another's, and how many it lacks."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from semivc.core import spectral
from semivc.core.design import Design, Terms
from semivc.core.groupings import innermost
from semivc.core.linalg import Array
from semivc.covariance.mixed.terms import RandomTerm
from semivc.results.display.labels import variables_of
from semivc.results.fitted import Fitted
from semivc.results.hypotheses.nesting import matched_rows, regression

# The parameters that a larger model adds: those free to move either way from the null, and those
# that the null holds on their boundary.
Extra = tuple[int, int]
_SERIAL = ("independence", "ar1", "arma11")


def factor_keys(terms: Terms) -> list[frozenset[str]]:
    """The grouping factors, however their parts are ordered."""
    return [frozenset(variables_of(name)) for name in terms.factors]


def _parameters(terms: Terms) -> Counter[frozenset[Hashable]]:
    """The number of parameters for each effect and each pair of them. That is one, but for a random
    curve's bends, which have a variance for each band."""
    factors = factor_keys(terms)
    effects = [
        (factors[k], frozenset(variables_of(n))) for k, n in zip(terms.random_factor, terms.random)
    ]
    blocks = zip(effects, terms.random_blocks)
    found = Counter(frozenset[Hashable]([effect]) for effect, _ in dict.fromkeys(blocks))
    for a, b in itertools.combinations(range(len(effects)), 2):
        if terms.random_blocks[a] == terms.random_blocks[b] and not terms.random_wiggles[a]:
            found[frozenset([effects[a], effects[b]])] = 1
    return found


def extra_effects(small: Terms, large: Terms) -> Extra | None:
    """Those of the random effects; None if they are not nested."""
    own, others = _parameters(small), _parameters(large)
    if not own.keys() <= others.keys():
        return None
    old = {effect for key in own for effect in key}
    new = {key: count for key, count in others.items() if key not in own}
    bounded = sum(count for key, count in new.items() if not key & old)
    return sum(new.values()) - bounded, bounded


def _images(design: Design, probes: Array) -> tuple[list[RandomTerm], Array]:
    """The random terms, and what the part of V that each parameter multiplies does to `probes`."""
    terms, found = [RandomTerm(design, k) for k in range(len(design.factors))], []
    for term, factor in zip(terms, design.factors):
        sums = np.stack([factor.sum(term.plain * probe[:, None]) for probe in probes.T])
        found += [
            ((sums @ way)[:, factor.codes] * term.plain).sum(axis=2) for way in term.directions
        ]
    return terms, np.reshape(found, (len(found), -1)).T


def _spanned_effects(small: Design, large: Design, rows: Array) -> Extra | None:
    """`extra_effects` by the covariances themselves, whatever their factors and columns are called.

    V is linear in the variances. So the smaller's is regressed on the larger's parts, which gives
    the larger's matrices under the null. Their zero eigenvalues are the boundary.
    """
    rng = np.random.default_rng(0)
    factors = tuple(factor.take(rows) for factor in small.factors)
    probes = rng.standard_normal((large.nobs, 2))
    inner, own = _images(replace(small, x=small.x.take(rows), factors=factors), probes)
    outer, other = _images(large, probes)
    coef, spanned = regression(other, own, np.linalg.norm(own, axis=0))
    if not spanned.all():
        return None
    null, bounded = coef @ np.concatenate([t.parameters(np.eye(len(t.names))) for t in inner]), 0
    for term, part in zip(outer, np.split(null, np.cumsum([len(t.pairs) for t in outer]))):
        values, axes = spectral.eigh(term.root(part))
        if values[0] < -1e-6 * np.abs(null).max():
            return None
        empty = axes[:, values < 1e-6 * np.abs(null).max()]
        if empty.size:
            left = (empty.T @ term.directions @ empty).reshape(len(term.pairs), -1)
            bounded += int(np.linalg.matrix_rank(left, 1e-6))
    return other.shape[1] - own.shape[1] - bounded, bounded


def _same_partitions(small: Fitted, large: Fitted) -> bool:
    """Whether factors of the same name divide the rows alike, as far as can be told."""
    matched, keys = matched_rows(small, large), factor_keys(large.terms)
    for j, key in enumerate(factor_keys(small.terms)):
        if key not in keys or small.outline.levels[j] != large.outline.levels[k := keys.index(key)]:
            return False
        if matched and not matched[0].factors[j].take(matched[2]).within(matched[1].factors[k]):
            return False
    return True


def _extra_random(small: Fitted, large: Fitted) -> Extra | None:
    """By their values, or else by their names: random curves' knots differ from fit to fit."""
    if not small.terms.random:
        return extra_effects(small.terms, large.terms)
    matched = matched_rows(small, large) if large.terms.random else None
    if matched and not any(small.terms.random_wiggles):
        return _spanned_effects(*matched)
    return extra_effects(small.terms, large.terms) if _same_partitions(small, large) else None


def holds_fixed_effects(small: Fitted, large: Fitted) -> bool:
    """Whether the larger model's fixed effects span the smaller's."""
    if not (small.terms.absorbed and large.terms.absorbed):
        return not small.terms.absorbed
    slopes = [{(f.terms.factors[k], x) for k, x in f.terms.slopes} for f in (small, large)]
    if not slopes[0] <= slopes[1]:
        return False
    if (matched := matched_rows(small, large)) is None:
        return _same_partitions(small, large)
    own, other, rows = matched
    return all(any(fine.within(f.take(rows)) for fine in other.factors) for f in own.factors)


def same_series(small: Design, large: Design) -> bool:
    """Whether any serial errors run within the same units."""
    if large.cov_struct == "independence":
        return True
    return (
        bool(small.factors)
        and len({d.terms.factors[innermost(d.factors)] for d in (small, large)}) == 1
    )


def _unit(fitted: Fitted) -> frozenset[str] | None:
    """What serial errors run within: the finest factor inside the first, or else the clusters."""
    terms, outline = fitted.terms, fitted.outline
    if not terms.random:
        return frozenset(variables_of(terms.group)) if terms.group else None
    inside = [0, *(k for k, outer in enumerate(outline.outer) if 0 in outer)]
    return factor_keys(terms)[max(inside, key=outline.levels.__getitem__)]


def _own_count(fitted: Fitted) -> int:
    """The parameters of the errors' covariance."""
    return fitted.fit.variances.n_cov_params - _parameters(fitted.terms).total()


def _time(fitted: Fitted) -> str | None:
    time = fitted.state.recipe.time
    return time.name if time else None


def _within_unstructured(small: Fitted, large: Fitted) -> bool:
    """Whether the covariance of a cluster's rows depends on nothing but their times."""
    columns = small.state.recipe.layout.random
    timed = all(name == _time(large) for column in columns for name, _ in column.parts)
    alone = not small.fit.variances.n_cov_params or _unit(small) == _unit(large)
    return timed and alone and len(small.terms.factors) < 2 and small.state.cov_struct != "known"


def extra_variances(small: Fitted, large: Fitted) -> Extra | None:
    """Those of the whole covariance; None if it is not nested."""
    own, other = small.state.cov_struct, large.state.cov_struct
    if own not in ("independence", "exchangeable") and _time(small) != _time(large):
        return None
    if other == "unstructured" != own:
        count = large.fit.variances.n_cov_params - small.fit.variances.n_cov_params
        return (count, 0) if count >= 0 and _within_unstructured(small, large) else None
    if (effects := _extra_random(small, large)) is None:
        return None
    if own != "independence" and _unit(small) != _unit(large):
        return None
    count = _own_count(large) - _own_count(small)
    if own == other:
        return effects if not count else None
    if own not in _SERIAL or (other in _SERIAL and _SERIAL.index(other) < _SERIAL.index(own)):
        return None
    if other == "known" or (other == "exchangeable" and own != "independence") or count < 0:
        return None
    nugget = int(other == "arma11" and own == "ar1" and count > 0)
    return effects[0] + count - nugget, effects[1] + nugget
