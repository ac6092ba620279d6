"""Stages get their arrays by name, and run in the order listed."""

import gc
from typing import NamedTuple

import numpy as np
import pytest

from trackfit.kernels.simd import (
    WIDTH,
    Workspace,
    aligned_zeros,
    kernel,
    lane_record,
    load,
    run_stages,
    stage,
    store,
    where,
)
from trackfit.kernels.status import Status

RECORD = lane_record(large=bool, x=(), status=int)


class Pair(NamedTuple):
    table: np.ndarray
    extra: np.ndarray | None


@stage
def add(record, pair):
    store(record.x, load(record.x) + pair.table[1, 2] * len(pair.table))


@stage
def double(factor, record):
    store(record.x, load(record.x) * (2.0 if factor is None else factor[0]))


@stage
def judge(record):
    store(record.large, load(record.x) > 11.0)
    store(record.status, where(load(record.large), Status.TOO_LARGE, Status.OK))


@kernel
def run(bound):
    run_stages(bound)


@pytest.mark.parametrize("factor", [None, np.array([3.0], np.float32)])
def test_order_and_arguments(factor):
    record, start = aligned_zeros((), RECORD), np.arange(WIDTH)
    record["x"] = start
    work = Workspace(record=record, pair=Pair(np.arange(6.0).reshape(2, 3) / 2, None), factor=factor)
    run(work.bind([add, double, judge, add]))
    assert gc.isenabled()  # which compiling switches off for a while
    middle = (start + 5) * (2 if factor is None else 3)
    assert record["x"].tolist() == (middle + 5).tolist()
    assert record["large"].tolist() == (middle > 11).tolist()
    assert record["status"].tolist() == (Status.TOO_LARGE * (middle > 11)).tolist()


def test_a_strided_array_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        Workspace(x=np.zeros(4)[::2])
