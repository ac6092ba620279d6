"""The kernels in either precision. In float32 they have twice the lanes.

Precision and width are constants of the kernels' source, so this imports that source a second
time under another name, from which it learns its precision.
"""

import functools
import importlib
import importlib.util
import sys
import threading
import weakref
from types import ModuleType
from typing import Any

import numpy as np

from .. import kernels
from ..detector import Detector
from ..kernels.build.tables import Tables
from ..kernels.simd import Workspace, aligned_zeros
from ..kernels.simd.host import SINGLE

_local = threading.local()
_tables: weakref.WeakKeyDictionary[Detector, Tables] = weakref.WeakKeyDictionary()


@functools.cache
def module(precision: str, name: str) -> ModuleType:
    """`kernels.<name>`, or its float32 twin."""
    package = f"trackfit.{SINGLE}" if precision == "float32" else kernels.__name__
    if package not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(package, kernels.__file__)
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"{package}.{name}")


def _narrowed(wide: np.ndarray) -> np.ndarray:
    """Records of 8-byte numbers, in 4-byte ones."""
    fields = [(name, f"{wide.dtype[name].base.kind}4", wide.dtype[name].shape) for name in wide.dtype.names or ()]
    narrow = aligned_zeros(len(wide), fields)
    narrow[:] = wide
    return narrow


def tables_in(precision: str, detector: Detector, tables: Tables) -> Tables:
    """A detector's tables. For float32, the two that are gathered lane by lane are made narrow."""
    if precision == "float64":
        return tables
    if detector not in _tables:
        _tables[detector] = tables._replace(surfaces=_narrowed(tables.surfaces), materials=_narrowed(tables.materials))
    return _tables[detector]


def thread_scratch(real: str, hits: int, nodes: int, size: int) -> Workspace:
    """This thread's working space, kept between calls so that its pages stay mapped."""
    have = vars(_local).get(name := f"{real} {size}")
    if have is None or len(have["hits"]) < hits or len(have["references"]) < nodes:
        room = max(2 * hits, 64)
        arrays = module(real, "fitters.scratch").allocate(room, nodes + room - hits, size)
        have = vars(_local)[name] = module(real, "simd").Workspace(**arrays)
    return have
