"""Slices of a batch on threads, and the queue of each slice."""

import threading
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import trackfit
from trackfit.core.threads import run_slices, taking_turns
from trackfit.kernels.fitters import loop
from trackfit.kernels.fitters.queue import queue_alike
from trackfit.tracks import engine

DATA = Path(__file__).parents[2] / "data"


def test_the_turn_is_held_just_while_slices_run():
    turn, seen = threading.Lock(), []

    def outer(start, stop):
        run_slices(lambda: lambda *_: seen.append(turn.locked()), 1, 1, 1)  # which must not wait for it again

    with taking_turns(turn):
        assert not turn.locked()
        run_slices(lambda: outer, 4, 1, 2)
        assert not turn.locked()
    run_slices(lambda: outer, 1, 1, 1)
    assert seen == [True] * 4 + [False]


def test_a_fit_gets_ready_before_its_turn_and_fits_within_it(monkeypatch):
    turn, seen = threading.Lock(), []
    for module, name in (engine, "queue_alike"), (loop, "fit_queue"):
        step = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, step=step: seen.append(turn.locked()) or step(*a))
    with taking_turns(turn):
        trackfit.fit(trackfit.read(DATA / "muons.root"), DATA / "generic.json.gz", field=2.0, threads=1)
    assert seen[:2] == [False, True] and all(seen[1:]) and not turn.locked()


@given(st.integers(0, 2**32), st.integers(1, 5000))
def test_the_queue_has_each_track_once_and_like_ones_together(seed, count):
    rng, start = np.random.default_rng(seed), 3
    lengths = rng.choice([0, 1, 5, 6, 127, 300], start + count)
    offsets, queue = np.append(0, np.cumsum(lengths)), np.zeros(count, np.int64)
    rows = rng.integers(0, 1000, offsets[-1] - offsets[start] + 1, np.int32)
    queue_alike(offsets, start, start + count, queue, rows, 1000)
    np.testing.assert_array_equal(np.sort(queue), np.arange(start, start + count))
    assert (np.diff(np.minimum(lengths[queue], 127)) < 0).sum() <= count // 2000
