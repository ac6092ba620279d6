"""Magnetic fields other than a uniform Bz: maps on regular grids, uniform fields in a box, and their sums.

Both steppers choose each track's steps for that track alone, and carry the Jacobian with the field's gradient at the
middle of a step. Runge-Kutta repeats a step whose estimated error exceeds `tolerance`. The expansion needs one lookup a
step, and takes as many equal steps between two planes as the strongest and roughest part of the whole map calls for.
Runge-Kutta takes over from it where a track is nearly parallel to the planes.
"""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...core import units
from ...core.errors import InputError
from ...core.options import Range, check_keys, check_ranges, from_table
from ...kernels.physics import field as kernels
from ...kernels.simd import WIDTH
from ..material import Material
from .grid import Grid, grid_from_axes, grid_from_rows
from .sum import field_record


def three(values: Any, kind: units.Kind, name: str, unit: str | None = None) -> np.ndarray:
    if not isinstance(values, (Sequence, np.ndarray)) or isinstance(values, str) or len(values) != 3:
        raise InputError(f"{name} is {values!r}; it must be three values, for x, y and z")
    return np.array([units.quantity(value, kind, name, unit) for value in values])


@dataclasses.dataclass(frozen=True)
class FieldOptions:
    """What every way of making a FieldMap accepts, as keywords or in a config's [field] table."""

    length_unit: str | None = None  # of the grid, `origin` and `volume`; by default what the file says, else mm
    field_unit: str | None = None  # likewise; else T
    scale: Annotated[float, Range(above=-math.inf, below=math.inf)] = 1.0  # multiplies the field
    origin: Any = (0.0, 0.0, 0.0)  # where the grid's zero lies in the detector
    mirror: Any = None  # axes, or {axis: "normal" | "tangential"}; by default z, for an r-z map that starts at z = 0
    outside: Literal["zero", "edge"] = "zero"  # beyond the grid: no field, or that of the nearest point on it
    volume: Any = None  # {"x" | "y" | "z": (low, high), "r": radius}; there is no field outside it
    inside: Any = None  # a material: the field exists only in a stack's slabs of it
    stepper: Literal["runge_kutta", "expansion"] = "runge_kutta"  # the expansion serves stacks of planes only
    tolerance: Any = "10 um"  # position error allowed in one step

    def __post_init__(self) -> None:
        check_ranges(self)
        for unit, kind in ((self.length_unit, "length"), (self.field_unit, "field")):
            if unit is not None:
                units.scale(unit, kind, f"{kind}_unit")  # type: ignore[arg-type]


class FieldMap:
    """A magnetic field. Make one with `load`, `from_grid`, `from_points` or `uniform`, and call it for B in tesla.

    Fields add with `+`, to each other and to a uniform Bz.
    """

    def __init__(self, source: Grid | np.ndarray, options: FieldOptions, where: str) -> None:
        self.name, self.options = where, options
        self.files: tuple[str, ...] = ()
        self._parts = np.zeros(1, kernels.PART)
        self.nodes = np.zeros(0)
        record = self._parts[0]
        try:
            record["origin"] = three(options.origin, "length", "origin", options.length_unit)
            record["tolerance"] = units.quantity(options.tolerance, "length", "tolerance")
            if not record["tolerance"] >= 1e-9:
                raise InputError(f"tolerance is {options.tolerance!r}; it must be at least 1e-9 mm")
            record["low"], record["high"], record["radius"] = -math.inf, math.inf, math.inf
            record["fold"], record["parity"], record["longest_step"] = 1.0, 1.0, math.inf
            if isinstance(source, Grid):
                self.nodes = options.scale * source.values.ravel()
                source.describe_in(record, options.mirror, bounded=options.outside == "zero")
            else:
                if (options.mirror, options.outside) != (None, "zero"):
                    raise InputError("mirror and outside need a map; a uniform field has no grid")
                record["kind"], record["uniform"] = kernels.UNIFORM, options.scale * source
                record["strongest"] = np.linalg.norm(source)
            for bound in ("strongest", "steepest", "roughest"):
                record[bound] *= abs(options.scale)
            self._confine(options.volume or {}, options.length_unit)
            self.inside = None if options.inside is None else Material.of(options.inside, "inside")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        self.record = field_record(self._parts)

    def __add__(self, other: FieldMap | float | str) -> FieldMap:
        if not isinstance(other, FieldMap):
            if not (bz := units.quantity(other, "field", "the field to add")):
                return self
            other = FieldMap.uniform((0.0, 0.0, bz), stepper=self.options.stepper, tolerance=self.options.tolerance)
        total, added = copy.copy(self), other._parts.copy()
        total.name, total.files = f"{self.name} + {other.name}", self.files + other.files
        added["first"] += len(self.nodes)
        total._parts, total.nodes = np.concatenate([self._parts, added]), np.concatenate([self.nodes, other.nodes])
        if len(total._parts) > kernels.MAX_PARTS:
            raise InputError(f"{total.name}: a sum may have at most {kernels.MAX_PARTS} fields")
        if self.inside != other.inside:
            raise InputError(f"{total.name}: the fields of a sum must all have the same `inside`")
        total.record = field_record(total._parts)
        if total.record[0]["has_walls"] or other.options.stepper != self.options.stepper:
            total.options = dataclasses.replace(self.options, stepper="runge_kutta")
        return total

    __radd__ = __add__

    def _confine(self, volume: Any, unit: str | None) -> None:
        check_keys(volume, "xyzr", "volume")
        record = self._parts[0]
        for axis, limits in volume.items():
            name = f"volume {axis}"
            if axis == "r":
                record["radius"] = min(record["radius"], units.quantity(limits, "length", name, unit))
                continue
            if not isinstance(limits, (list, tuple, np.ndarray)) or len(limits) != 2:
                raise InputError(f"{name} is {limits!r}; it must be [low, high]")
            low, high = (x if x in (-math.inf, math.inf) else units.quantity(x, "length", name, unit) for x in limits)
            i = "xyz".index(axis)
            record["low"][i], record["high"][i] = max(record["low"][i], low), min(record["high"][i], high)
        if not ((record["low"] < record["high"]).all() and record["radius"] > 0):
            raise InputError(f"volume is {volume!r}, which leaves no room for the field")

    @classmethod
    def load(cls, path: Any, *, tree: str | None = None, columns: Any = None, **options: Any) -> FieldMap:
        """A map from a ROOT, Parquet, CSV, text or OPERA file with one row for each grid point, in any order."""
        from .file import read_rows

        settings = from_table(FieldOptions, options, str(path))
        rows = read_rows(path, tree, columns, settings.length_unit, settings.field_unit)
        field = cls(grid_from_rows(rows, str(path)), settings, str(path))
        field.files = (str(path),)
        return field

    @classmethod
    def from_points(cls, columns: Mapping[str, ArrayLike], **options: Any) -> FieldMap:
        """A map from equally long columns, such as {"r": ..., "z": ..., "br": ..., "bz": ...}, in any order of rows."""
        settings = from_table(FieldOptions, options, "field map")
        return cls(grid_from_rows(_converted(columns, settings), "field map"), settings, "field map")

    @classmethod
    def from_grid(cls, columns: Mapping[str, ArrayLike], **options: Any) -> FieldMap:
        """A map from its axes and one array for each component, indexed in the order r, x, y, z of the axes given."""
        settings = from_table(FieldOptions, options, "field map")
        return cls(grid_from_axes(_converted(columns, settings), "field map"), settings, "field map")

    @classmethod
    def uniform(cls, value: Sequence[float | str], **options: Any) -> FieldMap:
        """The field (bx, by, bz), everywhere or within `volume`."""
        settings = from_table(FieldOptions, options, "uniform field")
        return cls(three(value, "field", "uniform field", settings.field_unit), settings, "uniform field")

    def __call__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> np.ndarray:
        """B at these points, with (bx, by, bz) along a last axis. `inside` is not applied: it needs a stack."""
        points = np.array(np.broadcast_arrays(x, y, z), np.float64)
        count = points[0].size
        padded = np.zeros((3, count + -count % WIDTH))
        padded[:, :count] = points.reshape(3, count)
        values = np.empty_like(padded)
        kernels.evaluate(self.record, self.nodes, padded, values)
        return values[:, :count].T.reshape(*points.shape[1:], 3)

    def describe(self) -> dict[str, Any]:
        """What identifies this field in an output file's record of its settings."""
        digest = hashlib.sha256(self.record.tobytes() + self.nodes.tobytes()).hexdigest()
        inside = None if self.inside is None else repr(self.inside)
        return {"field": self._shape(), "sha256": digest, "inside": inside, "stepper": self.options.stepper}

    def _shape(self) -> str:
        return " + ".join(map(_shape, self._parts))

    def __repr__(self) -> str:
        return f"<FieldMap {self._shape()}>"


def _shape(part: np.void) -> str:
    if part["kind"] == kernels.UNIFORM:
        return f"uniform {tuple(part['uniform'].tolist())} T"
    axes = {kernels.RZ: "r-z", kernels.XY: "x-y", kernels.XYZ: "x-y-z"}[part["kind"]]
    return f"{axes} grid of {' x '.join(f'{n + 1:.0f}' for n in part['cells'] if n)}"


def _converted(columns: Any, options: FieldOptions) -> dict[str, np.ndarray]:
    check_keys(columns, ("r", "x", "y", "z", "br", "bx", "by", "bz"), "field map")
    length = units.scale(options.length_unit or "mm", "length", "length_unit")
    field = units.scale(options.field_unit or "T", "field", "field_unit")
    converted = {}
    for name, values in columns.items():
        try:
            converted[name] = np.asarray(values, np.float64) * (field if name[0] == "b" else length)
        except (TypeError, ValueError):
            raise InputError(f"field map: {name} must be an array of numbers") from None
    return converted
