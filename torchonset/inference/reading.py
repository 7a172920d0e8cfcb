"""Reading any input as blocks of mono samples, at the rates that the models take."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.precision import full_precision
from torchonset.core.resampling import Resampler
from torchonset.inference.bandwidth import SpectrumProbe
from torchonset.inference.chunks import Chunker, Layout
from torchonset.inference.inputs import AudioInput, Extent, ReadPart, as_samples
from torchonset.inference.padding import LastSound
from torchonset.inference.stretches import SharedDecoding
from torchonset.io.audio import Audio, conform
from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.reader import resampled
from torchonset.io.audio.source import Frames, check_samples
from torchonset.io.selection import Selection

_resampler = lru_cache(maxsize=4)(lambda source, target, device: Resampler(source, target).to(device).float())


class MonoReader:
    """Iterates over the selection of an input as `(time,)` float32 tensors. Afterwards, `part` describes it.

    Float samples on an accelerator are mixed and resampled there. All else is read on the CPU, where a mono
    tensor at the right rate is not even copied.

    Args:
        sample_rate: Of the blocks. None leaves the samples at the source's rate, which is then `rate`.
        highest: The frequency above which to look for sound that a model would miss.
        shared: The decoding to take a file's samples from.
    """

    part: ReadPart
    # The rate of the samples before they are resampled, after slowing. It is known with the first block.
    rate: float

    def __init__(
        self,
        audio: AudioInput,
        sample_rate: int | None = None,
        highest: float = math.inf,
        shared: SharedDecoding | None = None,
    ) -> None:
        self._audio, self._sample_rate, self._highest, self._shared = audio, sample_rate, highest, shared
        source = audio.source
        is_float_tensor = isinstance(source, Tensor) and source.is_floating_point() and source.numel() > 0
        # At other rates than the usual ones, the kernel of torch's resampler is too large to be exact.
        has_usual_rate = (audio.sample_rate or 1) % 25 == 0 and audio.selection.slow == 1
        self.device = source.device if is_float_tensor and has_usual_rate else torch.device("cpu")

    def __iter__(self) -> Iterator[Tensor]:
        audio, selection = self._audio, self._audio.selection
        if isinstance(audio.source, Audio):
            samples, source_rate, duration = audio.source
            rate = self._sample_rate or round(len(samples) / duration if duration else source_rate)
            yield from self._conformed(rate, [_as_tensor(samples)])
            self.part = ReadPart(selection, Extent(len(samples), source_rate, duration), tail=self.part.tail)
        elif audio.sample_rate is not None:
            with audio.naming_errors():
                mono = self._mix(audio.source, audio.sample_rate, selection)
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

    def _mix(self, samples: Any, rate: int, selection: Selection) -> Tensor:
        """Check samples that are in memory, and mix their selection down to one channel."""
        if self.device.type == "cpu":
            return _as_tensor(conform(as_samples(samples, rate), rate, rate / selection.slow, selection)[0])
        # Conforming no samples of an array of the same shape checks the shape, the rate and the selection.
        nothing = replace(selection, end=selection.start + 1e-9, margin=0.0)
        conform(np.broadcast_to(np.float32(0), samples.shape), rate, rate, nothing)
        first, last = selection.frames(int(rate))
        channels = samples.reshape(-1, samples.size(-1))[:, first:last].float()
        channels = channels[selection.channel - 1 : selection.channel] if selection.channel else channels
        with full_precision(self.device):
            products = (channels @ channels.T).cpu().numpy()
            if not products.max() < 2.0**64:
                check_samples(channels.T.cpu().numpy(), first, rate)
            if len(channels) == 1:
                return channels[0]
            return torch.from_numpy(Downmixer(len(products)).update(products)).to(self.device) @ channels

    def _conformed(self, source_rate: int, mono: Iterable[Tensor]) -> Iterator[Tensor]:
        """Bring mono blocks to the rate that was asked for, and take note of what they hold."""
        selection, samples = self._audio.selection, 0
        self.rate = source_rate / selection.slow
        probe, sound = SpectrumProbe(self._highest / self.rate), LastSound(self.rate)
        blocks, target = map(sound.add, map(probe.add, mono)), self._sample_rate or self.rate
        if target != self.rate and self.device.type != "cpu":
            blocks = map(_resampler(source_rate, target, self.device), blocks)
        elif target != self.rate:
            arrays = resampled(map(Tensor.numpy, blocks), source_rate, target, selection.slow)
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
    """Mix `(frames, channels)` blocks down to mono tensors."""
    mixer = None
    for block in blocks:
        mixer = mixer or Downmixer(block.shape[1])
        yield _as_tensor(mixer(block))


def _as_tensor(samples: NDArray[Any]) -> Tensor:
    """View samples as a float32 tensor. A read-only array is copied, as torch would warn of it."""
    return torch.from_numpy(np.require(samples, np.float32, ["W", "C"]))
