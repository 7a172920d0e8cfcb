"""Decoding a file once for several stretches of it."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from torchonset.inference.chunks import Layout
from torchonset.inference.inputs import AudioInput
from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.source import BLOCK_FRAMES, AudioInfo, Frames

# A shared decoding keeps this many samples (32 MB) for stretches that overlap.
_KEPT_SAMPLES = 1 << 23
# It decodes its way over a gap of up to this many seconds, and seeks past a longer one.
_LONGEST_GAP = 600


class SharedDecoding:
    """Serves the selections of several inputs with one file from one decoding, in bounded memory.

    They should be asked for in the order of their starts. Any other order is right too, but may decode again.
    """

    def __init__(self, inputs: Iterable[AudioInput], layouts: Sequence[Layout]) -> None:
        wanted = [layout.widened(audio.selection) for audio in inputs for layout in layouts]
        self._end = max((each.end or math.inf) + each.margin / each.slow for each in wanted)
        self._further: Iterator[Frames] = iter(())
        # The held blocks are the file's frames from `_start` up to `_stop`. Without `_info`, none is open.
        self._held, self._start, self._stop = deque[Frames](), 0, 0
        self._info: AudioInfo | None = None

    def open(self, audio: AudioInput) -> tuple[int, Iterator[Frames]]:
        """Return the file's sample rate, and the `(frames, channels)` blocks of the selection of `audio`."""
        rate = self._info.sample_rate if self._info else 0
        if not (rate and self._start <= audio.selection.frames(rate)[0] <= self._stop + _LONGEST_GAP * rate):
            self._further = self._decode(audio)
            next(self._further, None)
        assert self._info
        return self._info.sample_rate, self._selected(audio, self._info)

    def _decode(self, audio: AudioInput) -> Iterator[Frames]:
        """Yield the blocks from the start of a selection to the end of the last one, and hold the latest."""
        onwards = replace(audio.selection, end=None if math.isinf(self._end) else self._end, channel=None)
        try:
            with audio.opened() as source, OpenAudio(source, onwards) as recording:
                self._info, self._held = recording.info, deque()
                self._start = self._stop = recording.first_frame
                for block in recording.blocks():
                    if len(self._held) * BLOCK_FRAMES * block.shape[1] >= _KEPT_SAMPLES:
                        self._start += len(self._held.popleft())
                    self._held.append(block)
                    self._stop += len(block)
                    yield block
        except Exception:
            self._info = None  # The next stretch may lie past the damage, and gets a decoding of its own.
            raise

    def _selected(self, audio: AudioInput, info: AudioInfo) -> Iterator[Frames]:
        """Yield the selection of `audio` from the held blocks, and then from those still to be decoded."""
        selection, position = audio.selection, self._start
        first, last = selection.frames(info.sample_rate)
        channels = slice(selection.channel - 1, selection.channel) if selection.channel else slice(None)
        with audio.naming_errors():
            selection.check_channel(info.channels)
            for block in chain(list(self._held), self._further):
                if len(part := block[max(first - position, 0) : last and last - position, channels]):
                    yield part
                position += len(block)
                if last is not None and position >= last:
                    return
            selection.check_start(position / info.sample_rate)
