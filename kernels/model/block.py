"""What every stage of a fit shares: the job's settings, and the progress of a block of tracks, one in each lane."""

import numpy as np

from ..simd import Ints, Lanes, Mask, Matrix, Record, lane_record, max_lane, maximum, unrolled, where
from ..status import Status

MAX_HITS = 10_000

JOB = np.dtype(
    [
        ("tracks", np.int64),  # in the queue
        ("first_hit", np.int64),  # of the slice
        ("default_dim", np.float64),
        ("has_angles", np.bool_),
        ("has_times", np.bool_),
        ("has_field", np.bool_),
        ("in_stack", np.bool_),
        ("may_stop", np.bool_),  # in slabs, with a field to tell
        ("has_edges", np.bool_),  # material that a track may miss
        ("all_indexed", np.bool_),  # an index of passive surfaces has the tubes and rings too
        ("field_in_slabs", np.bool_),  # and nowhere else
        ("bz", np.float64),  # the field; or in a map, that of the seed's helix
        ("radiation", np.bool_),  # whether electrons radiate
        ("stated_qop", np.float64),  # this and the next are for unit charge
        ("seed_qop", np.float64),  # where the seed does not measure one
        ("at_perigee", np.bool_),  # else the result is at the first hit
        ("frame", np.float64, (3, 3)),  # of a stack: u, v and its axis
        ("outward", np.float64),  # tracks go away from the beam line if this is 1, toward it if -1
        ("heading", np.float64, 3),  # and else along this
        ("direction_is_stated", np.bool_),
        ("momentum_is_stated", np.bool_),
        ("trials", np.int64),  # the most in a search; 0 in other schedules
        ("tolerance", np.float64),
        ("max_iterations", np.int64),
        ("max_chi2", np.float64),
        ("outlier_chi2", np.float64),
        ("max_crossings", np.int64),
        ("seeded", np.bool_),  # by the caller
    ],
    align=True,
)

BLOCK = lane_record(
    # The tracks
    place=int,  # in the queue
    track=int,
    first=int,  # index of the track's first input hit
    hits=int,
    holes=(),
    coordinates=(),  # how many the hits measure
    status=int,
    iterations=int,
    displaced=bool,  # it met no material before its first hit
    pending=bool,  # it has no result yet
    set_aside=bool,  # for the next schedule
    # A round: one plan. Only a search has more than one
    unseeded=bool,
    trusts_seed=bool,  # the caller's
    from_caller=bool,  # the seed is that, or agrees with it
    assumed=bool,  # nothing has told its direction
    cautious=bool,  # a trial has failed
    growing=bool,  # the round only serves to find the track's hits
    cooled=bool,  # the weights start from a solution
    started=bool,  # it has a plan
    again=bool,  # another round will follow
    position=3,  # the seed: a helix, the middle of its range of paths, and whether z settles its number of turns
    direction=3,
    qop=(),
    middle=(),
    wound=bool,
    span=2,  # the range of paths in which material counts
    perigee=(),  # the path to it
    axis=3,  # of a stack, in the direction of flight; paths in the keys are then depths along it
    plane=(),  # the z of the result, if the first hit states it
    folded_at=(),  # the |q/p| for which the sheets were summed
    guessed=bool,  # the plan would change with the seed
    keys=int,
    anchors=int,
    nodes=int,
    begin=int,  # the range of nodes that must converge: the rest only get a state
    end=int,
    dropped=int,  # rejected hits that have no node
    constraints=(),  # rows that count as measurements, beside the hits'
    rejected=(),  # coordinates that the weights leave out
    disordered=bool,  # the fit met the hits in another order
    moved=(),  # how far the reference has come from the seed
    # A pass: one linear model and its solution
    active=bool,  # the track needs another
    fresh=bool,  # the reference is still the seed
    preliminary=bool,  # the solution only serves as the reference of another fit
    slowed=bool,  # the particle loses too much energy for a linear model of q/p
    held=bool,  # its reference keeps the stated momentum
    stalls=int,  # passes that changed no weight
    stopped=bool,
    singular=bool,
    settled=bool,  # the solution is close enough to the reference to stand
    reweighed=bool,
    damped=bool,  # the last move was cut short
    last_qop=(),  # of the result
    chi2=(),
    swamping=2,  # see `solve.filter`
)


@unrolled
def is_sound(block: Record) -> Mask:
    return block.status == Status.OK


@unrolled
def fail(block: Record, lanes: Mask, status: Ints) -> None:
    """Give these lanes a status, unless they have one."""
    block.status = where(lanes & is_sound(block), status, block.status)


@unrolled
def is_done(block: Record) -> Mask:
    """The lanes whose result this round gives."""
    return block.pending & ~(block.again | block.set_aside)


@unrolled
def is_good(block: Record) -> Mask:
    return is_done(block) & is_sound(block)


@unrolled
def most_hits(block: Record) -> int:
    return max_lane(where(block.hits > MAX_HITS, 0, block.hits))


@unrolled
def tape_length(block: Record) -> int:
    return maximum(max_lane(block.nodes), 1)


@unrolled
def degrees_of_freedom(block: Record, job: Record) -> Lanes:
    return block.coordinates + block.constraints - block.rejected - 4.0 - job.has_field


@unrolled
def has_strips(block: Record) -> Mask:
    return block.coordinates < 2.0 * (block.hits - block.holes)


@unrolled
def matters(block: Record, k: int) -> Mask:
    """Whether node `k` bears on the result."""
    return (k >= block.begin) & (k < block.end)


@unrolled
def tolerance_of(block: Record, job: Record) -> Lanes:
    """A track that is still growing is linearised again in every round."""
    return where(block.growing, 3.0, job.tolerance)


@unrolled
def frame_of_stack(job: Record) -> Matrix:
    return job.frame
