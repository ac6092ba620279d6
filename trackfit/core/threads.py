"""Running slices of a batch on the CPUs that this job was granted."""

import contextlib
import functools
import math
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from pathlib import Path

from .errors import InputError

MAX_THREADS = 1024
_FREELY = contextlib.nullcontext()
_turn: ContextVar[contextlib.AbstractContextManager] = ContextVar("turn", default=_FREELY)


def _cgroup_quotas(membership: Path, root: Path) -> Iterator[int]:
    """CPU quotas of this process's control groups and their parents, version 1 or 2."""
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            group = Path(name.lstrip("/"))
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    text = " ".join((root / controllers / folder / file).read_text() for file in files)
                    quota, period = map(int, text.split())
                    if quota > 0:
                        yield math.ceil(quota / period)


def granted_cpus(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of the affinity mask, the cgroup quota and the batch system's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    condor = os.environ.get("OMP_NUM_THREADS", "") if "_CONDOR_JOB_AD" in os.environ else ""  # set to request_cpus
    limits += [int(count) for count in (slurm, condor) if count.isdecimal() and int(count) > 0]
    return min(limits + list(_cgroup_quotas(membership, root)))


def thread_count(threads: int | None) -> int:
    if threads is None:
        return granted_cpus()
    if not isinstance(threads, numbers.Integral) or isinstance(threads, bool) or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads is {threads!r}; it must be a whole number from 1 to {MAX_THREADS}")
    return int(threads)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_THREADS, "trackfit")


@contextlib.contextmanager
def taking_turns(turn: contextlib.AbstractContextManager) -> Iterator[None]:
    """Within this, `own_turn` holds `turn`. All else that the thread does can overlap with another's kernels."""
    token = _turn.set(turn)
    try:
        yield
    finally:
        _turn.reset(token)


@contextlib.contextmanager
def own_turn() -> Iterator[None]:
    """Hold the turn, unless this thread has it already."""
    with _turn.get(), taking_turns(_FREELY):
        yield


def run_slices(
    make_worker: Callable[[], Callable[[int, int], object]], count: int, step: int, threads: int | None
) -> None:
    """Call `worker(start, stop)` over `range(count)` in slices of `step`.

    Each thread makes its own worker, which can therefore own scratch space, and takes the next
    slice when it is free.
    """
    starts = iter(range(0, count, step))

    def drain() -> None:
        try:
            worker = make_worker()
            for start in starts:
                worker(start, min(start + step, count))
        finally:
            for _ in starts:  # after an error or an interrupt, leave the other threads nothing to do
                pass

    more = min(thread_count(threads), -(-count // step)) - 1
    with own_turn():
        helpers = [_pool(os.getpid()).submit(drain) for _ in range(more)]
        try:
            drain()
        finally:
            wait(helpers)
    for helper in helpers:
        helper.result()
