"""A detector as the kernels read it."""

from typing import NamedTuple

import numpy as np

from ..geometry.tree import Tree
from ..simd import Array

PASSIVE = np.dtype(
    [
        ("surface", np.int64),
        ("middle", np.float64, 2),  # bounds, in local coordinates
        ("half", np.float64, 2),
    ]
)

BINNING = np.dtype(
    [
        ("first", np.int64),  # in `bins`; negative if the surface's material is uniform
        ("low", np.float64, 2),
        ("density", np.float64, 2),  # bins per unit of each local coordinate
        ("count", np.float64, 2),
    ]
)


class SurfaceIndex(NamedTuple):
    tree: Tree
    passives: Array  # PASSIVE: the tree's items


class Tables(NamedTuple):
    surfaces: Array  # SURFACE
    materials: Array  # MATERIAL; row 0 is vacuum, and row 1 the silicon that a thickness per hit stands for
    tubes: Array  # PASSIVE: whole cylinders round the beam line, by rising radius
    rings: Array  # PASSIVE: whole discs round the beam line, by rising z
    others: Array  # PASSIVE: the rest
    binnings: Array  # BINNING, by surface row; empty if no material is binned
    bins: Array  # the surface row that holds each bin's material

    @property
    def passive_count(self) -> int:
        return len(self.tubes) + len(self.rings) + len(self.others)
