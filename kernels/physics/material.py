"""What matter does to a charged particle: mean energy loss, its fluctuation, and scattering.

Formulas are those of the Review of Particle Physics, "Passage of particles through matter", in
GeV and mm. Every function takes q/p, and is finite at q/p = 0 and in vacuum. A `particle` is any
record with the fields of `Species`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..simd import Lanes, Record, clip, copysign, log, maximum, minimum, polynomial, rough_log, sqrt, unrolled, where

ELECTRON_MASS = 0.51099895e-3
FINE_STRUCTURE = 1 / 137.036
SPEED_OF_LIGHT = 299.792458  # mm/ns

# Vacuum is a row of zeros.
MATERIAL = np.dtype(
    [
        ("inverse_x0", np.float64),  # 1 / radiation length
        ("inverse_xs", np.float64),  # 1 / scattering length
        ("xi", np.float64),  # (K / 2) (Z / A) density, GeV/mm
        ("excitation", np.float64),  # (2 m_e / I)^2
        ("plasma", np.float64),  # with g = beta gamma, exp(delta) = 1 + g^2 (plasma + onset / (g + knee))
        ("onset", np.float64),
        ("knee", np.float64),
        ("nuclear", np.float64),  # photonuclear loss of a muon, as a fraction of its energy per mm
    ]
)

# (a, b) in theta0 = (a + b ln(x z^2 / beta^2)) z sqrt(x) / (beta p), for x radiation lengths and a charge z.
HIGHLAND = (13.6e-3, 13.6e-3 * 0.038)
ROSSI_GREISEN = (17.5e-3 * 1.125, 17.5e-3 * 0.125 / math.log(10))  # what ACTS uses for electrons

THICK_SCATTERING = 15e-3  # theta0 = this sqrt(path / scattering length) / (beta p)

SMALLEST_QOP = 1e-6  # the losses grow without bound, so they are frozen above 1 PeV
_LANDAU_WIDTH = 4.0 / math.sqrt(8 * math.log(2))  # sigma / xi of the Gaussian with the Landau's FWHM
# Bremsstrahlung plus pair production of a muon, as a fraction of its energy per radiation length:
# a cubic in ln(E / GeV), fitted to the PDG table for aluminium from 1 GeV to 1 TeV.
_RADIATED = (8.4122e-06, 9.9687e-06, 1.5019e-06, -1.6708e-07)


class Species(NamedTuple):
    mass: Lanes
    charge: Lanes = 1.0  # without its sign
    inverse_charge: Lanes = 1.0


@unrolled
def _inverse_momentum(qop: Lanes, particle: Record) -> Lanes:
    return maximum(SMALLEST_QOP, abs(qop) * particle.inverse_charge)


@unrolled
def inverse_beta2(qop: Lanes, particle: Record) -> Lanes:
    return 1.0 + (particle.mass * _inverse_momentum(qop, particle)) ** 2


@unrolled
def slowness(qop: Lanes, particle: Record) -> tuple[Lanes, Lanes]:
    """ns for each mm, and its derivative by q/p."""
    inverse_beta, heavy = sqrt(inverse_beta2(qop, particle)), particle.mass * particle.inverse_charge
    return inverse_beta * (1.0 / SPEED_OF_LIGHT), heavy * heavy * qop / (inverse_beta * SPEED_OF_LIGHT)


@unrolled
def energy(qop: Lanes, particle: Record) -> Lanes:
    return sqrt(inverse_beta2(qop, particle)) / _inverse_momentum(qop, particle)


@unrolled
def _recoil(qop: Lanes, particle: Record) -> Lanes:
    """(1 + 2 gamma m_e / m + (m_e / m)^2) / (beta gamma)."""
    w, ratio = particle.mass * _inverse_momentum(qop, particle), ELECTRON_MASS / particle.mass
    return (1.0 + ratio * ratio) * w + 2.0 * ratio * sqrt(inverse_beta2(qop, particle))


@unrolled
def largest_transfer(qop: Lanes, particle: Record) -> Lanes:
    """The most energy that one collision can give an electron."""
    return 2.0 * ELECTRON_MASS / (particle.mass * _inverse_momentum(qop, particle) * _recoil(qop, particle))


@unrolled
def ionisation(material: Record, qop: Lanes, particle: Record) -> tuple[Lanes, Lanes]:
    """Mean loss per mm, by Bethe-Bloch with the density effect; and its derivative by q/p.

    The density effect is held as a rational function for exp(delta), so it joins the one
    logarithm. The 1 added inside that keeps the loss positive at the lowest speeds.
    """
    w, ratio = particle.mass * _inverse_momentum(qop, particle), ELECTRON_MASS / particle.mass  # w = 1 / (beta gamma)
    slow2, recoil = inverse_beta2(qop, particle), _recoil(qop, particle)
    bend, plasma = 1.0 + material.knee * w, w * w + material.plasma
    screening = plasma * bend + material.onset * w
    above, below = material.excitation * bend, recoil * w * screening
    inverse = 1.0 / (below * (below + above))
    logarithm = log((below + above) ** 2 * inverse)

    # Derivatives by w. Those of `recoil` and `below` are over beta^2, which spares a division.
    d_screening = 2.0 * w * bend + plasma * material.knee + material.onset
    d_recoil = (1.0 + ratio * ratio) * slow2 + 2.0 * ratio * w * sqrt(slow2)
    d_below = d_recoil * w * screening + slow2 * recoil * (screening + w * d_screening)
    slope = 2.0 * w * logarithm + (slow2 * material.excitation * material.knee * below - above * d_below) * inverse
    xi = material.xi * particle.charge
    return xi * particle.charge * (slow2 * logarithm - 2.0), xi * copysign(particle.mass, qop) * slope


@unrolled
def ionisation_loss(material: Record, qop: Lanes, particle: Record) -> Lanes:
    return ionisation(material, qop, particle)[0]


@unrolled
def radiative_loss(material: Record, qop: Lanes, particle: Record) -> Lanes:
    """A muon's further mean loss per mm, which `ionisation_loss` leaves out.

    That is bremsstrahlung, pair production and photonuclear loss on nuclei, and two corrections
    to collisions with electrons that the PDG tables count as ionisation: the spin term, and
    bremsstrahlung.
    """
    total, transfer = energy(qop, particle), largest_transfer(qop, particle)
    log_energy, hard = log(total), log(1.0 + transfer * (2.0 / ELECTRON_MASS))
    fraction = polynomial(_RADIATED, clip(log_energy, 0.0, math.log(1e3))) * material.inverse_x0 + material.nuclear
    photons = FINE_STRUCTURE / (2 * math.pi) * (log_energy + log(2.0 / particle.mass) - hard / 3.0) * hard * hard
    return total * fraction + material.xi * (maximum(photons, 0.0) + 0.25 * (transfer / total) ** 2)


@unrolled
def qop_per_energy(qop: Lanes, particle: Record) -> Lanes:
    """The change in q/p for each GeV lost, to first order."""
    return qop * (abs(qop) * particle.inverse_charge) * sqrt(inverse_beta2(qop, particle))


@unrolled
def qop_per_energy_slope(qop: Lanes, particle: Record) -> Lanes:
    """The derivative of `qop_per_energy` by q/p."""
    slow2 = inverse_beta2(qop, particle)
    return abs(qop) * particle.inverse_charge * (3.0 * slow2 - 1.0) / sqrt(slow2)


@unrolled
def after_loss(qop: Lanes, particle: Record, loss: Lanes) -> tuple[Lanes, Lanes]:
    """q/p after losing `loss` GeV (or gaining, if negative), and its derivative by the old q/p at that loss.

    Both are NaN if the particle stops.
    """
    inverse_beta, taken = sqrt(inverse_beta2(qop, particle)), loss * (abs(qop) * particle.inverse_charge)
    left = inverse_beta - taken  # new energy / old momentum
    growth = 1.0 / sqrt(where(left > 0, 1.0 - taken * (inverse_beta + left), -1.0))
    return qop * growth, growth**3 * left / inverse_beta


class Loss(NamedTuple):
    """A mean energy loss, and its derivatives."""

    mean: Lanes
    by_qop: Lanes
    by_log_path: Lanes


@unrolled
def to_second_order(loss: Loss, qop: Lanes, particle: Record) -> Loss:
    """A loss at the rate on entry, corrected for the growth of that rate on the way."""
    growth = clip(loss.by_qop * qop_per_energy(qop, particle), -0.5, 1.0)
    return Loss(loss.mean * (1.0 + 0.5 * growth), loss.by_qop * (1.0 + 2.0 * growth), loss.by_log_path * (1.0 + growth))


@unrolled
def mean_loss(material: Record, qop: Lanes, particle: Record, path: Lanes) -> Loss:
    """The energy lost over a `path` in thick material, to second order. The particle also says if it `is_muon`."""
    rate, slope = ionisation(material, qop, particle)
    radiated = where(particle.is_muon, radiative_loss(material, qop, particle), 0.0)
    rate, slope = rate + radiated, slope - radiated * copysign(1.0 / _inverse_momentum(qop, particle), qop)
    return to_second_order(Loss(path * rate, path * slope, path * rate), qop, particle)


@unrolled
def thin_straggling(material: Record, qop: Lanes, particle: Record, path: Lanes) -> Lanes:
    """Variance of the energy lost in one thin sheet: the core of the Landau distribution, as in ACTS."""
    return (_LANDAU_WIDTH * material.xi * particle.charge**2 * path * inverse_beta2(qop, particle)) ** 2


@unrolled
def thick_straggling(material: Record, qop: Lanes, particle: Record, limit: Lanes) -> Lanes:
    """Variance of the energy lost, per mm, from collisions that transfer less than `limit` GeV."""
    largest = largest_transfer(qop, particle)
    counted = minimum(limit, largest)
    return material.xi * particle.charge**2 * counted * (inverse_beta2(qop, particle) - 0.5 * counted / largest)


@unrolled
def thin_scattering(
    x: Lanes, qop: Lanes, particle: Record, formula: tuple[Lanes, Lanes] = HIGHLAND, rough: bool = False
) -> Lanes:
    """Variance of each projected angle after one sheet of `x` radiation lengths along the path; if `rough`, to 1e-5."""
    reduced = x * inverse_beta2(qop, particle)
    logarithm = (rough_log if rough else log)(maximum(1e-9, reduced * particle.charge**2))
    return reduced * (qop * (formula[0] + formula[1] * logarithm)) ** 2


def noise_ratios(old: Lanes, new: Lanes, particle: Record) -> tuple[Lanes, Lanes, Lanes]:
    """The factors by which another q/p changes a sheet's variances of angle and of q/p, and 1 / beta^2."""
    slower = inverse_beta2(new, particle) / inverse_beta2(old, particle)
    angle = (new / old) ** 2 * slower
    return angle, angle * angle * slower, slower


@unrolled
def thick_scattering(material: Record, qop: Lanes, particle: Record) -> Lanes:
    """Variance of each projected angle per mm. It has no logarithm, so it adds up alike for any steps."""
    return THICK_SCATTERING**2 * material.inverse_xs * qop * qop * inverse_beta2(qop, particle)
