"""Parquet files of recordings, as Hugging Face writes them: a column of bytes, of samples or of paths."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import Any, BinaryIO

import numpy as np

from torchonset.corpus.archives import Member, size_fault
from torchonset.corpus.inputs import Input
from torchonset.corpus.settings import Settings
from torchonset.errors import AudioError, import_extra
from torchonset.io.files.remote import open_file, side_by_side

# In order of preference.
PATH_COLUMNS = "audio audio_filepath audio_path wav path file file_name filename url".split()  # noqa: SIM905
_NAME_COLUMNS = ("key", "__key__", "id", "path", "file", "file_name", "filename", "name")
_NO_AUDIO = "holds no audio bytes; paths are followed only in a file of paths alone that is named by itself"
_BATCH_BYTES, _BATCH_ROWS = 8 << 20, 64

_log = logging.getLogger("torchonset")


def parquet_members(file: BinaryIO, settings: Settings) -> Iterator[Member]:
    """Yield the recordings, named by their path, a column such as `id`, or the number of their row."""
    table, audio = _open(file, settings)
    others = [name for name in table.schema_arrow.names if name != audio]
    kept, named = settings.kept(others), [name for name in _NAME_COLUMNS if name in others][:1]
    columns, numbers = [*filter(None, {audio, settings.key_column, *named, *kept})], count()
    _check_columns(table, columns)
    for index in range(table.num_row_groups):
        group = table.metadata.row_group(index)
        row_bytes = group.total_byte_size // max(group.num_rows, 1) + 1
        if fault := size_fault(row_bytes):  # It is not even read, as a page is unpacked whole.
            yield from (Member(str(next(numbers)), fault) for _ in range(group.num_rows))
            continue
        size = min(max(_BATCH_BYTES // row_bytes, 1), _BATCH_ROWS)
        for row in _rows(table.iter_batches(size, [index], columns, use_threads=False)):
            path, contents, rate = _cell(row[audio])
            name = next(filter(None, map(key_of, (path, *map(row.get, named), next(numbers)))))
            yield Member(
                name, contents, rate, row.get(settings.key_column), {each: row[each] for each in kept}
            )


def keys_are_distinct(inputs: Sequence[Input], column: str) -> bool:
    """Tell whether no value of the key column stands in two inputs. It opens every Parquet file."""

    def hashes(item: Input) -> Any:
        keys = []
        # A file that cannot be read is reported when its turn comes.
        with suppress(OSError, ValueError, LookupError), open_file(item.location) as file:
            keys = _parquet(file).read([column], use_threads=False)[column].to_pylist()
        return np.array(list({hash(str(key)) for key in keys}), np.int64)

    own = np.array([hash(item.key or item.source + item.tag) for item in inputs], np.int64)
    tables = [item for item in inputs if item.has_suffix(".parquet") and len(inputs) > 1]
    joined = np.concatenate([own, *side_by_side(hashes, tables)])
    if repeats := len(joined) - len(np.unique(joined)):
        _log.warning(f"the values of {column!r} are not unique, so keys start with their file")
    return not repeats


def holds_only_paths(file: BinaryIO, settings: Settings) -> bool:
    """Tell from the footer alone whether no cell of the audio column holds audio."""
    table, audio = _open(file, settings)
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    return str(table.schema_arrow.field(audio).type) in ("string", "large_string") or all(
        chunk.path_in_schema in (f"{audio}.path", f"{audio}.sampling_rate")
        or (chunk.statistics and chunk.statistics.null_count == chunk.num_values)
        for group in groups
        for chunk in map(group.column, range(group.num_columns))
        if f"{chunk.path_in_schema}.".startswith(f"{audio}.")
    )


def path_rows(file: BinaryIO, settings: Settings) -> tuple[list[dict[str, Any]], str]:
    """Read all rows of a file that holds only paths, and name the column of those."""
    table, audio = _open(file, settings)
    return list(_rows(table.iter_batches(use_threads=False))), audio


def plain(value: Any) -> Any:
    """Give a value, or a row of values, with Python's in the place of Arrow's."""
    if isinstance(value, dict):
        return {name: each.as_py() if hasattr(each, "as_py") else each for name, each in value.items()}
    return value.as_py() if hasattr(value, "as_py") else value


def key_of(cell: Any) -> str | None:
    """Spell a cell as a key. An empty one gives none."""
    return None if (value := plain(cell)) in (None, "") else str(value)


def holds_audio(cell: Any) -> bool:
    return isinstance(cell, dict) and cell.get("array") is not None


def _rows(batches: Iterable[Any]) -> Iterator[dict[Any, Any]]:
    """Yield rows whose values are Arrow's scalars, which keep their exact types."""
    for batch in batches:
        names = batch.schema.names
        yield from (dict(zip(names, row, strict=True)) for row in zip(*batch.columns, strict=True))


def _cell(cell: Any) -> tuple[Any, Any, int | None]:
    """Give the path in an audio cell, and the `contents` and `rate` of its `Member`."""
    fields = dict(cell.items()) if cell.is_valid and hasattr(cell, "items") else {"bytes": cell}
    if (samples := fields.get("array")) is not None and samples.is_valid:
        array = samples.values.to_numpy(zero_copy_only=False)
        # With several channels, it is an array of arrays.
        array = np.stack(array) if array.dtype == object else array
        rate = plain(fields.get("sampling_rate"))
        return fields.get("path"), array if rate else "has samples, but no sampling_rate", rate
    data = plain(fields.get("bytes"))
    return fields.get("path"), size_fault(len(data)) or data if isinstance(data, bytes) else _NO_AUDIO, None


def _parquet(file: BinaryIO) -> Any:
    return import_extra("pyarrow.parquet", "parquet").ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)


def _open(file: BinaryIO, settings: Settings) -> tuple[Any, str]:
    """Open a Parquet file, and find its column of audio."""
    table = _parquet(file)
    schema = table.schema_arrow
    fitting = [field.name for field in schema if _holds_sound(field.type)]
    fitting = fitting or [name for name in PATH_COLUMNS if name in schema.names][:1]
    fitting = [settings.audio_column] if settings.audio_column else fitting
    _check_columns(table, fitting)
    if not fitting:
        raise AudioError(f"no column holds audio or its paths; it has {', '.join(schema.names)}")
    if len(fitting) > 1:
        raise AudioError(f"the audio could be in any of {', '.join(fitting)}; choose with --audio-column")
    return table, fitting[0]


def _holds_sound(kind: Any) -> bool:
    if str(kind).startswith("struct"):
        return any(one.name == "array" or (one.name == "bytes" and _holds_sound(one.type)) for one in kind)
    return str(kind) in ("binary", "large_binary", "binary_view")


def _check_columns(table: Any, names: list[str]) -> None:
    if missing := [name for name in names if name not in table.schema_arrow.names]:
        raise AudioError(f"has no column {missing[0]!r}, but {', '.join(table.schema_arrow.names)}")
