"""Fitting hits that are already assigned to tracks, and their impact parameters."""

import functools
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.arrays import as_array, entry_point
from ..core.errors import InputError
from ..core.hit_lists import LABELS
from ..core.symptoms import note_chi2, note_statuses
from ..detector import Cylinder, Detector, Material
from ..kernels.finding.state import FLAT, opened
from ..kernels.model.state import U, submatrix
from ..kernels.physics.helix import turn_rate
from ..kernels.simd import diagonal, dot, pack, similarity, unpack
from ..kernels.status import Status
from ..tracks.engine import Engine
from ..tracks.fitting import fit
from ..tracks.hits import flatten_hits
from ..tracks.settings import Settings
from .inputs import MATERIAL_KEYS, Setup, lists_of_hits, setup_of
from .points import chamber_columns, in_chamber
from .states import CIRCLE, HELIX, OF_CIRCLE, abreast, perigee_state

Columns = dict[str, Any]

_WIDE = 100.0, 100.0, 10.0, 0.3, 1000.0  # errors that still count: close wires say little of the curvature


@functools.lru_cache(maxsize=8)
def _walls(walls: tuple[tuple[float, float], ...], slowing: bool) -> Detector:
    silicon = Material.named("silicon")
    detector = Detector(Cylinder(radius=r, material=silicon, thickness=x * silicon.x0) for r, x in walls)
    if not slowing:  # which also holds for the thickness of a hit
        detector.tables.materials["xi"] = 0.0
    return detector


def _detector(setup: Setup) -> Detector | None:
    return _walls(setup.settings.walls, True) if setup.detector is None and setup.settings.walls else setup.detector


def plain_fit(offsets: np.ndarray, hits: ak.Array, setup: Setup, threads: int | None, **keys: Any) -> Columns:
    """The Kalman fit of each list of hits, whatever its chi2, and with no look for slips.

    A chamber's tracks are helices that lie in the plane z = 0, and its material only scatters.
    """
    keys |= {name: setup.fit.get(name, getattr(setup.settings, name)) for name in ("particle", "momentum")}
    detector = _detector(setup)
    if in_chamber(hits):
        if setup.detector is not None or setup.fit or not isinstance(setup.field, float):
            raise InputError("hits with no z take no geometry, field map or fit settings")
        hits, detector = jagged.records(chamber_columns(hits)), _walls(setup.settings.walls, False)
        keys["radiation"] = False
    settings = Settings(**keys, max_chi2=1e30)
    tracks = jagged.records(dict.fromkeys(LABELS, offsets[:-1]) | {"hits": jagged.lists(offsets, hits)})
    flat = flatten_hits(tracks, detector, settings)
    return Engine(flat, detector, setup.field, settings, None, wide=_WIDE, holds_momentum=not setup.bz).fields(threads)


def _circles(offsets: np.ndarray, hits: ak.Array, setup: Setup, threads: int | None) -> Columns:
    helix = plain_fit(offsets, hits, setup, threads, kink_test=True)
    status, bending, enough = helix["status"], turn_rate(1.0, setup.bz), 3 if setup.bz else 2
    good, qopt = status == Status.OK, helix["qop"] * bool(setup.bz) + 0.0
    cov = similarity(diagonal((1.0, 1.0, bending)), submatrix(unpack(tuple(helix["cov"].T)), OF_CIRCLE, OF_CIRCLE))
    ndf, testable = np.where(good, helix["n_hits"] - enough, 0), good & (helix["n_hits"] >= 2 * enough)
    columns = {"status": np.where(status == Status.NO_SEED, Status.SINGULAR, status).astype(np.int32)}
    columns |= {"chi2": np.where(good, helix["chi2"], np.nan), "ndf": ndf.astype(np.int32), "n_hits": helix["n_hits"]}
    columns |= {"d0": helix["d0"], "phi": helix["phi"], "curvature": bending * qopt + 0.0}
    columns |= {f"err_{name}": np.sqrt(cov[i][i]) for i, name in enumerate(CIRCLE)}
    columns |= {"cov": np.column_stack(pack(cov)), "qopt": qopt}
    columns["kink_chi2"] = np.where(testable, helix["kink_chi2"], np.where(good, 0.0, np.nan))
    note_statuses(columns["status"])
    note_chi2(columns["chi2"], ndf)
    return columns | {"kink_hit": np.where(testable, helix["kink_hit"], -1).astype(np.int32)}


def fitted_columns(offsets: np.ndarray, hits: ak.Array, setup: Setup, threads: int | None) -> Columns:
    """The fit of each list of hits, and under `hits` the list itself with any results by hit."""
    if in_chamber(hits):
        return _circles(offsets, hits, setup, threads) | {"hits": jagged.lists(offsets, hits)}
    chosen = {"particle": setup.settings.particle, "momentum": setup.settings.momentum, **setup.fit}
    result = fit(jagged.lists(offsets, hits), _detector(setup), field=setup.field, threads=threads, **chosen)
    columns = {name: result[name] for name in result.fields if name not in ("event_nr", "track_nr")}
    if "hits" in columns:
        results = jagged.split_lists(columns.pop("hits"))[1]
        hits = jagged.records({name: part[name] for part in (hits, results) for name in part.fields})
    return columns | {"hits": jagged.lists(offsets, hits)}


@entry_point
def fit_transverse(tracks: Any, *, field: Any, threads: int | None = None, **settings: Any) -> ak.Array:
    """The Kalman fit of tracks in a chamber that measures no z, with the test for a kink.

    `tracks` are lists of hits {x, y, err}, or records with such a list `hits`, in any nesting.
    `settings` are `particle`, `momentum`, `thickness` and `walls`, as for `find`.
    The result's `kink_hit` is -1 without three hits on each side.
    """
    setup = setup_of("fit_transverse", None, field, settings, None, MATERIAL_KEYS)
    given = lists_of_hits(tracks, "track", setup.settings, carry=False)
    if not in_chamber(given.hits):
        raise InputError("these hits are in three dimensions: use trackfit.fit")
    columns = _circles(given.offsets, given.hits, setup, threads)
    return given.renest(jagged.records(given.labels() | columns | {"kink_hit": given.places(columns["kink_hit"])}))


@entry_point
def impact_parameter(tracks: Any, vertex: tuple[Any, Any], *, field: Any = None) -> ak.Array:
    """The signed distance `d0` in the x-y plane from `vertex` to each fitted track, and its error `err_d0`.

    The vertex's x and y are numbers, or arrays with one for each event or track. Helices need the `field`.
    """
    tracks = as_array(tracks, "tracks", {*CIRCLE, *HELIX, "cov"}.__contains__)
    flat, renest = jagged.strip_nesting(tracks, 1)
    bz = None if field is None else setup_of("impact_parameter", None, field, {}, None).bz
    state = perigee_state(flat, bz, len(FLAT), "tracks")
    try:
        place = [part if np.isscalar(part) else as_array(part, "vertex") for part in vertex]
        _, x, y = (np.asarray(ak.ravel(part), np.float64) for part in ak.broadcast_arrays(tracks.d0, *place))
    except (TypeError, ValueError):
        raise InputError("vertex must be (x, y): numbers, or arrays with one for each event or track") from None
    with np.errstate(all="ignore"):
        (near_x, near_y, _), _, (left, _), cov = opened(abreast(state, x, y))
        return renest(jagged.records({"d0": dot(left[:2], (near_x - x, near_y - y)), "err_d0": np.sqrt(cov[U][U])}))
