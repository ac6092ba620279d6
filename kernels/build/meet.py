"""Where each reference meets its node's surface, and how much of that surface's material is in its way."""

from typing import Any

from ..model.block import tape_length
from ..physics.curvilinear import axes_of
from ..physics.surfaces import POINT, coordinates, distance_and_normal, flat_coordinates, is_curved, plane_distance
from ..simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    axpy,
    copysign,
    dense,
    dot,
    isfinite,
    matvec,
    maximum,
    scale,
    stage,
    unrolled,
    where,
)
from .pack import column_at
from .records import axes_at
from .tables import Tables

GRAZING = 0.02  # cosine of incidence below which material stops thickening, and a hit counts as missed
SILICON = 1  # its row in the material table


def approach(direction: Vector, axes: Any, distance: Lanes, normal: Vector) -> tuple[Vector, Lanes]:
    """A reference's `shift` on to a plane that it is `distance` above, and the cosine of incidence."""
    cosine = dot(normal, direction)
    inverse = -1.0 / copysign(maximum(abs(cosine), 1e-6), cosine)
    return scale(inverse, (distance, *matvec(axes, normal))), cosine


def _local(direction: Vector, axes: Any, shift: Vector, values: Vector, gradients: Any) -> Any:
    pairs = zip(values, gradients, strict=True)
    return tuple(axpy(dot(gradient, direction), shift, (value, *matvec(axes, gradient))) for value, gradient in pairs)


@unrolled
def meet_flat(reference: Record, scatterer: Record, surfaces: Array, all_planes: bool = False) -> Mask:
    """Complete for planes and passive material. Returns the lanes with a hit on a curved surface."""
    surface, direction = surfaces[reference.surface], reference.direction
    distance = plane_distance if all_planes else distance_and_normal
    reference.axes = axes = axes_of(direction)
    shift, cosine = approach(direction, axes, *distance(surface, reference.position))
    steep = abs(cosine) > GRAZING
    reference.shift = shift = where(steep | (reference.measured & (surface.kind > POINT)), shift, 0.0)
    reference.local = _local(direction, axes, shift, *flat_coordinates(surface, reference.position))
    reference.curvature = 0.0
    scatterer.material, scatterer.lean = surface.material, where(steep, shift[1:], 0.0)
    scatterer.traversed = where(reference.repeat, 0.0, surface.thickness / maximum(abs(cosine), GRAZING))
    return is_curved(surface) & (reference.slot > 0)


@dense
def _meet_plane(reference: Record, scatterer: Record, surfaces: Array) -> None:
    meet_flat(reference, scatterer, surfaces, all_planes=True)


@unrolled
def _is_curved(surfaces: Array, reference: Record) -> Mask:
    return is_curved(surfaces[reference.surface])


@unrolled
def meet_curved(reference: Record, surfaces: Array, curved: Mask) -> None:
    surface = surfaces[reference.surface]
    local = _local(reference.direction, axes_at(reference), reference.shift, *coordinates(surface, reference.position))
    reference.local = where(curved, local, reference.local)
    reference.curvature = where(curved, 1.0 / surface.radius, 0.0)


@stage
def meet_surfaces(block: Record, tables: Tables, references: Array, scatterers: Array) -> None:
    for k in range(tape_length(block)):
        if any_lane(_is_curved(tables.surfaces, references[k])):
            curved = meet_flat(references[k], scatterers[k], tables.surfaces)
            if any_lane(curved):
                meet_curved(references[k], tables.surfaces, curved)
        else:
            _meet_plane(references[k], scatterers[k], tables.surfaces)


@unrolled
def _take_thickness(reference: Record, scatterer: Record, stated: Lanes, materials: Array) -> None:
    taken = (scatterer.traversed == 0) & ~reference.repeat & (stated > 0) & isfinite(stated)
    new, old = (SILICON, stated / materials[SILICON].inverse_x0), (scatterer.material, scatterer.traversed)
    scatterer.material, scatterer.traversed = where(taken, new, old)
    scatterer.lean = where(taken, 0.0, scatterer.lean)


@stage
def take_thicknesses(
    block: Record, job: Record, columns: Record, tables: Tables, references: Array, scatterers: Array
) -> None:
    """Where its surface has no material, a hit's own `thickness` counts, as radiation lengths of silicon."""
    for k in range(tape_length(block)):
        stated = _stated_thickness(block, job, columns, references[k])
        _take_thickness(references[k], scatterers[k], stated, tables.materials)


@unrolled
def _stated_thickness(block: Record, job: Record, columns: Record, reference: Record) -> Lanes:
    return column_at(block, job, columns.thickness, reference.slot, 0.0)
