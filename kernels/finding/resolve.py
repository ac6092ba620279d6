"""Closing an event's candidates: ghosts go, and left-right images are paired.

A track's image stays if it is at most one hit shorter, since nothing in one chamber tells which of the two is real.
"""

from ..simd import Array, Record, kernel, routine
from .tables import NONE

_OWN_HITS, _OWN_SHARE = 3, 0.2  # the least that a track has apart from better ones, whatever the settings
_MIRRORED = 0.7  # the least share of a candidate's hits that mirror a track, for it to be that track's image


@routine
def _original(candidate: Record, candidates: Array, pool: Array, hits: Array, spots: Array) -> int:
    """The accepted candidate of which this is the left-right image, or NONE."""
    rows, checked = pool[candidate.start : candidate.start + candidate.count], NONE
    for row in rows:
        number = spots[hits[row].mirror].owner
        if number == NONE or number == checked:
            continue
        checked, other = number, candidates[number]
        if other.image != NONE or other.seed != NONE or candidate.count < other.count - 1:
            continue
        mirrored = 0
        for mine in rows:
            for theirs in pool[other.start : other.start + other.count]:
                mirrored += hits[mine].mirror == theirs and mine != theirs
        if mirrored >= _MIRRORED * candidate.count:
            return number
    return NONE


@kernel
def resolve(ranked: Array, pool: Array, hits: Array, spots: Array, max_shared: float) -> None:
    """Accept the `ranked` candidates in their order; the rest cease to be `good`.

    The hits must have no owners. A track takes both points of each of its signals.
    """
    for number in range(len(ranked)):
        candidate = ranked[number]
        rows, shared, own = pool[candidate.start : candidate.start + candidate.count], 0.0, 0
        for row in rows:
            if spots[row].owner != NONE or spots[hits[row].mirror].owner != NONE:
                shared += hits[row].claim
            else:
                own += 1
        if shared > max_shared * candidate.count or own < max(_OWN_HITS, _OWN_SHARE * candidate.count):
            candidate.image = _original(candidate, ranked, pool, hits, spots)
            candidate.good = candidate.image != NONE
            if not candidate.good:
                continue
            ranked[candidate.image].image = number
        for row in rows:
            if spots[row].owner == NONE:
                spots[row].owner = number
