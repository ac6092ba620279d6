"""The passes of a search, from prompt and stiff tracks to soft and displaced ones.

Each takes the hits that it is sure of out of the next one's way, and a limit on the search cuts the last ones first.

Noise costs time in the last pass, which tighter limits shorten. Without noise they do not help, because the soft
tracks' hits then stay in the way.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.finding.tables import PASS, PER_LAYER


class Strategy(NamedTuple):
    passes: np.ndarray  # PASS
    sweeps: int  # along a candidate, at most
    per_layer: int  # hits of one track
    min_evidence: float  # unless it is set
    promise: float = 0.0  # times that: the least 2 ln of the odds of what a first sweep adds to its chain
    owned_cost: float = 0.0  # in units of chi2, of a hit that another track is sure of
    max_surprise: float = np.inf  # in a stack: -2 ln of the worst odds against chance at which a hit is taken
    gap_cost: float = 0.0  # lowers that, times ln(1 + layers missed since the last hit)
    max_chain_surprise: float = np.inf  # for the third hit of a chain
    shares_signals: bool = False  # whether two tracks often leave one hit


def _passes(*rows: tuple[float, float, float, int]) -> np.ndarray:
    return np.array(list(rows), PASS)


CHAMBER = Strategy(_passes((0.125, 0.125, 0, 8), (0.35, 0.35, 0, 8), (1, 1, 0, 8)), 5, 1, 10.0, shares_signals=True)

# Tuned on one ACTS event of pile-up 200 in the Generic detector. The first passes start only far out, where hits are
# sparse, so the crowded inner layers are nearly empty by the time that they start tracks.
ROUND_BEAM = Strategy(
    _passes((0.25, 0.01, 0.45, 2), (0.45, 0.02, 0.4, 2), (0.7, 0.05, 0, 4), (1, 1, 0, 8)),
    3,
    PER_LAYER,
    18.0,
    promise=0.4,
    owned_cost=6.0,
    max_chain_surprise=4.0,
)

# Tuned on `trackfit simulate` with the three shipped stacks. Behind a magnet, any hit may continue a track.
STACK = Strategy(
    _passes((0.125, 0.01, 0, 32), (0.125, 0.1, 0, 32), (0.35, 1, 0, 32)),
    5,
    PER_LAYER,
    10.0,
    max_surprise=-4.0,
    gap_cost=3.0,
)
