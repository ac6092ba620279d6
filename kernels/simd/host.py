"""How many tracks share one vector on this processor."""

import os
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core import config

SINGLE = "kernels32"  # the name under which a second import of the kernels computes in float32
REAL: Any = np.dtype(np.float32 if SINGLE in __name__.split(".") else np.float64)
EPSILON = float(np.finfo(REAL).eps)
WIDTHS = (1, 2, 4, 8, 16)


def cpu_name() -> str:
    """The processor that Numba generates code for."""
    return config.CPU_NAME or llvm.get_host_cpu_name()


def cpu_features() -> str:
    """Its instruction sets, as LLVM spells them: '+avx2,-avx512f,...'."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


def _register_bytes() -> int:
    features = cpu_features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def _width() -> int:
    if asked := os.environ.get("TRACKFIT_WIDTH"):
        if asked not in map(str, WIDTHS):
            raise ValueError(f"TRACKFIT_WIDTH is {asked!r}; it must be one of {WIDTHS}")
        return int(asked)
    return _register_bytes() // REAL.itemsize


WIDTH = _width()
# How many vectors of lanes the registers hold.
REGISTERS = (32 if _register_bytes() == 64 or "+neon" in cpu_features() else 16) // max(
    WIDTH * REAL.itemsize // _register_bytes(), 1
)
