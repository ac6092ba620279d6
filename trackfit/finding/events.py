"""`find`: events of unassigned hits in, fitted tracks out."""

from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.arrays import entry_point
from ..core.errors import InputError
from ..core.hit_lists import HitLists
from ..core.slips import Slip
from ..detector.arguments import NO_DETECTOR
from ..detector.fieldmap import FieldMap
from ..kernels.finding.tables import CANDIDATE, NONE, seed_record
from ..kernels.status import Status
from ..tracks.axes import stack_frame
from ..tracks.settings import Settings
from . import passes
from .grouping import layer_ids
from .inputs import Setup, by_event, lists_of_hits, setup_of, tracks_of
from .material import round_beam
from .points import in_chamber, points_of
from .refit import fitted_columns
from .search import Search
from .states import perigee_state, seed_table

_CUT_SHORT = Slip(
    "the search was cut short in {} of the events", "raise max_candidates or min_pt, or check the layers", above=0.0
)
_BAD_HITS = Slip("{} of the events have a bad hit", "an error may be 0, or a coordinate NaN", above=0.1)


def _mirrors(events: HitLists, layer: np.ndarray) -> np.ndarray:
    """The flat row of each hit's image, or its own if it has none or that is masked."""
    hits, offsets = events.hits, events.offsets
    own = np.arange(len(hits))
    if "mirror" not in hits.fields:
        return own
    given, event = jagged.ids(hits.mirror, "mirror"), np.repeat(np.arange(len(events)), np.diff(offsets))
    starts, present = events.gaps or (offsets, np.ones(len(hits), bool))
    inside = given < np.diff(starts)[event]
    image = np.where((given >= 0) & inside, given + starts[event], np.flatnonzero(present))
    rows = np.where(present[image], np.cumsum(present)[image] - 1, own)
    wrong = np.flatnonzero(~inside | (rows[rows] != own) | (layer[rows] != layer))
    if len(wrong):
        entry, place = event[wrong[0]], events.places(own - offsets[event], event)[wrong[0]]
        raise InputError(
            f"field 'mirror' of hit {place} in entry {entry} is {given[wrong[0]]}; it must be -1, "
            "or the index in that event of a hit on the same layer whose mirror is this one"
        )
    return rows


def _seeds(seeds: Any, event_nr: np.ndarray) -> tuple[np.ndarray, ak.Array]:
    """The offsets of each event's seeds, and the flat seeds."""
    tracks = tracks_of(seeds, "seeds")
    if tracks.ndim == 1 and "event_nr" in tracks.fields:
        offsets, rows = by_event(jagged.ids(tracks.event_nr, "event_nr"), event_nr)
        return offsets, tracks[rows]
    if tracks.ndim < 2 or not tracks.fields:
        raise InputError(f"seeds must be a list of tracks for each event, not {tracks.type.content}")
    offsets, tracks = jagged.split_lists(jagged.strip_nesting(tracks, 2)[0])
    if len(offsets) - 1 != len(event_nr):
        raise InputError(f"there are seeds for {len(offsets) - 1} events and hits for {len(event_nr)}")
    return offsets, tracks


def _check_stack(hits: ak.Array, seeds: Any, setup: Setup) -> None:
    if seeds is not None:
        raise InputError('seeds are followed round a beam, but reference = "first_hit" means a stack of planes')
    if not in_chamber(hits):
        fit, first = Settings(**setup.fit), {name: hits[name][:1] for name in hits.fields}
        if stack_frame(fit.axis, fit.direction, setup.detector or NO_DETECTOR, first)[2, 2] != 1:
            raise InputError("tracks are found only in stacks along z, and this one has another axis")


def _search(events: HitLists, event_nr: np.ndarray, seeds: Any, setup: Setup) -> Search:
    offsets, hits = events.offsets, events.hits
    points = points_of(hits, setup.detector, setup.stack)
    layer = layer_ids(hits, offsets, points, setup.detector, setup.stack)
    mirror = _mirrors(events, layer)
    own = -2 - np.minimum(np.arange(len(hits)), mirror)  # a signal on no named surface is a sensor of its own
    surface = jagged.ids(hits.surface, "surface") if "surface" in hits.fields else own
    if setup.stack:
        _check_stack(hits, seeds, setup)
    if seeds is not None:
        seed_offsets, tracks = _seeds(seeds, event_nr)
        states = seed_table(perigee_state(tracks, setup.bz, points.size, "seeds"))
    elif setup.settings.chains:
        seed_offsets, states = np.zeros_like(offsets), np.zeros(0, seed_record(points.size * (points.size + 1) // 2))
    else:
        raise InputError("chains is off and no seeds were given, so nothing could start a track")
    points.columns.update(layer=layer, mirror=mirror, sensor=np.where(surface == -1, own, surface))
    strategy = passes.CHAMBER if in_chamber(hits) else passes.STACK if setup.stack else passes.ROUND_BEAM
    if setup.stack and "surface" not in hits.fields:  # a plane of points has no overlaps
        strategy = strategy._replace(per_layer=1)
    if isinstance(setup.field, FieldMap):  # a start is further from its track
        strategy = strategy._replace(sweeps=passes.STACK.sweeps)
    walls = setup.settings.wall_layers()
    if setup.detector is not None and not setup.stack:
        material = round_beam(setup.detector)
        walls = np.concatenate([walls, material.walls if "loc0" in hits.fields else material.all_walls])
    return Search(points, offsets, states, seed_offsets, setup, strategy, walls)


def find_in(events: Any, setup: Setup, seeds: Any, threads: int | None, mark: bool = False) -> ak.Array:
    """With `mark`, an event that is not OK ends with a track of no hits that has the event's status."""
    given = lists_of_hits(events, "event", setup.settings)
    offsets, hits, event_nr = given.offsets, given.hits, given.labels().get("event_nr", np.arange(len(given)))
    outcome, tracks, rows = _search(given, event_nr, seeds, setup).run(threads)
    _CUT_SHORT.share(outcome["status"] == Status.TOO_LARGE)
    _BAD_HITS.share(outcome["status"] == Status.BAD_HIT)
    marked = mark & (outcome["status"] != Status.OK)
    blank = np.zeros(1, CANDIDATE)
    blank["seed"] = blank["image"] = NONE
    counts = np.bincount(tracks["event"], minlength=len(given))
    tracks = np.insert(tracks, np.cumsum(counts)[marked], blank)

    track_offsets, hit_offsets = jagged.offsets_of(counts + marked), jagged.offsets_of(tracks["count"])
    event = np.repeat(np.arange(len(given)), np.diff(track_offsets))
    track_nr = np.where(tracks["count"] > 0, np.arange(len(tracks)) - track_offsets[event], -1)
    columns: dict[str, Any] = {"event_nr": event_nr[event], "track_nr": track_nr}
    columns |= fitted_columns(hit_offsets, ak.to_packed(hits[rows]), setup, threads)
    columns["status"] = np.where(track_nr < 0, outcome["status"][event], np.asarray(columns["status"])).astype(np.int32)
    columns |= {"n_missing": tracks["holes"].astype(np.int32)}
    columns |= {name: tracks[name].astype(np.int32) for name in ("image", "seed")}
    event_of_hit = np.repeat(event, tracks["count"])
    columns["hit_index"] = jagged.lists(hit_offsets, given.places(rows - offsets[event_of_hit], event_of_hit))
    result = {
        "event_nr": event_nr,
        "status": outcome["status"].astype(np.int32),
        "n_candidates": outcome["candidates"].astype(np.int32),
        "tracks": jagged.lists(track_offsets, jagged.records(columns)),
    }
    return given.renest(jagged.records(result))


@entry_point
def find(
    events: Any,
    detector: Any = None,
    *,
    field: Any,
    seeds: ak.Array | None = None,
    fit: dict[str, Any] | None = None,
    threads: int | None = None,
    **settings: Any,
) -> ak.Array:
    """Find and fit the tracks among each event's hits.

    `events` are what `io.read_hits` returns, or any lists of hits. The result has a record for each:
    `event_nr`, `status`, `n_candidates` and `tracks`. A track has its fit, its `hit_index` into the
    event's hits and those `hits` themselves, so any fitter can take `result.tracks` as it is.

    `detector` and `field` are as for `trackfit.fit`. `seeds` are each event's fitted tracks in a
    neighbouring detector, to be followed into this one. `fit` holds settings of the final fit of
    3D tracks, and `settings` are the fields of `FindSettings`. Beside those in the manual's table, they are:

        max_chi2_per_dof  5        the most that a track may have
        min_evidence      18       2 ln of a track's odds against chance, per coordinate; 10 in 2D and in a stack
        max_shared        0.5      a candidate is dropped if better tracks have more than this share of its hits
        max_candidates    100,000  in one event
        chains            True     if false, only `seeds` start tracks
    """
    return find_in(events, setup_of("find", detector, field, settings, fit), seeds, threads)
