"""ACTS's JSON: a material map of a whole geometry, a map or list of surfaces, or a Gen3 tracking geometry.

These lines write such a file. Without `processNonMaterial`, ACTS leaves out the sensors that have no material.
Its JsonSurfacesWriter serves too.

    import acts, acts.examples.json, acts.json

    context = acts.GeometryContext.dangerouslyDefaultConstruct()
    config = acts.json.MaterialMapJsonConverter.Config(context=context, processNonMaterial=True)
    acts.examples.json.JsonMaterialWriter(
        level=acts.logging.INFO,
        converterCfg=config,
        fileName="geometry",
        writeFormat=acts.examples.json.JsonFormat.Json,
    ).write(tracking_geometry)

    # For a Gen3 geometry, use this instead:
    acts.json.TrackingGeometryJsonConverter().toFile(context, tracking_geometry, "geometry.json")

Each surface's bounds become the rectangle round them, or on a disc the sector. Material is taken as the file has it,
and its bins to be in their surface's own frame. Navigation layers are left out; counting them would overstate forward
q/p errors by up to 30%.
"""

import gc
import math
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...files.text import read_json
from ...kernels.physics.surfaces import CYLINDER, DISC, PLANE
from ..material import Material
from ..parts import Parts
from ..shapes import LAYOUT, PASSIVE, WIRE, MaterialBins
from ..volumes import VOLUME, capacity
from .acts_shapes import CONE, Materials, axis_name, finite, index_of, placement, shape_of
from .acts_volumes import cone_volumes, filled_volumes

_ID_SHIFTS = {"volume": 56, "boundary": 48, "layer": 36, "approach": 28, "sensitive": 8}
# The local coordinate that each of ACTS's binning axes is, by kind of surface.
_AXES = {PLANE: {"x": 0, "y": 1}, CYLINDER: {"rphi": 0, "phi": 0, "z": 1}, DISC: {"r": 0, "phi": 1}}
_AXES[CONE] = _AXES[CYLINDER]
_FINE_BINS = 1000  # onto which uneven bins are spread
_NO_MATTER = ("proto", "proto-grid", "merged-material-marker")  # these only mark a surface for mapping
_NO_EXTENT = ("PerigeeSurface", "CurvilinearSurface", "PointSurface")
NO_SENSORS = (
    "the geometry has no sensors; have ACTS write them, with processSensitives and processNonMaterial, "
    "or with writeSensitive"
)


def _slab(slab: dict[str, Any], materials: Materials) -> tuple[float, int]:
    values, thickness = slab["material"], slab["thickness"]
    if finite("thickness", [thickness])[0] < 0:
        raise InputError(f"its thickness is {thickness!r}")
    return thickness if values else 0.0, index_of(values, materials)


def _bins(material: dict[str, Any], kind: int, radius: float, materials: Materials) -> MaterialBins:
    """ACTS's `data` has a row for each bin of its second axis."""
    grid = np.array([[_slab(slab, materials) for slab in row] for row in material["data"]]).swapaxes(0, 1)
    low, high, places = [0.0, 0.0], [1.0, 1.0], []
    for number, axis in enumerate(material["binUtility"]["binningdata"]):
        name = axis_name(axis)
        if name not in _AXES[kind]:
            raise InputError(f"its material is binned in {axis['value']}, which is not one of its local coordinates")
        edges = axis.get("boundaries") or [axis["min"], axis["max"]]
        if len(edges) > 2:
            centres = edges[0] + (np.arange(_FINE_BINS) + 0.5) * (edges[-1] - edges[0]) / _FINE_BINS
            grid = grid.take(np.searchsorted(edges, centres) - 1, axis=number)
        place, factor = _AXES[kind][name], radius if name == "phi" and kind != DISC else 1.0
        low[place], high[place] = edges[0] * factor, edges[-1] * factor
        places.append(place)
    grid = grid.swapaxes(0, 1) if places[0] else grid
    return MaterialBins((low[0], low[1]), (high[0], high[1]), grid[..., 0], grid[..., 1].astype(np.int64))


def _identity(entry: dict[str, Any]) -> int:
    """From the parts of an id, or from a whole one under `geo_id`."""
    identity = int(entry.get("geo_id", 0)) or sum(int(entry.get(part, 0)) << at for part, at in _ID_SHIFTS.items())
    is_sensor = entry.get("sensitive") or identity >> _ID_SHIFTS["sensitive"] & 0xFFFFF
    return identity - 2**64 * (identity >> 63) if is_sensor else PASSIVE


def _surface(entry: dict[str, Any], materials: Materials) -> tuple[tuple[Any, ...], MaterialBins | None]:
    value = entry["value"]
    if "transform" not in value:
        raise InputError("it has material but no transform; write the map from the tracking geometry")
    kind, radius, middle, half = shape_of(value["type"], value["bounds"])
    material, identity, bins = value.get("material") or {}, _identity(entry), None
    if material.get("type") == "binned":
        bins = _bins(material, kind, radius, materials)
        slab = bins.thickness.mean(), bins.material.flat[bins.thickness.argmax()]
    elif material.get("type", "proto") in ("homogeneous", *_NO_MATTER):
        slab = _slab(material["data"][0][0] if "data" in material else {"material": None, "thickness": 0}, materials)
    else:
        raise InputError(f"its material type {material['type']!r} is neither homogeneous nor binned")
    if kind == WIRE and identity == PASSIVE:  # a tube, each of whose two walls has half the material
        kind, radius, half, slab = CYLINDER, half[0], (math.pi * half[0], half[1]), (slab[0] / 2, slab[1])
    row = identity, kind, *placement(value["transform"]), radius, middle, half, *slab, math.nan, 0.0
    return row, bins if identity == PASSIVE or kind == CONE else None


def _navigation_layers(entries: list[dict[str, Any]]) -> set[int]:
    """The entries that are not matter, though they are written with material.

    ACTS fills each gap between a volume's layers with an odd-numbered navigation layer. Its surface
    is a copy of a neighbour's, material and all, but neither simulation nor fit ever meets it.
    """
    layers = {
        (e.get("volume"), e["layer"]): i for i, e in enumerate(entries) if e.keys() == {"volume", "layer", "value"}
    }

    def copies(i: int, j: int | None) -> bool:
        return j is not None and all(
            entries[i]["value"].get(k) == entries[j]["value"].get(k) for k in ("bounds", "material")
        )

    return {
        i for (volume, n), i in layers.items() if n % 2 and any(copies(i, layers.get((volume, n + d))) for d in (-1, 1))
    }


def _as_entry(surface: dict[str, Any]) -> dict[str, Any]:
    """A surface that carries its own id, as an entry of a geometry-hierarchy map."""
    identity = surface.get("geo_id") or {}
    return (identity if isinstance(identity, dict) else {"geo_id": identity}) | {"value": surface}


def _entries(document: Any) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Those of the surfaces, and those of the volumes."""
    if "acts-geometry-volumes" in document:  # Gen3 also lists the pieces that its portals were merged from
        real = {portal["surface_id"] for portal in document["portals"]}
        real |= {number for volume in document["volumes"] for number in volume["surface_id"]}
        return [_as_entry(surface) for surface in document["surfaces"] if surface["surface_id"] in real], []
    if isinstance(document, list) or isinstance(document.get("surfaces"), list):
        return list(map(_as_entry, document if isinstance(document, list) else document["surfaces"])), []
    return list(document.get("Surfaces", document)["entries"]), list(document.get("Volumes", {}).get("entries") or [])


def _read(path: str) -> Parts:
    document, binned, materials, notes = read_json(path), {}, Materials(), list[str]()
    rows, volumes = list[tuple[Any, ...]](), [np.zeros(0, VOLUME)]
    try:
        entries, volume_entries = _entries(document)
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path}: no Surfaces.entries; it is not the JSON of ACTS's JsonMaterialWriter, JsonSurfacesWriter or "
            "TrackingGeometryJsonConverter"
        ) from None
    what = "surface entry 0"
    try:
        unreal = _navigation_layers(entries)
        for number, entry in enumerate(entries):
            what = f"surface entry {number}"
            if number in unreal or entry["value"].get("type") in _NO_EXTENT:
                continue
            row, bins = _surface(entry, materials)
            if row[1] == CONE:
                volumes.append(cone_volumes(np.array([row], LAYOUT), bins))
                notes = notes if row[0] == PASSIVE else ["its sensitive cones count as material, and take no hits"]
                continue
            if bins is not None:
                binned[len(rows)] = bins
            rows.append(row)
        filled = []
        for number, entry in enumerate(volume_entries):
            what = f"volume entry {number}"
            filled.append(filled_volumes(entry, entries, materials))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: {what}: {cause}") from None
    try:
        layout, substances = np.array(rows, LAYOUT), [Material.from_acts(values) for values in materials]
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: a transform, bound or material is malformed: {error}") from None
    filled.sort(key=lambda cells: -capacity(cells).sum())  # so that a volume replaces the one that holds it
    notes += [NO_SENSORS] * bool((layout["id"] == PASSIVE).all())
    return Parts(layout, substances, binned, np.concatenate([*filled, *volumes]), True, notes)


def read_acts_json(path: str) -> Parts:
    """A sensor's bins are averaged."""
    collecting = gc.isenabled()
    gc.disable()  # scanning the half-built document again and again would double the time
    try:
        return _read(path)
    finally:
        if collecting:
            gc.enable()
