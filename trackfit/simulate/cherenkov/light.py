"""Cherenkov light in deep sea water, by following photons one at a time. Metres, ns and nm.

The water is the same everywhere, so one library of photons from a source at the origin serves every
photomultiplier: it is moved, turned about the source's axis and stretched by a few per cent to fit.
This package's docstring gives the source of each figure.
"""

import functools
from dataclasses import dataclass

import numpy as np

C = 0.299792458
PRESSURE = 240.0  # atm
WAVELENGTHS = np.arange(300.0, 651.0)
ABSORPTION = (
    (290, 310, 330, 350, 375, 412, 440, 475, 488, 510, 532, 555, 650),
    (1.0, 11.9, 16.4, 20.6, 29.5, 48.5, 67.5, 59.0, 55.1, 26.1, 19.9, 14.7, 2.8),
)
EFFICIENCY = (  # quantum efficiency behind glass and gel, before a collection efficiency of 0.9
    (300, 310, 320, 330, 340, 360, 380, 410, 440, 460, 480, 500, 520, 540, 560, 600, 650),
    (0.001, 0.018, 0.074, 0.15, 0.21, 0.25, 0.26, 0.26, 0.24, 0.22, 0.19, 0.18, 0.14, 0.10, 0.076, 0.044, 0.014),
)
MOLECULAR_SHARE, MOLECULAR_ANISOTROPY, PARTICLE_MEAN_COSINE = 0.17, 0.853, 0.924
NEAREST, FARTHEST, LIBRARY_SIZE = 0.3, 400.0, 400_000
_COSINES = np.linspace(-1, 1, 4001)


def phase_index(wavelength: np.ndarray) -> np.ndarray:
    x = 1 / wavelength
    return 1.3201 + 1.4e-5 * PRESSURE + x * (16.2566 + x * (-4383.0 + x * 1.1455e6))


def group_index(wavelength: np.ndarray) -> np.ndarray:
    return phase_index(wavelength) - wavelength * (phase_index(wavelength + 0.5) - phase_index(wavelength - 0.5))


def scattering_length(wavelength: np.ndarray) -> np.ndarray:
    """Kopelevich's model, with 0.0075 ppm each of small and large particles."""
    x = 550 / wavelength
    return 1 / (0.0017 * x**4.3 + 0.0075 * (1.34 * x**1.7 + 0.312 * x**0.3))


def detectable_photons() -> np.ndarray:
    """Frank-Tamm photons per metre of track at each of `WAVELENGTHS`, times the chance of a photoelectron."""
    emitted = 2e9 * np.pi / 137.036 * (1 - phase_index(WAVELENGTHS) ** -2) / WAVELENGTHS**2
    return emitted * 0.9 * np.interp(WAVELENGTHS, *EFFICIENCY)


def _draw(rng: np.random.Generator, grid: np.ndarray, density: np.ndarray, count: int) -> np.ndarray:
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(rng.random(count) * cumulative[-1], cumulative, grid)


def perpendiculars(axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two unit vectors that complete each unit vector in `axis` to a right-handed frame."""
    first = np.cross(np.where(abs(axis[..., 2:]) < 0.9, [0.0, 0, 1], [1.0, 0, 0]), axis)
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return first, np.cross(axis, first)


def _turned(rng: np.random.Generator, direction: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    first, second = perpendiculars(direction)
    azimuth, cosine = rng.uniform(0, 2 * np.pi, (len(cosine), 1)), cosine[:, None]
    return cosine * direction + np.sqrt(1 - cosine**2) * (np.cos(azimuth) * first + np.sin(azimuth) * second)


def _scattering_cosines(rng: np.random.Generator, count: int) -> np.ndarray:
    g = PARTICLE_MEAN_COSINE  # Henyey-Greenstein
    particle = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * rng.random(count))) ** 2) / (2 * g)
    molecular = _draw(rng, _COSINES, 1 + MOLECULAR_ANISOTROPY * _COSINES**2, count)
    return np.where(rng.random(count) < MOLECULAR_SHARE, molecular, np.clip(particle, -1, 1))


@functools.cache
def _photons(shower: bool) -> tuple[np.ndarray, ...]:
    """Place, direction, age and weight of photons from a source along z, each stopped after a random path.

    The weights in a volume, divided by it, are the fluence there per metre of radiating track.
    """
    rng, spectrum = np.random.default_rng(int(shower)), detectable_photons()
    wavelength = _draw(rng, WAVELENGTHS, spectrum, LIBRARY_SIZE)
    cosine = 1 / phase_index(wavelength)
    if shower:
        profile = 4.27033 * np.exp(-6.02527 * abs(_COSINES - 1 / 1.35) ** 0.29887) - 0.00103
        cosine = _draw(rng, _COSINES, profile, LIBRARY_SIZE)
    direction = _turned(rng, np.tile([0.0, 0, 1], (LIBRARY_SIZE, 1)), cosine)
    low, high = 0.5 * NEAREST, 2 * FARTHEST
    path = low * (high / low) ** rng.random(LIBRARY_SIZE)
    place, left, free = np.zeros_like(direction), path.copy(), scattering_length(wavelength)
    moving = np.arange(LIBRARY_SIZE)
    while len(moving):
        step = np.minimum(rng.exponential(free[moving]), left[moving])
        place[moving] += step[:, None] * direction[moving]
        left[moving] -= step
        moving = moving[left[moving] > 0]
        direction[moving] = _turned(rng, direction[moving], _scattering_cosines(rng, len(moving)))
    survival = np.exp(-path / np.interp(wavelength, *ABSORPTION))
    weight = spectrum.sum() / LIBRARY_SIZE * path * np.log(high / low) * survival
    return place, direction, path * group_index(wavelength) / C, weight


@dataclass(frozen=True)
class Library:
    """Photons sorted into cells of distance from a source and, for a point, of the cosine to its axis."""

    log_fluence: np.ndarray  # per square metre: (distance, cosine)
    totals: np.ndarray  # running weight before each cell, and after the last
    running: np.ndarray  # running weight at each photon
    photons: np.ndarray  # age and advance along the axis, both over distance; direction (outward, sideways, third)

    def _cells(self, distance: np.ndarray, cosine: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.log_fluence.shape
        row = np.log(np.maximum(distance, NEAREST) / NEAREST) * (rows / np.log(FARTHEST / NEAREST))
        return row, np.minimum((np.add(cosine, 1) * (columns / 2)).astype(int), columns - 1)

    def fluence(self, distance: np.ndarray, cosine: np.ndarray | float = 0.0) -> np.ndarray:
        """Detectable photons per square metre, from an endless track or from a metre's worth at a point."""
        row, column = self._cells(distance, cosine)
        below = np.clip((row - 0.5).astype(int), 0, len(self.log_fluence) - 2)
        near, far = self.log_fluence[below, column], self.log_fluence[below + 1, column]
        return np.where(distance < FARTHEST, np.exp(near + np.clip(row - 0.5 - below, -0.5, 1.5) * (far - near)), 0)

    def draw(self, rng: np.random.Generator, distance: np.ndarray, cosine: np.ndarray | float = 0.0) -> np.ndarray:
        """One row of `photons` for each distance."""
        (row, column), (rows, columns) = self._cells(distance, cosine), self.log_fluence.shape
        cell = np.minimum(row.astype(int), rows - 1) * columns + column
        at = rng.uniform(self.totals[cell], self.totals[cell + 1])
        return self.photons[np.minimum(np.searchsorted(self.running, at), len(self.running) - 1)]


def local_frame(offset: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The length of each offset from a source, and unit vectors: along it, round the axis, and the third."""
    distance = np.maximum(np.linalg.norm(offset, axis=1), 1e-9)
    outward = offset / distance[:, None]
    sideways = np.cross(axis, outward)
    sideways /= np.maximum(np.linalg.norm(sideways, axis=1, keepdims=True), 1e-12)
    return distance, outward, sideways, np.cross(outward, sideways)


@functools.cache
def library(shower: bool, point: bool) -> Library:
    """Light on the Cherenkov cone or with a shower's spread, from a point or from an endless track."""
    place, direction, age, weight = _photons(shower)
    distance, *frame = local_frame(place if point else place * [1, 1, 0], np.array([0.0, 0, 1]))
    rows, columns = (24, 50) if point else (72, 1)
    edges = np.geomspace(NEAREST, FARTHEST, rows + 1)
    column = np.minimum(((frame[0][:, 2] + 1) * (columns / 2)).astype(int), columns - 1)
    cell = (np.searchsorted(edges, distance) - 1) * columns + column
    kept = np.flatnonzero((cell >= 0) & (cell < rows * columns))
    kept = kept[np.argsort(cell[kept], kind="stable")]
    sums = np.bincount(cell[kept], weight[kept], rows * columns)
    volume = 4 / 3 * np.pi * np.diff(edges**3) / columns if point else np.pi * np.diff(edges**2)
    photons = np.column_stack([age / distance, place[:, 2] / distance, *(np.vecdot(direction, e) for e in frame)])
    log_fluence = np.log(np.maximum(sums.reshape(rows, columns) / volume[:, None], 1e-30))
    return Library(log_fluence, np.concatenate([[0], np.cumsum(sums)]), np.cumsum(weight[kept]), photons[kept])
