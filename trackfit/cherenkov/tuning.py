"""Settings for a telescope from its own events, without truth.

Each round fits the tracks, moves each at random within its errors, and fits the mixture to the residuals: unmoved
tracks lie too close to their own flashes. `shift` and `sigma` are the median and spread of the strong flashes'
residuals.
"""

import dataclasses
from typing import Any

import awkward as ak
import numpy as np

from ..core.errors import InputError
from ..core.jagged import lists, records
from ..core.slips import collecting
from ..files.config import ConfigLike, load_config
from ..kernels.cherenkov.model import frame_of, moved
from .calibration import fit_time_mixture, residuals_of
from .fitting import fit_events
from .flashes import unpack_events
from .noise import noise_tail
from .results import CLEAR, full_covariance
from .settings import CherenkovSettings, TimeMixture, load_settings

ROUNDS = 4  # of fitting tracks, then the mixture. On KM3NeT's ARCA bundles the resolution settles in two
FEWEST = 5  # events with a track
SIGNIFICANCE = 3.0  # at `min_quality`: one noise event in a thousand passes
#: What a tuned config has, unless the one that it starts from says otherwise.
PREFERRED = {"neighbours": 1, "max_blur": 20.0, "widen": "all", "rivals": 4}


def _directions(fit: ak.Array) -> np.ndarray:
    return np.column_stack([fit[f"dir_{axis}"].to_numpy() for axis in "xyz"])


def _drawn_tracks(fit: ak.Array, rng: np.random.Generator) -> np.ndarray:
    """Each track moved at random within its errors. The fitted ones lie too close to their own flashes."""
    variances, axes = np.linalg.eigh(np.nan_to_num(full_covariance(fit["cov"].to_numpy())))
    step = np.vecdot(axes, (np.sqrt(abs(variances)) * rng.normal(size=variances.shape))[:, None])
    x, y, z, t = (fit[name].to_numpy() for name in "xyzt")
    direction = tuple(_directions(fit).T)
    shift, direction, t = moved(((0.0, 0.0, 0.0), direction, t), frame_of(direction), tuple(step.T))
    blur = [fit["blur"].to_numpy()] if "blur" in fit.fields else []
    return np.column_stack([x + shift[0], y + shift[1], z + shift[2], t, *direction, *blur])


def _threshold(noise: list[float] | None, start: CherenkovSettings) -> float:
    if noise is None:
        return 0.0
    return round(noise[0] + (SIGNIFICANCE - 2) * noise[1], 1) if noise else start.min_quality


def _rounded(mixture: TimeMixture) -> dict[str, Any]:
    def short(number: float) -> float:
        return float(f"{number:.4g}")

    table = dataclasses.asdict(mixture)
    return {
        name: list(map(short, value)) if isinstance(value, tuple) else short(value) for name, value in table.items()
    }


def _kalman_gaussian(residuals: ak.Array) -> dict[str, float]:
    """The peak of the strong flashes."""
    t, strong = residuals["residual"].to_numpy(), residuals["charge"].to_numpy() > 1
    near = abs(t) < 100
    low, median, high = np.percentile(t[near & strong if (near & strong).any() else near], [25, 50, 75]).tolist()
    return {"shift": round(median, 1), "sigma": round(max((high - low) / 1.349, 1.0), 1)}


def kalman_errors(hits: ak.Array, settings: CherenkovSettings, threads: int | None) -> float:
    """The setting of that name. The Kalman filter errs as the Gaussian sum does, and by how far it lands from it."""
    gsf, kalman = (
        fit_events(hits, threads, dataclasses.replace(settings, method=method, kalman_errors=1.0))  # type: ignore[arg-type]
        for method in ("gsf", "kalman")
    )
    clear = ((kalman["margin"] > CLEAR) & (gsf["margin"] > CLEAR)).to_numpy()
    apart = np.linalg.norm(_directions(kalman) - _directions(gsf), axis=1)
    ratios = (np.hypot(apart, gsf["radius_68"].to_numpy()) / kalman["radius_68"].to_numpy())[clear]
    return round(float(np.clip(np.percentile(ratios, 68.27), 1, 10)), 2) if len(ratios) >= FEWEST else 1.0


def tune_cherenkov(events: Any, config: ConfigLike = None, *, threads: int | None = None, **given: Any) -> dict:
    """A [cherenkov] table for the telescope that recorded `events`, of which a good part must hold a muon.

    It is that of `config`, with the mixture, the noise threshold and the constants of the Kalman filter fitted afresh.
    A `shift`, `sigma` or `min_quality` among the `given` settings is kept. Use it as `fit_cherenkov(events, **table)`.

    Unless the config says otherwise, it also gets neighbours = 1, max_blur = 20, widen = "all" and rivals = 4. If the
    events hold no noise `min_quality` becomes 0, and if they hold too little it is unchanged.
    """
    table = PREFERRED | load_config(config).table("cherenkov") | given
    start, flat = load_settings(config, table), unpack_events(events)
    settings = dataclasses.replace(start, method="gsf", min_quality=-np.inf, widen="none", rivals=0)
    hits, rng = lists(flat.offsets, records(flat.columns, flat.offsets[-1])), np.random.default_rng(start.seed)
    with collecting():  # the first fits are expected to look wrong
        for done in range(ROUNDS):
            if done == 1:  # the quality now means something, and keeps events of noise out of the mixture
                least = _threshold(noise_tail(flat, settings, threads), start)
                settings = dataclasses.replace(settings, min_quality=least)
            fit = fit_events(hits, threads, settings)
            if (count := ak.count_nonzero(fit["status"] == 0)) < FEWEST:
                raise InputError(
                    f"{count} of {len(fit)} events give a track, and tuning needs {FEWEST}; check the hits' units and "
                    "calibration, and set amplitude = 0 if the tubes stand alone and measure no charge"
                )
            residuals = residuals_of(flat, _drawn_tracks(fit, rng), settings)
            mixture = _rounded(fit_time_mixture(residuals))
            settings = dataclasses.replace(settings, mixture=mixture)
        table |= _kalman_gaussian(residuals) | given | {"mixture": mixture}
        noise = noise_tail(flat, load_settings(config, table), threads)
        table |= {"noise": noise or [], "min_quality": given.get("min_quality", _threshold(noise, start))}
        return {**table, "kalman_errors": kalman_errors(hits, load_settings(config, table), threads)}
