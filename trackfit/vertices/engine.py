"""Running the vertex fit over a batch."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..core import buffers
from ..core.threads import run_slices, thread_count
from ..detector.fieldmap import FieldMap
from ..kernels.fitters.queue import queue_alike
from ..kernels.simd import Workspace, aligned_zeros
from ..kernels.vertices import fit
from ..kernels.vertices.records import MAX_PRONGS, PRONG, RULES, VERTEX
from ..tracks.places.stated import Stated

_SLICE = 16384  # most vertices that a thread takes at a time


class Results(NamedTuple):
    values: np.ndarray
    counts: np.ndarray
    prong_values: np.ndarray

    @classmethod
    def room_for(cls, offsets: np.ndarray) -> "Results":
        count, real = len(offsets) - 1, np.dtype(np.float64)
        values = buffers.empty((count, len(fit.VALUES) + 6 * len(fit.COVARIANCES)), real)
        prongs = buffers.empty((int(offsets[-1]), len(fit.PRONG_VALUES)), real)
        if np.diff(offsets).max(initial=0) > MAX_PRONGS:  # which no lane writes
            prongs[:] = np.nan
        return cls(values, np.empty(count * len(fit.COUNTS), np.int32), prongs)


class Problem(NamedTuple):
    """A batch of vertices, but for the states of their tracks."""

    offsets: np.ndarray
    hypotheses: np.ndarray
    field: float | FieldMap
    rules: dict[str, Any]  # fields of RULES
    beams: np.ndarray | None
    sources: np.ndarray | None
    threads: int | None

    def unconstrained(self) -> "Problem":
        return self._replace(rules=self.rules | {"mass": -1.0}, sources=None)

    def _rules(self, at_first_hits: bool) -> np.ndarray:
        rules, bz = np.zeros((), RULES), 0.0 if isinstance(self.field, FieldMap) else self.field
        derived = {"bz": bz, "at_first_hits": at_first_hits, "has_beam": self.beams is not None}
        derived["constraints"] = (self.rules["mass"] >= 0) + 2 * (self.sources is not None)
        for name, value in (self.rules | derived).items():
            rules[name] = value
        return rules

    def solve(
        self, stated: Stated, rows: np.ndarray, out: Results, at_first_hits: bool, chosen: np.ndarray | None = None
    ) -> None:
        """Fit the vertices that are `chosen`, or all. `rows` has each prong's row in `stated`."""
        offsets, mapped = np.require(self.offsets, np.int64, ["C", "W"]), self._map()
        count, most = len(offsets) - 1, min(int(np.diff(offsets).max(initial=0)), MAX_PRONGS)
        shared = Workspace(
            stated=stated.record,
            tracks=np.ascontiguousarray(rows, np.int64),
            hypotheses=self.hypotheses,
            beams=self.beams,
            sources=self.sources,
            field=mapped and mapped.record.reshape(()),
            grid=mapped and mapped.nodes,
            **out._asdict(),
        )

        def make_worker() -> Any:
            rules, vertex = self._rules(at_first_hits), aligned_zeros((), VERTEX)
            work = shared.joined(rules=rules, vertex=vertex, prongs=aligned_zeros(most + 1, PRONG))
            stages: Any = fit.schedule(bool(rules["constraints"]))
            bound = work, stages._make(map(work.bind, stages))

            def fit_slice(start: int, stop: int) -> None:
                queue = np.empty(stop - start, np.int64)
                queue_alike(offsets, start, stop, queue)
                queue = queue if chosen is None else queue[chosen[queue]]
                rules["vertices"] = len(queue)
                fit.fit_queue(vertex.reshape(1), rules.reshape(1), offsets, queue, bound[1])

            return fit_slice

        threads = thread_count(self.threads)
        run_slices(make_worker, count, min(max(math.ceil(count / threads), 256), _SLICE), threads)

    def _map(self) -> FieldMap | None:
        """A field that is only inside slabs is left to whatever carries the tracks to the vertex."""
        return self.field if isinstance(self.field, FieldMap) and self.field.inside is None else None
