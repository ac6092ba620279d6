"""Simulated samples with their truth. The simulation is plain NumPy and shares no physics with the fit.

    pions = simulate("data/collider.toml", collisions(1000, pt=(0.2, 1.0)), field="2T", particle="pion")

The source is `collisions`, `beam`, or your own `Particles(position, momentum, charge)`. The keys of a config's
[simulate] table are below. All but the last two are also keywords of a source, or of `simulate`. One number can stand
for a range, and momenta are spread evenly in their logarithm.

    key              default                  meaning
    pt, eta          [0.5, 100], [-2.5, 2.5]  collisions: the momentum across the beam in GeV, and the pseudorapidity
    p, angle         [1, 10], [0, 0.01]       a beam: the momentum, and the angle to z
    origin           [0, 0, 0]                where particles start
    spread           [0.01, 0.01, 50]         the Gaussian widths of that point; for a beam, [1, 1, 0]
    charge           0                        1, -1, or 0 for both
    efficiency       1                        the chance that a sensor records a crossing
    resolution                                for sensors that state none
    time_resolution                           gives each hit a time
    min_hits         5                        particles that leave fewer are dropped
    per_event        1                        how many share an `event_nr`, though not a vertex
    particles        muon, pion, kaon, proton drawn from, if the fit reads each track's particle from a branch
"""

from .particles import Particles, beam, collisions
from .tracks import simulate

__all__ = ["Particles", "beam", "collisions", "simulate"]
