"""What a job did, for a person at a terminal and as JSON for a farm's bookkeeping."""

import json
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import __version__
from ..files.destinations import atomic
from ..io.writing.columns import Table
from ..kernels.status import Status
from .job import Job
from .plan import Chunk, InputRecord
from .work import Clock


def _peak_memory() -> int | None:
    """The most this process has had resident, in bytes."""
    try:
        with open("/proc/self/status") as status:  # getrusage would include the parent's size at the fork
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    except (OSError, StopIteration):
        if sys.platform != "darwin":
            return None
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@dataclass
class Tally:
    """What a run counts as it goes."""

    clock: Clock = field(default_factory=Clock)
    statuses: Counter[int] = field(default_factory=Counter)
    chunks: dict[Chunk, bool] = field(default_factory=dict)  # true if an earlier run did it
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set

    def count(self, table: Table) -> None:
        if "status" in table.values:
            codes, counts = np.unique(table.values["status"], return_counts=True)
            self.statuses.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))


def summarise(
    job: Job, written: bool, inputs: Sequence[InputRecord], tally: Tally, elapsed: float, threads: int
) -> dict[str, Any]:
    """`output` is None if nothing was written. `skipped` is for a job that `--skip-done` ends."""
    names = {status.value: status.name for status in Status}
    reused = sum(tally.chunks.values())
    return {
        "trackfit_version": __version__,
        "command": job.task.command,
        "output": job.output if written else None,
        "shard": str(job.shard),
        "skipped": False,
        "entries": sum(record.entries for record in inputs if not record.error),
        "status": {names.get(code, str(code)): count for code, count in sorted(tally.statuses.items())},
        "failed": [{"path": record.path, "error": record.error} for record in inputs if record.error],
        "notes": list(tally.notes),
        "chunks": {"done": len(tally.chunks) - reused, "reused": reused},
        "threads": threads,
        "elapsed_seconds": elapsed,
        "seconds": dict(tally.clock.wall),
        "cpu_seconds": dict(tally.clock.cpu),
        "peak_memory_bytes": _peak_memory(),
    }


def write_summary(path: str, summary: Mapping[str, Any]) -> None:
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(summary, indent=2) + "\n")


def one_line(summary: Mapping[str, Any]) -> str:
    if summary["skipped"]:
        return f"{summary['output']}: already done"
    counts = ", ".join(f"{count:,} {name}" for name, count in summary["status"].items())
    reused = summary["chunks"]["reused"]
    line = f"{summary['output']}: {summary['entries']:,} entries{f' ({counts})' if counts else ''}"
    return f"{line} in {summary['elapsed_seconds']:.2f} s" + (
        f", {reused} chunks from an earlier run" if reused else ""
    )
