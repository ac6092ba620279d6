"""What a fit's tracks go through: the field, the material, and whether that is a stack of planes."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..detector import Detector
from ..detector.arguments import NO_DETECTOR
from ..detector.fieldmap import FieldMap
from ..detector.filling import volume_tables
from ..detector.material import Material
from ..detector.tables import build_tables, index_surfaces
from ..detector.thick import find_slabs, is_thick, slab_tables, thick_volumes
from ..detector.variants import with_slabs
from ..kernels.build.tables import Tables
from ..kernels.physics.field import RZ
from .settings import Settings

_WEAKEST_SOLENOID = 0.05  # T; in less, a seed is a straight line
_MOST_PIECES = 2048  # nodes that volumes may add to a track, beside one for each hit


class Medium(NamedTuple):
    tables: Tables
    needs: set[str]  # see `schedules.Needs`
    job: dict[str, Any]  # fields of JOB
    arrays: dict[str, Any]  # for the stages

    @property
    def is_plain(self) -> bool:
        """Whether helices, thin sheets and volumes describe it."""
        return "field" not in self.arrays and "slabs" not in self.needs and "thick" not in self.needs

    def volume_nodes(self, hits: int) -> int:
        """The most nodes that volumes add to a track."""
        lumped = (hits + _MOST_PIECES) * ("volumes" in self.needs)
        return lumped + (2 * (len(self.arrays["slabs"]) + hits + lumped) if "slabs" in self.needs else 0)


class _Stack(NamedTuple):
    """A detector, with its slabs set apart."""

    tables: Tables  # without them, but with their materials
    layout: np.ndarray  # without them
    slabs: np.ndarray
    materials: dict[Material, int]  # of the slabs, with their rows
    others: set[Material]  # of volumes and thick bodies that are not slabs


_stacks: weakref.WeakKeyDictionary[Detector, _Stack] = weakref.WeakKeyDictionary()
_matter: weakref.WeakKeyDictionary[Detector, dict[bool, tuple[set[str], dict[str, Any]]]] = weakref.WeakKeyDictionary()


def _as_stack(detector: Detector) -> _Stack:
    if detector not in _stacks:
        layout, materials = detector.layout.copy(), detector.materials
        thick = is_thick(layout, materials, detector.binned)
        found = find_slabs(layout, thick)
        slabs, rows, used = slab_tables(layout[found], materials)
        layout["thickness"][found], thick[found] = 0.0, False
        tables = build_tables(layout, materials, detector.binned) if len(found) else detector.tables
        first = len(tables.materials)
        slabs["material"] += first
        _stacks[detector] = _Stack(
            tables._replace(materials=np.concatenate([tables.materials, rows])),
            layout,
            slabs,
            {material: row for row, material in enumerate(used, first)},
            {materials[i] for i in {*layout["material"][thick].tolist(), *detector.volumes["material"].tolist()}},
        )
    return _stacks[detector]


def _magnetised(stack: _Stack, field: FieldMap) -> np.ndarray:
    if field.inside is None:
        return stack.slabs
    if field.inside not in stack.materials or field.inside in stack.others:
        raise InputError(
            f"{field.name}: inside is {field.options.inside!r}, so the detector must have thick planes or boxes "
            "of that material, all of them across z, square to x and y, and none overlapping another in z"
        )
    slabs = stack.slabs.copy()
    slabs["magnetised"] = slabs["material"] == stack.materials[field.inside]
    return slabs


def _matter_in(detector: Detector, tables: Tables, in_stack: bool) -> tuple[set[str], dict[str, Any]]:
    """The needs and the arrays of all material but the slabs."""
    known = _matter.setdefault(detector, {})
    if in_stack not in known:
        layout, materials = _as_stack(detector).layout if in_stack else detector.layout, detector.materials
        thick = thick_volumes(layout, is_thick(layout, materials, detector.binned), materials)
        volumes = np.concatenate([detector.volumes, thick])
        filled = any(materials[i].density for i in np.unique(volumes["material"]))
        searched = np.concatenate([tables.tubes, tables.rings, tables.others]) if in_stack else tables.others
        arrays = {
            "volumes": volume_tables(volumes, materials) if filled else None,
            "index": index_surfaces(layout, searched),
        }
        sheets = tables.surfaces[tables.surfaces["thickness"] > 0]
        there = arrays | {
            "sheets": len(sheets),
            "thick": tables.materials["inverse_xs"][sheets["material"]].any(),
            "passives": tables.passive_count,
            "bins": len(tables.binnings),
            "others": len(tables.others),
        }
        known[in_stack] = {name for name, present in there.items() if present}, arrays
    return known[in_stack]


def _is_stack(field: FieldMap, has_slabs: bool, at_first_hit: bool, across_z: bool) -> bool:
    needs_stack = field.inside is not None or field.options.stepper == "expansion"
    if needs_stack and not across_z:
        what = "inside" if field.inside is not None else 'stepper = "expansion"'
        raise InputError(f'{field.name}: {what} serves stacks of planes along z, and needs reference = "first_hit"')
    return has_slabs or needs_stack or (at_first_hit and field.record[0]["kind"] != RZ)


def choose_medium(detector: Detector, field: float | FieldMap, settings: Settings, frame: np.ndarray) -> Medium:
    at_first_hit = settings.reference == "first_hit"
    across_z = at_first_hit and frame[2, 2] == 1
    inside = field.inside if isinstance(field, FieldMap) else None
    detector = with_slabs(detector, inside) if inside or settings.use_range else detector
    has_slabs = across_z and len(_as_stack(detector).materials) > 0
    if settings.use_range and not (has_slabs and field != 0):
        raise InputError('use_range needs a field, thick planes across z, and reference = "first_hit"')
    if not isinstance(field, FieldMap):
        if not has_slabs:
            needs, arrays = _matter_in(detector, detector.tables, False)
            return Medium(detector.tables, needs, {"has_field": field != 0, "bz": field}, arrays)
        field = FieldMap.uniform((0.0, 0.0, field), stepper="expansion" if field == 0 else "runge_kutta")

    in_stack, record = _is_stack(field, has_slabs, at_first_hit, across_z), field.record[0]
    bx, by, bz = field(*record["origin"])
    solenoid = not in_stack and abs(bz) > max(_WEAKEST_SOLENOID, np.hypot(bx, by))
    job = {"has_field": record["strongest"] > 0, "bz": bz * solenoid}
    tables, arrays = detector.tables, {"field": field.record.reshape(()), "grid": field.nodes}
    if in_stack:
        stack = _as_stack(detector if across_z else NO_DETECTOR)
        tables, slabs = stack.tables if across_z else tables, _magnetised(stack, field)
        edges = np.isfinite(slabs["half"][np.isfinite(slabs["end"])]).any()
        job["has_edges"] = edges or tables.passive_count > 0
        job["may_stop"], job["field_in_slabs"] = has_slabs and job["has_field"], field.inside is not None
        arrays["slabs"] = slabs
    flags = {field.options.stepper: True, "stack": in_stack, "slabs": has_slabs, "solenoid": solenoid}
    needs, matter = _matter_in(detector, tables, in_stack and across_z)
    job["all_indexed"] = in_stack and across_z
    job["has_edges"] = job.get("has_edges") or (in_stack and "volumes" in needs)
    return Medium(tables, {name for name, on in flags.items() if on} | needs, job, arrays | matter)
