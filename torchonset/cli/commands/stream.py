import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, cast

import typer

from torchonset.cli import groups, options
from torchonset.cli.part import Part
from torchonset.errors import AudioError, UsageError


def command(
    *,
    rate: Annotated[int, typer.Option("--rate", "-r", metavar="HZ", help="The input's sample rate.")] = 44100,
    channels: Annotated[
        int, typer.Option("--channels", "-c", metavar="N", help="Interleaved channels; they are averaged.")
    ] = 1,
    encoding: Annotated[
        str, typer.Option("--encoding", "-e", metavar="NAME", help="u8, s16le, s24le, s32le, f32le or f64le.")
    ] = "s16le",
    method: Annotated[
        str, typer.Option("--method", "-m", metavar="NAME", help="learned-online, superflux or complexflux.")
    ] = "learned-online",
    picking: groups.Picking,
    min_level: Annotated[
        float | None,
        typer.Option(metavar="DBFS", help="Drop onsets that stay under this level for 0.1 s, such as -40."),
    ] = None,
    checkpoint: options.Checkpoint = None,
    part: Part,
) -> None:
    """Print the onsets of raw PCM on stdin as they happen.

    With --channel each, the channel follows each time.

    \b
    ffmpeg -v error -re -i take.flac -f s16le -ac 1 -ar 44100 - | torchonset stream
    """
    from torchonset.stream.pcm import check_encoding, read_pcm, widen_pipe

    check_encoding(encoding)
    selection = part.selection()
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("stream reads raw PCM from stdin; pipe audio into it, as its --help shows")
    source = cast(io.BufferedIOBase, sys.stdin.buffer)
    widen_pipe(source)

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
            **vars(picking),
        )
        for channel in (range(1, max(channels, 1) + 1) if each else [selection.channel])
    }

    def show(step: Callable[[OnsetStream], Any]) -> None:
        for channel, stream in streams.items():
            times = step(stream).numpy()
            for time in times[selection.covers(times)]:
                print(f"{time:.6f}\t{channel}" if each else f"{time:.6f}", flush=True)

    # Enough of what follows the end to settle an onset just before it.
    last, received = selection.with_margin(0.5).frames(rate)[1], 0
    try:
        for block in read_pcm(source, encoding, channels):
            show(partial(OnsetStream.push, block=block))
            received += block.shape[1]
            if last is not None and received >= last:
                break
    except AudioError:  # the audio before the fault still has its onsets
        show(OnsetStream.finish)
        raise
    show(OnsetStream.finish)
