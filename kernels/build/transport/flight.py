"""The time of flight along each link.

Where the state has a time, a propagator leaves in that row of the Jacobian what the state adds to the link's path.
This turns paths into times. The time has no reference of its own: the model is linear in it, whatever its size.
"""

from ...model.block import tape_length
from ...model.state import KINKED, QOP, SIZE, T, widened
from ...model.tape import transition
from ...physics.material import slowness
from ...simd import Array, Record, axpy, dot, lane_record, load, scale, stage, unrolled, where
from .links import Link, path_of

# By node: the path from the node before is path + by_state . (the state that leaves that one).
STRIDE = lane_record(path=(), by_state=SIZE)


def _speed_setter(link: Link) -> tuple:
    """The q/p on the way, at the reference; and its change as a row over the state that leaves, and an offset."""
    if link.leg is None:
        return link.reference.qop, transition(link.node)[0][QOP][:SIZE], link.node.offset[QOP]
    return link.leg.qop, widened(link.leg.qop_row, KINKED, SIZE), -dot(link.leg.qop_row, link.before.kink)


@unrolled
def _time_link(link: Link, job: Record, particle: Record, strides: Array | None) -> None:
    node, (qop, by_state, change) = link.node, _speed_setter(link)
    path, by_path = path_of(link) + node.offset[T], node.jacobian[T][:SIZE]
    if strides is not None:
        strides[link.k].path, strides[link.k].by_state = path, by_path
    per_mm, by_qop = slowness(qop, particle)
    by_qop = where(job.has_field, path * by_qop, 0.0)  # an assumed momentum stays as it is
    row = axpy(per_mm, by_path, scale(by_qop, by_state))
    row, offset = where(link.live, (row, per_mm * path + by_qop * change), 0.0)
    node.jacobian, node.offset = (*node.jacobian[:T], (*row, 1.0)), (*node.offset[:T], offset)


@stage
def time_links(
    block: Record,
    job: Record,
    particle: Record,
    tape: Array,
    references: Array,
    scatterers: Array,
    legs: Array | None,
    strides: Array | None,
) -> None:
    for k in range(1, tape_length(block)):
        _time_link(Link(tape, references, scatterers, legs, k, k < load(block.nodes)), job, particle, strides)
