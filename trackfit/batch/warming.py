"""Compiling kernels ahead of time, by giving each a tiny problem."""

import functools
import importlib
import itertools
from collections.abc import Callable
from importlib import resources
from typing import Any

import awkward as ak

from ..detector import Box, Detector, Plane
from ..detector.fieldmap import FieldMap
from ..tracks.engine import Engine
from ..tracks.hits import flatten_hits
from ..tracks.settings import STATES, Settings

_SENSOR = Plane(id=1, z=0.0, material="silicon", thickness=0.3)
_ALL_OUTPUTS = {"states": STATES, "residuals": True, "kink_test": True}
_KALMAN: Any = {}, _ALL_OUTPUTS, {"outlier_chi2": 16.0}, {"method": "gx2"}, {"method": "daf"}
_GSF = {"method": "gsf"}, {"method": "gsf", **_ALL_OUTPUTS}


def _call(module: str, function: str) -> None:
    getattr(importlib.import_module(module, __package__), function)()


def _compile(detector: Detector, field: Any, *variants: dict[str, Any]) -> None:
    """For pixels, strips and space points."""
    hit = {"surface": int(detector.layout["id"].max()), "loc0": 0.0, "loc1": 0.0, "err0": 1.0, "err1": 1.0}
    point = dict.fromkeys(["x", "y", "z", "err_x", "err_y", "err_z", "thickness", "t"], 1.0)
    for each, settings in itertools.product([hit, hit | {"dim": 1}, point], variants):
        chosen = Settings(**settings)
        engine = Engine(flatten_hits(ak.Array([[each]]), detector, chosen), detector, field, chosen, None)
        engine.compile()
        engine.run(1)


def _fit(field: Any, *variants: dict[str, Any]) -> None:
    _call("..io.formats.acts", "warm_up")
    _call("..io.writing.momenta", "warm_up_momenta")
    _compile(Detector.load(str(resources.files("trackfit.data") / "generic.json.gz")), field, *variants)
    _compile(Detector([_SENSOR]), field, *(settings | {"reference": "first_hit"} for settings in variants))


def _fit_in_volumes() -> None:
    detector = Detector([_SENSOR, Box(half_size=(1e3, 1e3, 1e3), material="air")])
    _compile(detector, 2.0, {})
    _compile(detector, FieldMap.uniform((0.0, 0.5, 1.0)), {"reference": "first_hit"})


def _fit_in_map(*variants: dict[str, Any]) -> None:
    field = FieldMap.uniform((0.0, 0.5, 1.0))
    field(0.0, 0.0, 0.0)
    _fit(field, *variants)


GROUPS: dict[str, Callable[[], None]] = {
    "kalman": functools.partial(_fit, 2.0, *_KALMAN),
    "float32": functools.partial(_fit, 2.0, {"precision": "float32", "states": ["smoothed"]}),
    "gsf": functools.partial(_fit, 2.0, *_GSF),
    "map": functools.partial(_fit_in_map, *_KALMAN),
    "gsf-map": functools.partial(_fit_in_map, *_GSF),
    "volumes": _fit_in_volumes,
    "circle": functools.partial(_call, "..circles", "warm_up"),
    "find": functools.partial(_call, "..finding.task", "warm_up"),
    "vertex": functools.partial(_call, "..vertices.task", "warm_up"),
    "cherenkov": functools.partial(_call, "..cherenkov.task", "warm_up"),
}
