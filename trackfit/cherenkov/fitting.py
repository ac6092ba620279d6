"""`fit_cherenkov`: one muon track for each event of photomultiplier hits."""

from collections.abc import Callable
from typing import Any

import awkward as ak
import numpy as np

from ..core.arrays import entry_point
from ..core.threads import run_slices
from ..files.config import ConfigLike
from ..kernels.cherenkov.gsf import FILTERS, assess, filter_scratch
from ..kernels.cherenkov.kalman import shifted_mean_filter
from ..kernels.cherenkov.likelihood import maximise, maximise_with_blur
from ..kernels.cherenkov.model import FIT
from ..kernels.cherenkov.rivals import SOLUTION, weigh_rivals
from ..kernels.simd import WIDTH
from ..kernels.status import Status
from .flashes import prefit_trials, select_flashes, starting_tracks, unpack_events
from .results import Outcome
from .settings import CherenkovSettings, load_settings

SLICE = 64  # events
RIVAL_ANGLE = np.radians(5)  # fits further apart than this are different solutions


@entry_point
def fit_cherenkov(events: Any, config: ConfigLike = None, *, threads: int | None = None, **settings: Any) -> ak.Array:
    """Fit a straight muon track to each event.

    `events` are records with a list `hits`, or bare lists of hits, in any outer nesting. A hit has `x`, `y`, `z` (mm)
    and `t` (ns); optionally its `amplitude` (photoelectrons), and `dir_x`, `dir_y`, `dir_z`, where its photomultiplier
    looks. `settings` are fields of `CherenkovSettings`, and override the [cherenkov] table of `config`.
    Beside those in the manual's table, they are:

        causality_slack  20 ns      the time allowed between two flashes, beyond the light's travel
        neighbours       0          other strong flashes that a strong one needs within `road`; 1 suits large telescopes
        max_flashes      128        the brightest are kept
        noise            none       the quality that noise reaches once in 100 events, and the step for each further
                                    factor of 10. It gives `significance`, and holds only for the settings it was tuned
                                    with
        widen            ambiguous  the events whose errors are widened to agree with `radius_68`; or "all" or "none"
        outlier_chi2     6          kalman: the cut on a flash
        kalman_errors    1          kalman: multiplies its errors
        reduction, seed  resample   gsf: keep components at random by weight, as in the paper, with this seed (0); or
                                    "merge" similar ones, which is slow beyond about 8 components

    The result has a record for each event: `status`; the point `x`, `y`, `z` nearest the centre of the light, the
    time `t` there and the direction `dir_x`, `dir_y`, `dir_z`, each with its `err_`; `err_angle`; `cov`; `radius_68`
    and `radius_90`, the angles that hold the true direction that often; `quality`, the log likelihood ratio to noise;
    `margin`, that to the best rival track; `chi2`, `ndf` and `n_hits`. With `rivals=N`, it lists up to N `rivals`.

    To read Prometheus's Parquet files, map x = "photons.sensor_pos_x" and so on in a config's [input.hits], with
    length_unit = "m" in [input]. For GraphNeT's, map sensor_pos_x or dom_x, and amplitude = "charge".
    """
    return fit_events(events, threads, load_settings(config, settings))


def fit_events(events: Any, threads: int | None, settings: CherenkovSettings) -> ak.Array:
    flat, options = unpack_events(events), settings.packed()
    outcome = Outcome(len(flat.numbers), settings)
    climb = maximise_with_blur if settings.max_blur else maximise

    def make_worker() -> Callable[[int, int], None]:
        scratch = filter_scratch(settings.components) if settings.method == "gsf" else ()
        trials = prefit_trials(settings.directions)
        sorting = np.empty(settings.starts), np.empty(settings.starts, np.int64)

        def work(start: int, stop: int) -> None:
            records, flashes = select_flashes(flat, start, stop, options)
            starts = starting_tracks(records, flashes, options, trials)
            ends = np.zeros(starts.shape, FIT)
            (climb if scratch else shifted_mean_filter)(records, flashes, options, starts, _rows(ends))
            if not scratch and settings.kalman_errors != 1:
                ends["cov"] *= settings.kalman_errors**2
            rows, solutions = slice(start, stop), np.zeros(ends.shape, SOLUTION)
            best, outcome.margins[rows] = _best(ends)
            outcome.events[rows] = records
            outcome.fits[rows] = _gsf(records, flashes, options, best, settings, scratch) if scratch else best
            weigh_rivals(records, ends, outcome.fits[rows], solutions, outcome.spreads[rows], sorting)
            if settings.rivals:
                outcome.keep_rivals(rows, ends, solutions)

        return work

    run_slices(make_worker, len(flat.numbers), SLICE, threads)
    return flat.renest(outcome.array(flat.numbers))


def _rows(fits: np.ndarray) -> np.ndarray:
    """FIT records as the rows of plain numbers that kernels write."""
    return fits[..., None].view(np.float64)


def _best(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each event's fit of highest quality, and its lead over the best in another direction, or over noise."""
    quality = np.fmax(ends["quality"], -np.inf)
    best = ends[np.arange(len(ends)), quality.argmax(axis=1)]
    elsewhere = (ends["direction"] @ best["direction"][:, :, None])[..., 0] < np.cos(RIVAL_ANGLE)
    return best, best["quality"] - quality.max(axis=1, where=elsewhere, initial=0.0)


def _gsf(
    records: np.ndarray,
    flashes: np.ndarray,
    options: np.ndarray,
    summits: np.ndarray,
    settings: CherenkovSettings,
    scratch: tuple,
) -> np.ndarray:
    order = np.flatnonzero(records["status"] == Status.OK)
    order = order[np.argsort(-records["count"][order])]  # events of like length share a vector
    order = np.append(order, order[-1:].repeat(-len(order) % WIDTH))
    offsets, fits = np.random.default_rng(settings.seed).random(settings.max_flashes), summits.copy()
    FILTERS[settings.reduction](records, flashes, options, summits, order, offsets, scratch, _rows(fits))
    assess(records, flashes, options, fits)
    return fits
