import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, cast

import typer

from torchonset.cli import options
from torchonset.cli.part import Part
from torchonset.errors import AudioError, UsageError, printable


def command(
    *,
    rate: Annotated[
        int | None,
        typer.Option("--rate", "-r", metavar="HZ", help="The sample rate of raw samples, which need it."),
    ] = None,
    channels: Annotated[
        int | None,
        typer.Option(
            "--channels", "-c", metavar="N", help="Interleaved channels of raw samples.  [default: 1]"
        ),
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(
            "--encoding",
            "-e",
            metavar="NAME",
            help="Of raw samples: u8, s16le, s24le, s32le, f32le or f64le.  [default: s16le]",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option("--method", "-m", metavar="NAME", help="learned-online, superflux or complexflux.")
    ] = "learned-online",
    threshold: options.Threshold = None,
    min_gap: options.MinGap = None,
    min_level: Annotated[
        float | None,
        typer.Option(metavar="DBFS", help="Drop onsets that stay under this level for 0.1 s, such as -40."),
    ] = None,
    checkpoint: options.Checkpoint = None,
    part: Part,
) -> None:
    """Print the onsets of a WAV file or raw samples on stdin as they happen.

    Each time is followed by its channel with --channel each, and then by its class if the model has classes.

    \b
    ffmpeg -v error -re -i take.flac -f wav - | torchonset stream
    """
    from torchonset.stream.pcm import open_pipe, widen_pipe

    selection = part.selection()
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("stream reads audio from stdin; pipe some into it, as its --help shows")
    source = cast(io.BufferedIOBase, sys.stdin.buffer)
    widen_pipe(source)
    rate, channels, blocks = open_pipe(source, rate, channels, encoding)

    from torchonset.stream.onset_stream import OnsetStream

    each = part.channel == "each"
    streams = {
        channel: OnsetStream(
            rate,
            method=method,
            channels=channels,
            checkpoint=checkpoint,
            channel=channel,
            slow=selection.slow,
            min_level=min_level,
            threshold=threshold,
            min_gap=min_gap,
        )
        for channel in (range(1, max(channels, 1) + 1) if each else [selection.channel])
    }

    def show(step: Callable[[OnsetStream], Any]) -> None:
        for channel, stream in streams.items():
            for index, time in enumerate(step(stream).tolist()):
                if selection.covers(time):
                    label = map(printable, stream.labels[index : index + 1])
                    print(f"{time:.6f}", *([channel] if each else []), *label, sep="\t", flush=True)

    # Enough of what follows the end to settle an onset just before it.
    last, received = selection.with_margin(0.5).frames(rate)[1], 0
    try:
        for block in blocks:
            show(partial(OnsetStream.push, block=block))
            received += block.shape[1]
            if last is not None and received >= last:
                break
    except AudioError:  # the audio before the fault still has its onsets
        show(OnsetStream.finish)
        raise
    show(OnsetStream.finish)
