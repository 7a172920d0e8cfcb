"""Where the outputs of `detect` and `classify` go."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from torchonset.errors import UsageError, import_extra
from torchonset.io.files.urls import is_url, shown, without_query

if TYPE_CHECKING:
    from torchonset.corpus.inputs import Input
    from torchonset.onsets import Onsets

# Not among the formats of one recording: it is a table with a row for each.
PARQUET = "parquet"


class Destination(NamedTuple):
    """A folder or a file, by its path or URL; neither, for stdout."""

    folder: Path | str | None = None
    file: Path | str | None = None
    is_table: bool = False


def choose_destination(output: str | None, format: str | None, single: bool) -> Destination:
    from torchonset.io.files.paths import AUDIO_SUFFIXES
    from torchonset.io.formats import format_of

    if output is None or output == "-":
        if format == PARQUET:
            raise UsageError("a Parquet table needs --output: a folder, or a name that ends in .parquet")
        return Destination()
    named_table = without_query(output).lower().endswith(f".{PARQUET}") and not Path(output).is_dir()
    if is_url(output) and format not in (None, PARQUET):
        raise UsageError(f"{shown(output)}: only Parquet tables can go to a URL; give --format parquet")
    path = Path(output)
    if path.suffix.lower() in AUDIO_SUFFIXES and not (path.is_dir() or output.endswith(("/", "\\"))):
        raise UsageError(f"{shown(output)}: is the name of a recording; --output is where the results go")
    if is_url(output) or format == PARQUET or (named_table and format is None):
        import_extra("pyarrow", "parquet")
        is_file = named_table or path.is_file()
        location = output if is_url(output) else path
        return Destination(None, location, True) if is_file else Destination(location, None, True)
    if path.is_dir() or (output.endswith(("/", "\\")) and not path.exists()):
        return Destination(path)
    if not (path.exists() or named_table or format_of(path) or (single and path.suffix[1:].isalpha())):
        return Destination(path)
    if not single:
        raise UsageError(
            f"{path}: names a file, but several inputs need a folder; for one table, use .parquet"
        )
    return Destination(None, path)


def refuse_inputs(target: Path | str | None, inputs: Sequence["Input"], *others: Path | str | None) -> None:
    """Raise if an output file is one of the inputs, or of the other files that the command reads."""
    from torchonset.io.files.outputs import refuse_overwriting

    read = [
        *(item.location for item in inputs),
        *(each if is_url(each) else Path(each) for each in others if each),
    ]
    if isinstance(target, Path) and target.exists():
        refuse_overwriting(target, *(each for each in read if isinstance(each, Path)))
    elif isinstance(target, str) and any(shown(str(each)) == shown(target) for each in read):
        raise UsageError(f"{shown(target)}: is an input and would be overwritten; choose another output")


def check_summary_name(summary: Path, outputs: Iterable[Path]) -> None:
    from torchonset.corpus.outputs.summary import check_summary

    check_summary(summary)
    if any(path.name == summary.name and path.resolve() == summary.resolve() for path in outputs):
        raise UsageError(f"{summary}: is also the name of an output; choose another for the summary")


def deliver(onsets: "Onsets", channel: int | None, file: Path | None, format: str, units: str) -> None:
    """Write one recording's onsets to `file`, or else to stdout. `channel` is set with --channel each."""
    from torchonset.io.files.outputs import write_output, write_stdout
    from torchonset.io.formats import TABLE, channel_name, render_onsets

    data = render_onsets(onsets, format, units)
    if file:
        with write_output(file.with_name(channel_name(file.name, channel)), "onsets") as stream:
            stream.write(data)
    else:
        add_channel = TABLE[format].add_channel
        write_stdout(
            add_channel(data.decode(), channel).encode() if channel and add_channel else data, "onsets"
        )
