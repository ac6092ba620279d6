"""What a Cherenkov fit can be told: the [cherenkov] table of a config, or keyword arguments.

Five Gaussians, 50 components, resampling and the 20 ns `shift` are those of De Rosa and Petukhov's paper. arca.toml was
tuned on the 500 muon bundles of atmospheric_muons_sample.h5 in km3net-testdata. Their truth guided `neighbours`,
`max_blur`, ARCA's `components` and, with our own simulation, the radii. The rest were set on our simulator, the
mixtures with its truth by benchmarks/cherenkov_mixtures.py. None of these events is scored in the manual.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from ..core import units
from ..core.errors import InputError
from ..core.options import POSITIVE, Range, check_ranges, from_table, is_number
from ..files.config import ConfigLike, load_config
from ..kernels.cherenkov.delays import NOISE_STRONG
from ..kernels.cherenkov.model import GAUSSIANS, SETTINGS, water_constants

_LISTS = ("weights", "means", "sigmas", "distance", "charge", "facing", "strong")
_QUANTITIES: dict[str, units.Kind] = {
    **dict.fromkeys(("module_size", "road"), "length"),
    **dict.fromkeys(("coincidence_time", "causality_slack", "shift", "sigma", "max_blur"), "time"),
}


@dataclass(frozen=True)
class TimeMixture:
    """The error of a flash's time, in ns: up to five Gaussians, on a background that is flat over `window`.

    The weights, which count only in ratio to each other and to `background`, are those of one photoelectron 20 m from
    the track. The last four lists say what varies from flash to flash; left out, it does not:

    - `distance`: the slope of each log weight against sqrt(1 + distance in metres), from 20 m.
    - `charge`: its slope against the log of a strong flash's photoelectrons.
    - `facing`: how strongly each Gaussian's tubes face the light, as a von Mises-Fisher concentration.
    - `strong`: the log odds that a flash is strong at 20 m, and their slope as for `distance`.
    """

    weights: Annotated[Sequence[float], Range(1e-30, 1e30)]
    means: Annotated[Sequence[float], Range(-1e4, 1e4)]
    sigmas: Annotated[Sequence[float], Range(0.01, 1e4)]
    background: Annotated[float, Range(1e-30, 1e30)]
    window: Annotated[float, Range(1, 1e6)] = 1000.0
    distance: Annotated[Sequence[float], Range(-5, 5)] = ()
    charge: Annotated[Sequence[float], Range(-10, 10)] = ()
    facing: Annotated[Sequence[float], Range(0, 20)] = ()
    strong: Annotated[Sequence[float], Range(-10, 10)] = ()

    def __post_init__(self) -> None:
        for name in _LISTS:
            values = getattr(self, name)
            if not isinstance(values, list | tuple | np.ndarray) or not all(map(is_number, values)):
                raise InputError(f"{name} is {values!r}; it must be a list of numbers")
            size = 2 if name == "strong" else len(self.weights)
            if not 1 <= size <= GAUSSIANS:
                raise InputError(f"weights has {size} entries; it must have 1 to {GAUSSIANS}")
            if len(values) != size and (len(values) or name in ("means", "sigmas")):
                raise InputError(f"{name} has {len(values)} entries; it must have {size}")
            object.__setattr__(self, name, tuple(map(float, values)))
        check_ranges(self)

    def to_toml(self) -> str:
        """The table to paste into a config."""
        lines = [f"{name} = [{', '.join(f'{x:.4g}' for x in xs)}]" for name in _LISTS if (xs := getattr(self, name))]
        return "\n".join(
            ["[cherenkov.mixture]", *lines, f"background = {self.background:.4g}", f"window = {self.window}"]
        )


#: Fitted to the simulated towers by benchmarks/cherenkov_mixtures.py.
TOWERS = TimeMixture(
    weights=(0.002906, 0.426, 0.3031, 0.151, 0.07712),
    means=(-3.43, -0.8804, 4.114, 40.09, 183.5),
    sigmas=(1.024, 1.504, 4.17, 25.5, 108.5),
    distance=(-0.9863, -0.8476, -0.4526, -0.2602, -0.1448),
    charge=(5.723, 4.309, 3.383, 2.856, 2.648),
    facing=(1.547, 1.772, 1.96, 1.676, 1.459),
    strong=(1.694, -0.2596),
    background=0.03984,
)


@dataclass(frozen=True)
class CherenkovSettings:
    """Lengths are in mm and times in ns, or text with a unit, such as "150 m"."""

    method: Literal["gsf", "kalman"] = "gsf"
    phase_index: Annotated[float, Range(1.01, 3)] = 1.35  # sets the Cherenkov angle
    group_index: Annotated[float, Range(1.01, 3)] = 1.38  # sets the light's speed

    module_size: Annotated[float | str, Range(0, 1e5)] = 1500.0  # photomultipliers this close see the same light
    coincidence_time: Annotated[float | str, Range(0, 1e3)] = 20.0
    amplitude: Annotated[float, Range(0)] = 2.5  # photoelectrons that make a lone hit as good as a coincidence
    causality_slack: Annotated[float | str, Range(0, 1e6)] = 20.0
    # Light is not looked for further than this from a strong flash, or from the track
    road: Annotated[float | str, Range(1e3, 1e9)] = 160e3
    neighbours: Annotated[int, Range(0, 100)] = 0  # strong flashes that a strong one needs within the road, to stay so
    max_flashes: Annotated[int, Range(6, 10_000)] = 128  # of a bright event, only the brightest are used

    directions: Annotated[int, Range(1, 10_000)] = 48  # tried by the prefit
    starts: Annotated[int, Range(1, 1000)] = 16  # the best of those, from which the fit goes on
    min_quality: Annotated[float, Range()] = 25.0  # below it, an event is taken for noise
    # Noise reaches the first quality once in a hundred events, and ten times more seldom for each step of the second
    noise: Annotated[Sequence[float], Range(-1e6, 1e6)] = ()

    widen: Literal["ambiguous", "all", "none"] = "ambiguous"  # the events whose errors count rivals and a poor chi2
    rivals: Annotated[int, Range(0, 1000)] = 0  # the most that are returned

    shift: Annotated[float | str, Range(-1e3, 1e3)] = 20.0  # kalman: the mean delay
    sigma: Annotated[float | str, Range(0.01, 1e4)] = 10.0  # kalman: the spread about it
    outlier_chi2: Annotated[float, Range(0.01)] = 6.0  # kalman: a flash that adds more is rejected
    kalman_errors: Annotated[float, Range(0.1, 100)] = 1.0  # kalman: multiplies its errors, for what `sigma` misses

    mixture: Any = TOWERS  # a TimeMixture, or its table
    max_blur: Annotated[float | str, Range(0, 1e3)] = 0.0  # gsf: the most time spread that an event may add to it
    components: Annotated[int, Range(1, 1000)] = 50  # gsf
    reduction: Literal["resample", "merge"] = "resample"
    seed: Annotated[int, Range(0)] = 0  # of the resampling

    def __post_init__(self) -> None:
        for name, kind in _QUANTITIES.items():
            object.__setattr__(self, name, units.quantity(getattr(self, name), kind, name))
        noise = self.noise
        if not isinstance(noise, list | tuple) or noise and not (len(noise) == 2 and noise[1] in POSITIVE):
            raise InputError(f"noise is {noise!r}; it must be a quality and a positive step, as trackfit tune writes")
        object.__setattr__(self, "noise", tuple(noise))
        check_ranges(self)
        if self.starts > 2 * self.directions:
            raise InputError(f"starts is {self.starts}; {self.directions} directions give only two each")
        if not isinstance(self.mixture, TimeMixture):
            object.__setattr__(self, "mixture", from_table(TimeMixture, self.mixture, "mixture"))

    def packed(self) -> np.ndarray:
        """The one-element array that the kernels take. For the Kalman filter, all Gaussians are the shifted one."""
        record, mixture = np.zeros(1, SETTINGS), self.mixture
        values = dataclasses.asdict(self) | water_constants(self.phase_index, self.group_index)
        for name in values.keys() & SETTINGS.fields.keys():  # type: ignore[union-attr]
            record[name] = values[name]
        record["window"], record["log_odds"], record["sigmas"] = mixture.window, -np.inf, 1.0
        record["log_odds"][0, : len(mixture.weights)] = np.log(mixture.weights) - math.log(mixture.background)
        record["strong"] = math.log(NOISE_STRONG / (1 - NOISE_STRONG)), 0.0
        for name in _LISTS[1:]:
            record[name][0, : len(getattr(mixture, name))] = getattr(mixture, name)
        if self.method == "kalman":
            record["means"], record["sigmas"] = self.shift, self.sigma
        return record


def load_settings(config: ConfigLike, overrides: Mapping[str, Any]) -> CherenkovSettings:
    """The [cherenkov] table of a config, under any `overrides`."""
    loaded = load_config(config)
    where = loaded.where("cherenkov") if "cherenkov" in loaded else "fit_cherenkov"
    return from_table(CherenkovSettings, loaded.table("cherenkov") | dict(overrides), where)
