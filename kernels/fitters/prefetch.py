"""Asking early for what the next block reads and writes: tracks go out of order, so the processor cannot guess.

It has room for only some twenty requests at once, and waits when there are more. So they are spread among the stages.
"""

import numpy as np

from ..build.tables import Tables
from ..extract.states import STATE_VALUES
from ..extract.tracks import VALUES
from ..physics.surfaces import SURFACE
from ..simd import REAL, WIDTH, Array, Record, lane, load, prefetch, prefetch_column, stage, unrolled

_SURFACE_BYTES, _VALUES_BYTES, _STATE_BYTES = (
    words * REAL.itemsize for words in (SURFACE.itemsize // 8, VALUES, STATE_VALUES)
)
_CALLS = 8  # among which a block's requests are shared

# The next places in the queue, the next hits of the track in hand, and how many hits each call takes.
AHEAD = np.dtype([(name, np.int64) for name in ("place", "last_place", "hit", "last_hit", "share")])


@unrolled
def _prefetch_columns(columns: Record, first: int, last: int) -> None:
    for column in columns.loc0, columns.loc1, columns.err0, columns.err1, columns.dim:
        prefetch_column(column, first, last)


@stage
def look_ahead(block: Record, job: Record, offsets: Array, queue: Array, ahead: Record) -> None:
    ahead.place = lane(load(block.place), 0) + WIDTH
    ahead.last_place, ahead.hit, ahead.last_hit = min(ahead.place + WIDTH, job.tracks), 0, 0
    ahead.share = lane(load(block.hits), WIDTH - 1) * WIDTH // _CALLS + 1
    for place in range(ahead.last_place, min(ahead.last_place + WIDTH, job.tracks)):
        prefetch(offsets, queue[place], 8, False)


@stage
def fetch_some(
    job: Record,
    columns: Record,
    tables: Tables,
    offsets: Array,
    surface_rows: Array,
    queue: Array,
    values: Array,
    smoothed: Array,
    ahead: Record,
) -> None:
    if ahead.hit < ahead.last_hit:
        stop = min(ahead.hit + ahead.share, ahead.last_hit)
        for hit in range(ahead.hit, stop):
            prefetch(tables.surfaces, surface_rows[hit - job.first_hit], _SURFACE_BYTES, False)
            if len(smoothed):
                prefetch(smoothed, hit, _STATE_BYTES, True)
        ahead.hit = stop
    if ahead.hit == ahead.last_hit and ahead.place < ahead.last_place:
        track = queue[ahead.place]
        ahead.place, ahead.hit, ahead.last_hit = ahead.place + 1, offsets[track], offsets[track + 1]
        _prefetch_columns(columns, ahead.hit, ahead.last_hit - 1)
        prefetch(surface_rows, ahead.hit - job.first_hit, 128, False)
        prefetch(values, track, _VALUES_BYTES, True)
