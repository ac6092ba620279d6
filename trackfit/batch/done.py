"""Whether a job's output is there already.

It is if it has the same settings, is undamaged, and no file that it depends on has changed. A file that was looked for
in vain counts among those.
"""

import contextlib
import json
import time
from typing import Any

from ..core.errors import InputError
from ..io.writing.layout import Layout
from ..io.writing.output import plain, read_metadata, read_tables
from .job import Job, configuration
from .plan import InputRecord
from .provenance import changed, unlisted
from .summary import Tally, summarise, write_summary

ENTRIES_AT_ONCE = 16384


def _same_job(job: Job, stored: dict[str, Any]) -> bool:
    ours = configuration(job.metadata), plain(job.shard), job.settings.layout, list(job.inputs)
    paths = [record["path"] for record in stored.get("inputs", ())]
    if (configuration(stored), stored.get("shard"), Layout.of(stored), paths) != ours:
        return False
    for position, record in enumerate(stored["inputs"]):
        low, high = job.shard.share(position, len(job.inputs))
        sound = record.get("digest") and not record["error"]
        if low < high and (not sound or changed(unlisted([record, *record["files"]]))):
            return False
    return True


def already_done(job: Job) -> dict[str, Any] | None:
    """The summary, if the output holds exactly this job, undamaged, from files that have not changed since."""
    began, tally = time.perf_counter(), Tally()
    try:
        if not _same_job(job, stored := read_metadata(job.output)):
            return None
        for table in read_tables(job.output, ENTRIES_AT_ONCE, whole=True):
            tally.count(table)
    except (InputError, KeyError, TypeError):  # the last two from damaged metadata
        return None
    inputs = [InputRecord(**record) for record in stored["inputs"]]
    return summarise(job, True, inputs, tally, time.perf_counter() - began, 1) | {"skipped": True}


def keep_summary(path: str, summary: dict[str, Any]) -> None:
    """Write the summary of a job. One that was skipped leaves that of the run itself, which has its times."""
    if summary["skipped"]:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
            earlier = json.load(file)
            if all(earlier[key] == summary[key] for key in ("output", "shard", "entries", "status", "failed")):
                return
    write_summary(path, summary)
