"""Random choice of a mixture's components, one mixture per lane.

They are chosen by weight, and none twice. Every event gets the same random numbers, so none depends on its neighbours.
Merging, the alternative, costs the square of the number of components.
"""

import math

from ..simd import WIDTH, Array, gather, kernel, lane_numbers, load, maximum, minimum, scatter, splat, store, where
from ..solve.mixture.components import SMALLEST_WEIGHT

PASSES = 3


@kernel
def resample(weights: Array, count: int, limit: int, offset: float, chosen: Array, new_weights: Array) -> None:
    """Draw at most `limit` of the first `count` rows of `weights`, none twice. `offset` is uniform in [0, 1).

    Weights above a level are all kept; the rest are drawn systematically, each with probability weight / level, and
    raised to it, so every weight is right on average (Fearnhead and Clifford's rule). The row numbers go to `chosen`,
    and the weights, which sum to about 1, to `new_weights`. All are flat, WIDTH to a row; spare rows have weight 0.
    """
    level, total = splat(math.inf), splat(0.0)
    for index in range(PASSES):  # the level falls toward the one that fills every row, and never below it
        light, room = splat(0.0), splat(float(limit))
        for i in range(count):
            weight = load(weights, i * WIDTH)
            light, room = where(weight > level, (light, room - 1.0), (light + weight, room))
        total = total if index else light
        level = maximum(light / maximum(room, 1.0), SMALLEST_WEIGHT * total)
    for k in range(limit):
        store(chosen, k * WIDTH, splat(0))
        store(new_weights, k * WIDTH, splat(0.0))
    credit, slot, per_level, per_total = splat(offset), lane_numbers(), 1.0 / level, 1.0 / total
    for i in range(count):
        credit += minimum(load(weights, i * WIDTH) * per_level, 1.0)
        taken = (credit >= 1.0) & (slot < limit * WIDTH)
        scatter(chosen, slot, splat(i), taken)
        credit, slot = where(taken, (credit - 1.0, slot + WIDTH), (credit, slot))
    for k in range(limit):
        weight = gather(weights, load(chosen, k * WIDTH) * WIDTH + lane_numbers())
        filled = k * WIDTH + lane_numbers() < slot
        store(new_weights, k * WIDTH, where(filled, maximum(weight, level) * per_total, 0.0))
