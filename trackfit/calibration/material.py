"""The material's part in a step: where it starts, which layers have it, their bins, its prior and its energy loss.

A layer that cannot be measured stays as described. An undescribed one, and rare ones that together have enough hits,
are taken to be like those at similar radii. The energy loss does not follow from the fitted radiation lengths.
"""

import numpy as np

from ..detector import Material
from ..tracks.corrections.tables import MOST_BINS

TRIAL = 0.01  # radiation lengths that a layer starts with, if none are described
# The prior only settles what the tracks leave open. These are widths of the logarithm of the material: against its
# start; of what undescribed layers share at similar radii, and of what each has alone; and between neighbouring bins.
_WIDTH, _SHARED_WIDTH, _OWN_WIDTH, _BIN_WIDTH = 2.0, 1.0, 0.7, 0.7
_BIN_ERROR = 0.15  # the relative error that a bin may have, were all else known
_TAKEN, _DROPPED = 0.5, 1.0  # the same of a whole layer, at which its material comes into use, and goes out again
_SIGNIFICANT = 3.0  # errors


def start_material(rows: np.ndarray, census: np.ndarray) -> None:
    """Start the layers that have no material yet with what is described, and span their bins over their hits."""
    new = np.isnan(rows["radiation_lengths"][:, 0]) & (census[:, 0] > 0)
    new[0] = False
    described, loss, radius, mean, square = (census[new, 1:] / census[new, :1]).T
    half = np.sqrt(3 * np.maximum(square - mean**2, 0))
    rows["described"][new], rows["described_loss"][new], rows["radius"][new] = described, loss, radius
    rows["radiation_lengths"][new, 0] = np.where(described > 0, described, TRIAL)
    rows["range"][new] = np.column_stack([mean - half, mean + half])


class Cells:
    """The bins of all layers, in a row. `rows` is the calibration's table, which this changes."""

    def __init__(self, rows: np.ndarray, bins: np.ndarray, fisher: np.ndarray) -> None:
        self.rows, self.layer = rows, np.repeat(np.arange(len(rows)), bins.astype(int))
        self.places = self.layer, np.arange(len(self.layer)) - np.searchsorted(self.layer, self.layer)
        self.of_layers = (self.layer == np.arange(len(rows))[:, None]).astype(float)
        self.fisher = self.of_layers @ fisher @ self.of_layers.T
        self.start = np.where(rows["described"] > 0, rows["described"], TRIAL)

    @property
    def values(self) -> np.ndarray:
        return np.nan_to_num(self.rows["radiation_lengths"][self.places])

    def choose(
        self, was_used: np.ndarray, crossings: np.ndarray, least: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Which layers to give material, and those that are not measured, by what becomes of them.

        No material at all is a worse guess than that of like layers, so undescribed ones are measured together.
        """
        mean, crossings = self.of_layers @ self.values / self.of_layers.sum(axis=1), self.of_layers @ crossings
        crossed, bare = (crossings >= least) & (mean > 0), (self.rows["described"] == 0) & (mean > 0) & (crossings > 0)
        yardstick = np.maximum(np.maximum(mean, self.start), np.median(mean[was_used]) if was_used.any() else 0.0)
        precision = yardstick * np.sqrt(self.fisher.diagonal().clip(0)) / np.maximum(mean, 1e-30)
        measured = crossed & (precision * np.where(was_used, _DROPPED, _TAKEN) > 1)
        together = (precision[bare] ** 2).sum() * (_DROPPED if was_used[bare].any() else _TAKEN) ** 2 > 1
        shared = together & bare & ~measured & (crossed | (crossings[bare & ~crossed].sum() >= least))
        used = measured | shared
        return used, {
            "material: too few hits, so left as it was": ~used & ~crossed,
            "material: not measured, so left as it was": ~used & crossed,
            "material: not measured alone, so taken to be like that of other layers": shared,
        }

    def prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its precision in the logarithms of the cells of the `free` layers, and their distances from its middle."""
        bare, radius = self.rows["described"][free] == 0, np.log(self.rows["radius"][free] + 10.0)
        shared = _WIDTH**2 + _SHARED_WIDTH**2 * np.exp(-abs(radius[:, None] - radius))
        covariance = shared * np.outer(bare, bare) + np.diag(np.where(bare, _OWN_WIDTH, _WIDTH) ** 2)
        means = self.of_layers[free] / self.of_layers[free].sum(axis=1, keepdims=True)
        steps = np.diff(np.eye(len(self.layer)), axis=0)[(np.diff(self.layer) == 0) & free[self.layer[1:]]]
        precision = means.T @ np.linalg.inv(covariance) @ means + steps.T @ steps / _BIN_WIDTH**2
        return precision, np.log(np.maximum(self.values, 1e-30) / self.start[self.layer])

    def scale(self, factors: np.ndarray, relative_errors: np.ndarray) -> None:
        self.rows["radiation_lengths"][self.places] = x = (self.rows["radiation_lengths"][self.places] * factors).clip(
            1e-9, 100
        )
        self.rows["error"][self.places] = x * relative_errors

    def split(self) -> bool:
        """Halve the bins of the layers that are measured well enough. Returns whether there were any."""
        rows, bins = self.rows, np.bincount(self.layer)
        wanted = 2 ** np.log2(np.clip(self.fisher.diagonal() * _BIN_ERROR**2, 1, MOST_BINS)).astype(int)
        chosen = np.flatnonzero(rows["used"] & (wanted >= 2 * bins) & (np.diff(rows["range"])[:, 0] > 1))
        for i in chosen:
            times = wanted[i] // bins[i]
            for key in "radiation_lengths", "error":
                rows[key][i, : times * bins[i]] = np.repeat(rows[key][i, : bins[i]], times)
        return len(chosen) > 0

    def energy_loss(self, old: float, score: float, information: float) -> tuple[float, float]:
        """Zero, unless the tracks clearly ask for more or less. It cannot take away more than is described."""
        used = self.rows[self.rows["used"] & (self.rows["radiation_lengths"][:, 0] > 0)]
        if information <= 0 or not len(used):
            return 0.0, np.inf
        error, silicon = information**-0.5, np.nanmean(used["radiation_lengths"], axis=1) * Material.named("silicon").x0
        new = np.clip(old + score / information, -min((used["described_loss"] / silicon).max(), 1e3), 1e3)
        return float(new) if abs(new) > (_SIGNIFICANT - (old != 0)) * error else 0.0, float(error)
