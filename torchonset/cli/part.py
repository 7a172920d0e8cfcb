"""Option groups for which part of an input is read, and which of its onsets are kept."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli.messages import ALIASES
from torchonset.cli.options import finite
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.io.selection import Selection

STDIN = Path("-")

Force = Annotated[bool, typer.Option("--force", help="Replace any file in the way, and keep no copy.")]
_CHANNEL_HELP = "One channel, counted from 1, or `each`.  [default: their mix]"
Channel = Annotated[str | None, typer.Option(metavar="N", help=_CHANNEL_HELP)]
_SLOW_HELP = "Analyse the audio N times slower, such as ultrasound. Times stay those of the file."
Slow = Annotated[float, typer.Option(callback=finite, metavar="N", help=_SLOW_HELP)]


@dataclass(frozen=True)
class Part:
    start: Annotated[
        float, typer.Option(min=0, callback=finite, metavar="SECONDS", help="Start at this time.")
    ] = 0.0
    end: Annotated[
        float | None, typer.Option(min=0, callback=finite, metavar="SECONDS", help="Stop at this time.")
    ] = None
    channel: Channel = None
    slow: Slow = 1.0

    def selection(self) -> "Selection":
        """Give the options as a checked `Selection`. With `each`, it names no channel."""
        from torchonset.io.selection import Selection

        if self.channel in (None, "each"):
            return Selection(self.start, self.end, None, self.slow)
        if not str(self.channel).isdecimal():
            raise UsageError(f"--channel takes a number, counted from 1, or `each`; not {self.channel!r}")
        return Selection(self.start, self.end, int(str(self.channel)), self.slow)

    def selections(self, audio: Path) -> list[tuple["Selection", str]]:
        """List the selections of a file, each with its tag for output names: ".ch1" and so on for `each`."""
        from torchonset.inference.inputs import AudioInput, select

        whole = self.selection()
        if self.channel != "each":
            return [(whole, "")]
        inputs = select(AudioInput(audio), whole.start, whole.end, "each", whole.slow)
        return [(each.selection, f".ch{each.selection.channel}") for each in inputs]


@contextmanager
def audio_path(audio: Path) -> Iterator[tuple[Path, str]]:
    """Give a file that can be read twice, and the stem for its outputs. For `-`, it is a copy of stdin."""
    from torchonset.io.audio.decode import as_path

    if audio != STDIN:
        yield audio, audio.stem
    elif sys.stdin is None or sys.stdin.isatty():
        raise UsageError("`-` reads an audio file from stdin, but nothing is piped in")
    else:
        with as_path(sys.stdin.buffer) as path:
            ALIASES[str(path)] = "<stdin>"
            yield path, "stdin"


def tagged(output: Path, tag: str) -> Path:
    """Name the output for one of several channels."""
    return output.with_name(output.stem + tag + output.suffix) if tag else output
