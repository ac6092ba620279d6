"""Every method, field and geometry, as lists of stages for the one loop."""

from typing import Any

from ..build import (
    anchors,
    direction,
    folds,
    material,
    meet,
    navigate,
    nodes,
    order,
    pack,
    slowing,
)
from ..build.hypotheses import take_hypotheses
from ..build.keys import sort_keys
from ..build.layers import take_layers
from ..build.measurements import KINDS, rivals, spots, stopping
from ..build.measurements.kind import Kind
from ..build.measurements.point import write_points
from ..build.relinearise import refine, relinearise
from ..build.seeds import given, helix, in_map, strips, wires
from ..build.slabs import legs, passages
from ..build.transport import links, map_links
from ..build.transport.flight import time_links
from ..build.volumes import effects, lumps
from ..calibration import STAGES as CALIBRATION
from ..calibration.sliding import slide_to_surfaces
from ..extract import ends, kinks, origin, states, times, tracks, verdict
from ..extract.sides import doubt_sides, write_sides
from ..model.state import SIZE
from ..search import locate, plan, rounds, starts
from ..simd import Stage
from ..solve import forward, sides, smoother, weights
from . import convergence, electrons
from .loop import Schedule
from .prefetch import fetch_some, look_ahead

Needs = frozenset[str]
"""What a job has and wants: the names of its hits' columns, its method, its states, its settings that are on, and

    stack                                 hits ordered by depth
    sheets, bins, others, slabs, volumes  the material that there is
    passives, folded                      sheets without sensors; and that the schedule gives them no nodes
    refined, on_helix                     the tape is of that type
    runge_kutta, expansion, solenoid      how tracks go through a map; and whether the seed is a helix in it
    wires                                 the detector has some
    field, times, displaced               a field; times that may tell the direction; no material before some first hits
    beam, end_states                      a spot for the perigee; states to carry further
    search                                the schedule is that
    layers, probes, hasty                 of a calibration: its layers; its sums; no search while it is coarse
    seeds, cut                            the caller's seeds, and an outlier cut
"""


def kinds_for(needs: Needs) -> list[Kind]:
    return [kind for kind in KINDS if kind.is_used(needs)]


def state_size(needs: Needs) -> int:
    return SIZE + bool(needs & {"fit_time", "flight", "end_states"})


def _hooks(needs: Needs, name: str) -> list[Stage]:
    return [hook for kind in kinds_for(needs) if (hook := getattr(kind, name))]


def chosen(needs: Needs, *entries: Any) -> list[Stage]:
    """An entry is a stage, or a need followed by the stages that serve it."""
    groups = (entry[1:] * (entry[0] in needs) if isinstance(entry, tuple) else (entry,) for entry in entries)
    return [stage for group in groups for stage in group]


def _may_have_strips(needs: Needs) -> bool:
    return "dim" in needs or {"loc0", "loc1"} & needs == {"loc0"}


def _pack(needs: Needs) -> list[Stage]:
    mapped = not needs.isdisjoint({"runge_kutta", "expansion"}) and "solenoid" not in needs
    on_wires = "wires", wires.face_z, *[wires.face_field] * mapped, wires.place_wire_hits
    return chosen(
        needs,
        take_hypotheses,
        ("beam", spots.take_spots),
        ("displaced", pack.take_displaced),
        pack.open_hits,
        *_hooks(needs, "pack"),
        pack.count_hits,
        ("search", strips.describe_strips, plan.open_search),
        *[strips.pair_strips] * _may_have_strips(needs),
        on_wires,
    )


def _seed(needs: Needs) -> list[Stage]:
    locate_hits = order.locate_by_depth if "stack" in needs else order.locate_on_helix
    return chosen(needs, helix.seed_helix, ("seeds", given.take_seeds), locate_hits, ("search", starts.start_trials))


ON_HELIX = (
    navigate.cross_tubes_and_rings,
    ("others", navigate.cross_others),
    ("volumes", lumps.lump_along_helix),
    nodes.lay_nodes,
    ("volumes", lumps.take_lumps),
    nodes.place_on_helix,
)
_LIST_HITS = ("times", direction.follow_times), order.list_hits, ("beam", spots.start_at_spot)
_ALONG_HELIX = *_LIST_HITS, *ON_HELIX, ("solenoid", in_map.rescale_seed)
_FOLDED = (
    *_LIST_HITS,
    nodes.lay_nodes,
    nodes.place_on_helix,
    ("solenoid", in_map.rescale_seed),
    folds.open_sheets,
    navigate.cross_tubes_and_rings,
    ("others", navigate.cross_others),
    folds.place_sheets,
    folds.sum_sheets,
)
BETWEEN_ANCHORS = (
    ("sheets", navigate.cross_between_anchors),
    ("volumes", lumps.lump_between_anchors),
    ("slabs", passages.pass_through_slabs, legs.split_passages),
    nodes.lay_nodes,
    ("volumes", lumps.take_lumps),
    ("slabs", legs.fill_legs, stopping.forget_range),
)
_BY_DEPTH = (
    ("times", direction.follow_times),
    order.list_hits,
    sort_keys,
    anchors.anchor_on_hits,
    *BETWEEN_ANCHORS,
    anchors.place_between_anchors,
)
_ON_TRAIL = (
    plan.orient,
    locate.locate_others,
    plan.list_located,
    ("beam", spots.start_at_spot),
    *BETWEEN_ANCHORS,
    plan.place_on_trail,
    plan.weigh_members,
)


def _plan(needs: Needs) -> list[Stage]:
    plans = {"search": _ON_TRAIL, "stack": _BY_DEPTH, "folded": _FOLDED}
    return chosen(
        needs,
        *next((stages for need, stages in plans.items() if need in needs), _ALONG_HELIX),
        ("bins", nodes.choose_bins),
        *_hooks(needs, "open"),
        ("wires", sides.open_sides),
        *[rivals.find_rivals] * bool(needs & {"daf", "search"}),
        ("daf", weights.open_annealing),
        ("gsf", electrons.open_mixture),
    )


def _measure(needs: Needs) -> list[Stage]:
    sheets = ("thickness", meet.take_thicknesses), ("layers", take_layers)
    slides = "alignment" in needs and needs.isdisjoint({"stack", "search", "wires"})
    first = [meet.meet_surfaces, ("x", write_points), slide_to_surfaces] * slides
    return chosen(needs, *first, meet.meet_surfaces, *sheets, *_hooks(needs, "write"))


def _complete_links(needs: Needs) -> list[Stage]:
    return chosen(needs, *[time_links] * (state_size(needs) > SIZE), ("folded", folds.fold_sheets))


def cross_and_link(needs: Needs) -> list[Stage]:
    return chosen(
        needs,
        material.cross_sheets if "sheets" in needs else material.cross_no_sheets,
        ("volumes", effects.cross_lumps),
        ("slabs", material.cross_slabs),
        *[links.link_helix] * needs.isdisjoint({"runge_kutta", "expansion"}),
        ("solenoid", map_links.open_links, map_links.look_along_links),
        ("runge_kutta", map_links.link_runge_kutta),
        ("expansion", map_links.link_expansion),
        *_complete_links(needs),
    )


def _write(needs: Needs) -> list[Stage]:
    stale = "search" not in needs or "beam_constraint" in needs
    return chosen(
        needs,
        *[strips.refuse_mirror_images] * _may_have_strips(needs),
        ("beam_constraint", origin.constrain_to_spot, *[electrons.constrain_mixture] * ("gsf" in needs)),
        *[smoother.smooth_covariances] * bool(needs & {"smoothed", "residuals", "end_states", "probes"} and stale),
        *_hooks(needs, "finish"),
        electrons.write_estimates if "gsf" in needs else tracks.write_tracks,
        ("fit_time", electrons.write_estimated_times if "gsf" in needs else times.write_track_times),
        ("flight", times.write_flights),
        ("end_states", ends.write_end_states),
        ("mixture", electrons.write_components),
        ("slabs", stopping.write_ends),
        ("gx2", kinks.write_kinks),
        ("wires", write_sides),
        ("residuals", states.write_residuals),
        ("smoothed", states.write_smoothed),
        *CALIBRATION,
        *[forward.predict_forward] * bool(needs & {"predicted", "kink_test"}),
        ("predicted", states.write_predicted),
        ("kink_test", kinks.write_breaks),
        ("filtered", forward.filter_forward, states.write_filtered),
    )


def _fetching(schedule: Schedule) -> Schedule:
    """With requests for the next block's data between its stages."""
    lists = {name: getattr(schedule, name) for name in ("seed", "plan", "solve", "write")}
    spaced = {
        name: [each for at in range(0, len(stages), 2) for each in (fetch_some, *stages[at : at + 2])]
        for name, stages in lists.items()
    }
    return schedule._replace(pack=[*schedule.pack, look_ahead], **spaced)


def until_converged(needs: Needs) -> Schedule:
    """The Kalman fit, the global chi2 fit and annealing differ only in how far they iterate and in their weights.

    The Gaussian-sum fit lets the Kalman fit settle, goes on with the mixture, and only then judges outliers.
    """
    slows = bool(needs & {"slabs", "volumes", "search"})
    solve = chosen(
        needs,
        *_measure(needs),
        *cross_and_link(needs),
        smoother.solve,
        convergence.judge,
        *[verdict.set_aside_unmeasured] * ("field" in needs and "search" not in needs),
        *[slowing.choose_last_qop] * slows,
        ("wires", sides.anneal_sides),
        *_hooks(needs, "review"),
        ("gsf", electrons.filter_mixtures),
        ("daf", weights.anneal),
        ("cut", weights.cut_worst),
        convergence.go_on,
    )
    advance = [relinearise, *[slowing.follow_back] * slows, *_hooks(needs, "advance")]
    after = [smoother.smooth_covariances, rounds.end_round] if "search" in needs else [verdict.set_aside_doubtful]
    after = [] if "hasty" in needs else after
    conclude = chosen(needs, ("folded", folds.set_aside_poor), verdict.conclude, ("wires", doubt_sides), *after)
    return _fetching(Schedule(_pack(needs), _seed(needs), _plan(needs), solve, advance, conclude, _write(needs)))


def about_seed(needs: Needs) -> Schedule:
    """The fit of the tracks whose seed is close enough: in light material and a field like a solenoid's, most.

    The model is written once, and mostly solved once. A further pass only reweighs and refines it.
    """
    mapped = "solenoid" in needs
    plan = [
        *_plan(needs),
        *_measure(needs),
        *(cross_and_link(needs) if mapped else [links.link_on_seed, *_complete_links(needs)]),
    ]
    weigh = chosen(needs, ("daf", weights.anneal), ("cut", weights.cut_worst))
    solve = [smoother.solve, convergence.judge, *weigh, convergence.go_on_from_seed]
    doubt = [verdict.conclude, *[verdict.set_aside_doubtful] * ("hasty" not in needs)] * (mapped or bool(weigh))
    advance = chosen(needs, ("refined", refine))
    conclude = [*doubt, convergence.keep_if_final]
    return _fetching(Schedule(_pack(needs), _seed(needs), plan, solve, advance, conclude, _write(needs)))
