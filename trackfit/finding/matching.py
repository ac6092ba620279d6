"""Joining the tracks of two detectors, one inside the other.

Pairs are compared after the scattering in the walls between them, and a track competes with its image. Each pair is
then fitted as one track, which equals the weighted mean of the two.
"""

import math
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.arrays import entry_point
from ..core.errors import InputError
from ..core.hit_lists import HitLists
from ..core.options import POSITIVE
from ..kernels.finding.state import State, combined, opened, transported
from ..kernels.model.state import U
from ..kernels.physics.helix import path_to_radius, radial_motion, turn_rate
from ..kernels.status import Status
from .inputs import MATERIAL_KEYS, Setup, by_event, lists_of_hits, setup_of, tracks_of
from .points import points_of
from .refit import fitted_columns, plain_fit
from .states import abreast, perigee_state

_PAIRS = 100_000  # compared at a time
_TOLERANCE = 1.0  # of the fits that only give a chi2, which is at its minimum and so hardly feels it
_LENIENCE = 4.0  # times the cut, for a first comparison that leaves out what each side's hits scatter in
_OPTIONAL = {
    "thickness": 0.0,
    "angle": 0.0,
    "cov_xy": 0.0,
    "cov_xz": 0.0,
    "cov_yz": 0.0,
    "dim": 2,
}  # if one side lacks it


def _nesting(given: HitLists) -> ak.Array:
    return given.renest(ak.Array(np.zeros(len(given))))


def _event_numbers(sides: list[HitLists]) -> np.ndarray | None:
    """All the events of tracks that only their event_nr groups; None if both sides have a list for each event."""
    if all(_nesting(side).ndim > 1 for side in sides):
        return None
    if not all("event_nr" in side.labels() for side in sides):
        raise InputError("inner and outer must each be a list of tracks for each event, or tracks with their event_nr")
    return np.union1d(*(side.labels()["event_nr"] for side in sides))


class _Side:
    """One detector's tracks, flat, with their fits and the position of each one's outermost hit."""

    def __init__(self, given: HitLists, events: np.ndarray | None, setup: Setup, threads: int | None) -> None:
        """Tracks that are not in a list for each event are sorted into the `events` that their event_nr name."""
        self.offsets, self.hits, self.tracks = given.offsets, given.hits, jagged.records(given.beside, len(given))
        if events is None:
            self.events = jagged.split_lists(jagged.strip_nesting(_nesting(given), 2)[0])[0]
        else:
            self.events, rows = by_event(given.labels()["event_nr"], events)
            self.offsets, self.hits = jagged.split_lists(jagged.lists(self.offsets, self.hits)[rows])
            self.tracks = self.tracks[rows]
        points, fitted = (
            points_of(self.hits, setup.detector),
            jagged.records(plain_fit(self.offsets, self.hits, setup, threads, tolerance=_TOLERANCE)),
        )
        self.size, self.chi2 = points.size, ak.to_numpy(fitted.chi2)
        self.state, self.usable = (
            perigee_state(fitted, setup.bz, points.size, "tracks"),
            np.flatnonzero(fitted.status == Status.OK),
        )
        place = np.where(points.usable, points.columns["x"] + 1j * points.columns["y"], 0.0)
        track = np.repeat(np.arange(len(fitted)), np.diff(self.offsets))
        self.end, reach = np.zeros(len(fitted), complex), np.zeros(len(fitted))
        np.maximum.at(reach, track, radius := abs(place))
        outermost = radius == reach[track]
        self.end[track[outermost]] = place[outermost]
        self.event = np.repeat(np.arange(len(self.events) - 1), np.diff(self.events))
        self.number = np.arange(len(self.event)) - self.events[self.event]
        image = jagged.ids(self.tracks.image, "image") if "image" in self.tracks.fields else self.number
        known = self.track_numbers()
        _, group = np.unique(np.where(image < 0, known, np.minimum(known, image)), return_inverse=True)
        self.group = group * len(self.events) + self.event

    def track_numbers(self) -> np.ndarray:
        """What `image` refers to, which outlasts a selection of the tracks."""
        numbered = {"track_nr", "image"} <= set(self.tracks.fields)
        return jagged.ids(self.tracks.track_nr, "track_nr") if numbered else self.number


def _taken(state: Any, rows: np.ndarray) -> Any:
    if isinstance(state, tuple):
        parts = [_taken(part, rows) for part in state]
        return State(*parts) if isinstance(state, State) else tuple(parts)
    return state[rows] if np.ndim(state) else state


def _neighbours(inner: _Side, outer: _Side, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs close enough in azimuth, where the inner tracks end, to be worth comparing."""
    usable, state = inner.usable, outer.state
    end, event = inner.end[usable], inner.event[usable]
    lowest, highest, spread = np.repeat([[np.inf], [0.0], [0.0]], len(inner.events) - 1, axis=1)
    np.minimum.at(lowest, event, abs(end))
    np.maximum.at(highest, event, abs(end))
    np.maximum.at(spread, event, opened(abreast(_taken(inner.state, usable), end.real, end.imag))[3][U][U])
    # Events lie along one axis, each with its tracks three times over, so that no window has to wrap.
    keys = (8 * math.pi * event + np.angle(end) + 2 * math.pi * np.arange(-1, 2)[:, None]).ravel()
    order, turn, ends = np.argsort(keys), turn_rate(state.qop, state.bz), []
    for radius in lowest[outer.event], highest[outer.event]:
        path = path_to_radius(radial_motion(state.position, state.direction, turn), turn, radius)
        (x, y, _), _, _, cov = opened(transported(state, np.where(np.isnan(path), 0.0, path)))
        ends.append(x + 1j * y)
        spread_here = cov[U][U] + spread[outer.event]
    sweep = np.angle(ends[1] / ends[0])
    half = np.minimum(abs(sweep) / 2 + 3 * np.sqrt(cut * spread_here) / abs(ends[0]), math.pi)
    middle = 8 * math.pi * outer.event + np.angle(ends[0] * np.exp(0.5j * sweep))
    first, last = np.searchsorted(keys[order], [middle - half, middle + half])  # both at the end, if NaN
    counts = last - first
    places = np.arange(counts.sum()) + np.repeat(first - jagged.offsets_of(counts)[:-1], counts)
    return np.tile(usable, 3)[order[places]], np.repeat(np.arange(len(counts)), counts)


def _joined_hits(inner: _Side, outer: _Side, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ak.Array]:
    parts = []
    names = [name for name in inner.hits.fields if name in outer.hits.fields]
    for side, rows in (inner, i), (outer, j):
        hits = side.hits[names]
        for name, absent in _OPTIONAL.items():
            if name not in names and name in (*inner.hits.fields, *outer.hits.fields):
                value = side.hits[name] if name in side.hits.fields else np.full(len(hits), absent)
                hits = ak.with_field(hits, value, name)
        parts.append(jagged.lists(side.offsets, hits)[rows])
    return jagged.split_lists(ak.to_packed(ak.concatenate(parts, axis=1)))


def _chi2(inner: _Side, outer: _Side, i: np.ndarray, j: np.ndarray, setup: Setup, cut: float, threads: Any) -> Any:
    """What the fit of each pair as one track adds to the chi2 of its parts; infinite if they are plainly apart."""
    end, chi2 = inner.end[i], np.full(len(i), np.inf)
    _, rough, good = combined(*(abreast(_taken(s.state, k), end.real, end.imag) for s, k in ((inner, i), (outer, j))))
    close = np.flatnonzero(good & (rough < _LENIENCE * max(cut, 25.0)))
    whole = plain_fit(*_joined_hits(inner, outer, i[close], j[close]), setup, threads, tolerance=_TOLERANCE)
    added = np.maximum(whole["chi2"] - inner.chi2[i[close]] - outer.chi2[j[close]], 0.0)
    chi2[close] = np.where(whole["status"] == Status.OK, added, np.inf)
    return chi2


def _best_pairs(inner: _Side, outer: _Side, setup: Setup, cut: float, threads: int | None) -> tuple[np.ndarray, ...]:
    """From the lowest chi2 up, pairs that use no track, or image of a track, a second time."""
    with np.errstate(all="ignore"):
        i, j = _neighbours(inner, outer, cut)
        blocks = (slice(start, start + _PAIRS) for start in range(0, len(i), _PAIRS))
        chi2 = np.concatenate([np.zeros(0), *(_chi2(inner, outer, i[b], j[b], setup, cut, threads) for b in blocks)])
    order = np.lexsort((j, i, chi2))[: np.count_nonzero(chi2 < cut)]
    used_inside, used_outside, chosen = set(), set(), []
    groups = (side.group[rows[order]].tolist() for side, rows in ((inner, i), (outer, j)))
    for pair, inside, outside in zip(order.tolist(), *groups, strict=True):
        if inside not in used_inside and outside not in used_outside:
            used_inside.add(inside)
            used_outside.add(outside)
            chosen.append(pair)
    kept = np.array(sorted(chosen, key=i.__getitem__), np.int64)
    return i[kept], j[kept], chi2[kept]


@entry_point
def match(
    inner: Any,
    outer: Any,
    detector: Any = None,
    *,
    field: Any,
    max_chi2: float = 25.0,
    fit: dict[str, Any] | None = None,
    threads: int | None = None,
    **settings: Any,
) -> ak.Array:
    """Pair the tracks of an inner and an outer detector, event by event, and fit each pair as one track.

    Both are results of `find`, or each event's tracks with their `hits`. A pair's `match_chi2` is the
    chi2 of their difference, after the scattering in the `walls` between them. A track and its
    left-right image compete, so at most one is matched. `inner` and `outer` are places in the lists given.
    `settings` are `particle`, `momentum`, `thickness` and `walls`; the rest is as for `find`.

        events = trackfit.simulate.vertex_detector.simulate(20, outer=True)
        common = {"field": 1.8, "particle": "pion", "walls": trackfit.simulate.vertex_detector.WALLS}
        inner, outer = find(events.hits, **common), find(events.outer_hits, **common)
        joined = match(inner, outer, **common)  # or find(events.hits, seeds=outer, **common)
    """
    setup = setup_of("match", detector, field, settings, fit, MATERIAL_KEYS)
    POSITIVE.check("match: max_chi2", max_chi2)
    sides = [
        lists_of_hits(tracks_of(found, name), "track", setup.settings, name)
        for name, found in (("inner", inner), ("outer", outer))
    ]
    numbers = _event_numbers(sides)
    inside = _Side(sides[0], numbers, setup, threads)
    outside = _Side(sides[1], numbers, setup, threads)
    if len(inside.events) != len(outside.events):
        raise InputError(f"inner has {len(inside.events) - 1} events and outer has {len(outside.events) - 1}")
    if inside.size != outside.size or ("loc0" in inside.hits.fields) != ("loc0" in outside.hits.fields):
        raise InputError("inner and outer must have one kind of hit: without z, space points, or on surfaces")
    i, j, chi2 = _best_pairs(inside, outside, setup, max_chi2, threads)
    offsets, hits = _joined_hits(inside, outside, i, j)
    event = inside.event[i]
    events = jagged.offsets_of(np.bincount(event, minlength=len(inside.events) - 1))
    event_nr = jagged.ids(inside.tracks.event_nr, "event_nr")[i] if "event_nr" in inside.tracks.fields else event
    columns = {"event_nr": event_nr, "track_nr": np.arange(len(i)) - events[event]}
    columns |= {"inner": inside.number[i], "outer": outside.number[j], "match_chi2": chi2}
    return jagged.lists(events, jagged.records(columns | fitted_columns(offsets, hits, setup, threads)))
