"""Where the outputs of `detect` and `classify` go."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchonset.errors import UsageError, import_extra
from torchonset.io.files.urls import Location, file_name, is_url, location_of, shown

# This is not among the formats of one recording: it is a table with a row for each.
PARQUET = "parquet"


class Destination(NamedTuple):
    """A folder or a file, by its path or URL; neither, for stdout."""

    folder: Location | None = None
    file: Location | None = None
    is_table: bool = False


def choose_destination(output: str | None, format: str | None, single: bool) -> Destination:
    from torchonset.io.files.paths import AUDIO_SUFFIXES
    from torchonset.io.formats import format_of

    if output is None or output == "-":
        if format == PARQUET:
            raise UsageError("a Parquet table needs --output: a folder, or a name that ends in .parquet")
        return Destination()
    location, path = location_of(output), Path(output)
    is_folder = path.is_dir() or output.endswith(("/", "\\"))
    if is_folder and path.is_file():
        raise UsageError(f"{path}: is a file, and not a folder")
    named_table = file_name(location).lower().endswith(f".{PARQUET}") and not is_folder
    if is_url(output) and format not in (None, PARQUET):
        raise UsageError(f"{shown(location)}: only Parquet tables can go to a URL; give --format parquet")
    if path.suffix.lower() in AUDIO_SUFFIXES and not is_folder:
        raise UsageError(f"{shown(location)}: is the name of a recording; --output is where the results go")
    if is_url(output) or format == PARQUET or (named_table and format is None):
        import_extra("pyarrow", "parquet")
        is_one_file = named_table or path.is_file()
        return Destination(None, location, True) if is_one_file else Destination(location, None, True)
    is_file = path.exists() or named_table or format_of(path) or (single and path.suffix[1:].isalpha())
    if is_folder or not is_file:
        return Destination(path)
    if not single:
        raise UsageError(f"{path}: names a file, but several inputs need a folder, or one .parquet table")
    return Destination(None, path)


def refuse_inputs(target: Location | None, read: Iterable[Path | str | None]) -> None:
    """Raise if an output file is one of the files that the command reads."""
    from torchonset.io.files.outputs import refuse_overwriting

    locations = [location_of(each) for each in read if each]
    if isinstance(target, Path) and target.exists():
        refuse_overwriting(target, *(each for each in locations if isinstance(each, Path)))
    elif isinstance(target, str) and shown(target) in map(shown, locations):
        raise UsageError(f"{shown(target)}: is an input and would be overwritten; choose another output")
