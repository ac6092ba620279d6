"""`calibrate`: passes over the tracks, until the detector has settled.

Inputs are streamed. The search settles on a sample, and then makes a few passes over all. A shared pass that has no
calibration to start from only takes stock of the material.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.options import from_table
from ..detector import Detector
from ..detector.arguments import detector_and_field
from ..detector.fieldmap import FieldMap
from ..detector.shapes import WIRE
from ..tracks.corrections import Calibration, Corrections
from ..tracks.corrections.applying import layers_for
from ..tracks.corrections.file import Progress
from ..tracks.corrections.tables import Table
from ..tracks.fitting import hits_for
from ..tracks.hits import Hits
from ..tracks.settings import Settings
from .alignment import History
from .settings import CalibrationSettings
from .start import starting_point
from .steps import Step, observed, open_sums
from .sums import Sums

_SAMPLE, _PER_SENSOR = 30_000, 6


def sample_size(detector: Detector | None, settings: CalibrationSettings) -> int:
    """How many tracks the search settles on, before it goes on with all."""
    each = detector is not None and "alignment" in settings.solve and settings.align != "layers"
    return max(_SAMPLE, _PER_SENSOR * int((detector.layout["kind"] != WIRE).sum()) if detector and each else 0)


def plain_settings(settings: Settings) -> Settings:
    """Those of the fits within a calibration. No chi2 is too large for a detector that is still wrong."""
    if settings.method == "gsf":
        raise InputError("a calibration needs Gaussian tracks: use the method kalman, gx2 or daf")
    own: dict[str, Any] = dict.fromkeys(("residuals", "kink_test", "flight", "ends"), False)
    method = "kalman" if settings.method == "gx2" else settings.method  # its tolerance stays
    return dataclasses.replace(
        settings, method=method, max_chi2=math.inf, states=(), targets=None, precision="float64", **own
    )


class Search:
    """`first` are some of the tracks, which show the layers if they are of space points."""

    def __init__(
        self,
        first: Sequence[Hits],
        detector: Detector | None,
        field: float | FieldMap,
        fit: Settings,
        settings: CalibrationSettings,
        start: Calibration | None = None,
        threads: int | None = None,
    ) -> None:
        self.field, self.fit, self.settings, self.threads = field, plain_settings(fit), settings, threads
        self.calibration = starting_point(start, first, detector, fit, settings)
        self.layers = layers_for(self.calibration, detector)
        self.layers.bodies_named(settings.fix, "fix")
        self.tell: Callable[[Step], object] = lambda step: None

    def add_up(self, chunks: Iterable[Hits], sums: Sums | None = None) -> Sums:
        """One pass."""
        sums = sums or open_sums(self.calibration, self.layers, self.settings)
        for hits in chunks:
            sums.take(hits, self.field, self.fit, self.threads)
        return sums

    def run(self, sample: list[Hits], everything: Callable[[], Iterable[Hits]] | None) -> Calibration:
        """Settle on the `sample`, and then on `everything` if there is more. The last pass allowed is over all."""
        chunks, step, history = (lambda: sample), None, History(self.calibration, self.layers)
        if self.calibration.progress.converged and self.settings.passes:  # on other tracks, perhaps long ago
            self.calibration = self.calibration.replace(progress=Progress(), before=Table.blank("before"))
        for left in range(self.settings.passes, 0, -1):
            if everything and (left == 1 or step and step.next.progress.converged):
                chunks, everything = everything, None  # type: ignore[assignment]
            del step  # and its matrix, before the next is made
            step = Step(self.add_up(chunks()), self.settings, history)
            self.calibration = step.next
            self.tell(step)
            if step.next.progress.converged and not everything:
                break
        if step is None:
            return self.calibration
        found = step.finish()
        after = observed(self.add_up(sample, Sums(Corrections(found, self.layers), ())), "after")
        return after.replace(progress=dataclasses.replace(after.progress, tracks=found.progress.tracks))


def calibrate(
    tracks: Any,
    detector: Detector | str | os.PathLike[str] | None = None,
    *,
    field: Any = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Calibration:
    """Fit the detector to its tracks, and return the corrections, for `fit(..., calibration=...)`.

    The arguments are those of `fit`, and the fields of `settings.CalibrationSettings`. A `calibration` is the start.

        found = trackfit.calibrate(tracks, detector, field="2T", solve="material,errors")
        print(found.errors["8.4"]["resolution"], found.notes)
        found.save("found.toml")  # trackfit.Calibration.load reads it
    """
    own = {
        each.name: settings.pop(each.name) for each in dataclasses.fields(CalibrationSettings) if each.name in settings
    }
    chosen, fit = from_table(CalibrationSettings, own, "calibrate"), from_table(Settings, settings, "calibrate")
    detector, field = detector_and_field(detector, field)
    hits = hits_for(tracks, detector, fit, layered=True)
    start = None if calibration is None else Calibration.of(calibration)
    search, count = Search([hits], detector, field, fit, chosen, start, threads), len(hits.offsets) - 1
    if count < 2 * (size := sample_size(detector, chosen)):
        return search.run([hits], None)
    return search.run([hits.select(np.arange(0, count, count // size))[0]], lambda: [hits])
