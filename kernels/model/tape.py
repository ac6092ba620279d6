"""The tape: a linear model of a block of tracks, which knows no geometry.

It is a row of nodes, and each lane has its own sequence of them. With x the state on arrival at a node, and w the
kink that its material makes in (a, b, q/p),

    x[k] = jacobian[k] (x[k-1] + w[k-1] + fold[k-1] f[k-1]) + offset[k],    w ~ N(0, diag(noise)),    f ~ N(0, 1),

and each of a node's rows says that residual = h . x + an error of unit variance. A node without rows is a target: a
place where the state is wanted, or where material lies. A lane that runs out of nodes is filled up with targets.
Only a *folded* tape has the last kind of noise: two angles f somewhere on the leg, which stand for its material.

Tracers write the model and solvers read it, so any solver works in any field and geometry.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..simd import Lanes, Mask, Matrix, Record, Vector, dot, lane_record, matvec, transpose, unit, unpack, unrolled
from .state import KINKED, POSITION, QOP, B, T

HIT_ROWS = 2


@functools.cache
def node_type(size: int, folded: bool = False, refined: bool = False, on_helix: bool = False) -> np.dtype:
    """A node for a state of this size. A hit sees only the position, so its rows are kept without their zeros.

    Code for a tape is generated from the fields of its type. A tape is `refined` if its references stay on the seed,
    and `on_helix` if the track follows that exactly.
    """
    kinked = len(KINKED)
    # The columns of the fold; and from the filter, f = fold_mean - fold_gain x for the state x that enters it.
    fold = {"fold": (2, size), "fold_mean": 2, "fold_gain": (2, size), "fold_covariance": 3}
    # Of the state about which the model was refined: its q/p, and what it adds to the hit's position in second order.
    about = {"refined_qop": (), "refined_miss": len(POSITION)}
    return lane_record(
        # The model
        jacobian=(size, size),
        offset=size,
        noise=2,  # variance of each angle, and of q/p
        h=(HIT_ROWS, len(POSITION)),
        residual=HIT_ROWS,
        **({"creep": len(POSITION)} if size > T else {}),  # the hit sees the position plus this times the time
        dim=(),  # how many of the hit's rows are not zero
        weight=(),  # of the hit: 1, or less for an outlier
        # From the filter: the KINKED rows of its (W, b) on arrival, and the covariance of w given x
        w_kk=kinked * (kinked + 1) // 2,
        w_kr=(kinked, size - kinked),
        b_k=kinked,
        kink_covariance=kinked * (kinked + 1) // 2,
        w=size * (size + 1) // 2,  # the first node holds (W, b) while the filter runs
        b=size,
        # From the smoother
        state=size,
        kink=kinked,
        covariance=size * (size + 1) // 2,
        **(fold if folded else {}),
        **(about if refined else {}),
        **({"on_helix": bool} if on_helix else {}),
    )


def row_type(size: int) -> np.dtype:
    """Any other measurement: a row over the whole state. `rows[j, k]` is the jth at node k, and zeros say nothing."""
    return lane_record(h=size, residual=())


class Row(NamedTuple):
    h: Vector
    residual: Lanes

    def miss(self, x: Vector) -> Lanes:
        return self.residual - dot(self.h, x)


def is_on_helix(node: Record) -> bool:
    return hasattr(node, "on_helix")


def is_refined(node: Record) -> bool:
    return hasattr(node, "refined_qop")


def is_folded(node: Record) -> bool:
    return hasattr(node, "fold")


def size_of(node: Record) -> int:
    return len(node.offset)


def _fixed(node: Record, i: int, j: int) -> float | None:
    """The entry of the Jacobian, if its structure settles it: q/p follows only KINKED, and only the time follows time.

    Along one helix the dip does not change. About a seed, the loss is taken not to follow the direction.
    """
    if i <= QOP < j or (i == QOP and j in POSITION):
        return 0.0
    return float(i == j) if (i == B and is_on_helix(node)) or (i == QOP != j and is_refined(node)) else None


@unrolled
def transition(node: Record) -> tuple[Matrix, Vector]:
    """The Jacobian and offset, with their structural zeros."""
    rows = (
        tuple(x if (fixed := _fixed(node, i, j)) is None else fixed for j, x in enumerate(row))
        for i, row in enumerate(node.jacobian)
    )
    return tuple(rows), tuple(0.0 if i == B and is_on_helix(node) else x for i, x in enumerate(node.offset))


def set_transition(node: Record, jacobian: Matrix, offset: Vector) -> None:
    """Store what `transition` reads, and no more."""
    rows = ([x if _fixed(node, i, j) is None else None for j, x in enumerate(row)] for i, row in enumerate(jacobian))
    node.jacobian, node.offset = list(rows), offset


def fold_at(node: Record) -> Matrix:
    """Its two columns. Neither changes q/p, and only the second changes the dip."""
    zeros = (B, QOP), (QOP,)
    return tuple(tuple(0.0 if i in zeros[n] else x for i, x in enumerate(g)) for n, g in enumerate(node.fold))


def noise_at(node: Record) -> Vector:
    """The variances of w."""
    angle, qop = node.noise
    return angle, angle, qop


def seen_by_hit(node: Record) -> Matrix:
    """The position that the hit sees, as rows over the state. A drift time sees it move with the track's time."""
    size = size_of(node)
    return tuple((*unit(T, i), *([node.creep[i]] if size > T else [])) for i in POSITION)


def hit_rows(node: Record) -> list[Row]:
    """Before the hit's `weight`."""
    return [Row(matvec(transpose(seen_by_hit(node)), h), r) for h, r in zip(node.h, node.residual, strict=True)]


@unrolled
def has_hit(node: Record) -> Mask:
    return node.dim > 0


@unrolled
def covariance_at(node: Record) -> Matrix:
    return unpack(node.covariance)
