"""The hits of tracks, seen along the beam: as points for the circle fit and the smoothness test.

A hit's weight is its `weight`, or else follows from its errors, projected across a first circle. Without either it is
1.
"""

from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.errors import InputError
from ..core.hit_lists import HitLists
from ..detector import Detector
from .fitting import fit_circles
from .points import Points, frozen

FIELDS = ("surface", "loc0", "loc1", "err0", "err1", "dim", "angle", "x", "y", "err_x", "err_y", "cov_xy", "weight")
AXIAL = 1e-3  # a strip that leans less than this from the beam has a definite x and y


class Projection:
    """The `points` of those hits that have a definite x and y. Holes and slanted strips have none.

    `offsets` and `dim` are of all the hits, and `chosen` picks the points from among them.
    """

    def __init__(self, tracks: HitLists, detector: Detector | None) -> None:
        self.offsets, self.hits = tracks.offsets, tracks.hits
        known = [name for name in FIELDS if name in self.hits.fields]
        columns = {name: (jagged.ids if name == "surface" else jagged.numbers)(self.hits[name], name) for name in known}
        self.on_surfaces = "surface" in columns and "loc0" in columns
        if not self.on_surfaces and not ("x" in columns and "y" in columns):
            raise InputError("the hits have neither the fields x and y, nor surface and loc0")
        self._detector: Any = detector
        if self.on_surfaces:
            if detector is None:
                raise InputError("the hits are on surfaces, but no geometry was given")
            columns |= detector.readout(columns)
        default = 1 if self.on_surfaces and "loc1" not in columns else 2
        self.dim = columns.setdefault("dim", np.full(len(self.hits), default, np.int8))

        usable = self.dim > 0
        if self.on_surfaces and (strips := (self.dim == 1) & (columns["surface"] != -1)).any():
            chosen = {name: values[strips] for name, values in columns.items()} | {"dim": 2 * self.dim[strips]}
            middle, beside = (self._place(chosen | {"loc1": np.full(strips.sum(), along)}) for along in (0.0, 1.0))
            usable[strips] = ~(np.hypot(*(beside - middle)) > AXIAL)
        everything = usable.all()
        self.chosen = slice(None) if everything else np.flatnonzero(usable)
        self._columns = {name: values[self.chosen] for name, values in columns.items()}
        x, y = self._place(self._columns) if self.on_surfaces else (self._columns["x"], self._columns["y"])
        offsets = self.offsets if everything else jagged.offsets_of(usable)[self.offsets]
        self.points = Points(frozen(offsets, np.int64), frozen(x), frozen(y))

    def _place(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([ak.to_numpy(c) for c in self._detector.positions(jagged.records(columns))[:2]])

    def spread(self, values: ak.Array, otherwise: float) -> np.ndarray:
        """A flat value for every hit, from lists of them for the points."""
        known = ak.to_numpy(jagged.split_lists(values)[1])
        everyone = np.full(len(self.hits), otherwise, known.dtype)
        everyone[self.chosen] = known
        return everyone

    def _variance(self, normal: np.ndarray) -> np.ndarray:
        """Of each point's position along `normal`."""
        columns, (nx, ny), variance = self._columns, normal, np.full(len(self.points.x), np.nan)
        if "err_x" in columns and "err_y" in columns:
            variance = (nx * columns["err_x"]) ** 2 + (ny * columns["err_y"]) ** 2
            variance += 2 * nx * ny * columns.get("cov_xy", 0.0)
        if self.on_surfaces:
            local = np.zeros(len(nx))
            for axis in (0, 1):
                if f"loc{axis}" in columns and f"err{axis}" in columns:
                    x, y = self._place(
                        columns | {f"loc{axis}": columns[f"loc{axis}"] + columns[f"err{axis}"].astype(float)}
                    )
                    local += (nx * (x - self.points.x) + ny * (y - self.points.y)) ** 2
            variance = np.where(columns["surface"] == -1, variance, local)
        return variance

    def weights(self, kept: np.ndarray, threads: int | None) -> np.ndarray:
        """For the `kept` points, their `weight`; or else their inverse variance across a first circle; or else 1."""
        if "weight" in self._columns:
            return np.where(kept, self._columns["weight"], 0.0)
        if not (self.on_surfaces or {"err_x", "err_y"} <= self._columns.keys()):
            return kept.astype(float)
        points = self.points
        first = fit_circles(*map(points.listed, (points.x, points.y, kept)), method="taubin", threads=threads)
        xc, yc = (np.repeat(ak.to_numpy(c), np.diff(points.offsets)) for c in (first.xc, first.yc))
        with np.errstate(all="ignore"):
            spokes = np.nan_to_num([points.x - xc, points.y - yc], nan=1.0)  # any direction, where there is no circle
            return np.where(kept, 1.0 / self._variance(spokes / np.hypot(*spokes)), 0.0)
