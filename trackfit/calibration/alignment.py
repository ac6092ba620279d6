"""A step of the alignment: what may move, what holds the weak modes, and the errors.

It is Millepede's method: all bodies at once, with every track's parameters and kinks eliminated exactly. While the
alignment is coarse, all errors are inflated. Up to 300 bodies the matrix is inverted. More are solved by conjugate
gradients, and their errors come from aligning 16 made-up detectors.
"""

import numpy as np
from scipy import linalg

from ..kernels.calibration.alignment import MOTIONS
from ..tracks.corrections import Calibration
from ..tracks.corrections.file import SURVEY
from ..tracks.corrections.layers import Layers
from .matrix import Normal
from .modes import modes_of
from .settings import MOTIONS as MOTION_NAMES
from .settings import CalibrationSettings
from .solving import Dense, Iterative, Problem
from .sums import Sums

# Of the information on a motion, over what the errors of the slopes feign. Below the first it is not real. Below the
# second it is frail: it magnifies any fault of the model, so it is given up if it strays by so many default widths.
# These were chosen on a test beam of four pixel planes, whose tilts and depths otherwise run away.
_REAL, _FRAIL, _ASTRAY = 50.0, 1000.0, 5.0
_WEAK, _PLAINLY_WEAK = 0.1, 0.9  # of the prior's variance: a mode with more of it left is weak


def _clarity(diagonal: np.ndarray, spurious: np.ndarray, free: np.ndarray) -> np.ndarray:
    """How well the tracks tell each motion from the body's others, which are taken from the clearest down.

    In a parallel beam, only the errors of the fitted slopes seem to measure a shift along it.
    """
    matrix, rows = diagonal.copy(), np.arange(len(diagonal))
    own, clarity = np.einsum("nii->ni", diagonal), np.zeros(free.shape)
    for j in np.argsort(spurious / np.maximum(own, 1e-300), axis=1, kind="stable").T:
        pivot, column = matrix[rows, j, j], matrix[rows, j]
        clarity[rows, j] = free[rows, j] * pivot / (spurious[rows, j] + 1e-7 * own[rows, j] + 1e-300)
        real = clarity[rows, j] > _REAL
        matrix -= (real / np.where(real, pivot, 1.0))[:, None, None] * column[:, None] * column[..., None]
    return clarity


class History:
    """Of one search: where each motion began, and those that were given up and went back there."""

    def __init__(self, calibration: Calibration, layers: Layers) -> None:
        rows = calibration.alignment.on(layers.body_names, calibration.name)
        self.began = np.hstack([rows["shift"], rows["rotation"]])
        self.given_up, self.tried = np.zeros((2, *self.began.shape), bool)


class AlignmentStep:
    """Each motion has a Gaussian prior round the drawing, so a mode that the tracks do not see stays there.

    Its width is that of the motions that they do see, unless the user states a survey.
    """

    def __init__(self, sums: Sums, settings: CalibrationSettings, spread: float, history: History) -> None:
        """`spread` is by how much the chi2 is too large."""
        self.sums, self.settings, self.layers = sums, settings, sums.corrections.layers
        calibration, totals = sums.corrections.calibration, sums["body_sums"].copy()
        progress, totals[0], self.factor = calibration.progress, 0.0, 1 / max(spread, 1.0)
        self.rows = calibration.alignment.on(self.layers.body_names)
        self.rows["hits"], self.old = np.rint(totals[:, -1]), np.hstack([self.rows["shift"], self.rows["rotation"]])
        self.fixed, self.few = self.layers.bodies_named(settings.fix, "fix"), totals[:, -1] < settings.min_hits
        self.wanted = np.isin(MOTION_NAMES, settings.motions) & ~self.fixed[:, None]
        self.normal, self.gradient = Normal(sums.matrix, self.factor), self.factor * totals[:, :MOTIONS]
        stated = np.repeat(settings.survey, 3) if settings.survey else None
        self.precision = np.ones(self.old.shape) / np.square(progress.survey if stated is None else stated)

        by_slopes, by_position = totals[:, MOTIONS : 2 * MOTIONS], totals[:, 2 * MOTIONS : -1]
        self.spurious = by_slopes + np.pad(by_position, ((0, 0), (3, 0)))
        clarity = _clarity(self.normal.diagonal, by_slopes, self.wanted & ~history.given_up)
        limit = _ASTRAY * np.maximum(SURVEY, 0.0 if stated is None else stated)
        step = self._solve(clarity > _REAL)
        while (astray := self.free & (clarity < _FRAIL) & (abs(self.old + step - history.began) > limit)).any():
            clarity[astray] = 0.0
            history.given_up |= astray & (spread < 2) & (progress.inflation == 1)
            step = self._solve(clarity > _REAL)
        lost = history.tried & ~self.free & ~self.few[:, None]
        history.given_up |= lost & (spread < 2) & (progress.inflation == 1)
        history.tried = self.free
        self.new = np.where(lost, history.began, self.old + progress.damping * step)
        step = np.where(lost, self.new - self.old, step)
        gain = (step * (self.normal.times(step[..., None])[..., 0] + self.precision * step)).sum()
        self.size = float(np.sqrt(abs(gain) / max(self.free.sum(), 1)))  # in errors, on average

    def _solve(self, solved: np.ndarray) -> np.ndarray:
        """A body with too few hits stays put. It is solved for all the same, or others would be aligned to it."""
        self.free = solved & ~self.few[:, None]
        self._modes = self._moving_modes()
        problem = Problem(self.normal, solved, self.precision, self._constraints(), self.spurious)
        self.solver = (Iterative if self.normal.is_large else Dense)(problem)
        pull = -self.precision * self.old * self.free
        return (
            self.solver.solve(self.gradient * solved, pull, np.tensordot(self.old, problem.constraints, 2)) * self.free
        )

    def _moving_modes(self) -> dict[str, np.ndarray]:
        """Those that move something that is free, and nothing that is fixed."""
        bodies, radii, used = self.layers.bodies, self.layers.radii, self.free.any(axis=1)
        if not used.any():
            return {}
        rest = bodies["centre"][self.fixed if self.fixed.any() else used].mean(axis=0)
        if np.median(radii[used]) > 10 * np.hypot(*rest[:2]):  # round a beam line
            rest[:2] = 0.0
        found = {}
        for name, mode in modes_of(bodies, radii, rest).items():
            sizes = (mode / SURVEY) ** 2
            moved = (sizes * self.free).sum() / used.sum()
            if moved > 1e-6 and moved > 0.1 * sizes[used].sum() / used.sum() and sizes[self.fixed].sum() < 1e-4 * moved:
                found[name] = mode * self.free
        return found

    def _constraints(self) -> np.ndarray:
        held = [self._modes[name] / SURVEY for name in self.settings.constrain if name in self._modes]
        columns = np.reshape([mode / np.linalg.norm(mode) for mode in held], (len(held), self.free.size)).T
        columns = linalg.orth(columns, 1e-6) if held else columns
        return columns.reshape(*self.free.shape, len(columns.T)) * (self.free / SURVEY)[..., None]

    def survey(self) -> list[float]:
        """The prior's next widths, by MacKay's rule, with one motion of the default size thrown in."""
        measured = ((1 - self.solver.variances() * self.precision) * self.free).sum(axis=0)
        return np.sqrt(((self.new**2 * self.free).sum(axis=0) + np.square(SURVEY)) / (measured.clip(0) + 1)).tolist()

    def finish(self) -> list[str]:
        """Work out the errors in full, which is slow for many bodies. Returns the names of the weak modes."""
        if isinstance(self.solver, Iterative):
            noise = self.factor * self.sums["replicas"]
            noise[0] = 0.0
            self.solver.simulate(noise)
        root, names, found = np.sqrt(self.precision), [], list[np.ndarray]()
        for name, mode in self._modes.items():
            own = mode * root / np.linalg.norm(mode * root)
            new = own - sum((own * other).sum() * other for other in found)  # what it adds to the weak ones before it
            size = np.linalg.norm(new)
            adds = size > 0.05 and self.solver.variance_along(new / size * root) > _WEAK
            found += [new / size] if adds else []
            names += [name] if adds or self.solver.variance_along(own * root) > _PLAINLY_WEAK else []
        return names

    def table(self) -> np.ndarray:
        errors = np.where(self.free, np.sqrt(self.solver.variances()), np.where(self.wanted, np.inf, 0.0))
        rows = self.rows.copy()
        rows["shift"], rows["rotation"] = np.hsplit(self.new, 2)
        rows["shift_error"], rows["rotation_error"] = np.hsplit(errors, 2)
        return rows

    def left(self) -> dict[str, np.ndarray]:
        """Which bodies are left as they were, by the reason."""
        unseen = self.wanted & ~self.free & ~self.few[:, None]
        return {"alignment: too few hits, so left as it was": self.few & ~self.fixed} | {
            f"alignment: {name} not measured, so left as it was": column
            for name, column in zip(MOTION_NAMES, unseen.T, strict=True)
        }
