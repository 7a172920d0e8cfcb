"""Read the footers of the Parquet tables that version 0.3 wrote, which are of version 1."""

import hashlib
from itertools import accumulate
from typing import Any

# These digests are of the weights of `learned`, `learned-open` and the classifier in 0.3.0. A run that was
# begun with one of them goes on when that file is given as the checkpoint.
FORMER_WEIGHTS = {
    "f73dfa4396ba3bc8f153b1e6635323aa",
    "e21314b1a1b032121f00ba7ba353b761",
    "f463237b9cea95390c6511b43186f506",
}


def upgraded_entries(entries: list[list[Any]], table: Any) -> list[list[Any]]:
    """Bring a footer's entries to version 2.

    An entry was an input's id, its version, and its numbers of rows and of failures. The version was None
    if the input was to be tried again. Version 2 adds whether it is complete, and two more ids. The one by
    the input's name is found from the column `source`, and the one by its path from the table stays empty.

    Args:
        table: The open `pyarrow.parquet.ParquetFile`.
    """
    sources = table.read(["source"], use_threads=False)["source"]
    ends = accumulate(rows for _, _, rows, _ in entries)
    return [
        [name, version or "", rows, failed, version is not None, "", _name_id(sources[end - 1].as_py())]
        for (name, version, rows, failed), end in zip(entries, ends, strict=True)
    ]


def _name_id(source: str) -> str:
    name = source.partition("?")[0] if source.startswith(("http", "webdav", "abfs", "az")) else source
    return hashlib.sha256(name.encode()).hexdigest()[:12]
