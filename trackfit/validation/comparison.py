"""A fit set against the truth: matching, residuals, pulls and resolutions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import jagged
from ..core.arrays import as_array
from ..core.errors import InputError
from ..core.hit_lists import LABELS
from ..simulate.perigee import wrap
from ..tracks.settings import Settings
from .reference import at_reference, has_production

Columns = dict[str, np.ndarray]
COLLIDER = ("d0", "z0", "phi", "theta", "qop")
PLANES = ("x", "y", "tx", "ty", "qop")
TURNED = ("u", "v", "tu", "tv", "qop")  # in a stack that is not along z
ONE_SIGMA = 68.27  # per cent
_UNMEASURED = 10.0  # 1/GeV: an error on q/p that says nothing of it
_UNTIMED = 1e5  # ns: likewise


def columns_of(records: Any, what: str) -> Columns:
    """The numeric per-track fields of records in any nesting, or of a dict of columns, as flat arrays."""
    array = as_array(records, what)
    if not array.fields:
        raise InputError(f"{what} holds {array.type}; it must hold records")
    array, _ = jagged.strip_nesting(array, 1)
    plain = (name for name in array.fields if array[name].ndim == 1 and not array[name].fields)
    return {name: jagged.numbers(array[name], name) for name in plain if not array[name].layout.is_list}


def parameters_of(columns: Mapping[str, Any], what: str = "the fit") -> tuple[str, ...]:
    """Which five parameters a fit has."""
    for names in COLLIDER, PLANES, TURNED:
        if all(name in columns and f"err_{name}" in columns for name in names) and "status" in columns:
            return names
    raise InputError(f"{what} needs status, and either {' '.join(COLLIDER)} or {' '.join(PLANES)} with their err_*")


def entries_of(columns: Mapping[str, Any]) -> str:
    """What the rows of a result are."""
    return "events" if "dir_x" in columns else "vertices" if "n_tracks" in columns else "tracks"


def match(ours: Columns, theirs: Columns, what: str) -> np.ndarray:
    """For each of our rows, its row in `theirs` or -1: by event and track number, or else by position."""
    count, other = (len(next(iter(columns.values()))) for columns in (ours, theirs))
    found = "majority_particle_id" in ours and "particle_id" in theirs  # several such tracks may share a particle
    if found:
        ours = ours | {"track_nr": np.nan_to_num(ours["majority_particle_id"], nan=-1)}
    labels = [name for name in LABELS if name in ours and name in theirs]
    if labels:
        keys = np.column_stack([np.concatenate([ours[n].astype("i8"), theirs[n].astype("i8")]) for n in labels])
        if np.array_equal(keys[:count], keys[count:]):
            return np.arange(count)  # even if numbers repeat, as they do in a chain of files
        order = np.lexsort(keys.T)
        groups = np.empty(len(keys), np.int64)
        groups[order] = np.cumsum(np.r_[False, np.diff(keys[order], axis=0).any(axis=1)])
        for whose, own in (what, groups[count:]), ("the fit", groups[: 0 if found else count]):
            if np.bincount(own, minlength=1).max() > 1:
                raise InputError(f"{what} cannot be matched to the fit: {whose} repeats some {' and '.join(labels)}")
        rows = np.full(len(keys), -1)
        rows[groups[count:]] = np.arange(other)
        return rows[groups[:count]]
    if count != other:
        raise InputError(f"{what} has {other} tracks and the fit {count}, with no event_nr or track_nr to match by")
    return np.arange(count)


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Columns reordered by `match`, with NaN where there is no partner."""
    return {name: np.append(column.astype(float), np.nan)[rows] for name, column in columns.items()}


def centre_and_width(values: np.ndarray) -> tuple[float, float]:
    """The median, and half the central 68% interval: the mean and sigma of a Gaussian, but blind to tails."""
    if len(values) == 0:
        return np.nan, np.nan
    low, median, high = np.percentile(values, [50 - ONE_SIGMA / 2, 50, 50 + ONE_SIGMA / 2])
    return float(median), float(high - low) / 2


def core(values: np.ndarray) -> float:
    """The size that 68% of the values stay within. Unlike a width, it counts a bias."""
    return float(np.percentile(abs(values), ONE_SIGMA)) if len(values) else np.nan


@dataclass(frozen=True, repr=False)
class Comparison:
    """A fit and its truth, row by row. The methods give values for the `good` rows only."""

    parameters: tuple[str, ...]
    fit: Columns
    truth: Columns
    good: np.ndarray  # fitted, and matched to a true track

    @property
    def fitted_fraction(self) -> float:
        return float(np.mean(self.fit["status"] == 0)) if len(self.good) else np.nan

    def only(self, rows: np.ndarray) -> "Comparison":
        """The same comparison for the tracks in a mask over all rows."""
        return Comparison(self.parameters, self.fit, self.truth, self.good & np.asarray(rows))

    def of_time(self) -> "Comparison | None":
        """The comparison of `t`, for the tracks that measured it; None if there is no fitted or no true time."""
        if "t" not in self.truth:
            return None
        return Comparison(("t",), self.fit, self.truth, self.good & (self.fit["err_t"] < _UNTIMED))

    def residual(self, name: str) -> np.ndarray:
        """Fitted minus true."""
        difference = self.fit[name][self.good] - self.truth[name][self.good]
        return wrap(difference) if name == "phi" else difference

    def pull(self, name: str) -> np.ndarray:
        """The residual in units of the stated error."""
        return self.residual(name) / self.fit[f"err_{name}"][self.good]

    def deviation(self, name: str) -> np.ndarray:
        """The residual, but relative to the true value for q/p."""
        return self.residual(name) / (abs(self.truth[name][self.good]) if name == "qop" else 1)

    def pull_stats(self, name: str) -> tuple[float, float]:
        """Median and width of the pull; 0 and 1 for a right fit."""
        return centre_and_width(self.pull(name))

    def resolution(self, name: str) -> float:
        """The deviation that 68% of the tracks stay within."""
        return core(self.deviation(name))

    def __repr__(self) -> str:
        return f"<Comparison of {' '.join(self.parameters)}: {self.good.sum()} of {len(self.good)} tracks>"


def lacks_parameters(fit: Columns, truth: Mapping[str, Any]) -> bool:
    """Whether the truth has yet to be carried to the fit's reference: from vertices, or from the z axis to a beam."""
    if "beam_x" in fit and "true_d0" in truth and "d0" not in truth:
        return True
    return has_production(truth) and not all(name in truth or f"true_{name}" in truth for name in parameters_of(fit))


def compare(
    result: Any, truth: Any, *, detector: Any = None, field: Any = None, particle: Any = Settings.particle
) -> Comparison:
    """Match a fit to its truth, whose fields are the fit's parameters, plain or as `true_<parameter>`.

    Or they are each particle's momentum, charge and vertex, as `read_truth` gives them; then `detector`, `field` and
    `particle` must be what `fit` was given. A parameter that the fit did not measure, such as q/p without a field,
    is left out.
    """
    fit, given = columns_of(result, "the fit"), columns_of(truth, "the truth")
    names = parameters_of(fit)
    if lacks_parameters(fit, given):
        matched = at_reference(fit, take(given, match(fit, given, "the truth")), detector, field, particle)
    else:
        true = {name: given.get(f"true_{name}", given.get(name)) for name in names}
        if missing := [name for name, column in true.items() if column is None]:
            raise InputError(f"the truth has no {', '.join(f'true_{name}' for name in missing)}, which the fit needs")
        true |= {"t": given["true_t"]} if "err_t" in fit and "true_t" in given else {}
        matched = take(true, match(fit, given, "the truth"))  # type: ignore[arg-type]
    good = (fit["status"] == 0) & np.isfinite([matched[name] for name in names]).all(axis=0)
    return Comparison(measured(fit), fit, matched, good)


def measured(fit: Columns) -> tuple[str, ...]:
    """The parameters that the hits determined: all five, or without a field, the first four."""
    names, good = parameters_of(fit), fit["status"] == 0
    return names[:4] if good.any() and (fit["err_qop"][good] > _UNMEASURED).all() else names
