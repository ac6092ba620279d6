"""Merging the groups that `radiate` has formed, each into the Gaussian with its moments."""

from ...model.state import QOP, widened
from ...simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    add,
    add_outer,
    axpy,
    dense,
    load,
    pack,
    routine,
    scale,
    splat,
    store,
    symmetric,
    tag_of,
    tagged,
    unpack,
    unrolled,
    where,
)
from .components import heaviest, read, write
from .radiate import Family, in_use, mean_of, terms_of


@unrolled
def _keep_groups(brood: Record) -> None:
    """Of each distance, only the tag: as the last bits of 1."""
    brood.distance = [tagged(splat(1.0), tag_of(distance)) for distance in brood.distance]


def _part(brood: Record, which: int) -> Vector:
    """The parent's first moments, and all its moments in two halves. Each part's sums fit the registers."""
    moments = *brood.x, *brood.square
    return (brood.x, moments[: len(moments) // 2], moments[len(moments) // 2 :])[which]


@unrolled
def _no_sums(brood: Record) -> tuple:
    return tuple(splat((0.0,) * len(_part(brood, which))) for which in range(3))


@dense
def _sum_children(brood: Record, losses: Array, mark: Lanes) -> Vector:
    """Over those of one group, weighted: 1, the change in q/p, and its square."""
    own = (0.0, 0.0, 0.0)
    for loss, distance in zip(terms_of(brood, losses), brood.distance, strict=True):
        own = axpy(where(distance == mark, loss.weight, 0.0), (1.0, *loss.fractions), own)
    scaled = brood.weight * brood.qop
    brood.shift = shift = scaled * own[1]
    return brood.weight * own[0], shift, scaled * brood.qop * own[2]


@unrolled
def _add_part(brood: Record, which: int, factor: Lanes, sums: Vector) -> Vector:
    return axpy(factor, _part(brood, which), sums)


@dense
def _write_group(component: Record, centre: Vector, changes: Vector, moments: Vector, lanes: Mask) -> None:
    (total, shift, square, *shifted), size = changes, len(centre)
    x, second = add(moments[:size], widened((shift,), (QOP,), size)), unpack(moments[size:])
    edge = add(add(second[QOP], tuple(shifted)), widened((shifted[QOP] + square,), (QOP,), size))
    c = pack(symmetric(size, lambda i, j: edge[i + j - QOP] if QOP in (i, j) else second[i][j]))
    x, c = scale(where(total > 0, 1.0 / total, 0.0), (x, c))
    write(component, where(lanes, (total, add(centre, x), pack(add_outer(unpack(c), -1.0, x))), read(component)))


@routine
def merge_groups(family: Family, shares: Array, lanes: Mask) -> None:
    """In these lanes, put in the parents' place the Gaussians with the moments of the groups.

    `shares[group]` gets K + 2 rows: the weight that came from each parent, then the weighted sums of the change in q/p
    and of its square.
    """
    (parents, broods, losses), count, groups = family, in_use(family.parents), len(family.parents)
    centre = mean_of(parents, heaviest(parents, count))
    for p in range(count):
        _keep_groups(broods[p])
    for k in range(groups):
        (shifted, early, late), own = _no_sums(broods[0]), shares[k]
        changes, mark = splat((0.0, 0.0, 0.0)), tagged(splat(1.0), k)
        for p in range(count):
            sums = _sum_children(broods[p], losses, mark)
            changes = add(changes, sums)
            store(own, p, sums[0])
        for p in range(count):
            shifted = _add_part(broods[p], 0, load(broods[p].shift), shifted)
        for p in range(count):
            early = _add_part(broods[p], 1, load(own, p), early)
        for p in range(count):
            late = _add_part(broods[p], 2, load(own, p), late)
        for p in range(count, groups):
            store(own, p, splat(0.0))
        store(own, groups, changes[1])
        store(own, groups + 1, changes[2])
        _write_group(parents[k], centre, changes + shifted, early + late, lanes)
