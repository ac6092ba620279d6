"""Finding again what an output was made from: its inputs, geometry, field and config. Only local files are opened.

Each is sought at its recorded path, in `--search` and beside the output. An input must have its old size, and any other
file its old checksum.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.errors import InputError
from ..detector import Detector
from ..detector.fieldmap import FieldMap, resolve_field
from ..files.config import Config, load_config
from ..files.tables import split_tree
from ..io import open_hits, open_source
from ..io.pooling import HitSource
from ..io.settings import InputSettings
from ..io.source import Source
from ..io.track_input import config_detector
from ..tracks.corrections import Calibration
from .particles import Branches
from .truth import read_truth

_CHUNK = 20_000  # tracks read at a time
_PARTICLE_FILES = {  # formats with a file of particles beside the hits, and its columns
    name: ("px", "py", "pz", "vx", "vy", "vz", charge)
    for name, charge in (("acts-csv", "q"), ("trackml", "q"), ("colliderml", "charge"))
}


class Missing(Exception):
    """A file is gone, or is no longer what was fitted."""


def _carrying(path: str, config: Config, names: Sequence[str], must: bool = False) -> Source | None:
    try:
        return open_source(path, config, tuple(names))
    except InputError:
        if must:
            raise
        return None


def _per_track(chunk: ak.Array, name: str) -> np.ndarray:
    """A carried branch; of one with a value for each hit, the first."""
    return jagged.numbers(ak.firsts(chunk[name]) if chunk[name].ndim > 1 else chunk[name], name)


@dataclasses.dataclass(frozen=True)
class Origins:
    """An output's metadata, and the folders in which its files may be."""

    metadata: Mapping[str, Any]
    folders: Sequence[Path]

    @property
    def settings(self) -> Mapping[str, Any]:
        return self.metadata.get("settings", {})

    def _candidates(self, name: str) -> Iterator[Path]:
        places = [Path(name), *(folder / part for folder in self.folders for part in (name, Path(name).name))]
        return (place for place in places if "://" not in name and place.is_file())

    def _file(self, record: Mapping[str, Any]) -> str:
        for place in self._candidates(record["path"]):
            with place.open("rb") as stream:
                if hashlib.file_digest(stream, "sha256").hexdigest() == record["sha256"]:
                    return str(place)
        raise Missing(record["path"])

    def _input(self, record: Mapping[str, Any]) -> str:
        name, tree = split_tree(record["path"])
        for place in self._candidates(name):
            if place.stat().st_size == record["size"]:
                return f"{place}:{tree}" if tree else str(place)
        raise Missing(record["path"])

    def _inputs(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        return ((self._input(record), record) for record in self.metadata.get("inputs", []) if record["entries"])

    def paths(self) -> list[str]:
        """Every file that may be read here."""
        records = [*self.metadata.get("inputs", []), *self.metadata.get("files", [])]
        return [str(place) for record in records for place in self._candidates(split_tree(record["path"])[0])]

    def config(self) -> Config:
        """The config of the fit, or an empty one."""
        for record in self.metadata.get("files", [])[:1]:
            if record["path"].endswith(".toml"):
                with contextlib.suppress(InputError):  # a geometry
                    return load_config(self._file(record))
        return Config()

    @property
    def _is_calibrated(self) -> bool:
        return self.settings.get("calibration", {}).get("is_local", False)

    def calibration(self) -> Calibration | None:
        return Calibration.load(self._file(self.metadata["files"][-1])) if self._is_calibrated else None

    def setup(self) -> tuple[Config, Detector | None, float | FieldMap | None]:
        """How the hits were read, the detector and the field. `trackfit fit` lists config, geometry, maps, in order."""
        files, stated = [self._file(record) for record in self.metadata.get("files", [])], self.settings["field"]
        files = files[:-1] if self._is_calibrated else files
        grids = stated["field"].count("grid") if isinstance(stated, Mapping) else 0
        maps = [files.pop() for _ in files[:grids]][::-1]
        config = self.config()
        files = files[1:] if config.path else files
        defaults = json.loads(json.dumps(dataclasses.asdict(InputSettings())))
        reading = {key: value for key, value in self.settings["input"].items() if value != defaults.get(key)}
        table = config.table("detector") or self.settings["detector"]
        joined = self.settings.get("geometry", {})
        found = Config({"input": reading} | ({"detector": table} if table else {}))
        found = found.with_geometry(files[: joined.get("files", 1)], joined.get("sensors")) if files else found
        detector = config_detector(found)
        if not isinstance(stated, Mapping):
            return found, detector, stated
        for given in maps or None, None:  # the maps where they are now, or else where the config has them
            with contextlib.suppress(InputError):
                field = resolve_field(given, config)
                if isinstance(field, FieldMap) and field.describe() == stated:
                    return found, detector, field
        return found, detector, None

    @staticmethod
    def _read(source: Source | HitSource, record: Mapping[str, Any]) -> Iterator[ak.Array]:
        for start, stop in source.ranges(_CHUNK):
            start, stop = max(start, record["start"]), min(stop, record["stop"])
            if start < stop:
                yield source.read(start, stop)

    def chunks(self, config: Config) -> Iterator[tuple[ak.Array, Detector | None]]:
        """The input tracks in the output's order, with any truth, and the detector that comes with their file."""
        for path, record in self._inputs():
            with _carrying(path, config, ["true_*"]) or open_source(path, config) as source:
                detector = None if config.geometries else source.detector()
                yield from ((chunk, detector) for chunk in self._read(source, record))

    def input_paths(self) -> list[str]:
        return [path for path, _ in self._inputs()]

    def events(self, config: Config, last: int | None) -> tuple[ak.Array, Detector | None]:
        """The events that were searched, at least as far as one numbered `last`, with each hit's true track; and the
        detector that comes with their file."""
        parts, detector = [], None
        for record in self.metadata.get("inputs", []):
            with open_hits(self._input(record), config, truth=True) as source:
                detector = None if config.geometries else source.detector()
                for chunk in self._read(source, record):
                    parts.append(chunk)
                    if last in chunk.event_nr.tolist() and len(self.metadata["inputs"]) == 1:
                        break
        if not parts:
            raise Missing("an input")
        return ak.concatenate(parts), detector

    def particles(self, config: Config, settings: Mapping[str, Any], count: int) -> dict[str, np.ndarray] | None:
        """The momentum, charge and vertex of the first `count` tracks, if the inputs hold them or have them beside."""
        parts: list[dict[str, np.ndarray]] = []
        for path, record in self._inputs():
            with open_source(path, config) as plain:
                beside = _PARTICLE_FILES.get(plain.format, ())
                branches = Branches.among(beside or plain.table.columns, settings, bare=bool(beside))
            if branches is None or (source := _carrying(path, config, branches.names, must=bool(settings))) is None:
                return None
            with source:
                for chunk in self._read(source, record):
                    parts.append(branches.truth(functools.partial(_per_track, chunk), len(chunk), source.table))
                    if (count := count - len(chunk)) <= 0:
                        return {
                            name: np.concatenate([part[name] for part in parts])[: count or None] for name in parts[0]
                        }
        return None

    def majority_particles(self, config: Config) -> dict[str, np.ndarray]:
        """The particle behind each track, if the inputs are found tracks that name one."""
        parts, name = [], "majority_particle_id"
        for path, record in self._inputs():
            if (source := _carrying(path, config, [name])) is None:
                return {}
            with source:
                parts += [_per_track(chunk, name) for chunk in self._read(source, record)]
        return {name: np.concatenate(parts)} if parts else {}

    def event_truth(self) -> ak.Array | None:
        """The truth of inputs that have an entry for each of the output's, if they all hold any."""
        with contextlib.suppress(InputError):
            parts = [read_truth(path)[record["start"] : record["stop"]] for path, record in self._inputs()]
            return ak.concatenate(parts) if parts else None
        return None

    def described(self) -> dict[str, str]:
        """The metadata as rows of a table."""
        inputs = [record["path"] for record in self.metadata.get("inputs", [])]
        rows = {
            "made by": f"trackfit {self.metadata.get('trackfit_version', '')} {self.metadata.get('command', '')}",
            "inputs": ", ".join(inputs[:10]) + (f" and {len(inputs) - 10:,} more" if len(inputs) > 10 else ""),
            "other files": ", ".join(record["path"] for record in self.metadata.get("files", [])),
        }
        for name, value in self.settings.items():
            if isinstance(value, Mapping):
                value = ", ".join(f"{key} = {item}" for key, item in value.items() if item not in (None, [], {}))
            if name != "detector" and value is not None:
                rows[f"[{name}]"] = f"{value} T" if name == "field" and isinstance(value, float) else str(value)
        return {name: value for name, value in rows.items() if value}
