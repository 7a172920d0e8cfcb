"""One Parquet file of results, on the disk or behind a URL. It appears whole or not at all.

Its schema's metadata says how the results were made. Its footer also lists the inputs that it covers, so
the finished files are all the state that resuming needs.
"""

import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torchonset.corpus.inputs.locations import UNKNOWN, Input, Location, source_of
from torchonset.corpus.outputs.columns import TableColumns, row_of, schema_of
from torchonset.corpus.outputs.recipe import RunRecipe
from torchonset.corpus.results import Result
from torchonset.errors import AudioError, TorchonsetError, UsageError, import_extra
from torchonset.io.files.atomic import atomic_write
from torchonset.io.files.outputs import forced, write_output
from torchonset.io.files.remote import copy_url, open_url, status_of, write_url
from torchonset.io.files.urls import sibling

FORMAT, VERSION = "torchonset.table", 1

_SCHEMA_KEY, _FOOTER_KEY = b"torchonset", b"torchonset.part"
_GROUP_ROWS, _GROUP_ONSETS = 4096, 1 << 19
# Readers refuse a footer of over 100 MB.
_MOST_LISTED = 1_000_000

_log = logging.getLogger("torchonset")


class Covered(NamedTuple):
    """An input's rows in a part, which follow each other. `version` is None if it is to be tried again."""

    input: str
    version: str | None
    rows: int
    failed: int


class Footer(NamedTuple):
    """`recipe` and `sha256` are digests, of the settings and of the rows."""

    recipe: str
    sha256: str
    inputs: list[Covered]


def input_id(item: Input) -> str:
    return hashlib.sha256(item.identity.encode(errors="backslashreplace")).hexdigest()[:20]


def input_version(item: Input) -> str:
    size, version, _ = item.status or UNKNOWN
    return hashlib.sha256(json.dumps([size, version, item.key]).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class TablePart:
    """A file to write, in the place of any that is there.

    Attributes:
        in_folder: Whether it is one of a folder's parts, and not a table by itself.
        kept: The ids of the inputs whose rows are carried over from the file that is there.
    """

    location: Location = field(repr=False)
    columns: TableColumns
    each_channel: bool
    recipe: RunRecipe
    force: bool
    in_folder: bool
    kept: frozenset[str] = frozenset()

    def write(self, results: Iterable[tuple[Input, Result]]) -> None:
        parquet = import_extra("pyarrow.parquet", "parquet")
        about = {"format": FORMAT, "version": VERSION, **asdict(self.recipe)}
        schema = schema_of(self.columns, self.each_channel).with_metadata({_SCHEMA_KEY: json.dumps(about)})
        covered: list[Covered] = []
        digest = hashlib.sha256()
        with suppress(_KeepEarlier), self._replacing() as file:
            with parquet.ParquetWriter(file, schema, compression="zstd") as writer:
                for rows in _row_groups(chain(self._kept_rows(covered), self._new_rows(results, covered))):
                    table = import_extra("pyarrow", "parquet").Table.from_pylist(rows, schema)
                    _add_rows(digest, table)
                    writer.write_table(table)
                listed = covered if len(covered) <= _MOST_LISTED else []
                footer = Footer(self.recipe.digest, digest.hexdigest(), listed)
                writer.add_key_value_metadata(
                    {_FOOTER_KEY: json.dumps(footer._asdict(), separators=(",", ":"))}
                )
            if self.in_folder and len(covered) == 1 and covered[0].version is None:
                self._prefer_earlier(covered[0])

    def _new_rows(self, results: Iterable[tuple[Input, Result]], covered: list[Covered]) -> Iterator[Any]:
        current = None
        for item, result in results:
            if item is not current:
                current = item
                covered.append(Covered(input_id(item), input_version(item), 0, 0))
            name, version, rows, failed = covered[-1]
            if isinstance(result.outcome, TorchonsetError):
                failed += 1
                # A member that is no audio will stay so. All else may work the next time.
                if not (result.item.member and isinstance(result.outcome, AudioError)):
                    version = None
            covered[-1] = Covered(name, version, rows + 1, failed)
            yield row_of(result, self.columns)

    def _kept_rows(self, covered: list[Covered]) -> Iterator[Any]:
        if not self.kept:
            return
        with _opened(self.location) as table:
            rows = (row for batch in table.iter_batches(use_threads=False) for row in batch.to_pylist())
            for earlier in (_footer(table, self.location) or Footer("", "", [])).inputs:
                covered += [earlier] * (earlier.input in self.kept)
                yield from (row for row in islice(rows, earlier.rows) if earlier.input in self.kept)

    def _prefer_earlier(self, attempt: Covered) -> None:
        """An attempt that broke off does not replace one that got further."""
        footer = read_footer(self.location)
        if footer and footer.recipe == self.recipe.digest and len(footer.inputs) == 1:
            (earlier,) = footer.inputs
            if earlier.rows - earlier.failed > attempt.rows - attempt.failed:
                raise _KeepEarlier

    @contextmanager
    def _replacing(self) -> Iterator[BinaryIO]:
        location = self.location
        if isinstance(location, str):
            with tempfile.TemporaryFile() as file:
                yield file
                self._back_up_if_edited()
                file.seek(0)
                write_url(location, file.read())
        elif self.in_folder:
            with atomic_write(location, durable=True) as local:
                yield local
                self._back_up_if_edited()
        else:
            with forced(self.force), write_output(location, "table") as local:
                yield local

    def _back_up_if_edited(self) -> None:
        """Among parts the copy is hidden, or readers would take it for more of the table."""
        location = self.location
        if self.force or not _exists(location) or is_unedited(location):
            return
        name = "." * self.in_folder + source_of(location).replace(os.sep, "/").rpartition("/")[2]
        for number in count(1):
            ending = ".backup" if number == 1 else f".backup-{number}"
            backup = (
                sibling(location, name + ending)
                if isinstance(location, str)
                else location.with_name(name + ending)
            )
            if not _exists(backup):
                break
        if isinstance(location, Path):
            location.rename(backup)
        else:
            copy_url(location, str(backup))
        cause = "is not an unedited output, so it is kept as"
        _log.warning("%s: %s %s (--force keeps no copy)", source_of(location), cause, name + ending)


class _KeepEarlier(Exception):
    pass


def read_footer(location: Location) -> Footer | None:
    """None for a file that is missing, damaged or someone else's."""
    with _unless_damaged(), _opened(location) as table:
        return _footer(table, location)
    return None


def is_unedited(location: Location) -> bool:
    """Whether torchonset wrote these very rows. It reads them all."""
    with _unless_damaged(), _opened(location) as table:
        if footer := _footer(table, location):
            digest = hashlib.sha256()
            for batch in table.iter_batches(_GROUP_ROWS, use_threads=False):
                _add_rows(digest, batch)
            return digest.hexdigest() == footer.sha256
    return False


def _footer(table: Any, location: Location) -> Footer | None:
    metadata = table.metadata.metadata or {}
    if _SCHEMA_KEY in metadata and json.loads(metadata[_SCHEMA_KEY])["version"] > VERSION:
        raise UsageError(
            f"{source_of(location)}: is from a newer torchonset; upgrade, or choose another output"
        )
    if _FOOTER_KEY not in metadata:
        return None
    stored = json.loads(metadata[_FOOTER_KEY])
    inputs = [Covered(*each) for each in stored["inputs"]]
    fits = not inputs or sum(each.rows for each in inputs) == table.metadata.num_rows
    return Footer(stored["recipe"], stored["sha256"], inputs) if fits else None


@contextmanager
def _unless_damaged() -> Iterator[None]:
    """Passes over what a missing or damaged file raises, but not over a failure to reach it."""
    try:
        yield
    except OSError as error:
        if error.errno and not isinstance(error, FileNotFoundError):
            raise
    except (ValueError, KeyError, TypeError) as error:
        if isinstance(error, UsageError):
            raise


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    with (
        location.open("rb")
        if isinstance(location, Path)
        else open_url(location, status_of(location).size) as file
    ):
        yield import_extra("pyarrow.parquet", "parquet").ParquetFile(file, pre_buffer=False)


def _exists(location: Location) -> bool:
    if isinstance(location, Path):
        return os.path.lexists(location)
    with suppress(FileNotFoundError):
        return bool(status_of(location))
    return False


def _add_rows(digest: Any, table: Any) -> None:
    for row in table.to_pylist():
        digest.update(json.dumps(row, default=str).encode())


def _row_groups(rows: Iterable[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    group, onsets = [], 0
    for row in rows:
        group.append(row)
        onsets += len(row.get("times") or ())
        if len(group) == _GROUP_ROWS or onsets >= _GROUP_ONSETS:
            yield group
            group, onsets = [], 0
    if group:
        yield group
