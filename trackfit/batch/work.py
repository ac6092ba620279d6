"""Doing one chunk: read, process, carry branches over, flatten. The same on a thread and on a Dask worker."""

import contextlib
import re
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import awkward as ak
import numpy as np

from ..core.errors import InputError
from ..core.jagged import records, strip_nesting
from ..core.slips import Evidence, collecting
from ..core.threads import taking_turns
from ..files.stamps import Stamps, note, place, touched, watching
from ..io.task import Source, Task
from ..io.writing.columns import Table, flatten
from .plan import Chunk
from .provenance import CHANGED


@dataclass
class Clock:
    """Seconds by stage: elapsed, and on the CPU in the thread that ran the stage."""

    wall: Counter[str] = field(default_factory=Counter)
    cpu: Counter[str] = field(default_factory=Counter)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.thread_time()
        try:
            yield
        finally:
            self.wall.update({name: time.perf_counter() - wall})  # type: ignore[dict-item]
            self.cpu.update({name: time.thread_time() - cpu})  # type: ignore[dict-item]

    def add(self, other: "Clock") -> None:
        self.wall.update(other.wall)
        self.cpu.update(other.cpu)


@dataclass
class Outcome:
    """A chunk's table, or what is wrong with its input."""

    table: Table | None = None
    error: str | None = None
    clock: Clock = field(default_factory=Clock)
    reused: bool = False
    #: The files that were opened for this chunk.
    read: Stamps = field(default_factory=dict)
    #: Those with which a Dask worker opened the input.
    opened: Stamps = field(default_factory=dict)
    evidence: Evidence = field(default_factory=Evidence)


class Opened(NamedTuple):
    """An input, and the files that were read to open it, as they were before."""

    source: Source
    read: Stamps


def blame(path: str, error: BaseException) -> str:
    """One line that names the input and the cause."""
    cause = " ".join(str(getattr(error, "strerror", None) or error).split())
    if not isinstance(error, InputError):
        cause = f"cannot be read: {cause[:300] or type(error).__name__}"
    return cause if path in cause else f"{path}: {cause}"


def changed_under(path: str, file: str) -> str:
    """The error of an input, when it or a file that was read for it has changed."""
    return f"{path}: {'it' if file == place(path) else file} {CHANGED}"


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """A damaged file can make a reader raise almost anything; all of it is that input's fault."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(blame(path, error)) from error


def open_input(task: Task, path: str, carry: tuple[str, ...]) -> Opened:
    with reading(path), watching() as read:
        note(path)
        source = task.open(path, carry)
        for file in getattr(source, "files", ()):
            note(file)
    return Opened(source, read)


def with_carried(result: ak.Array, chunk: ak.Array, names: tuple[str, ...]) -> ak.Array:
    """Flat records with the chunk's fields `names` added, repeated for each result of an input entry."""
    chunk, _ = strip_nesting(chunk, 1)
    flat, _ = strip_nesting(result, 1)
    if len(flat) != len(chunk) or result.ndim == 2 and len(result) == len(chunk):
        chunk = chunk[np.repeat(np.arange(len(chunk)), ak.to_numpy(ak.num(result, axis=1)))]
    columns = {name: flat[name] for name in flat.fields}
    kept = set(names) - set(columns)  # no other branch may take such a name
    for name in names:
        branch = re.sub(r"[^\w.]", "_", name)  # ROOT gives meanings to slashes, colons and brackets
        while branch in columns or branch != name and branch in kept:
            branch = f"input_{branch}"
        columns[branch] = chunk[name]
    return records(columns, len(flat))


def do_chunk(
    task: Task,
    opened: Opened,
    chunk: Chunk,
    carry: tuple[str, ...],
    threads: int,
    turn: contextlib.AbstractContextManager,
) -> Outcome:
    """`turn` is held while kernels run, which lets other threads read and prepare in the meantime."""
    outcome, source = Outcome(), opened.source
    try:
        with watching() as outcome.read, collecting() as outcome.evidence:
            with outcome.clock.stage("read"), reading(chunk.path):
                entries = source.read(chunk.start, chunk.stop)
            with taking_turns(turn), outcome.clock.stage("fit"):
                result = task.process(entries, threads)
        with outcome.clock.stage("flatten"):
            names = tuple(getattr(source, "carried", carry))
            outcome.table = flatten(with_carried(result, entries, names) if names else result)
    except InputError as error:
        outcome.error = blame(chunk.path, error)
    if path := touched(outcome.read | opened.read):  # which is then also the cause of any error
        outcome.table, outcome.error = None, changed_under(chunk.path, path)
    return outcome
