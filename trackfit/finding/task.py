"""The task of `trackfit find`: read events of hits, and write an entry for each track found."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..detector.fieldmap import FieldMap
from ..files.config import Config
from ..io import open_hits
from ..io.task import Task
from ..io.track_input import DetectorInput, config_detector, described, detector_of, required_field
from ..io.writing.momenta import momenta, warm_up_momenta
from .events import find, find_in
from .inputs import Setup, setup_of

_CHUNK = 2000  # tracks, or events if the input does not group its hits; a stack takes more to fill the lanes


@dataclass(frozen=True)
class _Find:
    config: Config
    setup: Setup

    def open(self, path: str, carry: tuple[str, ...]) -> DetectorInput:
        return DetectorInput(open_hits(path, self.config, carry), self.setup.detector)

    def process(self, events: ak.Array, threads: int) -> ak.Array:
        setup = dataclasses.replace(self.setup, detector=detector_of(events))
        found = find_in(events, setup, None, threads, mark=True)
        offsets, tracks = jagged.split_lists(found.tracks)
        columns = {name: tracks[name] for name in tracks.fields if name != "seed"}
        columns["event_status"] = np.repeat(ak.to_numpy(found.status), np.diff(offsets))
        if "qop" in columns:
            columns |= momenta(tracks, setup.fit.get("particle", setup.settings.particle))
        return jagged.lists(offsets, jagged.records(columns))


def find_task(config: Config, field: Any, overrides: Mapping[str, Any], fit_overrides: Mapping[str, Any]) -> Task:
    """`field` and the two sets of settings replace what the config says."""
    settings, fit = config.table("find") | dict(overrides), config.table("fit") | dict(fit_overrides)
    where = config.where("find") if "find" in config else "find"
    job = _Find(config, setup_of(where, config_detector(config), required_field(field, config), settings, fit))
    recorded, files = described(config, job.setup.field)
    return Task(
        "find",
        job.open,
        job.process,
        {"find": job.setup.settings, "fit": fit, **recorded},
        files,
        _CHUNK * (5 if job.setup.stack else 1),
    )


def warm_up() -> None:
    """Compile the kernels that `find` uses: in a chamber, round a beam and in a stack, with and without a map."""
    radius, error = np.arange(100.0, 160.0, 10.0), np.full(6, 0.1)
    line, errors = {"x": radius, "y": 0 * radius, "layer": np.arange(6)}, {f"err_{axis}": error for axis in "xyz"}
    flat, space = (
        jagged.lists(np.array([0, 6]), jagged.records(line | f)) for f in ({"err": error}, {"z": radius} | errors)
    )
    mapped = FieldMap.uniform((0.0, 0.1, 1.0))
    for hits, field in (flat, 1.0), (space, 1.0), (space, mapped):
        find(hits, field=field, seeds=find(hits, field=field, threads=1), threads=1)
    for field in 0.0, mapped:
        find(space, field=field, fit={"reference": "first_hit"}, threads=1)
    warm_up_momenta()
