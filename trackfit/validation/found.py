"""Found tracks beside the particles that left their hits, and the report's section on them.

The particles' momenta come from the truth or the inputs, and failing both from a fit of their own hits.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.errors import InputError
from ..core.slips import collecting
from ..files.tables import open_table, split_tree, table_names
from ..finding.inputs import MATERIAL_KEYS, setup_of
from ..finding.refit import fitted_columns
from ..finding.scoring import Matches, majority
from ..io.tracks import rows_of
from . import figures
from .comparison import Columns, columns_of, match
from .figures import Variable
from .markup import Html, panels, table, tag
from .origins import Missing, Origins
from .truth import read_truth

HIT_PARTICLE = "hit_particle"  # in a truth with an entry for each event: the particle of each hit, by the hit's id


class Finding(NamedTuple):
    matches: Matches
    tracks: list[Variable]  # fitted momentum and angle
    found: np.ndarray  # for each particle that counts
    particles: list[Variable]
    min_hits: int


def _variables(columns: Mapping[str, Any], kind: str, stack: bool) -> list[Variable]:
    """From parameters or a momentum, with or without `true_` before their names."""
    names = ("qopt", "qop", "theta", "tx", "ty", "px", "py", "pz")
    v = {name: np.asarray(columns[key]) for name in names for key in (name, f"true_{name}") if key in columns}
    with np.errstate(all="ignore"):
        if "qopt" in v:
            return [Variable(f"{kind} pT [GeV]", 1 / abs(v["qopt"]), log=True)]
        if "qop" in v:
            p, theta = 1 / abs(v["qop"]), v["theta"] if "theta" in v else np.arctan(np.hypot(v["tx"], v["ty"]))
        else:
            p, theta = np.hypot(pt := np.hypot(v["px"], v["py"]), v["pz"]), np.arctan2(pt, v["pz"])
        if stack:
            angle = Variable(f"{kind} angle to z [rad]", np.minimum(theta, np.pi - theta))
            return [Variable(f"{kind} p [GeV]", p, log=True), angle]
        return [
            Variable(f"{kind} pT [GeV]", p * np.sin(theta), log=True),
            Variable(f"{kind} η", -np.log(np.tan(theta / 2))),
        ]


def _events_of(fit: Columns, event_nr: np.ndarray) -> np.ndarray:
    """The place among the events read of each track's event. Numbers may repeat, but the order is the same."""
    new = (np.diff(fit["event_nr"], prepend=-1) != 0) | (fit["track_nr"] == 0)
    new[:1], remaining = True, iter(enumerate(event_nr.tolist()))
    places = [next((i for i, own in remaining if own == wanted), -1) for wanted in fit["event_nr"][new].tolist()]
    if -1 in places:
        raise Missing("an input")
    return np.array(places)[np.cumsum(new) - 1]


def _listed_owners(paths: Sequence[str], events: ak.Array) -> np.ndarray | None:
    """Each hit's particle, if the truth lists them."""
    parts = []
    for name, tree in map(split_tree, paths):
        trees: Sequence[str | None] = [] if tree else table_names(name)
        for each in trees or [tree]:
            with open_table(name, each) as source:
                if HIT_PARTICLE in source.columns and source.depth(HIT_PARTICLE) == 1:
                    parts.append(ak.Array(source.read([n for n in (HIT_PARTICLE, "event_nr") if n in source.columns])))
    if not parts:
        return None
    truth = ak.concatenate(parts)
    numbers = jagged.ids(truth.event_nr, "event_nr") if "event_nr" in truth.fields else np.arange(len(truth))
    rows, (offsets, owners) = rows_of(ak.to_numpy(events.event_nr), numbers), jagged.split_lists(truth[HIT_PARTICLE])
    rows, ids = np.repeat(rows, ak.to_numpy(ak.num(events.hits))), ak.to_numpy(ak.flatten(events.hits.id))
    if (rows < 0).any() or (ids < 0).any() or (ids >= np.diff(offsets)[rows]).any():
        raise InputError(f"{paths[0]}: {HIT_PARTICLE!r} does not list every hit of the events that were searched")
    return jagged.ids(owners, HIT_PARTICLE)[offsets[rows] + ids]


def _stated(labels: Columns, paths: Sequence[str], keys: Mapping[str, Any]) -> Columns:
    truth = columns_of(ak.concatenate([read_truth(path, **keys) for path in paths]), "the truth")
    if "track_nr" not in truth or not {"true_qop", "true_px"} & set(truth):
        raise InputError(f"{paths[0]}: does not give the momentum and the track number of each particle")
    if ((rows := match(labels, truth, "the truth")) < 0).all():
        raise InputError(f"{paths[0]}: has none of the particles that left these hits")
    return {name: np.where(rows < 0, np.nan, column[rows]) for name, column in truth.items()}


def study(
    origins: Origins, fit: Columns, hit_index: ak.Array, whole: bool, truths: Sequence[str], keys: Mapping[str, Any]
) -> Finding | None:
    """None if nothing says which particle left each hit. `fit` may be only the first tracks, unless `whole`."""
    (config, detector, field), settings = origins.setup(), origins.settings
    events, own = origins.events(config, None if whole else int(fit["event_nr"][-1]))
    event = _events_of(fit, ak.to_numpy(events.event_nr))
    count = len(events) if whole else event[-1]  # the last may lack some of its tracks
    events, kept = events[:count], (event < count) & (fit["track_nr"] >= 0)
    starts, hits = jagged.split_lists(events.hits)
    owners = _listed_owners(truths, events)
    owners = ak.to_numpy(hits.track_nr) if owners is None else owners
    if not (real := owners != -1).any():
        return None
    of_hit = np.repeat(np.arange(count), np.diff(starts))
    labels, numbers, sizes = np.unique(np.column_stack([of_hit, owners])[real], False, True, True, axis=0)
    particle = np.full(len(hits), -1)
    particle[real], (offsets, index) = numbers.ravel(), jagged.split_lists(hit_index[kept])
    matches = majority(particle, offsets, ak.to_numpy(index) + np.repeat(starts[event[kept]], np.diff(offsets)))

    named, true, kind = {"event_nr": ak.to_numpy(events.event_nr)[labels[:, 0]], "track_nr": labels[:, 1]}, None, "true"
    with contextlib.suppress(*(() if truths else (InputError,))):
        true = _stated(named, truths or origins.input_paths(), keys)
    if true is None and field is not None:
        material = {name: settings["find"][name] for name in MATERIAL_KEYS}
        setup, order = setup_of("report", detector or own, field, material, settings["fit"]), np.argsort(particle)
        with collecting():
            true, kind = fitted_columns(jagged.offsets_of(sizes), hits[order[(~real).sum() :]], setup, None), "refitted"
    stack, counted = "tx" in fit, sizes >= settings["find"]["min_hits"]
    tracks = _variables({name: column[kept] for name, column in fit.items()}, "fitted", stack)
    particles = [v._replace(values=v.values[counted]) for v in _variables(true, kind, stack)] if true else []
    found = np.isin(np.arange(len(sizes)), matches.particle[matches.whole])[counted]
    return Finding(matches, tracks, found, particles, settings["find"]["min_hits"])


def section(finding: Finding | None) -> list[Html]:
    if finding is None:
        return []
    rates = (
        ("efficiency", finding.found, finding.particles),
        ("fakes", finding.matches.particle < 0, finding.tracks),
        ("duplicates", finding.matches.duplicate, finding.tracks),
    )
    note = (
        f"A particle of at least {finding.min_hits} hits is found if a track has over half of them, and they are over "
        "half of the track's. A fake has no particle that gave over half of its hits. A duplicate is a further track "
        "of a particle."
    )
    rows = [
        [name, f"{flags.sum():,}", f"{len(flags):,}", f"{flags.sum() / max(len(flags), 1):.2%}"]
        for name, flags, _ in rates
    ]
    pictures = (
        figures.rate(name, variable, flags)
        for name, flags, variables in rates
        for variable in variables
        if np.isfinite(variable.values).any()
    )
    return [tag("p", note), table(["", "count", "of", "share"], rows), panels(pictures)]
