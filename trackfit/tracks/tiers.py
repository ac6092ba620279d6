"""Which schedules a fit runs: the quickest first, and each later one for the tracks that were set aside."""

from typing import NamedTuple

from ..core.errors import InputError
from ..kernels.fitters.schedules import Needs
from .medium import Medium
from .settings import Settings

_TRIALS = 48  # the most that a search makes
_FINE = 0.05  # a tolerance below this has no room for what folding and refining leave out
_AT_EVERY_SHEET = {"volumes", "wires", "gx2", "gsf", "layers", "probes", "flight", "end_states"}  # these need nodes


class Tier(NamedTuple):
    schedule: str  # a function of `schedules`
    needs: Needs
    precision: str = "float64"

    @property
    def trials(self) -> int:
        """Three wires give no seed. In a stack of slabs, the depth leaves no order to find: only wrong hits mislead."""
        in_order = "slabs" in self.needs and self.needs.isdisjoint({"cut", "daf"})
        return ("search" in self.needs) * (1 if "wires" in self.needs or in_order else _TRIALS)


def choose_tiers(needs: Needs, medium: Medium, settings: Settings) -> list[Tier]:
    real, is_simple = settings.precision, needs.isdisjoint({"wires", "end_states"})
    if real == "float32" and "wires" in needs:
        raise InputError("precision float32 does not serve a detector with wires")
    if real == "float32" and not (medium.is_plain and is_simple):
        raise InputError("precision float32 serves only a uniform Bz and thin material")

    rough = not settings.radiates and (settings.tolerance or 0.0) >= _FINE
    by_helix = "solenoid" in needs or needs.isdisjoint({"runge_kutta", "expansion"})
    folds = rough and by_helix and "passives" in needs and needs.isdisjoint(_AT_EVERY_SHEET)
    quick, tiers = needs | {"folded"} if folds else needs, []
    if rough and is_simple and (medium.is_plain or "solenoid" in needs) and settings.method in ("kalman", "daf"):
        tape = set() if "archive" in needs else {"refined", "on_helix"} if medium.is_plain else {"refined"}
        tiers.append(Tier("about_seed", quick | tape, real))
    elif real == "float32":
        tiers.append(Tier("about_seed", needs, real))

    by_depth = needs & {"slabs", "expansion"}  # any other stack is searched like a collider, along the track
    searched = (needs if by_depth else needs - {"stack"}) | {"search"}
    return tiers + [Tier("until_converged", each) for each in dict.fromkeys([quick, needs, searched])]
