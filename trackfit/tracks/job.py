"""The settings of a fit, as the kernels read them."""

import math

import numpy as np

from ..core.particles import Particle
from ..kernels.build.hypotheses import HYPOTHESIS
from ..kernels.build.measurements import HIT_COLUMNS
from ..kernels.fitters.schedules import Needs
from ..kernels.model.block import JOB
from ..kernels.simd import COLUMN, describe_column
from .axes import as_vector
from .hits import Hits
from .medium import Medium
from .settings import Settings

MAX_CROSSINGS = 4096  # of passive surfaces, by one track
_COLUMNS = np.dtype([(name, *COLUMN) for name in HIT_COLUMNS])


def needs_of(hits: Hits, medium: Medium, settings: Settings, seeded: bool) -> Needs:
    flags = vars(settings) | {
        "field": bool(medium.job["has_field"]),
        "times": "t" in hits.columns and settings.direction == "auto",
        "displaced": bool(hits.displaced.any()),
        "seeds": seeded,
        "beam": settings.beam is not None,
        "end_states": settings.ends or bool(settings.targets),
        "wires": hits.on_wires,
        "sheets": "thickness" in hits.columns,
        "cut": settings.outlier_chi2 is not None and settings.method != "daf",
    }
    on = [name for name, value in flags.items() if value is True]
    return frozenset([*hits.columns, settings.method, *settings.states, *on, *medium.needs])


def describe_columns(hits: Hits) -> np.ndarray:
    """A record that points into the columns of `hits`."""
    columns = np.zeros((), _COLUMNS)
    for name, values in hits.columns.items():
        columns[name] = describe_column(values)
    return columns


def describe_particles(particles: Particle) -> np.ndarray:
    """The kernels' `hypotheses`."""
    return np.column_stack([getattr(particles, name) for name in HYPOTHESIS]).astype(np.float64)


def describe_job(
    hits: Hits, medium: Medium, settings: Settings, needs: Needs, longest: int, frame: np.ndarray
) -> np.ndarray:
    """One JOB, for tracks of up to `longest` hits."""
    job, tables, at_perigee = np.zeros((), JOB), medium.tables, settings.reference == "perigee"
    stated, direction = 1 / (settings.momentum or 1.0), settings.direction
    outward = {"auto": int(at_perigee), "outward": 1, "inward": -1}.get(direction, 0)
    described = medium.job | {
        "default_dim": 2 if "loc1" in needs else 1,
        "has_angles": "angle" in needs and hits.columns["angle"].any(),
        "has_times": "times" in needs,
        "radiation": settings.radiation,
        "stated_qop": stated,
        "seed_qop": 0.0 if medium.job["has_field"] and not medium.job["bz"] else stated,
        "at_perigee": at_perigee,
        "frame": frame,
        "outward": outward,
        "heading": 0 if outward else frame[2] if direction == "auto" else as_vector(direction),
        "direction_is_stated": direction != "auto",
        "momentum_is_stated": settings.momentum is not None,
        "tolerance": settings.tolerance,
        "max_iterations": settings.max_iterations,
        "max_chi2": settings.max_chi2,
        "outlier_chi2": settings.outlier_chi2 or math.inf,
        "max_crossings": min(MAX_CROSSINGS, 32 * tables.passive_count) + medium.volume_nodes(longest),
        "seeded": "seeds" in needs,
    }
    for name, value in described.items():
        job[name] = value
    return job
