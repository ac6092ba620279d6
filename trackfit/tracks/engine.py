"""Running the schedules of a fit over a batch: slices, threads and working space."""

import math
from collections.abc import Callable
from typing import Any

import awkward as ak
import numpy as np

from ..core.threads import own_turn, run_slices, thread_count
from ..detector import Detector
from ..detector.arguments import NO_DETECTOR
from ..detector.fieldmap import FieldMap
from ..detector.shapes import LAYOUT
from ..detector.variants import for_points
from ..kernels.extract.ends import STATE_ROW
from ..kernels.extract.kinks import KINKS
from ..kernels.fitters import schedules
from ..kernels.fitters.queue import queue_alike
from ..kernels.model.block import MAX_HITS
from ..kernels.physics.surfaces import POINT
from ..kernels.simd import Workspace
from ..kernels.solve.forward import WIDE
from . import precision, results
from .axes import stack_frame
from .drift import relation_table
from .gsf.workspace import MixtureFit
from .hits import Hits, global_seeds
from .job import describe_columns, describe_job, describe_particles, needs_of
from .medium import Medium, choose_medium
from .places.targets import surface_rows, target_of
from .settings import Settings
from .tiers import Tier, choose_tiers

_SOFTEST = 1e6  # 1/GeV: so large a q/p that no measured one has such an error
_SLICE = 32768  # most tracks that a thread takes at a time: each change of schedule empties the caches


class Engine:
    """One fit of one batch of tracks.

    `wide` replaces the first of the errors in `forward.WIDE`. Unless it `holds_momentum`, a q/p that is barely measured
    is still what the hits say.
    """

    def __init__(
        self,
        hits: Hits,
        detector: Detector | None,
        field: float | FieldMap,
        settings: Settings,
        seeds: ak.Array | None,
        amend: Callable[[Medium], Medium] | None = None,
        *,
        wide: tuple[float, ...] = (),
        holds_momentum: bool = True,
    ) -> None:
        self.hits, self.settings, self.detector = hits, settings, detector or NO_DETECTOR
        if hits.surfaces is None and "thickness" not in hits.columns:
            self.detector = for_points(self.detector)
        self.field, self.frame = field, np.eye(3)
        if settings.reference == "first_hit":
            self.frame = stack_frame(settings.axis, settings.direction, self.detector, hits.columns)
        self.names = results.parameter_names(settings, self.frame)
        self.medium = choose_medium(self.detector, field, settings, self.frame)
        self.medium = amend(self.medium) if amend else self.medium
        self.needs = needs_of(hits, self.medium, settings, seeds is not None)
        self.longest = min(int(np.diff(hits.offsets).max(initial=0)), MAX_HITS)
        self.job = describe_job(hits, self.medium, settings, self.needs, self.longest, self.frame)
        if not holds_momentum:
            self.job["stated_qop"], self.job["momentum_is_stated"] = _SOFTEST, False
        self.nodes = self.longest + int(self.job["max_crossings"]) + 2
        self.tiers = choose_tiers(self.needs, self.medium, settings)
        self.size = schedules.state_size(self.needs)
        self.gsf = MixtureFit(settings, len(hits.offsets) - 1, self.size) if settings.method == "gsf" else None
        self.out = results.allocate(hits, settings, self.needs)
        offsets = np.require(hits.offsets, requirements=["C", "W"])  # one compiled signature, whoever owns the array
        self.shared: dict[str, Any] = {
            "offsets": offsets,
            "columns": describe_columns(hits),
            "field": None,
            "grid": None,
        }
        self.shared |= {"displaced": hits.displaced, "wide": np.array(wide + WIDE[len(wide) :]), **self.medium.arrays}
        if seeds is not None:
            self.shared["seeds"] = global_seeds(seeds, self.names, self.frame, len(offsets) - 1)
        self.shared["hypotheses"] = describe_particles(hits.particles)
        timed = settings.drift_relation and settings.fit_time
        self.shared["relation"] = relation_table(settings.drift_relation) if timed else None
        self.targets = [target_of(table, name) for name, table in (settings.targets or {}).items()]
        self.shared["spots"] = hits.spots
        if "end_states" in self.needs:
            layouts = np.concatenate([np.zeros(0, LAYOUT), *(target.layout for target in self.targets)])
            self.shared["targets"] = surface_rows(layouts)
        self.kinks: dict[int, np.ndarray] = {}

    def compile(self) -> None:
        """Every tier, whether or not a track would come to it."""
        for tier in self.tiers:
            Worker(self, 1, 1).bind(tier)

    def run(self, threads: int | None) -> None:
        for tier in self.tiers:  # imported and built before threads race for them
            precision.module(tier.precision, "fitters.scratch"), precision.module(tier.precision, "fitters.loop")
            precision.tables_in(tier.precision, self.detector, self.medium.tables)
        count, threads = len(self.hits.offsets) - 1, thread_count(threads)
        most = _SLICE // 16 if "gx2" in self.needs else _SLICE  # kinks reserve room by the slice
        slices = threads * math.ceil(count / (threads * most))  # as many for each thread
        step = max(math.ceil(count / max(slices, 1)), _SLICE // 32)
        most_hits = int(np.diff(np.append(self.hits.offsets[:-1:step], self.hits.offsets[-1])).max(initial=0))
        if 0 < count <= step:  # a job's chunk mostly is, and then gets ready while another has the turn
            Worker(self, count, most_hits).fit_slice(0, count)
        else:
            run_slices(lambda: Worker(self, step, most_hits).fit_slice, count, step, threads)
        kinks = [np.empty((0, len(KINKS)))]
        for start in sorted(self.kinks):
            self.out["kink_ranges"][start : start + step] += sum(map(len, kinks))
            kinks.append(self.kinks[start])
        self.out["kinks"] = np.concatenate(kinks)

    def fields(self, threads: int | None) -> dict[str, Any]:
        """Fit, and return the fields of the result."""
        self.run(threads)
        fields = results.assemble(self.hits, self.settings, self.needs, self.out, self.frame)
        if self.gsf and self.settings.mixture:
            fields["components"] = self.gsf.components(self.names[:5])
        if "end_states" in self.needs:
            from .onward.arrivals import fields_elsewhere

            states = self.out["end_states"].reshape(len(self.hits.event_nr), 2 + len(self.targets), STATE_ROW)
            fields |= fields_elsewhere(
                fields, states, self.detector, self.field, self.settings, self.hits.particles, threads
            )
        return fields


class Worker:
    """One thread's part in a fit, for slices of up to so many tracks and hits."""

    def __init__(self, engine: Engine, tracks: int, hits: int) -> None:
        self.engine, self._bound = engine, dict[Tier, tuple[Any, ...]]()
        self.job, self.queue, self.rows = (
            engine.job.copy(),
            np.empty(tracks, np.int64),
            np.full(hits + 1, POINT, np.int32),
        )
        self.own: dict[str, Any] = {"job": self.job, "queue": self.queue, "surface_rows": self.rows}
        if "gx2" in engine.needs:  # room for the most there could be; only the pages written are ever mapped
            room = hits + tracks * int(self.job["max_crossings"])
            self.own |= {"kinks": np.empty((room, len(KINKS))), "kinks_used": np.zeros(1, np.int64)}
        if engine.gsf:
            self.own["mixtures"] = engine.gsf.workspace(engine.nodes)
        self.arrays = Workspace(**engine.shared, **engine.out, **self.own, tables=engine.medium.tables)

    def bind(self, tier: Tier) -> tuple[Any, ...]:
        """The arguments of the loop. A tier is bound, and so compiled, only when a track comes to it."""
        engine, real = self.engine, tier.precision
        work = precision.thread_scratch(real, engine.longest, engine.nodes, engine.size)
        scratch = precision.module(real, "fitters.scratch")
        extras = scratch.allocate_extras(tier.needs, engine.nodes) | scratch.views_for(tier.needs, work)
        if real != "float64":  # the tree's lanes are float64
            extras |= {"tables": precision.tables_in(real, engine.detector, engine.medium.tables), "index": None}
        work = work.joined(self.arrays, **extras)
        schedule = getattr(precision.module(real, "fitters.schedules"), tier.schedule)(tier.needs)
        records = work["block"].reshape(1), self.job.reshape(1), work["offsets"], self.queue
        return work, *records, schedule._make(map(work.bind, schedule))

    def bound(self, tier: Tier) -> tuple[Any, ...]:
        if tier not in self._bound:
            self._bound[tier] = self.bind(tier)
        return self._bound[tier]

    def fit_slice(self, start: int, stop: int) -> None:
        engine, offsets = self.engine, self.engine.shared["offsets"]
        first, last, left = offsets[start], offsets[stop], stop - start
        if engine.hits.surfaces is not None:
            engine.detector.table_rows(engine.hits.surfaces[first:last], self.rows[: last - first])
        queue_alike(offsets, start, stop, self.queue, self.rows, len(engine.medium.tables.surfaces))
        self.bound(engine.tiers[0])
        with own_turn():
            for tier in engine.tiers:
                if left:
                    self.job["first_hit"], self.job["tracks"], self.job["trials"] = first, left, tier.trials
                    self.job["in_stack"] = "stack" in tier.needs
                    left = precision.module(tier.precision, "fitters.loop").fit_queue(*self.bound(tier)[1:])
        if "kinks" in self.own:
            engine.kinks[start] = self.own["kinks"][: self.own["kinks_used"][0]].copy()
            self.own["kinks_used"][0] = 0
