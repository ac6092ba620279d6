"""A detector's volumes, turned into the tables that a fit walks through.

The fit sums them along chords of its seed, or in a stack from hit to hit, and mixes them by Bragg's rule;
`kernels.build.volumes` has the method. Highland's logarithm belongs to the path so far and not to a slice, so the
result does not depend on how a volume is divided, and an absorber does not change the errors of the tracker before it.
Parameters at the first hit are those within any volume that holds it, such as a GDML file's sensor.
"""

from collections.abc import Sequence

import numpy as np

from ..kernels.build.volumes.walk import AMOUNTS, Volumes
from ..kernels.geometry.walk import MOST_BARRELS, Solids
from ..kernels.simd import aligned_zeros
from .material import Material, material_rows
from .solids import solid_rows
from .tree import build_tree


def _amounts(materials: Sequence[Material]) -> np.ndarray:
    rows, table = material_rows(materials), aligned_zeros(len(materials), AMOUNTS)
    logarithms = [
        rows["xi"] * np.log(rows[name] + (rows["xi"] == 0)) for name in ("excitation", "plasma", "onset", "knee")
    ]
    table["amounts"] = np.column_stack(
        [*(rows[name] for name in ("inverse_x0", "inverse_xs", "xi", "nuclear")), *logarithms]
    )
    return table


def _barrels(rows: np.ndarray) -> np.ndarray:
    """Which solids are whole tubes round the z axis. If there are too many, the thickest."""
    coaxial = (abs(rows["origin"][:, :2]).sum(axis=1) < 1e-6) & (abs(rows["axes"][:, 2, :2]).sum(axis=1) < 1e-9)
    whole = (rows["round"] > 0) & ~rows["second"].any(axis=(1, 2)) & ~rows["first"][:, :, 1].any(axis=1)
    found = np.flatnonzero(coaxial & whole)
    walls = rows["first"][found, 1, 0] - rows["first"][found, 0, 0]
    return np.isin(np.arange(len(rows)), found[np.argsort(-walls, kind="stable")[:MOST_BARRELS]])


def volume_tables(volumes: np.ndarray, materials: Sequence[Material]) -> Volumes:
    """A lone world volume is taken to fill all space, since no track of its own simulation is outside it."""
    background = Material.named("vacuum")
    if volumes["world"].sum() == 1:
        background, volumes = materials[volumes["material"][volumes["world"]][0]], volumes[~volumes["world"]]
    used, place = np.unique(volumes["material"], return_inverse=True)
    volumes = volumes.copy()
    volumes["material"] = place
    rows, bounds = solid_rows(volumes)
    is_barrel = _barrels(rows)
    amounts = _amounts([background, *(materials[i] for i in used)])
    return Volumes(Solids(rows[~is_barrel], build_tree(bounds[~is_barrel])), rows[is_barrel], amounts)
