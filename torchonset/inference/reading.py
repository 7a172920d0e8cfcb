"""Reading any input as blocks of mono samples, at the rates that the models take."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.resampling import Resampler
from torchonset.errors import AudioError
from torchonset.inference.bandwidth import SpectrumProbe
from torchonset.inference.chunks import Chunker, Layout
from torchonset.inference.inputs import AudioInput, Extent, ReadPart, as_samples
from torchonset.inference.padding import LastSound
from torchonset.io.audio import Audio, AudioInfo, conform
from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.reader import resampled
from torchonset.io.audio.source import BLOCK_FRAMES, Frames, check_samples
from torchonset.io.selection import Selection

# A shared decoding keeps this many samples (32 MB) for stretches that overlap.
_KEPT_SAMPLES = 1 << 23
# It decodes its way over a gap of up to this many seconds, and seeks past a longer one.
_LONGEST_GAP = 600

_resampler = lru_cache(maxsize=4)(lambda source, target, device: Resampler(source, target).to(device).float())


class SharedDecoding:
    """Serves the selections of several inputs with one file from one decoding, in bounded memory.

    They should be asked for in the order of their starts. Any other order is right too, but may decode again.
    """

    def __init__(self, inputs: Iterable[AudioInput], layouts: Sequence[Layout]) -> None:
        wanted = [layout.widened(audio.selection) for audio in inputs for layout in layouts]
        self._end = max((each.end or math.inf) + each.margin / each.slow for each in wanted)
        self._blocks: Generator[Frames, None, None] | None = None
        self._held: deque[Frames] = deque()
        # The held blocks are the file's frames from `_start` up to `_stop`.
        self._info, self._start, self._stop = AudioInfo(0, 0), 0, 0

    def open(self, audio: AudioInput) -> tuple[int, Iterator[Frames]]:
        """Return the file's sample rate, and the `(frames, channels)` blocks of the selection of `audio`."""
        rate = self._info.sample_rate
        in_reach = self._start <= audio.selection.frames(rate)[0] <= self._stop + _LONGEST_GAP * rate
        if not (self._blocks and in_reach):
            self._blocks = self._decode(audio)
            next(self._blocks)
        return self._info.sample_rate, self._selected(audio, self._blocks)

    def _decode(self, audio: AudioInput) -> Generator[Frames, None, None]:
        onwards = replace(audio.selection, end=None if math.isinf(self._end) else self._end, channel=None)
        try:
            with audio.opened() as source, OpenAudio(source, onwards) as recording:
                self._info, self._held = recording.info, deque()
                self._start = self._stop = recording.first_frame
                yield np.zeros((0, 0))  # the header has been read
                for block in recording.blocks():
                    if len(self._held) * BLOCK_FRAMES * block.shape[1] >= _KEPT_SAMPLES:
                        self._start += len(self._held.popleft())
                    self._held.append(block)
                    self._stop += len(block)
                    yield block
        except Exception:
            self._blocks = None  # the next stretch may lie past the damage, and gets a decoding of its own
            raise

    def _selected(self, audio: AudioInput, further: Iterator[Frames]) -> Iterator[Frames]:
        selection, rate = audio.selection, self._info.sample_rate
        first, last = selection.frames(rate)
        channels = slice(selection.channel - 1, selection.channel) if selection.channel else slice(None)
        with _named(audio):
            selection.check_channel(self._info.channels)
        position, held = self._start, iter(list(self._held))
        while last is None or position < last:
            if (block := next(held, None)) is None and (block := next(further, None)) is None:
                with _named(audio):
                    return selection.check_start(position / rate)
            if len(part := block[max(first - position, 0) : last and last - position, channels]):
                yield part
            position += len(block)


@contextmanager
def _named(audio: AudioInput) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise type(error)(f"{audio}: {error}") from error


class MonoReader:
    """Iterates over the selection of an input as `(time,)` float32 tensors. Afterwards, `part` describes it.

    Float samples on an accelerator are mixed and resampled there. All else is read on the CPU.

    Args:
        sample_rate: Of the blocks. None leaves the samples at the source's rate, which is then `rate`.
        highest: The frequency above which to look for sound that a model would miss.
        shared: The decoding to take a file's samples from.
    """

    def __init__(
        self,
        audio: AudioInput,
        sample_rate: int | None = None,
        highest: float = math.inf,
        shared: SharedDecoding | None = None,
    ) -> None:
        self._audio, self._sample_rate, self._highest, self._shared = audio, sample_rate, highest, shared
        self._tensor = audio.source if self._stays_a_tensor(audio) else None
        self.device = self._tensor.device if isinstance(self._tensor, Tensor) else torch.device("cpu")
        self.part = ReadPart(audio.selection, Extent(0, 0, 0.0))
        # The rate of the samples before they are resampled, after slowing. It is known with the first block.
        self.rate = 0.0

    def __iter__(self) -> Iterator[Tensor]:
        audio, selection = self._audio, self._audio.selection
        if isinstance(audio.source, Audio):
            samples, source_rate, duration = audio.source
            rate = self._sample_rate or round(len(samples) / duration if duration else source_rate)
            yield from self._conformed(rate, [_as_tensor(samples)])
            self.part = ReadPart(selection, Extent(len(samples), source_rate, duration), tail=self.part.tail)
        elif audio.sample_rate is not None:
            with audio.opened() as samples:
                mono = self._mix(samples, audio.sample_rate)
            yield from self._conformed(int(audio.sample_rate), [mono])
        elif self._shared:
            source_rate, blocks = self._shared.open(audio)
            yield from self._conformed(source_rate, _mixed(blocks))
        else:
            with audio.opened() as source, OpenAudio(source, selection) as recording:
                yield from self._conformed(recording.info.sample_rate, _mixed(recording.blocks()))

    def arrays(self) -> tuple[Iterator[NDArray[Any]], float]:
        """Give the blocks as arrays, and their `rate`."""
        blocks = (block.cpu().numpy() for block in self)
        return chain([next(blocks, np.zeros(0, np.float32))], blocks), self.rate

    def _stays_a_tensor(self, audio: AudioInput) -> bool:
        """Whether torch conforms the samples. On a CPU, the mixer and resampler of files are faster."""
        samples, rate = audio.source, audio.sample_rate
        if not (isinstance(samples, Tensor) and samples.is_floating_point() and samples.numel()):
            return False
        # At other rates than the usual ones, the kernel of torch's resampler is too large to be exact.
        usual = rate and rate % 25 == 0 and audio.selection.slow == 1
        return samples.numel() == samples.size(-1) if samples.is_cpu else bool(usual)

    def _mix(self, samples: Tensor | NDArray[Any], rate: int) -> Tensor:
        """Check samples that are in memory, and mix their selection down to one channel."""
        selection = self._audio.selection
        if not isinstance(self._tensor, Tensor):
            return _as_tensor(
                conform(as_samples(samples, rate), rate, rate / selection.slow, selection).samples
            )
        # Conforming no samples of an array of the same shape checks the shape, the rate and the selection.
        nothing = replace(selection, end=selection.start + 1e-9, margin=0.0)
        conform(np.broadcast_to(np.float32(0), self._tensor.shape), rate, rate / selection.slow, nothing)
        first, last = selection.frames(int(rate))
        channels = self._tensor.reshape(-1, self._tensor.size(-1))[:, first:last].float()
        channels = channels[selection.channel - 1 : selection.channel] if selection.channel else channels
        if not float(torch.linalg.vector_norm(channels)) < 2.0**32:
            check_samples(channels.T.cpu().numpy(), first, rate)
        if channels.size(0) == 1:
            return channels[0]
        weights = Downmixer(channels.size(0)).update((channels @ channels.T).cpu().numpy())
        return torch.from_numpy(weights).to(self.device) @ channels

    def _conformed(self, source_rate: int, mono: Iterable[Tensor]) -> Iterator[Tensor]:
        selection, samples = self._audio.selection, 0
        self.rate = source_rate / selection.slow
        probe, sound = SpectrumProbe(self._highest / self.rate), LastSound(self.rate)
        blocks, target = map(sound.add, map(probe.add, mono)), self._sample_rate or self.rate
        if target != self.rate and self.device.type != "cpu":
            blocks = map(_resampler(source_rate, target, self.device), blocks)
        elif target != self.rate:
            arrays = resampled(map(Tensor.numpy, blocks), source_rate, int(target), selection.slow)
            blocks = map(torch.from_numpy, arrays)
        for block in blocks:
            samples += block.size(0)
            yield block
        extent = Extent(samples, source_rate, sound.samples * selection.slow / source_rate)
        self.part = ReadPart(selection, extent, probe.high_share(), sound.tail(target / self.rate))


def readers_for(
    audio: AudioInput, layouts: Sequence[Layout], shared: SharedDecoding | None = None
) -> list[MonoReader]:
    """Make a reader for each layout. Layouts that need the same samples get the same reader."""
    needs = [(layout.sample_rate, layout.widened(audio.selection)) for layout in layouts]
    if len(set(needs)) > 1:
        shared = shared or SharedDecoding([audio], layouts)
    readers: dict[tuple[int, Selection], MonoReader] = {}
    for (rate, selection), layout in zip(needs, layouts, strict=True):
        if (rate, selection) not in readers:
            readers[rate, selection] = MonoReader(audio.part(selection), rate, layout.highest, shared)
    return [readers[need] for need in needs]


def read_chunks(readers: Sequence[MonoReader], chunkers: Sequence[Chunker]) -> Iterator[tuple[int, Tensor]]:
    """Feed each chunker from its reader, and yield the chunks that fill up, with their chunker's number."""
    for reader in dict.fromkeys(readers):
        numbers = [number for number, each in enumerate(readers) if each is reader]
        for block in reader:
            for number in numbers:
                yield from zip(repeat(number), chunkers[number].push(block))


def _mixed(blocks: Iterable[Frames]) -> Iterator[Tensor]:
    mixer = None
    for block in blocks:
        mixer = mixer or Downmixer(block.shape[1])
        yield _as_tensor(mixer(block))


def _as_tensor(samples: NDArray[Any]) -> Tensor:
    # Torch warns of an array that cannot be written to, although nothing here writes.
    return torch.from_numpy(np.require(samples, np.float32, "WC"))
