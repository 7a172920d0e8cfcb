"""One Parquet file of results, on the disk or behind a URL. It appears whole or not at all.

Its schema's metadata says how the results were made. Its footer lists the inputs that its rows are of, so the
finished files are all that resuming needs.
"""

import hashlib
import json
import logging
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchonset.corpus.columns import Columns, common_schema, conformed
from torchonset.corpus.datasets import plain
from torchonset.corpus.inputs import Input, divide
from torchonset.corpus.recipe import Recipe
from torchonset.corpus.tasks import Output, Report
from torchonset.errors import UsageError
from torchonset.inference.many import Outcome
from torchonset.io.files.remote import exists, open_file, remove_file, replacing
from torchonset.io.files.urls import Location, child, digest, file_name, parent, shown, split_url
from torchonset.stored.tables import upgraded_entries

FORMAT, VERSION = "torchonset.table", 2

_SCHEMA_KEY, _FOOTER_KEY = b"torchonset", b"torchonset.part"
_BATCH_ROWS, _ROW_GROUP_BYTES = 1024, 16 << 20
# Readers refuse a footer of over 100 MB.
_MOST_ENTRIES = 1_000_000

_log = logging.getLogger("torchonset")


class Entry(NamedTuple):
    """The rows of one input in a part, which follow each other.

    Attributes:
        id: A digest of the input's absolute path or its URL.
        version: A digest of its size and its time or ETag, and of what a manifest says of it.
        is_complete: False if another try may give more.
        relative_id, name_id: Digests of its path from the table, and of its name as it was given, without a
            query. By these it is known again after a move.
    """

    id: str
    version: str
    rows: int
    failed: int
    is_complete: bool
    relative_id: str
    name_id: str

    @property
    def good(self) -> int:
        return self.rows - self.failed

    def with_row(self, failed: bool, is_final: bool) -> "Entry":
        is_complete = self.is_complete and (is_final or not failed)
        return self._replace(rows=self.rows + 1, failed=self.failed + failed, is_complete=is_complete)

    def is_ahead_of(self, new: "Entry") -> bool:
        """Tell whether a new try at the same input broke off before it had given as many rows."""
        return not new.is_complete and new.version == self.version and new.good < self.good


class Footer(NamedTuple):
    """What a part says of itself. `recipe` and `sha256` are digests, of its settings and of its rows."""

    recipe: str
    sha256: str
    inputs: list[Entry]
    schema: Any


def input_id(item: Input) -> str:
    return digest(item.identity, 20)


def entry_of(item: Input, folder: Location) -> Entry:
    """Describe an input, as yet without rows, for a table in `folder`."""
    about = [*item.status[:2], item.key, *([plain(item.kept)] if item.kept else [])]
    relative, name = item.file, item.source if item.is_local else split_url(item.source)[0]
    if item.is_local and isinstance(folder, Path):
        with suppress(ValueError):  # They lie on different drives.
            relative = os.path.relpath(item.file, folder)
    version = digest(json.dumps(about, default=str))
    return Entry(input_id(item), version, 0, 0, True, digest(relative + item.tag), digest(name + item.tag))


@dataclass(frozen=True)
class Part(Output):
    """A file of rows. Those that it has already stay, unless they are dropped or done again.

    Attributes:
        is_alone: Whether it is a table by itself, and not one of a folder's parts.
        earlier: By their ids in the file that is there, how entries are to be listed now; None drops one.
        drops_rows: Whether the file that is there has good rows that neither stay nor are done again.
    """

    location: Location = field(repr=False)
    columns: Columns
    recipe: Recipe
    force: bool
    is_alone: bool
    earlier: Mapping[str, Entry | None] = field(default_factory=dict)
    drops_rows: bool = False

    @property
    def is_shared(self) -> bool:  # type: ignore[override]
        return isinstance(self.location, str)

    def write(self, outcomes: Iterable[Outcome], report: Report) -> None:
        """Write the file. New rows wait on the disk until the types of all their columns are known."""
        entries: dict[str, Entry] = {}
        schemas = []
        with tempfile.TemporaryFile() as waiting:
            for some in divide(outcomes, lambda outcome: getattr(outcome.curve, "nbytes", 0)):
                for outcome in some:
                    report.count(outcome)
                    item, name = outcome.key, input_id(outcome.key.input)
                    entry = entries.get(name) or entry_of(item.input, parent(self.location))
                    entries[name] = entry.with_row(bool(outcome.error), item.is_final)
                pickle.dump(table := self.columns.table(some), waiting)
                schemas.append(table.schema)
            waiting.seek(0)
            self.save(entries, (pickle.load(waiting) for _ in schemas), schemas)

    def save(self, entries: dict[str, Entry], tables: Iterable[Any], schemas: Sequence[Any]) -> None:
        """Write the rows that stay, and then those of `tables`, which `entries` list. No rows, no file."""
        # Another job may have written the file since the plan was made, so its footer is read again.
        footer = read_footer(self.location)
        there = footer.inputs if footer and footer.recipe == self.recipe.digest else []
        planned = ((entry, self.earlier.get(entry.id, entry)) for entry in there)
        staying = {
            entry.id: old._replace(rows=entry.rows)
            for entry, old in planned
            if old and (old.id not in entries or old.is_ahead_of(entries[old.id]))
        }
        new = entries.keys() - {entry.id for entry in staying.values()}
        listed = [*staying.values(), *(entry for entry in entries.values() if entry.id in new)]
        if not listed:
            self.back_up()
            return remove_file(self.location)
        old_rows = _rows_of(_batches(self.location), there, staying) if staying else ()
        rows = chain(old_rows, _rows_of(tables, entries.values(), new))
        schemas = [*schemas, self.columns.schema, *([footer.schema] if staying and footer else [])]
        with replacing(self.location) as file:
            _write(file, rows, common_schema(schemas), listed, self.recipe)
            self.back_up()

    def back_up(self) -> None:
        """Copy the file that is there, if anything would be lost with it.

        Among parts the copy is hidden, or readers would take it for more of the table.
        """
        if self.force or not exists(self.location) or (not self.drops_rows and is_unedited(self.location)):
            return
        reason = "has rows that this run does not give" if self.drops_rows else "is not an unedited output"
        stem = ("" if self.is_alone else ".") + file_name(self.location)
        names = (f"{stem}.backup" + (f"-{number}" if number > 1 else "") for number in count(1))
        name = next(name for name in names if not exists(child(parent(self.location), name)))
        with open_file(self.location) as file, replacing(child(parent(self.location), name)) as copy:
            shutil.copyfileobj(file, copy)
        _log.warning(f"{shown(self.location)}: {reason}, so it is kept as {name} (--force keeps no copy)")


def _write(file: BinaryIO, tables: Iterable[Any], schema: Any, entries: list[Entry], recipe: Recipe) -> None:
    about, checksum = json.dumps({"format": FORMAT, "version": VERSION, **asdict(recipe)}), hashlib.sha256()
    rows = (conformed(table, schema) for table in tables if len(table))
    with pq.ParquetWriter(file, schema.with_metadata({_SCHEMA_KEY: about}), compression="zstd") as writer:
        for some in divide(rows, lambda table: table.nbytes, (_BATCH_ROWS, _ROW_GROUP_BYTES)):
            writer.write_table(table := pa.concat_tables(some))
            _add_rows(checksum, table)
        listed = entries if len(entries) <= _MOST_ENTRIES else []
        footer = {"recipe": recipe.digest, "sha256": checksum.hexdigest(), "inputs": listed}
        writer.add_key_value_metadata({_FOOTER_KEY: json.dumps(footer, separators=(",", ":"))})


def read_footer(location: Location) -> Footer | None:
    """Read a part's footer. A file that is missing, damaged or someone else's has none."""
    with _unless_damaged(), open_file(location) as file:
        table = pq.ParquetFile(file, pre_buffer=False)
        metadata = table.metadata.metadata
        if (version := json.loads(metadata[_SCHEMA_KEY])["version"]) > VERSION:
            raise UsageError(f"{shown(location)}: is from a newer torchonset; upgrade, or write elsewhere")
        stored = json.loads(metadata[_FOOTER_KEY])
        if not stored["inputs"] or sum(entry[2] for entry in stored["inputs"]) == table.metadata.num_rows:
            entries = upgraded_entries(stored["inputs"], table) if version == 1 else stored["inputs"]
            schema = table.schema_arrow.remove_metadata()
            return Footer(stored["recipe"], stored["sha256"], [Entry(*each) for each in entries], schema)
    return None


def is_unedited(location: Location) -> bool:
    """Tell whether torchonset wrote these very rows. It reads them all."""
    with _unless_damaged():
        if footer := read_footer(location):
            checksum = hashlib.sha256()
            for table in _batches(location):
                _add_rows(checksum, table)
            return checksum.hexdigest() == footer.sha256
    return False


@contextmanager
def _unless_damaged() -> Iterator[None]:
    """Pass over what a missing or damaged file raises, but not over a failure to reach it."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError) as error:
        is_unreachable = getattr(error, "errno", None) and not isinstance(error, FileNotFoundError)
        if is_unreachable or isinstance(error, UsageError):
            raise


def _batches(location: Location) -> Iterator[Any]:
    with open_file(location) as file:
        for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(_BATCH_ROWS, use_threads=False):
            yield pa.Table.from_batches([batch])


def _rows_of(tables: Iterable[Any], entries: Iterable[Entry], wanted: Any) -> Iterator[Any]:
    """Keep the rows of the `wanted` ids, in tables that together hold the rows of `entries`."""
    mask = np.array([entry.id in wanted for entry in entries for _ in range(entry.rows)], bool)
    for table in tables:
        own, mask = mask[: len(table)], mask[len(table) :]
        yield table if own.all() else table.filter(own)


def _add_rows(checksum: Any, table: Any) -> None:
    for batch in table.to_batches(_BATCH_ROWS):
        checksum.update("".join(json.dumps(row, default=str) for row in batch.to_pylist()).encode())
