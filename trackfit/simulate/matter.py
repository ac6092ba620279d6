"""Random energy loss and scattering, from the Review of Particle Physics. It shares no code with the fit.

Scattering is Gaussian, of Highland's width. Electrons radiate by Bethe and Heitler's law, and muons by a 1/v spectrum.
A muon's total loss is within 4% of the PDG tables for iron and aluminium from 0.1 GeV to 1 TeV.
"""

from collections.abc import Sequence

import numpy as np

from ..core.particles import PARTICLES, Particle
from ..detector.material import Material

_ELECTRON = PARTICLES["electron"].mass
_HALF_K = 0.307075e-4 / 2  # GeV/mm, at one mole of electrons per cm3
_HARD_COLLISIONS = 4.0  # how many are drawn one by one in a step, on average
_SOFTEST_PHOTON = 1e-4  # as a fraction of a muon's energy

MATTER = np.dtype([(name, np.float64) for name in ("inverse_x0", "electrons", "excitation", "c", "a", "k", "x0", "x1")])


def matter_table(materials: Sequence[Material]) -> np.ndarray:
    """Electrons in mol/cm3, excitation in GeV, and Sternheimer's c, a, k, x0, x1 of the density effect."""
    rows = []
    for material in materials:
        electrons = material.density * material.z / material.a
        excitation = material.excitation or 16 * material.z**0.9
        c = 1 + 2 * np.log(excitation / (28.816 * np.sqrt(max(electrons, 1e-30))))
        onset = c / np.log(100)
        # Without parameters: a parabola from zero to the high-energy line, over two decades.
        shape = material.sternheimer or (np.log(100) / 4, 2.0, onset - 1, onset + 1)
        rows.append((1 / material.x0, electrons, excitation * 1e-9, c, *shape))
    return np.array(rows, MATTER)


def _collisions(matter: np.ndarray, p: np.ndarray, particle: Particle) -> tuple[np.ndarray, ...]:
    """Per mm: Bethe's mean loss, and Landau's xi. Also beta squared and the largest transfer."""
    mass = particle.mass
    energy, boost = np.hypot(p, mass), p / mass
    beta2 = (p / energy) ** 2
    largest = 2 * _ELECTRON * p * p / (mass * mass + 2 * _ELECTRON * energy + _ELECTRON**2)
    x = np.log10(boost)
    delta = np.log(100) * x - matter["c"] + matter["a"] * np.maximum(matter["x1"] - x, 0) ** matter["k"]
    logarithm = np.log(2 * _ELECTRON * boost**2 * largest / matter["excitation"] ** 2)
    xi = _HALF_K * matter["electrons"] * particle.charge**2 / beta2
    mean = xi * np.maximum(logarithm - 2 * beta2 - np.where(x > matter["x0"], delta, 0), 1)
    return mean, xi, beta2, largest


def _radiated(matter: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The share of its energy that a muon radiates in a mm: a line in ln E through the PDG tables."""
    return matter["inverse_x0"] * np.clip(2.2e-5 + 1.6e-5 * np.log(energy), 0, 1.08e-4)


def mean_loss(matter: np.ndarray, p: np.ndarray, particle: Particle) -> np.ndarray:
    """GeV per mm, apart from an electron's bremsstrahlung."""
    loss, energy = _collisions(matter, p, particle)[0], np.hypot(p, particle.mass)
    return loss + energy * _radiated(matter, energy) * particle.is_muon


def _each_of(counts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(counts)), counts)


def _ionisation(
    matter: np.ndarray, p: np.ndarray, path: np.ndarray, particle: Particle, rng: np.random.Generator
) -> np.ndarray:
    """Hard collisions one by one and the rest as a Gaussian, which is Landau's or Vavilov's law for any path."""
    mean, xi, beta2, largest = _collisions(matter, p, particle)
    mean, xi = mean * path, xi * path
    cut = np.minimum(np.maximum(xi / _HARD_COLLISIONS, 10 * matter["excitation"]), largest)
    owner = _each_of(rng.poisson(xi * (1 / cut - 1 / largest)))
    transfer = 1 / rng.uniform(1 / largest[owner], 1 / cut[owner])
    transfer *= rng.random(len(owner)) > beta2[owner] * transfer / largest[owner]
    soft = mean - xi * (np.log(largest / cut) - beta2 * (1 - cut / largest))
    soft += np.sqrt(xi * cut * (1 - beta2 * cut / largest / 2)) * rng.standard_normal(len(p))
    return np.maximum(soft, 0) + np.bincount(owner, transfer, len(p))


def random_loss(
    matter: np.ndarray, p: np.ndarray, path: np.ndarray, particle: Particle, rng: np.random.Generator
) -> np.ndarray:
    """The energy that each particle loses over its path."""
    loss, energy = _ionisation(matter, p, path, particle, rng), np.hypot(p, particle.mass)
    if np.any(particle.is_electron):  # Bethe and Heitler: -ln of the share that is kept has a gamma distribution
        loss -= energy * np.expm1(-rng.gamma(particle.is_electron * path * matter["inverse_x0"] / np.log(2)))
    if np.any(particle.is_muon):  # a 1/v spectrum
        owner = _each_of(rng.poisson(-np.log(_SOFTEST_PHOTON) * _radiated(matter, energy) * path * particle.is_muon))
        loss += energy * np.bincount(owner, _SOFTEST_PHOTON ** rng.random(len(owner)), len(p))
    return loss


def scattering_angle(
    matter: np.ndarray, p: np.ndarray, path: np.ndarray, whole: np.ndarray, particle: Particle
) -> np.ndarray:
    """Highland's width of each projected angle, for a `path` that is part of a scatterer `whole` mm thick."""
    beta, z = p / np.hypot(p, particle.mass), particle.charge
    correction = 1 + 0.038 * np.log(np.maximum(whole * matter["inverse_x0"], 1e-9) * z**2 / beta**2)
    return 13.6e-3 * z / (beta * p) * np.sqrt(path * matter["inverse_x0"]) * correction
