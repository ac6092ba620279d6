"""Simulated events of two water Cherenkov telescopes.

Where the figures come from:

- The absorption length, refractive index, quantum efficiency and small tubes' acceptance: KM3NeT's Jpp software,
  through a public Julia port. Riccobene et al. (astro-ph/0603701) measured 67 m at Capo Passero, against the table's
  peak of 67.5 m.
- Scattering: the ANTARES and KM3NeT model "p0.0075".
- The large tubes' acceptance: ANTARES's polynomial of spring 2009, as given in clsim.
- The energy loss, and the light and depth profile of showers: Jpp. The showers' angles: arXiv:1210.5140, as given in
  P-ONE's hyperion.
- The background of `orca`: the trigger settings recorded in KM3NeT's simulated files.

Our own assumptions are the triggers (5 modules with two photoelectrons from the muon for `nemo`, and 3 for `orca`); the
time spreads; the gate and the gain's spread; the hadrons' yield; and that half the radiative loss, and knock-on
electrons under 1 GeV, shine evenly along the track while the rest make separate showers.
"""

from .events import sample, simulate_cherenkov

__all__ = ["simulate_cherenkov"]
