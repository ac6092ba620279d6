"""`report`: one self-contained HTML page about a fit."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np

from .. import __version__
from ..core import jagged
from ..core.arrays import WARNING
from ..core.errors import InputError
from ..core.hit_lists import hit_lists
from ..files.destinations import atomic, check_destination
from ..tracks.settings import Settings
from .comparison import LABELS, Columns, columns_of, compare, entries_of, lacks_parameters, match, measured, take
from .reference import CARRIED_TO_FIRST_HIT

MOST_WITH_HITS = 50_000  # tracks whose residuals are shown
_FEWEST_DRAWN = 8  # where an event is a single track, the picture shows this many


def require_plotting() -> None:
    try:
        import hist  # noqa: F401
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise InputError(f"a report needs {error.name}: install trackfit with its extra, [report]") from None


def _parameters(fit: Columns) -> tuple[str, ...]:
    try:
        return measured(fit)
    except InputError:
        return ()


def _second(fit: Columns, other: Any, parameters: tuple[str, ...]) -> Columns:
    from .sections import ABSENT

    columns = columns_of(other, "the second fit")
    if missing := [name for name in ("status", *parameters, *(f"err_{p}" for p in parameters)) if name not in columns]:
        raise InputError(f"the second fit has no {', '.join(missing)}, so it is not of the same kind as the first")
    rows = match(fit, columns, "the second fit")
    if (rows < 0).all():
        raise InputError("the second fit has none of the first one's event and track numbers")
    matched = take(columns, rows)
    labels = {name: fit[name] for name in LABELS if name in fit}
    return matched | labels | {"status": np.where(rows < 0, ABSENT, matched["status"])}


def _study(
    fit: Columns, truth: Any, other: Any, labels: Sequence[str], setup: Mapping[str, Any], remarks: list[str]
) -> Any:
    """`setup` holds the keywords of `compare`. What the reader should know is added to `remarks`."""
    from .sections import Study

    parameters = _parameters(fit)
    fits = [fit] if other is None else [fit, _second(fit, other, parameters)]
    if truth is None:
        return Study(fits, labels[: len(fits)], parameters, {}, [])
    given = columns_of(truth, "the truth")
    rows = match(fit, given, "the truth")
    if (rows < 0).all():
        raise InputError("the truth has none of the fit's event and track numbers")
    true = take({name: column for name, column in given.items() if name not in LABELS}, rows)
    if parameters and lacks_parameters(fit, true):
        true = compare({name: fit[name] for name in fit if name not in LABELS}, true, **setup).truth
        remarks += [CARRIED_TO_FIRST_HIT] * ("tx" in parameters)
    true |= {name.removeprefix("true_"): column for name, column in true.items() if name.startswith("true_")}
    if not parameters and "dir_x" not in fit:
        raise InputError("only track parameters and Cherenkov directions can be compared with a truth")
    if not parameters and "dir_x" not in true:
        raise InputError("the truth has no true_dir_x, which the fit needs")
    return Study(fits, labels[: len(fits)], parameters, true, [compare(each, true) for each in fits if parameters])


def _cards(study: Any) -> dict[str, str]:
    fit = study.fits[0]
    good = fit["status"] == 0
    cards = {entries_of(fit): f"{len(good):,}", "fitted": f"{good.mean():.2%}"}
    if "n_hits" in fit and good.any():
        cards["hits each"] = f"{fit['n_hits'][good].mean():.1f}"
    if study.parameters and "ndf" in fit and "chi2" in fit and fit["ndf"][good].sum() > 0:
        cards["χ² / ndf"] = f"{fit['chi2'][good].sum() / fit['ndf'][good].sum():.2f}"
    if study.comparisons and (truth := study.comparisons[0]).good.any():
        widths = [truth.pull_stats(name)[1] for name in study.parameters]
        cards |= {
            "compared with truth": f"{truth.good.sum():,}",
            "pull widths": f"{min(widths):.2f} – {max(widths):.2f}",
        }
    return cards


def _event_rows(fit: Columns, available: int, event: int | None) -> np.ndarray:
    numbers = fit.get("event_nr", np.arange(available))[:available]
    rows = np.flatnonzero(numbers == (numbers[0] if event is None else event))
    if not len(rows):
        raise InputError(
            f"event {event} is not among the first {available:,} tracks, which are those that can be drawn"
        )
    return np.arange(min(available, _FEWEST_DRAWN)) if event is None and len(rows) == 1 else rows


def write_page(
    path: str | os.PathLike[str],
    fit: Columns,
    *,
    truth: Any,
    other: Any,
    fitted_hits: ak.Array | None,
    scene: Any,
    event: int | None,
    title: str,
    labels: Sequence[str],
    setup: Mapping[str, Any],
    remarks: Sequence[str] = (),
    provenance: Mapping[str, Any] | None = None,
    warning: str | None = None,
    calibration: Any = None,
    finding: Any = None,
) -> None:
    """`fitted_hits` and the `scene` may cover only the first tracks."""
    from . import calibration_sections, event_picture, found, hit_sections, markup, sections

    if "status" not in fit or not len(fit["status"]):
        raise InputError(f"{labels[0]}: there are no fitted tracks to report on")
    study = _study(fit, truth, other, labels, setup, remarks := list(remarks))
    parts = {
        "Warning": [markup.tag("p", markup.tag("mark", warning))] if warning else [],
        "Notes": [markup.tag("p", remark) for remark in remarks],
        "Finding": found.section(finding),
        "Pulls": sections.pulls(study),
        "Resolution": sections.resolutions(study),
        "Direction": sections.directions(study),
        "Differences": sections.differences(study),
        "Time": sections.times(study),
        "Fit quality": sections.quality(study) if study.parameters or "qopt" in fit else [],
        "Failures": sections.failures(study),
        "Residuals": hit_sections.residuals(fitted_hits, scene) if study.parameters else [],
    }
    if scene is not None and study.parameters and len(scene.hits):
        rows = _event_rows(fit, len(scene.hits), event)
        parts["Event"] = event_picture.event_picture(fit, fitted_hits, scene, rows)
    elif event is not None:
        raise InputError(f"event {event} cannot be drawn without the hits of fitted tracks")
    if calibration is not None:
        parts |= calibration_sections.sections(calibration)
    parts["Parameters"] = sections.distributions(study)
    made = {**(provenance or {}), "this page": f"trackfit {__version__}"}
    parts["Provenance"] = [markup.table(["item", "value"], made.items(), text=True)]
    with atomic(path) as temporary:
        temporary.write_text(markup.page(title, study.labels, _cards(study), parts), "utf-8", "replace")


def report(
    path: str | os.PathLike[str],
    result: ak.Array,
    *,
    truth: Any = None,
    other: Any = None,
    tracks: Any = None,
    detector: Any = None,
    field: Any = None,
    particle: Any = Settings.particle,
    event: int | None = None,
    title: str = "Track fit",
    labels: Sequence[str] = ("fit", "second fit"),
) -> None:
    """Write the page for a `result` of `fit`, with any `truth` and `other` fit, as `compare` takes them.

    `tracks`, `detector`, `field` and `particle` are what `fit` was given; they add the layers and the event picture,
    and carry a truth of particles to the fit's reference.
    """
    require_plotting()
    from ..detector import Detector
    from ..detector.fieldmap import resolve_field
    from .hit_sections import Scene

    check_destination(path)
    fit, flat, scene = columns_of(result, "the fit"), jagged.strip_nesting(result, 1)[0], None
    if tracks is not None:
        given = hit_lists(tracks, "track", ("surface", "loc0", "loc1", "dim", "angle", "x", "y", "z"), carry=True)
        hits = jagged.lists(given.offsets, given.hits)
        if len(hits) != len(flat):
            raise InputError(f"there are {len(hits)} tracks but {len(flat)} results")
        detector = Detector.load(detector) if isinstance(detector, str | os.PathLike) else detector
        scene = Scene(hits[:MOST_WITH_HITS], detector, resolve_field(field), particle)
    fitted_hits = ak.drop_none(flat.hits[:MOST_WITH_HITS], axis=1) if "hits" in flat.fields else None
    write_page(
        path,
        fit,
        truth=truth,
        other=other,
        fitted_hits=fitted_hits,
        scene=scene,
        event=event,
        title=title,
        labels=labels,
        setup={"detector": detector, "field": field, "particle": particle},
        warning=result.attrs.get(WARNING),
    )
