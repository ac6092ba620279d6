"""Carrying stated tracks to targets, through a detector's material and a field."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.particles import Particle
from ...core.threads import run_slices, thread_count
from ...detector import Detector
from ...detector.arguments import NO_DETECTOR
from ...detector.fieldmap import FieldMap
from ...detector.variants import for_points
from ...kernels.carrying.schedule import carry
from ...kernels.carrying.trip import ERRAND, TRIP
from ...kernels.extract.ends import STATE_ROW
from ...kernels.fitters.loop import fit_queue
from ...kernels.fitters.scratch import allocate_extras, views_for
from ...kernels.model.state import T
from ...kernels.simd import aligned_zeros
from ...kernels.status import Status
from ..hits import Hits
from ..job import describe_columns, describe_job, describe_particles
from ..medium import choose_medium
from ..places.stated import Stated
from ..precision import thread_scratch
from ..settings import Settings

_SLICE = 4096
_STRAY, _STRAY_IN_VACUUM = 2.0, 50.0  # mm from the line along which a hop's material was found
_NO_HITS = Hits(np.zeros(1, np.int64), {}, None, np.zeros(0), np.zeros(0), lambda flat: flat)


class Arrivals(NamedTuple):
    """A row of `extract.ends` and a status for each track. One that is still UNREACHABLE may try another way."""

    states: np.ndarray
    statuses: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Arrivals":
        return cls(np.full((count, STATE_ROW), np.nan), np.full(count, Status.UNREACHABLE, np.int32))


class Way(NamedTuple):
    """From where tracks set out, and how."""

    stated: Stated
    sense: int = 1  # -1 against the direction of flight
    until: np.ndarray | None = None  # the path from the reference that each must not pass
    chosen: np.ndarray | None = None  # which tracks may take it
    is_fitted: bool = False  # the state is on a fit's tape, which has the noise and the sheets up to the next node


class Carrier:
    """For tracks of these `particles`, at the rows `sources` of a `Stated`. In a stack along z they are `sloped`."""

    def __init__(
        self,
        detector: Detector | None,
        field: float | FieldMap,
        radiation: bool,
        sloped: bool,
        particles: Particle,
        sources: np.ndarray,
        threads: int | None,
    ) -> None:
        settings = Settings(radiation=radiation, reference="first_hit" if sloped else "perigee")
        self._field, self._settings, self._threads = field, settings, thread_count(threads)
        self._medium = choose_medium(for_points(detector or NO_DETECTOR), field, settings, np.eye(3))
        self._shared = {"hypotheses": describe_particles(particles), "sources": sources, "field": None, "grid": None}
        self._shared |= {"columns": describe_columns(_NO_HITS), "offsets": np.zeros(len(sources) + 1, np.int64)}

    def _workspace(self, way: Way) -> tuple[dict[str, Any], frozenset[str], int]:
        medium = self._medium
        if way.is_fitted and "slabs" not in medium.needs:
            medium = choose_medium(NO_DETECTOR, self._field, self._settings, np.eye(3))
        mapped = "field" in medium.arrays
        needs = frozenset(
            medium.needs - {"expansion"} | {"flight"} | {"runge_kutta"} if mapped else medium.needs | {"flight"}
        )
        needs |= {"backward"} if way.sense < 0 else set()
        job, errand = describe_job(_NO_HITS, medium, self._settings, needs, 0, np.eye(3)), np.zeros((), ERRAND)
        job["at_perigee"], job["in_stack"], job["max_crossings"] = False, "stack" in needs, job["max_crossings"] + 8
        errand["sense"], errand["is_quiet"], errand["in_slabs"] = way.sense, way.is_fitted, "slabs" in needs
        errand["stray"] = _STRAY if needs & {"sheets", "volumes", "slabs"} else _STRAY_IN_VACUUM
        errand["is_uniform"] = not mapped or not job["has_field"]
        errand["sloped"] = self._settings.reference == "first_hit"
        limits = np.array([way.sense * math.inf]) if way.until is None else np.ascontiguousarray(way.until, np.float64)
        arrays = {"job": job, "errand": errand, "stated": way.stated.record, "limits": limits, "tables": medium.tables}
        return self._shared | medium.arrays | arrays, needs, int(job["max_crossings"]) + 2

    def carry(self, way: Way, targets: np.ndarray, out: Arrivals) -> None:
        """`targets` has a SURFACE for each track, or one for all."""
        wanted = out.statuses == Status.UNREACHABLE
        tracks = np.flatnonzero(wanted if way.chosen is None else wanted & way.chosen)
        if not len(tracks):
            return
        arrays, needs, nodes = self._workspace(way)

        def make_worker() -> Callable[[int, int], None]:
            own = {"job": arrays["job"].copy(), "trip": aligned_zeros((), TRIP), "targets": targets, **out._asdict()}
            work = thread_scratch("float64", 0, nodes, T + 1)
            work = work.joined(**arrays | own | allocate_extras(needs, nodes) | views_for(needs, work))
            schedule: Any = carry(needs)
            bound, records = schedule._make(map(work.bind, schedule)), (work["block"].reshape(1), own["job"].reshape(1))

            def carry_slice(start: int, stop: int) -> None:
                own["job"]["tracks"] = stop - start
                fit_queue(*records, work["offsets"], tracks[start:stop], bound)

            return carry_slice

        run_slices(make_worker, len(tracks), min(max(-(-len(tracks) // self._threads), 256), _SLICE), self._threads)
