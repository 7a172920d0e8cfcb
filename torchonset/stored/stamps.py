"""Read what versions 0.1 to 0.3 recorded about their outputs, before there was one ledger.

They kept a stamp of an output's name, kind and digest in an extended attribute of the file or, where there
were none, in a file in its folder. A run over many recordings also kept a journal at the top of its output
folder, and each job of an array a journal of its own. These are only ever read, and left where they are.

This module imports nothing from the package, so that the ledger in `io` can call it.
"""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

_ATTRIBUTE = "user.torchonset"
_STAMPS = ".torchonset-stamps"
_JOURNAL = re.compile(r"\.torchonset-journal(-\d+-of-\d+)?")

# An output's kind, its digest, and what it was made from. The journals of version 0.1 hold no digests.
Entry = tuple[str, str | None, dict[str, Any]]


def earlier_entries(path: Path) -> list[Entry]:
    """List what was recorded for the output at an absolute path, the latest and most detailed first."""
    found = []
    for folder in path.parents:
        if entries := entries_in(folder):
            found += entries.get(path.relative_to(folder).as_posix(), [])
    if sys.platform == "linux":
        with suppress(OSError):
            stamps = _parse(os.getxattr(path, _ATTRIBUTE))
            found += [_entry(stamp) for stamp in stamps if stamp["output"] == path.name]
    return found


@lru_cache(maxsize=256)
def entries_in(folder: Path) -> dict[str, list[Entry]]:
    """Read the entries of a folder's journals and stamps, under each output's path from that folder."""
    stamps: list[dict[str, Any]] = []
    journals: list[dict[str, Any]] = []
    with suppress(OSError):
        for name in sorted(os.listdir(folder)):  # noqa: PTH208
            if name == _STAMPS:
                stamps += _parse((folder / name).read_bytes())
            elif _JOURNAL.fullmatch(name):
                journals += _parse((folder / name).read_bytes())
    # Only the jobs of an array stated a time, and their entries are later than those of the main journal.
    journals.sort(key=lambda line: line.pop("written_ns", 0))
    entries: dict[str, list[Entry]] = {}
    for line in (*stamps, *journals):
        entries.setdefault(line["output"], []).insert(0, _entry(line))
    return entries


def _parse(data: bytes) -> Iterator[dict[str, Any]]:
    """Yield the entries among JSON Lines, without a journal's header or a line that a kill cut short."""
    for line in data.splitlines():
        with suppress(ValueError, TypeError, KeyError):
            stored = json.loads(line)
            if isinstance(stored["output"], str) and stored.pop("version", 1) == 1:
                yield stored


def _entry(line: dict[str, Any]) -> Entry:
    origin = {key: value for key, value in line.items() if key not in ("output", "kind", "sha256")}
    return line.get("kind", "onsets"), line.get("sha256"), origin
