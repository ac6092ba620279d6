"""Lanes and small matrices: one track per lane of one LLVM vector."""

from .columns import COLUMN, as_column, describe_column, gather_column, prefetch_column
from .functions import (
    arc_functions,
    asin,
    atan2,
    exp,
    log,
    polynomial,
    rough_asin_ratio,
    rough_log,
    short_arc_functions,
    sincos,
)
from .host import EPSILON, REAL, WIDTH
from .jit import kernel, routine
from .lanes import (
    any_lane,
    clip,
    copysign,
    count_lanes,
    floor,
    isfinite,
    lane,
    lane_numbers,
    max_lane,
    maximum,
    minimum,
    rarely,
    rint,
    splat,
    sqrt,
    tag_of,
    tagged,
    to_int,
    to_real,
    where,
)
from .matrix import (
    add,
    add_outer,
    axpy,
    cross,
    diagonal,
    dot,
    invert,
    matmul,
    matvec,
    normalised,
    pack,
    quick_dot,
    scale,
    similarity,
    sub,
    symmetric,
    transpose,
    unit,
    unpack,
)
from .memory import (
    add_to_row,
    aligned_zeros,
    gather,
    gather_row,
    lane_record,
    load,
    prefetch,
    restash,
    scatter,
    scatter_row,
    stash,
    store,
    unstash,
)
from .registers import dense
from .stages import Stage, Workspace, run_stages, stage
from .unroll import unrolled
from .values import Array, Ints, Lanes, Mask, Matrix, Record, Vector
