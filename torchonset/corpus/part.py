"""One Parquet file of results, on the disk or behind a URL. It appears whole or not at all.

Its schema's metadata says how the results were made. Its footer lists the inputs that its rows are of, so the
finished files are all that resuming needs.
"""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import chain, count, groupby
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
from torchonset.io.files.remote import exists, open_file, replacing
from torchonset.io.files.urls import Location, child, file_name, parent, shown, split_url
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


class Footer(NamedTuple):
    """What a part says of itself. `recipe` and `sha256` are digests, of its settings and of its rows."""

    recipe: str
    sha256: str
    inputs: list[Entry]
    schema: Any


def input_id(item: Input) -> str:
    return _digest(item.identity)[:20]


def entry_of(item: Input, folder: Location) -> Entry:
    """Describe an input, as yet without rows, for a table in `folder`."""
    about = [*item.status[:2], item.key, *([plain(item.kept)] if item.kept else [])]
    relative = item.file
    if item.is_local and isinstance(folder, Path):
        with suppress(ValueError):  # They lie on different drives.
            relative = os.path.relpath(item.file, folder)
    name = item.source if item.is_local else split_url(item.source)[0]
    texts = json.dumps(about, default=str), relative + item.tag, name + item.tag
    version, *ids = (_digest(text)[:12] for text in texts)
    return Entry(input_id(item), version, 0, 0, True, *ids)


@dataclass(frozen=True)
class Rows(Output):
    """Makes the results of a task into entries and a table, and hands those back."""

    columns: Columns
    folder: Location = field(repr=False)

    def write(self, inputs: Sequence[Input], outcomes: Iterable[Outcome], report: Report) -> None:
        entries: list[Entry] = []

        def results() -> Iterator[tuple[Input, Outcome]]:
            for at, same in groupby(outcomes, lambda outcome: outcome.key.input):
                rows, failed, is_complete = 0, 0, True
                for outcome in same:
                    report.count(outcome)
                    rows, failed = rows + 1, failed + bool(outcome.error)
                    is_complete &= not outcome.error or outcome.key.is_lasting
                    yield inputs[at], outcome
                entry = entry_of(inputs[at], self.folder)
                entries.append(entry._replace(rows=rows, failed=failed, is_complete=is_complete))

        table = self.columns.table(results())
        report.results.append((entries, table))


@dataclass(frozen=True)
class Part(Output):
    """A file to write, in the place of any that is there.

    Attributes:
        is_alone: Whether it is a table by itself, and not one of a folder's parts.
        seen: The ids in the file that is there, when the plan was made. Rows that were added since stay.
        kept: By their ids in the file that is there, the entries whose rows stay, as they are to be listed.
        earlier: The same for inputs that are done again. Their rows stay if the new try gets less far.
        drops_rows: Whether the file that is there has good rows that neither stay nor are done again.
    """

    location: Location = field(repr=False)
    rows: Rows
    recipe: Recipe
    force: bool
    is_alone: bool
    seen: frozenset[str] = frozenset()
    kept: Mapping[str, Entry] = field(default_factory=dict)
    earlier: Mapping[str, Entry] = field(default_factory=dict)
    drops_rows: bool = False

    @property
    def is_shared(self) -> bool:  # type: ignore[override]
        return isinstance(self.location, str)

    def write(self, inputs: Sequence[Input], outcomes: Iterable[Outcome], report: Report) -> None:
        self.rows.write(inputs, outcomes, report)
        entries, table = report.results.pop()
        self.save(entries, [table], [table.schema])

    def save(self, entries: list[Entry], tables: Iterable[Any], schemas: Sequence[Any]) -> None:
        """Write the rows that stay, and then those of `tables`, which `entries` list."""
        # Another job may have written the file since the plan was made, so its footer is read again.
        footer = read_footer(self.location)
        there = footer.inputs if footer and footer.recipe == self.recipe.digest else []
        tries = {entry.id: entry for entry in entries}
        staying = {each.id: each for each in there if each.id not in self.seen and each.id not in tries}
        for name, old in self.earlier.items():
            new = tries[old.id]
            if not new.is_complete and new.version == old.version and new.good < old.good:
                staying[name] = old
        staying |= self.kept
        listed = [staying[each.id]._replace(rows=each.rows) for each in there if each.id in staying]
        new_ids = tries.keys() - {entry.id for entry in listed}
        old_rows = _rows_of(_batches(self.location), there, staying) if listed else ()
        schemas = [*schemas, self.rows.columns.schema, *([footer.schema] if listed and footer else [])]
        listed += [entry for entry in entries if entry.id in new_ids]
        with replacing(self.location) as file:
            rows = chain(old_rows, _rows_of(tables, entries, new_ids))
            _write(file, rows, common_schema(schemas), listed, self.recipe)
            self.back_up()

    def back_up(self) -> None:
        """Copy the file that is there, if anything would be lost with it.

        Among parts the copy is hidden, or readers would take it for more of the table.
        """
        if self.force or not exists(self.location):
            return
        if (is_own := is_unedited(self.location)) and not self.drops_rows:
            return
        reason = "has rows that this run does not give" if is_own else "is not an unedited output"
        stem = ("" if self.is_alone else ".") + file_name(self.location)
        names = (f"{stem}.backup" + (f"-{number}" if number > 1 else "") for number in count(1))
        name = next(name for name in names if not exists(child(parent(self.location), name)))
        with open_file(self.location) as file, replacing(child(parent(self.location), name)) as copy:
            shutil.copyfileobj(file, copy)
        _log.warning(f"{shown(self.location)}: {reason}, so it is kept as {name} (--force keeps no copy)")


def _write(file: BinaryIO, tables: Iterable[Any], schema: Any, entries: list[Entry], recipe: Recipe) -> None:
    about, digest = {"format": FORMAT, "version": VERSION, **asdict(recipe)}, hashlib.sha256()
    rows = (conformed(table, schema) for table in tables if len(table))
    with pq.ParquetWriter(
        file, schema.with_metadata({_SCHEMA_KEY: json.dumps(about)}), compression="zstd"
    ) as writer:
        for some in divide(rows, lambda table: table.nbytes, (_BATCH_ROWS, _ROW_GROUP_BYTES)):
            writer.write_table(table := pa.concat_tables(some))
            _add_rows(digest, table)
        listed = entries if len(entries) <= _MOST_ENTRIES else []
        footer = {"recipe": recipe.digest, "sha256": digest.hexdigest(), "inputs": listed}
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
            digest = hashlib.sha256()
            for table in _batches(location):
                _add_rows(digest, table)
            return digest.hexdigest() == footer.sha256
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


def _rows_of(tables: Iterable[Any], entries: Sequence[Entry], wanted: Any) -> Iterator[Any]:
    """Keep the rows of the `wanted` ids, in tables that together hold the rows of `entries`."""
    mask = np.array([entry.id in wanted for entry in entries for _ in range(entry.rows)], bool)
    for table in tables:
        own, mask = mask[: len(table)], mask[len(table) :]
        yield table if own.all() else table.filter(own)


def _add_rows(digest: Any, table: Any) -> None:
    for batch in table.to_batches(_BATCH_ROWS):
        for row in batch.to_pylist():
            digest.update(json.dumps(row, default=str).encode())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
