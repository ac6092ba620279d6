"""Refit particle tracks in bulk: `read` a file, `fit` it, use the Awkward array that comes back."""

import importlib.util
import os

from .core.lazy import lazy_names

__version__ = "0.2.0"

if not importlib.util.find_spec(".kernels", __name__):
    # Python was started at the top of a clone, so it took this folder before the installed copy. There, kernels/ and
    # data/ lie beside it.
    __path__.append(os.path.dirname(__path__[0]))

_HOMES = {
    "InputError": "core.errors",
    "SlipWarning": "core.slips",
    "Status": "kernels.status",
    "fit": "tracks.fitting",
    "covariance": "tracks.results",
    "extrapolate": "tracks.extrapolation",
    "fit_vertices": "vertices",
    "read": "io",
    "Detector": "detector",
    "Plane": "detector",
    "Cylinder": "detector",
    "Disc": "detector",
    "Wire": "detector",
    "Box": "detector",
    "Tube": "detector",
    "Cone": "detector",
    "Material": "detector",
    "FieldMap": "detector.fieldmap",
    "calibrate": "calibration",
    "Calibration": "tracks.corrections",
    "fit_circles": "circles",
    "check_smoothness": "circles",
    "find": "finding",
    "fit_cherenkov": "cherenkov",
}
__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
