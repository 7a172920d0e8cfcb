"""Parquet files of recordings, as Hugging Face writes them: a column of bytes, of samples or of paths."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from torchonset.corpus.archives import MAX_MEMBER_BYTES, Member, too_large
from torchonset.corpus.settings import Settings
from torchonset.errors import AudioError, import_extra

# In order of preference.
PATH_COLUMNS = "audio audio_filepath audio_path wav path file file_name filename url".split()  # noqa: SIM905
_NAME_COLUMNS = ("key", "__key__", "id", "path", "file", "file_name", "filename", "name")
_NO_AUDIO = "holds no audio bytes; paths are followed only in a file of paths alone that is named by itself"
_BATCH_BYTES, _BATCH_ROWS = 8 << 20, 64


def parquet_members(file: BinaryIO, settings: Settings) -> Iterator[Member]:
    """Yield the recordings, named by the key column, their path, a column such as `id`, or their row."""
    table, audio = _open(file, settings)
    others = [name for name in table.schema_arrow.names if name != audio]
    kept = settings.kept(others)
    usual = [name for name in _NAME_COLUMNS if name in others]
    named = [settings.key_column] if settings.key_column else usual[:1]
    _check_columns(table, [*named, *kept])
    number = 0
    for index in range(table.num_row_groups):
        group = table.metadata.row_group(index)
        row_bytes = group.total_byte_size // max(group.num_rows, 1) + 1
        if row_bytes > MAX_MEMBER_BYTES:  # It is not even read, as a page is unpacked whole.
            yield from (too_large(str(number + row), row_bytes) for row in range(group.num_rows))
            number += group.num_rows
            continue
        size = min(max(_BATCH_BYTES // row_bytes, 1), _BATCH_ROWS)
        for batch in table.iter_batches(size, [index], list({audio, *named, *kept}), use_threads=False):
            for row in _rows(batch):
                path, contents = _cell(row[audio])
                names = None if settings.key_column else path, *(key_of(row, name) for name in named), number
                name = str(next(name for name in names if name not in (None, "")))
                if isinstance(contents, bytes) and len(contents) > MAX_MEMBER_BYTES:
                    contents = too_large(name, len(contents)).contents
                yield Member(name, contents, {name: row[name] for name in kept}, bool(settings.key_column))
                number += 1


def parquet_keys(file: BinaryIO, settings: Settings) -> list[str]:
    table, _ = _open(file, settings)
    _check_columns(table, [str(settings.key_column)])
    return list(map(str, table.read([settings.key_column], use_threads=False).column(0).to_pylist()))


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
    return list(_rows(table.read(use_threads=False))), audio


def plain(value: Any) -> Any:
    """Give a value, or a row of values, with Python's in the place of Arrow's."""
    if isinstance(value, dict):
        return {name: each.as_py() if hasattr(each, "as_py") else each for name, each in value.items()}
    return value.as_py() if hasattr(value, "as_py") else value


def key_of(row: dict[str, Any], column: str | None) -> str | None:
    value = plain(row.get(column)) if column else None
    return None if value in (None, "") else str(value)


def holds_audio(cell: Any) -> bool:
    return isinstance(cell, dict) and cell.get("array") is not None


def _rows(batch: Any) -> Iterator[dict[str, Any]]:
    """Yield rows whose values are Arrow's scalars, which keep their exact types."""
    return (dict(zip(batch.schema.names, row, strict=True)) for row in zip(*batch.columns, strict=True))


def _cell(cell: Any) -> tuple[str | None, Any]:
    """Give the path in an audio cell, and the `contents` of its `Member`."""
    fields = dict(cell.items()) if cell.is_valid and hasattr(cell, "items") else {"bytes": cell}
    samples = fields.pop("array", None)
    values = plain(fields)
    if samples is not None and samples.is_valid:
        array = samples.values.to_numpy(zero_copy_only=False)
        # With several channels, it is an array of arrays.
        array = np.stack(array) if array.dtype == object else array
        return values.get("path"), (array, values.get("sampling_rate"))
    return values.get("path"), values["bytes"] if isinstance(values.get("bytes"), bytes) else _NO_AUDIO


def _open(file: BinaryIO, settings: Settings) -> tuple[Any, str]:
    """Open a Parquet file, and find its column of audio."""
    parquet = import_extra("pyarrow.parquet", "parquet")
    table = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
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
        return any(
            each.name == "array" or (each.name == "bytes" and _holds_sound(each.type)) for each in kind
        )
    return str(kind) in ("binary", "large_binary", "binary_view")


def _check_columns(table: Any, names: list[str]) -> None:
    if missing := [name for name in names if name not in table.schema_arrow.names]:
        raise AudioError(f"has no column {missing[0]!r}, but {', '.join(table.schema_arrow.names)}")
