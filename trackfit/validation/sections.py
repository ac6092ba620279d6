"""The report's sections on whole tracks: pulls, resolution, chi-square and failures."""

from collections.abc import Sequence
from dataclasses import dataclass

import hist
import numpy as np
from scipy import special

from ..kernels.status import Status
from ..simulate.perigee import wrap
from . import figures
from .comparison import LABELS, Columns, Comparison, centre_and_width, core, entries_of
from .figures import Variable
from .markup import Html, keyed, panels, table, tag
from .table import DISPLAY, resolution_ratio

ABSENT = -1  # the status of a track that the second fit does not have
PULL_TOLERANCE = 0.1  # how far a median may be from 0, or a width from 1, beyond its statistical error
_PULL_AXIS = hist.axis.Regular(40, -5, 5)
_CAUSES = {
    Status.OK: "fitted",
    Status.TOO_FEW_HITS: "fewer measured coordinates than parameters",
    Status.BAD_HIT: "a coordinate or an error cannot be used",
    Status.NO_SEED: "no starting trajectory",
    Status.UNREACHABLE: "the trajectory misses the surface of a hit",
    Status.SINGULAR: "the hits leave a parameter undetermined",
    Status.NOT_CONVERGED: "the iterations did not settle",
    Status.STOPPED: "it would range out before its last hit",
    Status.NO_PERIGEE: "parallel to the beam line",
    Status.INCONSISTENT: "the hits lie on no one trajectory",
    Status.TOO_LARGE: "beyond a stated limit",
    Status.BAD_PARTICLE: "unknown particle",
    Status.BAD_SPOT: "no beam spot",
    Status.TOO_FEW_TRACKS: "too few tracks",
    Status.BAD_TRACK: "a track has failed",
}


@dataclass(frozen=True)
class Study:
    """One fit or two, and any truth, with the same track in the same row of each."""

    fits: Sequence[Columns]
    labels: Sequence[str]
    parameters: tuple[str, ...]  # none, for results that are not five track parameters
    truth: Columns
    comparisons: Sequence[Comparison]  # one for each fit, or none without truth

    def variables(self) -> list[Variable]:
        """Momentum and angle of every track: true if known, else fitted."""
        source, kind = (self.comparisons[0].truth, "true") if self.comparisons else (self.fits[0], "fitted")
        with np.errstate(divide="ignore", invalid="ignore"):
            if "d0" in source:
                momentum = Variable(f"{kind} pT [GeV]", np.sin(source["theta"]) / abs(source["qop"]), log=True)
                angle = Variable(f"{kind} η", -np.log(np.tan(source["theta"] / 2)))
            else:
                momentum = Variable(f"{kind} p [GeV]", 1 / abs(source["qop"]), log=True)
                axis, *slopes = ("z", "tx", "ty") if "tx" in source else ("the axis", "tu", "tv")
                angle = Variable(f"{kind} angle to {axis} [rad]", np.arctan(np.hypot(*(source[n] for n in slopes))))
        return [momentum, angle] if "qop" in self.parameters else [angle]


def _gaussian(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _flagged(text: str, offset: float, error: float) -> str:
    return tag("mark", text) if abs(offset) > PULL_TOLERANCE + 3 * error else text


def _quoted(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def pulls(study: Study) -> list[Html]:
    if not study.comparisons or not study.comparisons[0].good.any():
        return []
    header = ["", *(["fit"] if len(study.fits) > 1 else []), "median", "width", "beyond 3σ", "resolution"]
    rows = []
    for name in study.parameters:
        symbol, unit, scale = DISPLAY[name]
        for index, comparison in enumerate(study.comparisons):
            pull = comparison.pull(name)
            (median, width), error = centre_and_width(pull), 1 / np.sqrt(max(len(pull), 1))
            row = [symbol if index == 0 else "", *([keyed(study.labels)[index]] if len(study.fits) > 1 else [])]
            row += [_flagged(f"{median:+.3f}", median, 1.25 * error), _flagged(f"{width:.3f}", width - 1, error)]
            row += [f"{np.sum(abs(pull) > 3) * error**2:.1%}", f"{_quoted(comparison.resolution(name) * scale)} {unit}"]
            if len(study.fits) > 1:
                row.append(f"{resolution_ratio(study.comparisons[0], comparison, name):.3f}" if index else "")
            rows.append(row)
    note = (
        "A pull is (fitted − true) / stated error. A right fit has median 0, width 1 (half the central 68% interval) "
        f"and 0.3% beyond 3σ, as the dashed curve does. A value is marked when it is more than {PULL_TOLERANCE} off, "
        "after allowing for statistics."
    )
    pictures = (
        figures.histogram(
            f"{DISPLAY[name].symbol} pull", [c.pull(name) for c in study.comparisons], _PULL_AXIS, _gaussian
        )
        for name in study.parameters
    )
    return [tag("p", note), table(header + ["first / second"] * (len(study.fits) > 1), rows), panels(pictures)]


def times(study: Study) -> list[Html]:
    """The pulls of the first fit's time."""
    if not study.comparisons or not (timed := study.comparisons[0].of_time()):
        return []
    return pulls(Study(study.fits[:1], study.labels[:1], timed.parameters, study.truth, [timed]))[1:]


def resolutions(study: Study) -> list[Html]:
    counted = [c.good for c in study.comparisons] or [fit["status"] == 0 for fit in study.fits]
    if not study.parameters or not counted[0].any():
        return []
    note = "Lines: the deviation that 68% of tracks should stay within, going by the stated errors. "
    note += "Points: the one that they do stay within." if study.comparisons else "Give --truth to check them."
    parts = [tag("p", note)]
    for variable in study.variables():
        pictures = []
        for name in study.parameters:
            symbol, unit, scale = DISPLAY[name]
            series = []
            for index, (fit, rows) in enumerate(zip(study.fits, counted, strict=True)):
                errors, deviations = np.where(rows, fit[f"err_{name}"] * scale, np.nan), None
                if name == "qop":
                    errors /= np.maximum(abs((study.comparisons[0].truth if study.comparisons else fit)[name]), 1e-12)
                if study.comparisons:
                    deviations = np.full(len(rows), np.nan)
                    deviations[rows] = study.comparisons[index].deviation(name) * scale
                series.append((deviations, errors))
            pictures.append(figures.resolution(f"{symbol} [{unit}]", variable, series))
        parts.append(panels(pictures))
    return parts


def differences(study: Study) -> list[Html]:
    """Track by track, which needs no truth."""
    if len(study.fits) < 2 or not study.parameters:
        return []
    first, second = study.fits
    both = (first["status"] == 0) & (second["status"] == 0)
    pictures = []
    for name in study.parameters:
        shift = (second[name] - first[name])[both]
        shift = (wrap(shift) if name == "phi" else shift) / first[f"err_{name}"][both]
        reach = 4 * core(shift) if core(shift) > 0 else 1.0
        label = f"{DISPLAY[name].symbol}: (second − first) / error"
        pictures.append(figures.histogram(label, [shift], hist.axis.Regular(41, -reach, reach)))
    note = f"The difference on each of the {both.sum():,} tracks that both fitted, in units of the first fit's error."
    return [tag("p", note), panels(pictures)]


def directions(study: Study) -> list[Html]:
    """The angle to the true direction, for Cherenkov events."""
    names = [f"dir_{axis}" for axis in "xyz"]
    if not all(name in study.truth and all(name in fit for fit in study.fits) for name in names):
        return []
    true, angles = np.column_stack([study.truth[name] for name in names]), []
    for fit in study.fits:
        ours = np.column_stack([fit[name] for name in names])
        angle = np.arctan2(np.linalg.norm(np.cross(ours, true), axis=1), np.sum(ours * true, axis=1))
        angles.append(np.degrees(np.where(fit["status"] == 0, angle, np.pi))[np.isfinite(true).all(axis=1)])
    if not len(angles[0]):
        return []
    rows = [
        [label, *(f"{_quoted(value)}°" for value in np.percentile(angle, [50, 68.27, 90]))]
        for label, angle in zip(keyed(study.labels), angles, strict=True)
    ]
    axis = figures.binning(Variable("", np.concatenate(angles), log=True), 24, trim=0)
    picture = figures.histogram("angle to the truth [degrees]", angles, axis, log=True)
    return [tag("p", "A failed event counts as 180°."), table(["fit", "median", "68%", "90%"], rows), panels([picture])]


def distributions(study: Study) -> list[Html]:
    """What was fitted."""
    shown = study.parameters or ("dir_x", "dir_y", "dir_z", "quality", "d0", "phi", "curvature", "radius", "xc", "yc")
    if entries_of(study.fits[0]) == "vertices":
        shown = "x", "y", "z", "mass", "n_tracks"
    units = dict.fromkeys(("d0", "z0", "x", "y", "z", "radius", "xc", "yc"), " [mm]") | {"mass": " [GeV]"}
    units |= {"phi": " [rad]", "theta": " [rad]", "qop": " [1/GeV]", "curvature": " [1/mm]"}
    pictures = []
    for name in shown:
        samples = [fit[name][fit["status"] == 0] for fit in study.fits if name in fit]
        if name in study.fits[0] and len(samples[0]):
            label = (DISPLAY[name].symbol if name in DISPLAY else name) + units.get(name, "")
            pictures.append(figures.histogram(label, samples, figures.binning(Variable(label, samples[0]), 30, 0.5)))
    return [panels(pictures)] if pictures else []


def quality(study: Study) -> list[Html]:
    """The chi-square of each track, and its number of hits."""
    fits = [fit for fit in study.fits if {"chi2", "ndf", "n_hits"} <= set(fit)]
    good = [(fit["status"] == 0) & (fit["ndf"] > 0) for fit in fits]
    if not fits or fits[0] is not study.fits[0] or not good[0].any():
        return []
    chi2, ndf, hits = ([f[name][g] for f, g in zip(fits, good, strict=True)] for name in ("chi2", "ndf", "n_hits"))
    reduced = list(map(np.divide, chi2, ndf))
    low, high = hits[0].min(), hits[0].max()
    step = np.ceil((high - low + 1) / 40)
    pictures = [
        figures.histogram(
            "χ² probability", list(map(special.chdtrc, ndf, chi2)), hist.axis.Regular(20, 0, 1 + 1e-9), np.ones_like
        ),
        figures.histogram("χ² / ndf", reduced, hist.axis.Regular(40, 0, 3 * max(np.median(reduced[0]), 1))),
        figures.histogram("hits", hits, hist.axis.Variable(np.arange(low - 0.5, high + step, step))),
    ]
    note = (
        "The probability is flat when errors and material are right and Gaussian. A peak at 0 means outliers, missing "
        "material or errors that are too small; a rise toward 1 means errors that are too large."
    )
    return [tag("p", note), panels(pictures)]


def _status_name(code: int) -> list[str]:
    if code in list(Status):
        return [f"{code} {Status(code).name}", _CAUSES.get(Status(code), "")]
    return ["absent", "not in the second fit"] if code == ABSENT else [str(code), "unknown to this version"]


def failures(study: Study) -> list[Html]:
    first = study.fits[0]
    labels = [name for name in LABELS if name in first]
    rows = []
    for code in np.unique(np.concatenate([fit["status"] for fit in study.fits])).astype(int).tolist():
        counts = [f"{np.sum(fit['status'] == code):,} ({np.mean(fit['status'] == code):.2%})" for fit in study.fits]
        some = np.flatnonzero(first["status"] == code)[: 5 if code else 0]
        examples = ", ".join("/".join(str(first[name][row]) for name in labels) or str(row) for row in some)
        name, meaning = _status_name(code)
        rows.append([name, *counts, meaning, examples])
    header = ["status", *keyed(study.labels), "meaning", f"first cases ({'/'.join(labels) or 'entry'})"]
    parts = [table(header, rows, text=True)]
    failed = [fit["status"] > 0 for fit in study.fits]
    if study.comparisons and study.comparisons[0].good.any() and np.any(failed):
        parts.append(panels(figures.failure_rate(variable, failed) for variable in study.variables()))
    return parts
