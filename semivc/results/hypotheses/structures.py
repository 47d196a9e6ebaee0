"""Whether one model's variances are a special case of another's, and how many it lacks."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable

from semivc.core.design import Design, Terms
from semivc.core.groupings import innermost
from semivc.results.display.labels import variables_of
from semivc.results.fitted import Fitted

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
    if own != "independence" and _time(small) != _time(large):
        return None
    if other == "unstructured" != own:
        count = large.fit.variances.n_cov_params - small.fit.variances.n_cov_params
        return (count, 0) if count >= 0 and _within_unstructured(small, large) else None
    if (effects := extra_effects(small.terms, large.terms)) is None:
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
