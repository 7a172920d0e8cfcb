"""Where the outputs of `detect` go."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.onsets import Onsets


def choose_destination(
    output: str | None, single: bool, summary: Path | None
) -> tuple[Path | None, Path | None]:
    """The output folder or the output file; neither, for stdout."""
    from torchonset.io.files.paths import AUDIO_SUFFIXES
    from torchonset.io.formats import format_of

    if output is None or output == "-":
        if not (single or summary):
            raise UsageError("give one file, or several files and folders with --output FOLDER")
        return None, None
    path = Path(output)
    if path.is_dir() or (output.endswith(("/", "\\")) and not path.exists()):
        return path, None
    if path.suffix.lower() in AUDIO_SUFFIXES:
        raise UsageError(f"{path}: is the name of a recording; --output is where the onsets go")
    if not (path.exists() or format_of(path) or (single and path.suffix[1:].isalpha())):
        return path, None
    if not single:
        raise UsageError(
            f"{path}: names a file, but several inputs need a folder; for one table, use --summary"
        )
    return None, path


def check_summary_name(summary: Path, outputs: Iterable[Path]) -> None:
    from torchonset.corpus.summary import check_summary

    check_summary(summary)
    if any(path.name == summary.name and path.resolve() == summary.resolve() for path in outputs):
        raise UsageError(f"{summary}: is also the name of an output; choose another for the summary")


def deliver(onsets: "Onsets", channel: int | None, file: Path | None, format: str, units: str) -> None:
    """Write one recording's onsets to `file`, or else to stdout. `channel` is set if each is heard."""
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
