"""Laying a block's sorted keys on the tape as nodes, after the perigee if the result is wanted there."""

from ..model.block import fail, is_sound, tape_length
from ..model.state import T
from ..model.tape import is_refined, size_of
from ..physics.curvilinear import NOTHING
from ..physics.helix import helix, turn_rate
from ..physics.surfaces import FREE, POINT, coordinates
from ..simd import (
    WIDTH,
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    clip,
    floor,
    load,
    splat,
    stage,
    store,
    to_int,
    unrolled,
    where,
)
from ..status import Status
from .keys import key_limit, parts_of, sort_keys
from .pack import column_at
from .tables import Tables

SAME_CROSSING = 10.0  # mm of path within which two hits on one surface belong to one passage


@unrolled
def _lay(node: Record, reference: Record, job: Record, key: Ints, live: Mask, before: Lanes, last_hit: tuple) -> tuple:
    """Start the node of `key`, or a filler. Returns its path, and the (path, surface) of the latest hit."""
    path, slot, surface = where(live, parts_of(key), (before, 0, FREE))
    near = job.in_stack | (path - last_hit[0] < SAME_CROSSING)
    reference.slot, reference.surface, reference.measured, reference.path = slot, surface, slot > 0, path
    reference.repeat = (surface == last_hit[1]) & (surface > POINT) & near
    node.weight, reference.kink = 1.0, NOTHING
    if size_of(node) > T:
        node.creep = 0.0, 0.0
    if is_refined(node):
        node.refined_qop, node.refined_miss = 0.0, (0.0, 0.0)
    return path, where(slot > 0, (path, surface), last_hit)


@unrolled
def _mark_holes(reference: Record, block: Record, job: Record, columns: Record) -> None:
    reference.measured &= column_at(block, job, columns.dim, reference.slot, 1.0) > 0


@stage
def lay_nodes(block: Record, job: Record, columns: Record, keys: Array, tape: Array, references: Array) -> None:
    """Set all of each node's reference but its position, direction and q/p."""
    fail(block, load(block.keys) > key_limit(block, job), Status.TOO_LARGE)
    store(block.started, load(block.started) & is_sound(block))
    count, first = where(load(block.started), load(block.keys), 0), int(job.at_perigee)
    store(block.keys, count)
    store(block.nodes, first + count)
    sort_keys(block, job, keys)
    path, last_hit, end = load(block.perigee), splat((0.0, FREE)), splat(0)
    for k in range(tape_length(block)):
        key, live = load(keys, max(k - first, 0) * WIDTH), (k - first < count) & (k >= first)
        path, last_hit = _lay(tape[k], references[k], job, key, live, path, last_hit)
        end = where(load(references[k].measured), k + 1, end)
    if any_lane(load(block.holes) > 0.0):
        for k in range(tape_length(block)):
            _mark_holes(references[k], block, job, columns)
            end = where(load(references[k].measured), k + 1, end if k else splat(0))
    store(block.begin, 0)
    store(block.end, end)


@unrolled
def _on_seed(reference: Record, block: Record, job: Record) -> None:
    turn = turn_rate(block.qop, job.bz)
    reference.position, reference.direction = helix(block.position, block.direction, turn, reference.path)
    reference.qop, reference.field, reference.slip = block.qop, (0.0, 0.0, job.bz), 0.0


@stage
def place_on_helix(block: Record, job: Record, references: Array) -> None:
    for k in range(tape_length(block)):
        _on_seed(references[k], block, job)


@unrolled
def bin_of(tables: Tables, row: Ints, position: Vector) -> Ints:
    """The surface row that holds the material at this place."""
    binning, local = tables.binnings[row], coordinates(tables.surfaces[row], position)[0]
    i, j = (
        clip(floor((local[n] - binning.low[n]) * binning.density[n]), 0.0, binning.count[n] - 1.0) for n in range(2)
    )
    binned = binning.first >= 0
    place = where(binned, binning.first + to_int(i * binning.count[1] + j), 0)
    return where(binned, tables.bins[place], row)


@stage
def choose_bins(block: Record, tables: Tables, references: Array) -> None:
    """Point nodes on surfaces with binned material at the row for their bin."""
    for k in range(tape_length(block)):
        store(references[k].surface, bin_of(tables, load(references[k].surface), load(references[k].position)))
