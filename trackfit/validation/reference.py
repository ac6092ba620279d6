"""The true values of a fit's parameters, from the momentum, charge and vertex with which each particle was made.

The true perigee is that of a helix through the vertex, in the field on the z axis there. To a first hit, the particle
is followed through the field, and loses its mean energy in the material.
"""

from typing import Any

import numpy as np

from ..core import particles as kinds
from ..core.errors import InputError
from ..detector.arguments import NO_DETECTOR, detector_and_field
from ..detector.fieldmap import FieldMap
from ..detector.shapes import axes_about
from ..simulate.arrival import at_planes
from ..simulate.particles import Particles
from ..simulate.perigee import perigee
from .particles import PRODUCTION

Columns = dict[str, np.ndarray]
CARRIED_TO_FIRST_HIT = (
    "The truth was carried from each particle's vertex to its first hit without scattering, so any material before "
    "that hit widens the pulls."
)


def has_production(names: Any) -> bool:
    return all(f"true_{name}" in names for name in PRODUCTION)


def fitted_as(fit: Columns, particle: Any) -> kinds.Particle:
    """The fit's particle. Where that varies, the fit's own columns state it."""
    if kinds.varies(particle) and {"mass", "charge"} <= fit.keys():
        particle = {"mass": fit["mass"], "charge": np.where(fit["charge"] == 0, 1, fit["charge"])}
    return kinds.of_tracks(particle, len(fit["status"]), {})


def _beam_frames(fit: Columns) -> tuple[np.ndarray, np.ndarray]:
    origin, lean = (np.column_stack([fit[f"beam_{key}"] for key in keys]) for keys in ("xyz", ("tx", "ty")))
    return origin, axes_about(np.column_stack([lean, np.ones(len(lean))]))


def from_perigee(columns: Columns) -> Particles:
    """Particles of unit charge that have these parameters, about their beam if they have one."""
    d0, z0, phi, theta, qop = (columns[name] for name in ("d0", "z0", "phi", "theta", "qop"))
    direction = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    origin, axes = _beam_frames(columns) if "beam_x" in columns else (0.0, np.eye(3)[None])
    left = np.cross(axes[:, 2], direction)
    position = origin + left * (d0 / np.linalg.norm(left, axis=1))[:, None] + z0[:, None] * axes[:, 2]
    return Particles(position, direction / np.maximum(abs(qop), 1e-6)[:, None], np.where(qop < 0, -1.0, 1.0))


def _about_beam(made: Particles, fit: Columns, bz: Any) -> Columns:
    """To the line along z through the nearest point of the beam, from where a tilted one is a short straight step."""
    origin, axes = _beam_frames(fit)
    near = origin + axes[:, 2] * ((made.position - origin) * axes[:, 2]).sum(axis=1, keepdims=True)
    found = perigee(made.position - near, made.momentum, made.charge, bz)
    position, direction, _ = from_perigee(found | {"qop": np.ones(len(near))})
    (x, y, z), (dx, dy, dz) = (np.einsum("nij,nj->in", axes, v) for v in (position + near - origin, direction))
    return found | {"d0": (y * dx - x * dy) / np.hypot(dx, dy), "z0": z - dz * (x * dx + y * dy) / (dx * dx + dy * dy)}


def at_reference(fit: Columns, truth: Columns, detector: Any, field: Any, particle: Any) -> Columns:
    """The parameters of the `truth` in each row, at the perigee or at the fit's first hit."""
    if field is None:
        raise InputError("the truth is not at the fit's reference; to carry it there, give the field")
    detector, field = detector_and_field(detector, field)
    if has_production(truth):
        px, py, pz, charge, *vertex = (truth[f"true_{name}"] for name in PRODUCTION)
        made = Particles(np.column_stack(vertex), np.column_stack([px, py, pz]), charge)
    else:
        made = from_perigee({name.removeprefix("true_"): column for name, column in truth.items()})
    with np.errstate(all="ignore"):
        if "d0" in fit:
            bz = field(0.0, 0.0, made.position[:, 2])[:, 2] if isinstance(field, FieldMap) else field
            return _about_beam(made, fit, bz) if "beam_x" in fit else perigee(*made, bz)
        if "tu" in fit:
            raise InputError("for a stack that is not along z, the truth needs true_u, true_v, true_tu and true_tv")
        if "z" not in fit:
            raise InputError("the fit has no z, so the truth cannot be carried to its first hit")
        z = np.where(fit["status"] == 0, fit["z"], np.nan)
        return at_planes(made, z, detector or NO_DETECTOR, field, fitted_as(fit, particle))
