"""The list of a track's nodes before it is laid on the tape.

Each node is one integer, so sorting along the track is a matter of `minimum` and `maximum`.
From the top its bits are the path, the hit's slot (0 for passive material), and the surface row.
Lane l keeps its nth key at `keys[n * WIDTH + l]`.
"""

from ..model.block import MAX_HITS
from ..simd import (
    WIDTH,
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    any_lane,
    clip,
    load,
    max_lane,
    maximum,
    minimum,
    routine,
    scatter,
    scatter_row,
    splat,
    stage,
    store,
    to_int,
    to_real,
    unrolled,
    where,
)
from .records import lane_rows, own_row

_SURFACE_BITS, _SLOT_BITS, _PATH_BITS = 19, 14, 31
_PER_MM = 128.0
MAX_SURFACES = 500_000
LAST = 2**63 - 1
CROSSING = lane_rows(path=(), cosine2=(), surface=(), spare=())  # the cosine is that of incidence, squared


@unrolled
def key_of(path: Lanes, slot: Ints, surface: Ints) -> Ints:
    limit = 2.0 ** (_PATH_BITS - 1) - 256
    return to_int(clip(path * _PER_MM, -limit, limit)) << (_SLOT_BITS + _SURFACE_BITS) | slot << _SURFACE_BITS | surface


@unrolled
def parts_of(key: Ints) -> tuple[Lanes, Ints, Ints]:
    path = to_real(key >> (_SLOT_BITS + _SURFACE_BITS)) / _PER_MM
    return path, (key >> _SURFACE_BITS) & (2**_SLOT_BITS - 1), key & (2**_SURFACE_BITS - 1)


@unrolled
def key_limit(block: Record, job: Record) -> Ints:
    return where(block.hits > MAX_HITS, 0, block.hits) + job.max_crossings


def _next_row(block: Record, job: Record) -> Ints:
    return own_row(minimum(block.keys, key_limit(block, job)))


@unrolled
def append(block: Record, job: Record, keys: Array, key: Ints, lanes: Mask) -> None:
    """Add a key in these lanes. A count beyond the limit marks a lane whose keys were not all kept."""
    scatter(keys, _next_row(block, job), key, None)
    block.keys += lanes


@unrolled
def note_crossing(
    block: Record, job: Record, crossings: Array, path: Lanes, surface: Ints, cosine2: Lanes, lanes: Mask
) -> None:
    """Add a passive surface to `crossings`: the keys themselves, or where sheets get no nodes, a list of CROSSING."""
    if "cosine2" not in getattr(crossings.start.dtype, "fields", ()):
        return append(block, job, crossings, key_of(path, 0, surface), lanes)
    scatter_row(crossings, _next_row(block, job), (path, cosine2, to_real(surface), 0.0), None)
    block.keys += lanes


@routine
def _sort_if_ordered(keys: Array, count: Ints) -> bool:
    """Hits mostly come in order of flight, or in the reverse. Returns whether all did."""
    most, rising, falling = max_lane(count), splat(True), splat(True)
    for n in range(1, most):
        rises = load(keys, n * WIDTH) > load(keys, (n - 1) * WIDTH)
        rising, falling = rising & (rises | (n >= count)), falling & ~rises
    if any_lane(~rising & ~(falling & (count == most))):
        return False
    for n in range(most // 2 if any_lane(~rising) else 0):
        early, late = load(keys, n * WIDTH), load(keys, (most - 1 - n) * WIDTH)
        store(keys, n * WIDTH, where(rising, early, late))
        store(keys, (most - 1 - n) * WIDTH, where(rising, late, early))
    for n in range(most if any_lane(count < most) else 0):
        store(keys, n * WIDTH, where(n < count, load(keys, n * WIDTH), LAST))
    return True


@stage
def sort_keys(block: Record, job: Record, keys: Array) -> None:
    """Sort each lane's keys, and fill up the shorter lists with LAST."""
    count = where(load(block.keys) > key_limit(block, job), 0, load(block.keys))
    if _sort_if_ordered(keys, count):
        return
    for n in range(max_lane(count)):
        key = where(n < count, load(keys, n * WIDTH), LAST)
        for i in range(n):
            other = load(keys, i * WIDTH)
            store(keys, i * WIDTH, minimum(key, other))
            key = maximum(key, other)
        store(keys, n * WIDTH, key)
