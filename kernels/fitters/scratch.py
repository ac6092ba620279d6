"""One thread's working space, by the names that stages know it by."""

from typing import Any

import numpy as np

from ..build.anchors import ANCHOR
from ..build.folds import SHEET, SHEETS
from ..build.hypotheses import PARTICLE
from ..build.keys import CROSSING
from ..build.layers import PLACE
from ..build.measurements import KINDS
from ..build.measurements.spots import OWN_SPOT
from ..build.measurements.wire import DRIFT
from ..build.records import HIT, LEG, REFERENCE, SCATTERER
from ..build.seeds.strips import STRIP
from ..build.seeds.wires import FRAME
from ..build.slabs.passages import PASSAGE
from ..build.slowing import SLOWING
from ..build.transport.flight import STRIDE
from ..build.volumes.lumps import DEPOSIT, LUMP, TOTALS
from ..calibration.probes import probe_type
from ..geometry.walk import allocate_search
from ..model.block import BLOCK
from ..model.tape import node_type, row_type
from ..physics.runge_kutta import OPENING
from ..search.records import MEMBER, TRIAL
from ..search.trail import MOST_SAMPLES, WAYPOINT
from ..simd import REAL, WIDTH, Workspace, aligned_zeros
from ..solve.beam import hypothesis_type
from ..solve.sides import COOLING, WIDEST
from ..solve.weights import ANNEALING, CONTEST
from .prefetch import AHEAD
from .schedules import Needs, kinds_for, state_size


def allocate(hits: int, nodes: int, size: int) -> dict[str, Any]:
    """For up to so many hits and nodes, and a state of this size. Only the pages that are touched get mapped."""
    unfolded, folded = (node_type(size, each, True, True) for each in (False, True))  # the largest of either kind
    arrays = {
        "block": aligned_zeros((), BLOCK),
        "ahead": aligned_zeros((), AHEAD),
        "particle": aligned_zeros((), PARTICLE),
        "hits": aligned_zeros(hits, HIT),
        "keys": aligned_zeros(nodes * WIDTH, np.int64),
        "folded_crossings": aligned_zeros(nodes * WIDTH, CROSSING),
        "anchors": aligned_zeros((max(hits, MOST_SAMPLES) + 2) * WIDTH, ANCHOR),
        "strips": aligned_zeros(hits, STRIP),
        "trial": aligned_zeros((), TRIAL),
        "members": aligned_zeros(hits, MEMBER),
        "waypoints": aligned_zeros((nodes + 2) * WIDTH, WAYPOINT),
        "best_waypoints": aligned_zeros((nodes + 2) * WIDTH, WAYPOINT),
        "passages": aligned_zeros((nodes + 2) * WIDTH, PASSAGE),
        "tape_memory": aligned_zeros(max(nodes * unfolded.itemsize, (hits + 1) * folded.itemsize), np.uint8),
        "crossed": aligned_zeros(nodes, SHEET),
        "sheets": aligned_zeros((hits + 2) * WIDTH, SHEETS),
        "references": aligned_zeros(nodes, REFERENCE),
        "scatterers": aligned_zeros(nodes, SCATTERER),
        "contests": aligned_zeros(nodes, CONTEST),
        "annealing": aligned_zeros((), ANNEALING),
        "slowing": aligned_zeros((), SLOWING),
        "deposits": aligned_zeros((nodes + 4) * WIDTH, DEPOSIT),
        "lumps": aligned_zeros(nodes, LUMP),
        "totals": aligned_zeros((), TOTALS),
        "search": allocate_search() if REAL == np.float64 else None,
    }
    return arrays | {name: array for kind in KINDS for name, array in kind.scratch(hits).items()}


def views_for(needs: Needs, work: Workspace) -> dict[str, np.ndarray]:
    """The tape, with nodes of the schedule's type, and the list that takes the crossings of sheets."""
    kind = node_type(state_size(needs), *(flag in needs for flag in ("folded", "refined", "on_helix")))
    tape = work["tape_memory"][: len(work["tape_memory"]) // kind.itemsize * kind.itemsize].view(kind)
    return {"tape": tape, "crossings": work["folded_crossings" if "folded" in needs else "keys"]}


def allocate_extras(needs: Needs, nodes: int) -> dict[str, Any]:
    """The arrays that are None unless a job needs them, so that the code for them is not even compiled."""
    kinds = [kind for kind in kinds_for(needs) if kind.rows]
    starts = np.cumsum([0, *(kind.rows for kind in kinds)])
    rows = aligned_zeros((starts[-1], nodes), row_type(state_size(needs))) if kinds else None
    own: dict[str, Any] = (
        {f"{kind.name}_rows": part for kind, part in zip(kinds, np.split(rows, starts[1:-1]), strict=True)}
        if rows is not None
        else {}
    )
    own["strides"] = aligned_zeros(nodes, STRIDE) if needs & {"flight", "end_states"} else None
    own["openings"] = aligned_zeros(nodes, OPENING) if "solenoid" in needs else None
    own["places"] = aligned_zeros(nodes, PLACE) if "layers" in needs else None
    own["probes"] = aligned_zeros(nodes, probe_type(state_size(needs))) if "probes" in needs else None
    own["pairs"] = aligned_zeros(nodes * WIDTH, np.int64) if "alignment" in needs else None
    own["spot"] = aligned_zeros((), OWN_SPOT) if "beam" in needs else None
    if "wires" in needs:
        own |= {
            "drifts": aligned_zeros(nodes, DRIFT),
            "beam": aligned_zeros(WIDEST, hypothesis_type(state_size(needs))),
        }
        own |= {"frame": aligned_zeros((), FRAME), "cooling": aligned_zeros((), COOLING)}
    if "volumes" not in needs:
        own |= dict.fromkeys(["lumps", "totals"] + ["search"] * ("index" not in needs))
    return own | {"rows": rows, "legs": aligned_zeros(nodes, LEG) if "slabs" in needs else None}
