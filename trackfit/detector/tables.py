"""A detector's layout, turned into the tables that the kernels read."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..kernels.build import tables
from ..kernels.physics.surfaces import CYLINDER, DISC, POINT, SURFACE
from ..kernels.simd import aligned_zeros
from .material import Material, material_rows
from .shapes import PASSIVE, MaterialBins
from .thick import is_thick, thick_materials
from .tree import bounds_of, build_tree
from .volumes import bodies

RESERVED_SURFACES = POINT + 1  # rows of the surface table before the layout's
_MOST_COAXIAL = 512  # tubes and rings that are each tried in closed form
_MOST_UNINDEXED = 16  # other surfaces that are each tried against every chord


def _passives(layout: np.ndarray, chosen: np.ndarray, order: np.ndarray) -> np.ndarray:
    indices = np.flatnonzero(chosen)
    indices = indices[np.argsort(order[indices], kind="stable")]
    table = np.zeros(len(indices), tables.PASSIVE)
    table["surface"], table["middle"], table["half"] = (
        indices + RESERVED_SURFACES,
        layout["middle"][indices],
        layout["half"][indices],
    )
    return table


def build_tables(
    layout: np.ndarray, materials: Sequence[Material], binned: Mapping[int, MaterialBins]
) -> tables.Tables:
    reserved = [Material.named("vacuum"), Material.named("silicon")]
    thin_rows, thick = material_rows([*reserved, *materials]), is_thick(layout, materials, binned)
    thin_rows["inverse_xs"] = 0.0  # which marks them as thin
    _, place, thick_rows = thick_materials(layout[thick], materials)
    layout = layout.copy()
    layout["material"][thick] = len(materials) + place
    layout["thickness"][thick & (layout["id"] == PASSIVE)] = 0.0  # see `thick_volumes`
    rows, bins = [layout], [np.zeros(0, np.int64)]
    binnings = np.zeros(RESERVED_SURFACES + len(layout) if binned else 0, tables.BINNING)
    binnings["first"], binnings["count"] = -1, 1
    for index, grid in binned.items():  # each distinct bin gets a copy of its surface
        slabs, which = np.unique(
            np.column_stack([grid.thickness.ravel(), grid.material.ravel()]), axis=0, return_inverse=True
        )
        density = np.divide(grid.thickness.shape, np.subtract(grid.high, grid.low))
        binnings[RESERVED_SURFACES + index] = sum(map(len, bins)), grid.low, density, grid.thickness.shape
        bins.append(RESERVED_SURFACES + sum(map(len, rows)) + which.ravel())
        rows.append(np.repeat(layout[index], len(slabs)))
        rows[-1]["thickness"], rows[-1]["material"] = slabs.T

    described = np.concatenate(rows)
    surfaces = aligned_zeros(RESERVED_SURFACES + len(described), SURFACE)
    surfaces["kind"][POINT] = POINT
    for name in SURFACE.names or ():
        surfaces[name][RESERVED_SURFACES:] = described[name] + (len(reserved) if name == "material" else 0)

    passive = (layout["id"] == PASSIVE) & (layout["thickness"] > 0)
    coaxial = (abs(layout["origin"][:, :2]).sum(axis=1) < 1e-6) & (abs(layout["axes"][:, 2, :2]).sum(axis=1) < 1e-9)
    tubes = (
        passive & coaxial & (layout["kind"] == CYLINDER) & (layout["half"][:, 0] > 0.99999 * math.pi * layout["radius"])
    )
    rings = passive & coaxial & (layout["kind"] == DISC) & (layout["half"][:, 1] > 0.99999 * math.pi)
    if tubes.sum() + rings.sum() > _MOST_COAXIAL:
        tubes[:] = rings[:] = False
    return tables.Tables(
        surfaces,
        np.concatenate([thin_rows, thick_rows]),
        _passives(layout, tubes, layout["radius"]),
        _passives(layout, rings, layout["origin"][:, 2]),
        _passives(layout, passive & ~tubes & ~rings, layout["radius"]),
        binnings,
        np.concatenate(bins),
    )


def index_surfaces(layout: np.ndarray, passives: np.ndarray) -> tables.SurfaceIndex | None:
    """None if it is quicker to try them all."""
    if len(passives) <= _MOST_UNINDEXED:
        return None
    surfaces = layout[passives["surface"] - RESERVED_SURFACES]
    surfaces["thickness"] = 0.0
    return tables.SurfaceIndex(build_tree(bounds_of(bodies(surfaces))), passives)
