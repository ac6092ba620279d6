"""Found tracks against the truth. Nothing here is used to find them."""

from dataclasses import dataclass
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import sparse

from ..core.jagged import offsets_of, split_lists

_MIN_POINTS = 5  # of a simulated track that counts
_SHARE = 0.8


@dataclass(frozen=True)
class Score:
    """Efficiencies as Billoir and Qian define them, and the rates of tracks that should not be there."""

    tracks: float  # simulated tracks found with under 20% of their points wrong or missing
    points: float  # right points, of those on all simulated tracks
    points_on_good: float  # right points, of those on the tracks found
    fakes: float  # found tracks with under 80% of their hits from any one particle; an image pair is one
    duplicates: float  # found tracks beyond the first of a particle
    simulated: int
    candidates: int  # found tracks, images included
    best: np.ndarray  # for each particle, flat, the flat number of its good track, or -1


def _incidence(index: ak.Array, hit_offsets: np.ndarray) -> sparse.csr_array:
    """A row for each inner list of `index`, with ones at its hits."""
    per_event, inner = split_lists(index)
    offsets, items = split_lists(inner)
    rows = np.asarray(items, np.int64) + np.repeat(hit_offsets[:-1], np.diff(offsets[per_event]))
    return sparse.csr_array((np.ones(len(rows), np.int64), rows, offsets), shape=(len(inner), hit_offsets[-1]))


class Matches(NamedTuple):
    """For each found track."""

    particle: np.ndarray  # that gave over half of its hits, or -1 for a fake
    whole: np.ndarray  # whether those are also over half of the particle's
    duplicate: np.ndarray  # whether another track has more of that particle's hits


def majority(particle_of_hit: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> Matches:
    """Match by double majority the tracks `rows[offsets[i]:offsets[i + 1]]`. Particles count from 0; noise is -1."""
    lengths, sizes = np.diff(offsets), np.bincount(particle_of_hit + 1, minlength=1)
    keys = np.repeat(np.arange(len(lengths)), lengths) * len(sizes) + particle_of_hit[rows] + 1
    keys, counts = np.unique(keys, return_counts=True)
    track, source = np.divmod(keys, len(sizes))
    leads = (2 * counts > lengths[track]) & (source > 0)
    particle, shared = np.full(len(lengths), -1), np.zeros(len(lengths), np.int64)
    particle[track[leads]], shared[track[leads]] = source[leads] - 1, counts[leads]
    order, duplicate = np.argsort(-shared, kind="stable"), particle >= 0
    duplicate[order[np.unique(particle[order], return_index=True)[1]]] = False
    return Matches(particle, (particle >= 0) & (2 * shared > sizes[particle + 1]), duplicate)


def true_tracks(hits: ak.Array) -> ak.Array:
    """Each event's lists of hit indices, from the `track_nr` that `read_hits(truth=True)` gives."""
    order = ak.argsort(hits.track_nr, stable=True)
    order = order[hits.track_nr[order] >= 0]
    lengths = ak.run_lengths(hits.track_nr[order])
    return ak.unflatten(ak.unflatten(ak.flatten(order), ak.flatten(lengths)), ak.num(lengths))


def score(hits: ak.Array, tracks: ak.Array, truth: ak.Array, signal: ak.Array | None = None) -> Score:
    """Compare each event's found `tracks` with `truth`, its particles' lists of hit indices.

    Particles that are not `signal` need not be found, and are no fakes if they are. In a chamber, a track
    with a wrong hit in place of the right one has one wrong point. In 3D it has two, a missing and a foreign one.

        events = vertex_detector.simulate(100, background=True, double_hits=True, inefficiency=0.04)
        found = trackfit.find(events.hits, field=1.8, particle="pion", walls=vertex_detector.WALLS)
        score(events.hits, found.tracks, events.particles.hit_index, signal=~events.particles.background)
    """
    hit_offsets, flat = split_lists(hits)
    found, true = _incidence(tracks.hit_index, hit_offsets), _incidence(truth, hit_offsets)
    lengths, sizes = np.diff(found.indptr), np.diff(true.indptr)
    overlap = (true @ found.T).tocoo()
    particle, track, right = overlap.row, overlap.col, overlap.data
    wrong = sizes[particle] + lengths[track] - 2 * right
    if "err" in flat.fields:
        _, layer = np.unique(np.asarray(flat.layer), return_inverse=True)
        on_layer = sparse.csr_array((np.ones(len(layer), np.int64), layer, np.arange(len(layer) + 1)))
        both = (true @ on_layer)[particle].minimum((found @ on_layer)[track]).sum(axis=1)
        wrong -= both - right

    used = (sizes >= _MIN_POINTS) & (True if signal is None else np.asarray(ak.flatten(signal)))
    order = np.argsort(-wrong, kind="stable")
    order = order[5 * wrong[order] < sizes[particle[order]]]
    best, faults = np.full(len(sizes), -1), np.zeros(len(sizes), np.int64)
    best[particle[order]], faults[particle[order]] = track[order], wrong[order]  # the last, so the least wrong, stays
    good = used & (best >= 0)
    points = (sizes - faults)[good].sum()

    counts, image = ak.to_numpy(ak.num(tracks)), np.asarray(ak.flatten(tracks.image))
    number = np.arange(len(lengths))
    group = np.where(image < 0, number, np.minimum(number, image + np.repeat(offsets_of(counts)[:-1], counts)))
    pure = right >= _SHARE * lengths[track]
    order = np.argsort(right[pure], kind="stable")
    source = np.full(len(lengths), -1)
    source[group[track[pure]][order]] = particle[pure][order]
    groups, real = len(np.unique(group)), source[source >= 0]
    return Score(
        tracks=good.sum() / max(used.sum(), 1),
        points=points / max(sizes[used].sum(), 1),
        points_on_good=points / max(sizes[good].sum(), 1),
        fakes=(groups - len(real)) / max(groups, 1),
        duplicates=(len(real) - len(np.unique(real))) / max(groups, 1),
        simulated=int(used.sum()),
        candidates=len(lengths),
        best=best,
    )
