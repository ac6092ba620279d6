"""`Detector`: the sensors and passive material that tracks are fitted through."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Union

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.errors import InputError
from ..kernels.build.keys import MAX_SURFACES
from ..kernels.build.lookup import NO_SURFACE, fill_slots, find_rows
from ..kernels.build.tables import Tables
from ..kernels.physics.surfaces import CYLINDER, DISC
from .parts import Parts, from_shapes, joined
from .shapes import PASSIVE, WIRE, Surface
from .tables import RESERVED_SURFACES, build_tables
from .volumes import Volume
from .wires import Wire

_ACTS_EXTRA = 0xFF  # the last byte of an ACTS id, which hits need not carry
Geometry = Union["Detector", str, os.PathLike[str]]


class Detector:
    """Surfaces with their material, and volumes of material.

    `layout` has a record per surface (see `shapes.LAYOUT`), `volumes` one per volume (`volumes.VOLUME`), and
    `materials` the substances that they refer to. Treat all as read-only.
    """

    def __init__(self, surfaces: Iterable[Surface | Wire | Volume] = ()) -> None:
        self._adopt(from_shapes(surfaces), "the detector")

    def _adopt(self, parts: Parts, name: str) -> None:
        self.parts, self.name, self.notes = parts, name, tuple(parts.notes)
        self.layout, self.volumes, self.binned = parts.layout, parts.volumes, parts.binned
        self.materials = tuple(parts.materials)
        if len(self.layout) > MAX_SURFACES:
            raise InputError(f"{name}: {len(self.layout)} surfaces; the limit is {MAX_SURFACES}")
        sensors = self.layout["id"][self.layout["id"] != PASSIVE]
        self._id_mask = ~_ACTS_EXTRA if parts.acts_ids and (sensors >> 56).all() else -1
        ids, counts = np.unique(self._keys(sensors) & self._id_mask, return_counts=True)
        if (counts > 1).any():
            raise InputError(f"{name}: more than one surface has the id {self._spelled(ids[counts > 1][0])}")

    @classmethod
    def from_parts(cls, parts: Parts, name: str) -> Detector:
        detector = cls.__new__(cls)
        detector._adopt(parts, name)
        return detector

    @classmethod
    def load(cls, path: Geometry | Sequence[Geometry], sensors: str | Sequence[str] | None = None) -> Detector:
        """From a file in any format of docs/detector.md, or from a list of files and Detectors, which are joined.

        `sensors` is a pattern, or several, for the names of a GDML file's sensors, in place of its SensDet tags.
        """
        from .formats.reading import read_parts

        def read_modules(file: str) -> Parts:
            from ..io.modules import read_detectors_csv

            return read_detectors_csv(file).parts

        sources: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
        if not sources or not all(isinstance(each, Detector | str | os.PathLike) for each in sources):
            raise InputError(f"detector must be a Detector, a geometry file or a list of those, not {path!r:.60}")
        files = [os.fspath(each) for each in sources if not isinstance(each, Detector)]
        read = iter(read_parts(files, sensors, read_modules))
        parts = [each.parts if isinstance(each, Detector) else next(read) for each in sources]
        name = " + ".join(each.name if isinstance(each, Detector) else os.fspath(each) for each in sources)
        return cls.from_parts(joined(parts) if len(parts) > 1 else parts[0], name)

    @classmethod
    def from_table(cls, table: Mapping[str, Any], where: str = "[detector]") -> Detector:
        """From what a TOML geometry, or a config's [detector] table, holds."""
        from .formats.toml import read_table

        return cls.from_parts(read_table(table, where), where)

    def __repr__(self) -> str:
        passive, wires = int((self.layout["id"] == PASSIVE).sum()), int((self.layout["kind"] == WIRE).sum())
        others = f", {wires} wires" * bool(wires) + f", {len(self.volumes)} volumes" * bool(len(self.volumes))
        return f"<Detector: {len(self.layout) - passive - wires} sensors, {passive} passive surfaces{others}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("tables", "_index")}

    @property
    def has_material(self) -> bool:
        filled = any(self.materials[i].density for i in np.unique(self.volumes["material"]))
        return filled or bool(self.layout["thickness"].any())

    @functools.cached_property
    def has_wires(self) -> bool:
        return bool((self.layout["kind"] == WIRE).any())

    @functools.cached_property
    def tables(self) -> Tables:
        return build_tables(self.layout, self.materials, self.binned)

    @functools.cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        ids = np.where(self.layout["id"] == PASSIVE, NO_SURFACE, self._keys(self.layout["id"]) & self._id_mask)
        ids = np.concatenate([np.full(RESERVED_SURFACES, NO_SURFACE), ids])
        slots = np.zeros(2 ** (len(ids).bit_length() + 2), np.int32)
        fill_slots(ids, slots)
        return ids, slots

    def _keys(self, ids: np.ndarray) -> np.ndarray:
        """Where ACTS's ids are joined to others, no one mask serves all."""
        if not self.parts.acts_ids or self._id_mask != -1:
            return ids
        return np.where((ids >> 56 != 0) & (ids != NO_SURFACE), ids & ~_ACTS_EXTRA, ids)

    def _spelled(self, surface: Any) -> str:
        number = int(surface) % 2**64
        if not (self.parts.acts_ids and number >> 56):
            return str(number)
        return f"{number} (volume {number >> 56}, layer {number >> 36 & 0xFFF}, module {number >> 8 & 0xFFFFF})"

    def table_rows(self, ids: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The row of `tables.surfaces` for each hit's surface id; in `out`, if that is given."""
        if ids.dtype.kind not in "iu":
            raise InputError(f"hit field 'surface' holds {ids.dtype}; it must hold whole numbers")
        wanted = ids.view(np.int64) if ids.dtype.itemsize == 8 else ids.astype(np.int64)
        wanted = np.ascontiguousarray(self._keys(wanted)).view()
        rows = np.empty(len(ids), np.int32) if out is None else out
        wanted.flags.writeable = False  # one compiled signature, whoever owns the array
        missing = find_rows(wanted, self._id_mask, *self._index, rows)
        if missing >= 0:
            empty = "" if (self.layout["id"] != PASSIVE).any() else ", which has no sensors at all"
            raise InputError(
                f"a hit is on surface {self._spelled(wanted[missing])}, which is not a sensor of {self.name}{empty}"
                + "".join(f"; {note}" for note in self.notes)
            )
        return rows

    def indices(self, ids: np.ndarray) -> np.ndarray:
        """The place in `layout` of each surface id; -1 for the id -1, which marks a space point."""
        return np.maximum(self.table_rows(ids) - RESERVED_SURFACES, -1)

    def readout(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The errors, `dim` and `angle` that these hits leave to their sensors' `resolution` and `angle`."""
        stated = "err0" in columns, "angle" in columns or not self.layout["angle"].any()
        if all(stated) or not len(self.layout):
            return {}
        index, found = self.indices(columns["surface"]), {}
        if not stated[0]:
            err0, err1 = self.layout["resolution"][index].T
            if np.isnan(err0[index >= 0]).any():
                raise InputError(
                    f"the hits have no field 'err0', and not all their sensors in {self.name} state a resolution"
                )
            found = {"err0": err0, "err1": err1, "dim": np.where(np.isnan(err1) | ("loc1" not in columns), 1.0, 2.0)}
        if not stated[1]:
            found["angle"] = self.layout["angle"][index]
        return {name: values for name, values in found.items() if name not in columns}

    def positions(self, hits: ak.Array) -> tuple[ak.Array, ak.Array, ak.Array]:
        """Global x, y and z of hits in any nesting. A strip gives its middle, and a wire a point on it."""
        if "surface" not in hits.fields:
            return hits.x, hits.y, hits.z
        flat, renest = jagged.strip_nesting(hits, 1)
        names = ("surface", "loc0", "loc1", "dim", "angle", "x", "y", "z")
        columns = {name: jagged.numbers(flat[name], name) for name in names if name in flat.fields}
        index, layout = self.indices(columns["surface"]), self.layout
        angle = columns["angle"] if "angle" in columns else layout["angle"].take(index)
        across = np.where(columns.get("dim", 2) == 2, columns.get("loc1", 0.0), 0.0)
        u, v = (np.broadcast_to(each, len(index)).astype(np.float64) for each in (columns.get("loc0", 0.0), across))
        if len(turned := np.flatnonzero(angle)):
            cos, sin = np.cos(angle[turned], dtype=np.float64), np.sin(angle[turned], dtype=np.float64)
            u[turned], v[turned] = u[turned] * cos - v[turned] * sin, u[turned] * sin + v[turned] * cos
        local, kind = [u, v], layout["kind"].take(index)
        if (curved := (kind == CYLINDER) | (kind == DISC)).any():
            tube = kind == CYLINDER
            radial = (abs(np.cos(angle)) < 1e-6) & (across == 0)  # a disc's strip that measures only the azimuth
            r = np.where(tube | radial, layout["radius"].take(index), u)
            phi = np.where(tube, u / np.where(tube, r, 1.0), v)
            local = [np.where(curved, r * np.cos(phi), u), np.where(curved, r * np.sin(phi), v), np.where(tube, v, 0.0)]
        if (wire := kind == WIRE).any():
            local = [*(np.where(wire, 0.0, x) for x in local[:2]), np.where(wire, v, local[2] if local[2:] else 0.0)]
        found = []
        for j, name in enumerate("xyz"):
            place = layout["origin"][:, j].take(index)
            for i, along in enumerate(local):
                place += along * layout["axes"][:, i, j].take(index)
            np.copyto(place, columns.get(name, np.nan), where=index < 0)
            found.append(renest(ak.Array(place)))
        return found[0], found[1], found[2]
