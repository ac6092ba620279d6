"""Materials: by name, by their properties, or as ACTS writes them.

Named ones have the constants of Geant4's NIST database. For others, the density effect follows Sternheimer and
Peierls's general rule.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.options import from_table, is_number, unknown
from ..kernels.physics.material import ELECTRON_MASS, MATERIAL

_HALF_K = 0.5 * 0.307075e-3  # GeV cm2/mol
_PLASMA_ENERGY = 28.816  # eV, at one mole of electrons per cm3
GAS_DENSITY = 0.02  # g/cm3

# x0, a, z, density, excitation and sternheimer, as Geant4 11's NIST material database gives them.
_NAMED: dict[str, tuple[Any, ...]] = {
    "vacuum": (math.inf, 1.0, 1.0, 0.0),
    "air": (303920, 14.548, 7.262, 0.0012048, 85.7, (0.1091, 3.3994, 1.7418, 4.2759)),
    "helium": (5671100, 4.0026, 2, 0.00016632, 41.8, (0.1344, 5.8347, 2.2017, 3.6122)),
    "argon": (117620, 39.948, 18, 0.001662, 188.0, (0.1971, 2.9618, 1.7635, 4.4855)),
    "liquid_argon": (140.03, 39.948, 18, 1.396, 188.0, (0.1956, 3.0, 0.2, 3.0)),
    "water": (360.83, 6.0051, 3.3333, 1.0, 78.0, (0.0912, 3.4773, 0.2570, 2.8174)),
    "polyethylene": (476.32, 4.6755, 2.6667, 0.94, 57.4, (0.1211, 3.4292, 0.1370, 2.5177)),
    "scintillator": (425.44, 6.2198, 3.3684, 1.032, 64.7, (0.1610, 3.2393, 0.1464, 2.4855)),
    "kapton": (285.75, 9.8032, 5.0256, 1.42, 79.6, (0.1597, 3.1921, 0.1509, 2.5631)),
    "mylar": (285.36, 8.7349, 4.5455, 1.4, 78.7, (0.1268, 3.3076, 0.1562, 2.6507)),
    "glass": (106.92, 21.012, 10.45, 2.4, 145.4, (0.0768, 3.5381, 0.1237, 3.0649)),
    "concrete": (115.53, 17.01, 8.5515, 2.3, 135.2, (0.0752, 3.5467, 0.1301, 3.0466)),
    "beryllium": (352.76, 9.0122, 4, 1.848, 63.7, (0.8039, 2.4339, 0.0392, 1.6922)),
    "carbon": (213.49, 12.011, 6, 2.0, 81.0, (0.2024, 3.0036, -0.0187, 2.5024)),
    "aluminium": (88.963, 26.982, 13, 2.699, 166.0, (0.0802, 3.6345, 0.1708, 3.0127)),
    "silicon": (93.661, 28.085, 14, 2.33, 173.0, (0.1492, 3.2546, 0.2014, 2.8715)),
    "titanium": (35.602, 47.867, 22, 4.54, 233.0, (0.1566, 3.0302, 0.0957, 3.0386)),
    "iron": (17.575, 55.845, 26, 7.874, 286.0, (0.1468, 2.9632, -0.0012, 3.1531)),
    "steel": (17.381, 55.38, 25.8, 8.0, 283.0, (0.1518, 3.0, 0.2, 3.0)),
    "copper": (14.356, 63.546, 29, 8.96, 322.0, (0.1434, 2.9044, -0.0254, 3.2792)),
    "tungsten": (3.5042, 183.84, 74, 19.3, 727.0, (0.1551, 2.8447, 0.2167, 3.4960)),
    "lead": (5.6125, 207.22, 82, 11.35, 823.0, (0.0936, 3.1608, 0.3776, 3.8073)),
    "lead_tungstate": (8.9245, 75.843, 31.333, 8.28, 542.7, (0.2166, 3.0, 0.3391, 3.0)),
}
_SPELLINGS = {"aluminum": "aluminium", "stainless_steel": "steel"}


def _is_number(value: Any) -> bool:
    return is_number(value) and not math.isnan(value)


def _are_numbers(values: Any, count: int) -> bool:
    return isinstance(values, (Sequence, np.ndarray)) and len(values) == count and all(map(_is_number, values))


@dataclass(frozen=True)
class Material:
    """A substance, without a thickness. For a compound, `a` and `z` are means over its atoms.

    Wherever a material is wanted, one of these names serves: vacuum, air, helium, argon, water, liquid_argon,
    polyethylene, scintillator, kapton, mylar, beryllium, carbon, silicon, glass, concrete, lead_tungstate, aluminium,
    titanium, iron, steel, copper, tungsten and lead. `Material.named` gives its constants.

    `excitation` and `sternheimer` are optional, and refine the energy loss. They are the mean excitation energy in eV,
    by default 16 z^0.9, and the density effect's (a, k, x0, x1), by default from a general rule.
    """

    x0: float  # radiation length, mm
    a: float  # g/mol
    z: float
    density: float  # g/cm3
    excitation: float | None = None  # mean excitation energy, eV; by default 16 z^0.9
    sternheimer: tuple[float, ...] | None = None  # (a, k, x0, x1) of the density effect; by default a general formula

    def __post_init__(self) -> None:
        for name in ("x0", "a", "z", "density", "excitation"):
            value = getattr(self, name)
            special = {"x0": math.inf, "density": 0.0, "excitation": None}.get(name, math.nan)
            if not ((_is_number(value) and 0 < value < math.inf) or value == special):
                raise InputError(f"material {name} is {value!r}; it must be a positive number")
        if self.z > 120:
            raise InputError(f"material z is {self.z!r}; it must be an atomic number")
        if self.sternheimer is not None:
            if not _are_numbers(self.sternheimer, 4) or not np.isfinite(self.sternheimer).all():
                raise InputError(f"material sternheimer is {self.sternheimer!r}; it must be the numbers a, k, x0, x1")
            object.__setattr__(self, "sternheimer", tuple(map(float, self.sternheimer)))

    @classmethod
    def named(cls, name: str) -> Material:
        """A common material, such as "iron", "silicon" or "air"."""
        key = str(name).strip().lower().replace(" ", "_")
        key = _SPELLINGS.get(key, key)
        if key not in _NAMED:
            raise unknown("material", name, _NAMED)
        return cls(*_NAMED[key])

    @classmethod
    def from_acts(cls, values: Sequence[float] | None) -> Material:
        """From ACTS's X0 (mm), L0 (mm), A, Z and molar density (mol/mm3), as they stand. None is vacuum."""
        if values is not None and not _are_numbers(values, 5):
            raise InputError(f"material is {values!r}; it must be the five numbers X0, L0, A, Z, molar density")
        if values is None or values[2] == 0:
            return cls.named("vacuum")
        x0, _, a, z, molar_density = map(float, values)
        return cls(x0, a, z, 1e3 * a * molar_density)

    @classmethod
    def of(cls, value: Any, where: str = "material") -> Material:
        """A Material, a name, or a table of properties."""
        if isinstance(value, Material):
            return value
        if isinstance(value, Mapping):
            return from_table(cls, value, where)
        try:
            return cls.named(value)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def row(self) -> np.void:
        """The constants that the kernels use: one element of `MATERIAL`."""
        return material_rows([self])[0]


def material_rows(materials: Iterable[Material]) -> np.ndarray:
    """A table of `MATERIAL`."""
    return np.array([_constants(material) for material in materials], MATERIAL)


@functools.lru_cache(maxsize=4096)
def _general_sternheimer(c: float, light: bool, gas: bool) -> tuple[float, ...]:
    """Sternheimer and Peierls's rule for a material with no tabulated parameters."""
    if gas:
        x0, x1 = max(0.326 * c - 2.5, float(np.clip(1.6 + 0.2 * (c - 9.75), 1.6, 2.0))), 4.0 if c < 12.25 else 5.0
    elif light:
        x0, x1 = max(0.326 * c - 1.0, 0.2), 2.0
    else:
        x0, x1 = max(0.326 * c - 1.5, 0.2), 3.0
    x1 = max(x1, x0 + 1.0)
    return max(c - 2 * math.log(10) * x0, 0.0) / (x1 - x0) ** 3, 3.0, x0, x1


@functools.lru_cache(maxsize=4096)
def _density_effect(c: float, a: float, k: float, x0: float, x1: float) -> tuple[float, float]:
    """The kernels' rational form (onset, knee) that comes closest to Sternheimer's delta."""
    x = np.linspace(x0 - 1.0, x1 + 0.5, 24)
    delta = np.where(x < x0, 0.0, 2 * math.log(10) * x - c + a * np.maximum(x1 - x, 0.0) ** k)
    g, plasma = 10**x, math.exp(-c)
    onset = math.sqrt(plasma) * np.geomspace(0.03, 30, 60)[:, None, None]
    knee = np.geomspace(0.03, 30, 30)[:, None] / math.sqrt(plasma)
    misfit = ((np.log1p(g * g * (plasma + onset / (g + knee))) - delta) ** 2).sum(axis=-1)
    i, j = np.unravel_index(misfit.argmin(), misfit.shape)
    return onset[i].item(), knee[j].item()


def _constants(material: Material) -> tuple[float, ...]:
    z, inverse_x0 = material.z, 1.0 / material.x0
    inverse_xs = inverse_x0 * z / (z + 1) * math.log(159 / z ** (1 / 3)) / math.log(287 / math.sqrt(z))
    if material.density == 0:
        return inverse_x0, inverse_xs, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    electrons = material.density * z / material.a  # mol/cm3
    excitation = material.excitation or 16.0 * z**0.9
    c = 1.0 + 2.0 * math.log(excitation / (_PLASMA_ENERGY * math.sqrt(electrons)))
    rounded = round(20 * c) / 20  # so that the many mixtures of a material map share a few fits
    sternheimer = material.sternheimer or _general_sternheimer(
        rounded, excitation < 100, material.density < GAS_DENSITY
    )
    nuclear = 4.15e-8 * material.density * (27.0 / material.a) ** 0.08  # from the PDG tables for Al and Fe
    xi, ratio = 0.1 * _HALF_K * electrons, 2e9 * ELECTRON_MASS / excitation
    return inverse_x0, inverse_xs, xi, ratio**2, math.exp(-c), *_density_effect(rounded, *sternheimer), nuclear
