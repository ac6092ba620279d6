"""Bodies too thick to count as one sheet: as volumes, or as the slabs of a stack.

A slab's formulas are proportional to the path, and a thick sensor uses them too, as one sheet at its middle. For a
stack of magnetised iron, the fitted covariance agrees to 1% of the errors with a dense least-squares fit that has a
noise source every 4 mm (tests/maps/test_thick.py).
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ..core.errors import InputError
from ..kernels.build.slabs.passages import SLAB
from ..kernels.physics.material import HIGHLAND, THICK_SCATTERING
from ..kernels.physics.surfaces import CYLINDER, PLANE
from . import volumes
from .material import Material, material_rows
from .shapes import PASSIVE

THICK_X0, THICK_MM = 0.5, 20.0  # a body is thick from either on
MAX_PIECES = 2000
_PIECE = 50.0  # g/cm2, in which a minimum-ionising particle loses 60 to 100 MeV


def is_thick(layout: np.ndarray, materials: Sequence[Material], binned: Collection[int]) -> np.ndarray:
    x0 = np.array([material.x0 for material in materials])[layout["material"]]
    thick = layout["thickness"] >= np.minimum(THICK_X0 * x0, THICK_MM)
    thick[list(binned)] = False
    return thick


def thick_materials(bodies: np.ndarray, materials: Sequence[Material]) -> tuple[list[Material], np.ndarray, np.ndarray]:
    """The materials of these bodies, each body's place among them, and their rows for the kernels.

    Where a detector holds only a little of a material, Highland's formula for all of it together
    gives less scattering than the thick formula, and replaces it.
    """
    indices, place = np.unique(bodies["material"], return_inverse=True)
    used = [materials[i] for i in indices]
    rows = material_rows(used)
    total = np.maximum(np.bincount(place, bodies["thickness"], len(used)) * rows["inverse_x0"], 1e-9)
    highland = (HIGHLAND[0] + HIGHLAND[1] * np.log(total)) / THICK_SCATTERING
    rows["inverse_xs"] = np.minimum(rows["inverse_xs"], highland**2 * rows["inverse_x0"])
    return used, place, rows


def _pieces(bodies: np.ndarray, materials: Sequence[Material]) -> np.ndarray:
    """How many equal pieces each body is cut into."""
    density = np.array([materials[i].density for i in bodies["material"]])
    counts = np.maximum(np.ceil(0.1 * bodies["thickness"] * density / _PIECE), 1)
    if counts.sum() > MAX_PIECES:
        raise InputError(f"the thick material makes {counts.sum():.0f} pieces; the limit is {MAX_PIECES}")
    return counts.astype(int)


def thick_volumes(layout: np.ndarray, thick: np.ndarray, materials: Sequence[Material]) -> np.ndarray:
    """The volumes of the thick passive surfaces. Where they overlap, the densest counts."""
    chosen = layout[thick & (layout["id"] == PASSIVE)]
    for body in chosen[(chosen["kind"] == CYLINDER) & (chosen["thickness"] > 2 * chosen["radius"])]:
        raise InputError(f"a cylinder of radius {body['radius']:g} mm cannot be {body['thickness']:g} mm thick")
    return volumes.bodies(chosen[np.argsort([materials[i].density for i in chosen["material"]], kind="stable")])


def find_slabs(layout: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """The thick passive planes that lie square to the axes and across z, by rising z. None overlaps another in z."""
    square = (abs(layout["axes"][:, 2, 2]) > 1 - 1e-12) & (abs(layout["axes"][:, 0, :2]).max(axis=1) > 1 - 1e-12)
    indices = np.flatnonzero(thick & square & (layout["id"] == PASSIVE) & (layout["kind"] == PLANE))
    found, end = [], -math.inf
    for i in indices[np.argsort(layout["origin"][indices, 2], kind="stable")]:
        if layout["origin"][i, 2] - layout["thickness"][i] / 2 >= end - 1e-6:
            found.append(i)
            end = layout["origin"][i, 2] + layout["thickness"][i] / 2
    return np.array(found, int)


def slab_tables(bodies: np.ndarray, materials: Sequence[Material]) -> tuple[np.ndarray, np.ndarray, list[Material]]:
    """The pieces of these slabs as SLAB records, and their material as rows and as Materials."""
    used, place, rows = thick_materials(bodies, materials)
    counts = _pieces(bodies, materials)
    which = np.repeat(np.arange(len(bodies)), counts)
    body, depth = bodies[which], np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
    table = np.zeros((2, len(which) + 1), SLAB)
    table["start"] = table["end"] = math.inf
    up, thickness = table[0, :-1], body["thickness"] / counts[which]
    up["start"] = body["origin"][:, 2] - body["thickness"] / 2 + depth * thickness
    up["end"], up["material"] = up["start"] + thickness, place[which]
    up["middle"] = body["origin"][:, :2] + np.einsum("ni,nij->nj", body["middle"], body["axes"][:, :2, :2])
    up["half"] = np.where(abs(body["axes"][:, 0, :1]) > 0.5, body["half"], body["half"][:, ::-1])
    table[1, :-1] = up[::-1]
    table["start"][1, :-1], table["end"][1, :-1] = -up["end"][::-1], -up["start"][::-1]
    return table.ravel(), rows, used
