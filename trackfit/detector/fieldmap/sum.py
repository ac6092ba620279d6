"""The record that describes a field, the sum of its parts, to the kernels.

Each part keeps its own grid and volume, so the sum is exact everywhere and costs a lookup for each. Steps close in on a
wall, where one part ends inside another, so the path is as accurate there as elsewhere. A field with walls is always
stepped by Runge-Kutta.
"""

import math

import numpy as np

from ...kernels.physics import field as kernels


def field_record(parts: np.ndarray) -> np.ndarray:
    """One FIELD from PART records, each with its own volume. The field's volume holds them all."""
    records = np.zeros(1, kernels.FIELD)
    record, kinds = records[0], set(parts["kind"].tolist()) - {kernels.UNIFORM}
    record["kind"], record["origin"] = max(kinds, default=kernels.UNIFORM), parts["origin"][parts["strongest"].argmax()]
    shifts = np.hypot(*(parts["origin"] - record["origin"])[:, :2].T)
    record["low"], record["high"] = parts["low"].min(axis=0), parts["high"].max(axis=0)
    record["radius"] = (parts["radius"] + shifts).max()
    for name in "strongest", "steepest", "roughest":
        record[name] = parts[name].sum(axis=0)
    for name in "longest_step", "tolerance":
        record[name] = parts[name].min()

    # Of a part's faces, keep only the walls: those inside the field's volume, at which the field may jump.
    walled = parts.copy()
    walled["low"][parts["low"] == record["low"]] = -math.inf
    walled["high"][parts["high"] == record["high"]] = math.inf
    walled["radius"][parts["radius"] == record["radius"]] = math.inf
    record["has_walls"] = any(np.isfinite(walled[name]).any() for name in ("low", "high", "radius"))
    record["count"], record["parts"][: len(parts)] = len(parts), walled
    return records
