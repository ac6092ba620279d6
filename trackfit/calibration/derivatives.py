"""`derivatives`: each track as linear equations, for an alignment program of one's own."""

import os
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.options import from_table
from ..detector import Detector
from ..detector.arguments import detector_and_field
from ..detector.fieldmap import FieldMap
from ..kernels.build.layers import PLACE
from ..kernels.build.records import REFERENCE
from ..kernels.calibration.alignment import MOTIONS
from ..kernels.calibration.probes import probe_type
from ..kernels.model.state import KINKED, POSITION, QOP, SIZE
from ..kernels.model.tape import HIT_ROWS, node_type, row_type
from ..kernels.simd import WIDTH
from ..tracks.corrections import Calibration, Corrections
from ..tracks.fitting import hits_for
from ..tracks.hits import Hits
from ..tracks.settings import Settings
from .fitting import Search
from .settings import CalibrationSettings
from .sums import run_stages

LABELS_PER_BODY = 10
_MOST_SQUARES = 1 << 16  # the sum over a batch of its tracks' hits squared, which sets its memory
_OTHER_ROWS = 8  # room at each node for those beside the hit's


class _Tapes:
    """The tapes of a batch, as arrays over tracks and nodes. A track that failed has no nodes."""

    def __init__(self, hits: Hits, corrections: Corrections, field: float | FieldMap, settings: Settings) -> None:
        count, used = len(hits.offsets) - 1, np.array([4 * (hits.offsets[-1] // WIDTH + 64)])
        room, size = 0, SIZE + settings.fit_time
        while used[0] > room:
            room, used[0], places = int(used[0]), 0, np.zeros((count, 3), np.int64)
            kinds = node_type(size), REFERENCE, PLACE, probe_type(size)
            self.archive, self.others = (
                [np.zeros(room, kind) for kind in kinds],
                np.zeros((_OTHER_ROWS, room), row_type(size)),
            )
            arrays = {"archive": tuple(self.archive), "archived_rows": self.others, "archived": used}
            self.engine = run_stages(hits, corrections, field, settings, ["archive"], archive_places=places, **arrays)
        start, self.lane, nodes = places.T[..., None]
        self.live = np.arange(max(nodes.max(initial=0), 1)) < nodes
        self.index = np.where(self.live, start + np.arange(self.live.shape[1]), 0)

    def __call__(self, name: str, records: np.ndarray | None = None) -> np.ndarray:
        records = (
            next(each for each in self.archive if name in (each.dtype.names or ())) if records is None else records
        )
        values = records[name][self.index, ..., self.lane]
        return np.where(self.live.reshape(*self.live.shape, *[1] * (values.ndim - 2)), values, 0)


def _equations(tapes: _Tapes) -> ak.Array:
    """Each node has its hit's rows, any others, and then its kinks; of those, the ones that exist are kept."""
    (count, nodes), state, kinked = tapes.live.shape, tapes("state"), len(KINKED)
    size = state.shape[2]
    variance, precision = tapes("noise")[..., [0, 0, 1]], tapes("whiten")[..., ::2]
    has_kink = (variance > 0) & np.roll(tapes.live, -1, axis=1)[..., None] & (np.arange(nodes) < nodes - 1)[:, None]
    is_fitted = (np.arange(size) != QOP) | bool(tapes.engine.job["has_field"])
    has_kink &= is_fitted[list(KINKED)]
    is_local = np.hstack([is_fitted & tapes.live[:, :1], has_kink.reshape(count, -1)])

    others = [each for each in tapes.others if each["h"].any()]
    h = np.zeros((count, nodes, HIT_ROWS, size))
    h[..., list(POSITION)] = tapes("h")
    h = np.concatenate([h, *(tapes("h", each)[:, :, None] for each in others)], axis=2)
    measured = np.concatenate([tapes("residual"), *(tapes("residual", each)[..., None] for each in others)], axis=2)
    rows, root = h.shape[2], np.sqrt(tapes("weight"))[..., None]
    local = np.zeros((count, nodes, rows + kinked, is_local.shape[1]))
    by_locals = np.tile(np.eye(size, is_local.shape[1]), (count, 1, 1))
    for k, jacobian in enumerate(tapes("jacobian").swapaxes(0, 1)):
        by_locals = jacobian @ by_locals if k else by_locals
        local[:, k, :rows], own = h[:, k] @ by_locals, size + kinked * k + np.arange(kinked)
        by_locals[:, KINKED, own] = local[:, k, rows + np.arange(kinked), own] = 1.0

    def beside(of_hits: Any, of_others: Any, of_kinks: Any) -> np.ndarray:
        parts = zip((of_hits, of_others, of_kinks), (HIT_ROWS, len(others), kinked), strict=True)
        return np.concatenate([np.broadcast_to(values, (count, nodes, n)) for values, n in parts], axis=2)

    of_hit = beside((np.arange(HIT_ROWS) < tapes("dim")[..., None]) & (root > 0), False, False)
    kept = of_hit | beside(False, h[:, :, HIT_ROWS:].any(axis=3), has_kink)
    unit = 1 / beside(precision, 1.0, 1.0)[kept]
    residual = np.concatenate([measured - np.einsum("tkrs,tks->tkr", h, state), -tapes("kink")], axis=2)
    weight, body = beside(root, 1.0, 1.0)[kept], beside(tapes("body")[..., None], 0, 0)[kept]
    by_body = np.zeros((len(unit), MOTIONS))
    by_body[of_hit[kept]] = tapes("derivatives")[of_hit[..., :HIT_ROWS]]
    wanted = is_local[np.nonzero(kept)[0]]
    fields = {
        "hit": beside(tapes("slot")[..., None] - 1, -1, -1)[kept],
        "residual": residual[kept] * unit,
        "sigma": unit / weight * beside(1.0, 1.0, np.sqrt(variance))[kept],
        "local": jagged.lists(jagged.offsets_of(wanted.sum(axis=1)), ak.Array((local[kept] * unit[:, None])[wanted])),
        "labels": np.where(body[:, None] > 0, LABELS_PER_BODY * body[:, None] + 1 + np.arange(MOTIONS), 0),
        "globals": by_body * (unit / weight * (body > 0))[:, None],
    }
    return jagged.lists(jagged.offsets_of(kept.sum(axis=(1, 2))), jagged.records(fields))


def batches(search: Search, hits: Hits) -> Any:
    """The equations of a few tracks at a time, with the search's present calibration."""
    corrections, count = Corrections(search.calibration, search.layers), len(hits.offsets) - 1
    step = max(int(_MOST_SQUARES / np.diff(hits.offsets).max(initial=1) ** 2), 1)
    for start in range(0, max(count, 1), step):
        yield _equations(_Tapes(hits.between(start, min(start + step, count)), corrections, search.field, search.fit))


def derivatives(
    tracks: Any,
    detector: Detector | str | os.PathLike[str] | None = None,
    *,
    field: Any = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    align: str | None = None,
    groups: Any = None,
    **settings: Any,
) -> ak.Array:
    """For each track, a list of equations: residual = local . (its parameters) + globals . (those of `labels`).

    The local parameters are changes to the fitted track: its first state, and then each kink. The global ones are the
    six motions of a body; the result's `attrs["bodies"]` has the name of body number `label // 10`, and the last digit,
    1 to 6, is the motion. An equation has the fields `residual`, `local`, `globals`, `labels`, its error `sigma`, and
    its `hit`, which is -1 for a kink's own equation. `write_millepede(path, rows)` stores the result.
    """
    chosen = from_table(CalibrationSettings, {"align": align, "groups": groups}, "derivatives")
    fit, (detector, field) = from_table(Settings, settings, "derivatives"), detector_and_field(detector, field)
    hits = hits_for(tracks, detector, fit, layered=True)
    search = Search([hits], detector, field, fit, chosen, None if calibration is None else Calibration.of(calibration))
    found = hits.renest(jagged.records({"rows": ak.concatenate(list(batches(search, hits)))}))["rows"]
    return ak.Array(found, attrs={"bodies": search.layers.body_names})
