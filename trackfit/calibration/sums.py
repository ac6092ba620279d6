"""One pass over tracks: the sums from which the next calibration follows. Those of different tracks add up.

A track with an unlikely chi2 counts less, so wrong hits do little harm. An alignment adds a 6 x 6 block for every pair
of a track's hits, which is most of a pass's cost, and for many sensors most of the memory.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..core.threads import run_slices, thread_count
from ..detector.fieldmap import FieldMap
from ..kernels.calibration import survey
from ..kernels.calibration.alignment import BODY_SUMS, MOTIONS, REPLICAS
from ..kernels.calibration.tally import CONTROL, LONGEST_ROW, SPARE
from ..kernels.model.tape import HIT_ROWS
from ..kernels.simd import WIDTH
from ..tracks.corrections import Corrections
from ..tracks.engine import Engine
from ..tracks.hits import Hits
from ..tracks.medium import Medium
from ..tracks.settings import Settings
from .matrix import BlockMatrix

_SLICE, _MOST_NEW_PAIRS = 8192, 1 << 19  # tracks at a time; fewer if they might add more blocks than this
_DOUBTFUL = 2.0  # with a chi2 so many times too large, a search would be made for most tracks, and in vain
_IN_FULL, _THINNEST = 4096, 16  # tracks before a sample of blocks serves for some sums; and one in how many at least


def run_stages(
    hits: Hits,
    corrections: Corrections,
    field: float | FieldMap,
    settings: Settings,
    needs: Collection[str],
    **arrays: Any,
) -> Engine:
    """Fit on one thread, with the stages that serve `needs`."""
    hits, add_layers = corrections.apply(hits, always=True)

    def amend(medium: Medium) -> Medium:
        medium, own = add_layers(medium), {"bodies": corrections.bodies, **arrays}
        return medium._replace(needs=medium.needs | {"probes", *needs}, arrays=medium.arrays | own)

    engine = Engine(hits, corrections.detector, field, settings, None, amend)
    engine.run(1)
    return engine


class Sums:
    """Of the tracks as fitted with `corrections`. `needs` names the stages beyond those for the residuals."""

    def __init__(self, corrections: Corrections, needs: Collection[str]) -> None:
        layers, bodies, cells = len(corrections.table), len(corrections.bodies), len(corrections.cells)
        self.corrections, self.needs, self.tracks = corrections, {"residual_sums", *needs}, 0
        self.matrix, variances = BlockMatrix(bodies if "alignment" in needs else 1), cells + HIT_ROWS * layers
        progress = corrections.calibration.progress
        if progress.leniency > _DOUBTFUL or progress.inflation > 1:
            self.needs.add("hasty")
        self.control = np.array((progress.leniency, 1, cells, variances), CONTROL)
        shapes: dict[str, tuple[int, ...]] = {
            "chi2": (survey.CHI2_BINS,),
            "pulls": (survey.PULL_BINS,),
            "residual_sums": (layers, HIT_ROWS, len(survey.RESIDUALS)),
        }
        if "census" in needs:
            shapes["census"] = (layers, len(survey.CENSUS))
        if "variances" in needs:
            shapes |= {"slopes": (variances,), "tallies": (variances,), "fisher": (variances,) * 2, "loss": (2,)}
        if "alignment" in needs:
            shapes["body_sums"] = (bodies, BODY_SUMS)
        if "alignment" in needs and self.matrix.is_large:
            shapes["replicas"] = (bodies, MOTIONS, REPLICAS)
            self.needs.add("replicas")
        self.flat = {name: np.zeros(np.prod(shape) + SPARE) for name, shape in shapes.items()}
        self.tables = {name: self.flat[name][:-SPARE].reshape(shape) for name, shape in shapes.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.tables[name]

    def add(self, tables: Any, tracks: int, pairs: np.ndarray, blocks: np.ndarray) -> None:
        self.tracks += int(tracks)
        self.matrix.add(pairs, blocks)
        for name, table in self.tables.items():
            table += tables[name]

    def _fit(self, hits: Hits, field: float | FieldMap, settings: Settings) -> None:
        counts, matrix = np.diff(hits.offsets), self.matrix
        if "alignment" in self.needs:
            matrix.reserve(int((counts * (counts + 1)).sum()) // 2)
        self.tracks += len(counts)
        self.control["stride"] = 1 if "census" in self.needs else min(1 + self.tracks // _IN_FULL, _THINNEST)
        arrays = {"blocks": matrix.blocks, "slots": matrix.slots, "blocks_used": matrix.used, "control": self.control}
        arrays |= {"turning": np.zeros((WIDTH, LONGEST_ROW))}
        run_stages(hits, self.corrections, field, settings, self.needs, **self.flat, **arrays)

    def take(self, hits: Hits, field: float | FieldMap, settings: Settings, threads: int | None) -> None:
        """Add these tracks. Each thread has sums of its own, unless those are large."""
        count, step, own = len(hits.offsets) - 1, _SLICE, list[Sums]()
        if large := "alignment" in self.needs and self.matrix.is_large:
            step = int(np.clip(2 * _MOST_NEW_PAIRS / max(hits.offsets[-1] / max(count, 1), 1) ** 2, 64, step))
        alone = large or thread_count(threads) == 1 or count <= step

        def make_worker() -> Any:
            sums = self if alone else Sums(self.corrections, self.needs)
            own.extend([] if alone else [sums])
            return lambda start, stop: sums._fit(hits.between(start, stop), field, settings)

        run_slices(make_worker, count, step, 1 if alone else threads)
        for sums in own:
            self.add(sums.tables, sums.tracks, *sums.matrix.contents())
