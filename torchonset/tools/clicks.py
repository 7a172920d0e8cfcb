"""A recording with a click on each onset, to check them by listening."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.encode import write_audio
from torchonset.io.audio.source import Frames
from torchonset.io.files.outputs import refuse_overwriting
from torchonset.io.formats.units import from_seconds
from torchonset.io.selection import WHOLE, Selection

_HERTZ = 2000.0
_SECONDS = 0.03
_DECAY_SECONDS = 0.005


def write_clicks(
    audio: Path,
    times: NDArray[np.float64],
    duration: float,
    output: Path,
    *,
    level: float,
    selection: Selection = WHOLE,
) -> None:
    """Copy a recording with a click on each onset, in flat memory.

    Args:
        audio: The recording.
        times: Its onsets in seconds.
        duration: Where the recording or the selection ends, in seconds.
        output: Its suffix chooses the format.
        level: A click's peak; 1 is full scale.
        selection: The part to copy. It keeps its speed, and the clicks are `slow` times shorter and higher.
    """
    refuse_overwriting(output, audio)
    with OpenAudio(audio, replace(selection, margin=0.0)) as recording:
        rate, first = recording.info.sample_rate, recording.first_frame
        starts = np.sort(from_seconds(times, "samples", rate)).astype(np.int64) - first
        blocks = _with_clicks(recording.blocks("float64"), starts, rate / selection.slow, level)
        write_audio(output, blocks, recording.info, round(duration * rate) - first)


def _with_clicks(
    blocks: Iterable[Frames], starts: NDArray[np.int64], rate: float, level: float
) -> Iterator[Frames]:
    """Put a click into the blocks at each of the ascending `starts`, which count frames."""
    seconds = np.arange(max(round(_SECONDS * rate), 1))[:, None] / rate
    envelope = level * np.exp(-seconds / _DECAY_SECONDS)
    tone = np.cos(2 * np.pi * min(_HERTZ, rate / 4) * seconds)
    position = 0
    for block in blocks:
        first, last = np.searchsorted(starts, [position - len(tone) + 1, position + len(block)])
        for start in starts[first:last] - position:
            under = block[max(0, start) : start + len(tone)]
            part = slice(max(0, -start), max(0, -start) + len(under))
            # This is a cross-fade, as a sum could clip.
            under += envelope[part] * (tone[part] - under)
        position += len(block)
        yield block
