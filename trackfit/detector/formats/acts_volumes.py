"""What becomes volumes in an ACTS geometry: the material of its tracking volumes, and its cones.

ACTS writes no size for a homogeneous volume. That comes from its boundary surfaces, which must enclose a tube along z
or an upright box.
"""

import itertools
import math
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...kernels.physics.surfaces import DISC, PLANE
from ..shapes import LAYOUT, MaterialBins
from ..volumes import FULL_TURN, VOLUME, bins_as_surfaces, bodies, moved, points_in, volume_row
from .acts_shapes import Materials, axis_name, finite, index_of, placement, shape_of

_CLOSE = 1e-3  # mm
_LOW_END, _OUTER, _INNER = 1, 3, 4  # ACTS's numbers for faces of a cylindrical volume
_UNBOUNDED = (
    "it has material, but its boundary surfaces do not enclose a tube along z or an upright box; "
    "write the file with processBoundaries and processNonMaterial both true"
)


def cone_volumes(cone: np.ndarray, bins: MaterialBins | None) -> np.ndarray:
    """The shell of a cone's material, from a layout of that one surface."""
    cells, rows = bins_as_surfaces(cone, {0: bins} if bins else {}), [np.zeros(0, VOLUME)]
    for cell in cells[cells["thickness"] > 0]:
        slope, (around, along) = cell["radius"], cell["middle"][:, None] + cell["half"][:, None] * [-1, 1]
        depth = cell["thickness"] * math.hypot(1, slope) / 2  # along the radius
        for z in np.minimum(along, -depth / slope), np.maximum(along, depth / slope):  # each side of the solid tip
            if z[1] > z[0]:
                radii = np.maximum(abs(slope * z) + [[-depth], [depth]], 0)
                rows.append(volume_row(True, (z[1] - z[0]) / 2, radii, around / slope, z.mean()))
                rows[-1]["material"] = cell["material"]
    return moved(np.concatenate(rows), cone[0]["origin"], cone[0]["axes"])


def _walls(entries: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """The boundary surfaces as a layout, with the number of their volume for an id; and the face that each is."""
    rows, walls = [], [entry for entry in entries if entry.get("boundary")]
    for wall in walls:
        kind, *bounds = shape_of(wall["value"]["type"], wall["value"]["bounds"])
        rows.append((wall["volume"], kind, *placement(wall["value"]["transform"]), *bounds, 0, 0, 0, 0))
    return np.array(rows, LAYOUT), np.array([wall["boundary"] for wall in walls], int)


def _tube_within(walls: np.ndarray, faces: np.ndarray, own: np.ndarray) -> dict[str, Any]:
    """A wall that two volumes share is listed for only one, so a missing end is the next disc along z."""
    discs, z = walls["kind"] == DISC, walls["origin"][:, 2]
    if not (own & discs).any() or (abs(walls["axes"][own, 2, 2]) < 1 - 1e-9).any():
        raise InputError(_UNBOUNDED)
    inner, outer = (walls["radius"] + sign * discs * walls["half"][:, 0] for sign in (-1, 1))
    low = inner[own & (discs | (faces == _INNER))].max()
    high = outer[own & (discs | (faces == _OUTER))].min()
    ends = z[own & discs]
    if len(ends) == 1:
        way = 1 if faces[own & discs][0] == _LOW_END else -1
        beyond = z[discs & (inner < high - _CLOSE) & (outer > low + _CLOSE) & (way * (z - ends[0]) > _CLOSE)]
        if not len(beyond):
            raise InputError(_UNBOUNDED)
        ends = np.append(ends, beyond[abs(beyond - ends[0]).argmin()])
    return {"r": (low, high), "z": (ends.min(), ends.max())}


def _extent(entry: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    """The range of each global coordinate of a volume, from its boundary surfaces."""
    walls, faces = _walls(entries)
    own = walls["id"] == entry["volume"]
    if not own.any() or (walls["kind"][own] != PLANE).any():
        return _tube_within(walls, faces, own)
    corners = points_in(bodies(walls[own]), np.indices((2, 2, 1)).reshape(3, -1).T).reshape(-1, 3)
    if np.ptp(corners, axis=0).min() < _CLOSE or (abs(walls["axes"][own]).max(axis=2) < 1 - 1e-9).any():
        raise InputError(_UNBOUNDED)
    return dict(zip("xyz", zip(corners.min(axis=0), corners.max(axis=0), strict=True), strict=True))


def _edges(axis: dict[str, Any]) -> np.ndarray:
    """ACTS's grid has `bins` nodes from min to max. Each holds the material that was mapped nearest to it."""
    low, high = finite("binning", [axis["min"], axis["max"]])
    nodes = np.linspace(low, high, axis["bins"])
    return np.concatenate([[low], (nodes[1:] + nodes[:-1]) / 2, [high]])


def filled_volumes(entry: dict[str, Any], entries: list[dict[str, Any]], materials: Materials) -> np.ndarray:
    """One volume of a material map: a single cell if it is homogeneous, or one for each node of its grid."""
    material = entry["value"].get("material") or {}
    if not material.get("data"):
        return np.zeros(0, VOLUME)
    data = material["data"]
    binning = material["binUtility"] if len(data) > 1 else {}
    edges = {axis_name(axis): _edges(axis) for axis in binning.get("binningdata", [])}
    grid = np.array([index_of(values, materials) for values in data])
    if len(data) > 1:  # it has one more cell at each end of each axis
        grid = grid.reshape([len(each) + 1 for each in edges.values()])[(slice(1, -1),) * len(edges)]
    origin, axes = map(np.array, placement(binning.get("transform")))
    if not (edges.keys() >= {"r", "z"} or edges.keys() >= {"x", "y", "z"}):
        extent, shift = _extent(entry, entries).items(), dict(zip("xyz", origin, strict=True))
        edges |= {name: np.subtract(span, shift.get(name, 0.0)) for name, span in extent if name not in edges}
    is_round, rows = "r" in edges, []
    spans = itertools.product(*(itertools.pairwise(each) for each in edges.values()))
    for index, cell in zip(grid.ravel(), (dict(zip(edges, each, strict=True)) for each in spans), strict=True):
        across = (cell["r"], cell.get("phi", FULL_TURN)) if is_round else (cell["x"], cell["y"])
        rows.append(volume_row(is_round, (cell["z"][1] - cell["z"][0]) / 2, *across, sum(cell["z"]) / 2))
        rows[-1]["material"] = index
    return moved(np.concatenate(rows), origin, axes)
