"""A step of Fisher scoring for the material and the hits' errors, in their logarithms.

Both are found by maximum likelihood from the smoothed kinks and residuals. Material is the radiation lengths of a layer
at normal incidence. The two errors of a space point that get a factor are those round the beam line and across that, or
along a stack's two axes.
"""

from typing import Any

import numpy as np
from scipy import linalg

from .material import Cells
from .settings import CalibrationSettings
from .sums import Sums

_ERROR_WIDTH = 3.0  # of the prior on the logarithm of a hit's variance
_LEAST, _MOST = -0.8, 100.0  # relative change in one step
_REMAINS = 0.3  # the most of a step that is still wanting after it, as seen on ACTS's detector
_CALM = 2.0  # errors: with no more wanting, bins may be split


def _bounded(matrix: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The step, with whatever would fall too far held at that limit."""
    step, free = np.zeros(len(slope)), np.ones(len(slope), bool)
    while free.any():
        step[free] = linalg.solve(matrix[free][:, free], (slope - matrix @ (step * ~free))[free], assume_a="sym")
        if not (low := free & (step < _LEAST)).any():
            break
        low &= step < 0.5 * (step.min() + _LEAST)
        step[low], free[low] = _LEAST, False
    return np.minimum(step, _MOST)


def _scale_errors(rows: np.ndarray, sums: Sums, step: np.ndarray, sigma: np.ndarray, hits: np.ndarray) -> None:
    count, stated, factor = sums["residual_sums"][..., 0], sums["residual_sums"][..., -1], np.sqrt(1 + step)
    rows["scale"] *= factor
    rows["error"] = np.where(hits > 0, 0.5 * rows["scale"] * sigma, np.nan)
    rows["resolution"] = np.where(count > 0, factor * stated / np.maximum(count, 1), np.nan)


def step_variances(sums: Sums, settings: CalibrationSettings) -> tuple[dict[str, Any], float, dict[str, np.ndarray]]:
    """The calibration's changed fields, the most that is wanting in errors, and the layers not measured."""
    corrections, count = sums.corrections, len(sums.corrections.cells)
    calibration, names, was_used = corrections.calibration, corrections.layers.names, corrections.table["replaces"] > 0
    is_real = ~np.isin(np.arange(len(sums["slopes"])), (0, count, count + 1))  # the others are those of layer 0
    fisher = np.where(is_real & is_real[:, None], sums["fisher"] + sums["fisher"].T, 0.0)
    crossings, hits = np.split(sums["tallies"] * is_real, [count])
    cells = Cells(corrections.material.copy(), corrections.table["bins"], fisher[:count, :count])
    used, unmeasured = cells.choose(was_used, crossings, settings.min_hits)
    errors, changing = calibration.errors.on(names), used & was_used & ("material" in settings.solve)
    free = np.append(changing[cells.layer], (hits >= settings.min_hits) & ("errors" in settings.solve))

    precision, distance = cells.prior(changing)
    precision = linalg.block_diag(precision, np.eye(len(hits)) / _ERROR_WIDTH**2)
    slopes = sums["slopes"] - precision @ np.append(distance, 2 * np.log(errors["scale"]))
    matrix, step, sigma = (fisher + precision)[free][:, free], np.zeros(len(free)), np.full(len(free), np.inf)
    step[free], sigma[free] = _bounded(matrix, slopes[free]), np.sqrt(np.linalg.inv(matrix).diagonal())
    size = float(np.max(np.maximum(_REMAINS * abs(step) / sigma, abs(step))))
    step *= calibration.progress.damping

    changes, left = dict[str, Any](), dict[str, np.ndarray]()
    if "errors" in settings.solve:
        _scale_errors(errors, sums, *(x.reshape(-1, 2) for x in (step[count:], sigma[count:], hits)))
        has_sensors = np.isin(np.arange(len(names)), corrections.layers.layer_of_body[1:])
        left["errors: too few hits, so left as it was"] = has_sensors & (hits[::2] < settings.min_hits)
        changes["errors"] = calibration.errors.filled(names, errors)
    if "material" in settings.solve:
        cells.scale(1 + step[:count], sigma[:count])
        cells.rows["used"] = used | np.isnan(cells.rows["radiation_lengths"][:, 0])
        loss, error = cells.energy_loss(calibration.energy_loss, *sums["loss"])
        size = max(size, _REMAINS * abs(loss - calibration.energy_loss) / error)
        if (used != was_used).any() or (size < _CALM and cells.split()):
            size = np.inf
        left |= unmeasured
        changes |= {
            "material": calibration.material.filled(names, cells.rows),
            "energy_loss": loss,
            "energy_loss_error": error,
        }
    return changes, size, left
