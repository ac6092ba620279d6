"""The evidence of slips as an output stores it, and the line that it comes to.

The output holds counts, so a resumed or merged job is judged as a whole.
"""

import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ..core.slips import Evidence

WHOLE = "whole"  # the key for inputs that no other shard reads; any other is kept apart, since it may fail there


def judged(evidence: Mapping[str, Evidence]) -> dict[str, Any]:
    """An output's "evidence", by the position of the input or WHOLE, and its "warning"."""
    stored = {key: each.stored() for key, each in evidence.items()}
    return {"evidence": stored, "warning": Evidence.restored(sum(stored.values(), [])).verdict()}


def judged_together(shards: Iterable[Mapping[str, Any]], failed: Collection[int] = ()) -> dict[str, Any]:
    """The same from the metadata of shards, without the inputs at the positions that `failed`."""
    kept = (
        entry
        for metadata in shards
        for key, entries in metadata.get("evidence", {}).items()
        if key == WHOLE or int(key) not in failed
        for entry in entries
    )
    return judged({WHOLE: Evidence.restored(kept)})


def print_warning(warning: str | None) -> None:
    if warning:
        print(f"trackfit: warning: {warning}", file=sys.stderr)
