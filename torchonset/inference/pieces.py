"""Cutting one long file into pieces that several processes can decode at once.

Each piece is read with context on both sides, and its rows are those of the whole file. The cuts depend on
the file and the model alone, so the result is the same for any number of processes.
"""

import copy
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.inference.inputs import AudioInput
from torchonset.inference.packing import Decoded, Extent, Layout, PackedRow, RowPacker, energies_of
from torchonset.io.audio import AudioInfo, audio_info
from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.reader import resampled
from torchonset.io.audio.source import BLOCK_FRAMES
from torchonset.io.selection import Selection

_LONG_SECONDS = 600
_PIECE_SECONDS = 120
# Smaller files are never opened outside a decoder, where a crash could not be contained.
_LONG_BYTES = 8 << 20
# In these formats a seek is fast, and exact to the sample.
_SUFFIXES = (".flac", ".wav", ".wave", ".w64", ".rf64", ".aif", ".aiff")
_ENCODINGS = ("PCM", "FLOAT", "DOUBLE")

# For each block of a piece: the inner products of its channels, and the weights that they were mixed with.
Mixing = tuple[NDArray[np.float32], NDArray[np.float32]]


class _LoggedDownmixer(Downmixer):
    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.log: list[Mixing] = []

    def update(self, products: NDArray[np.float32]) -> NDArray[np.float32]:
        self.log.append((products, super().update(products)))
        return self.log[-1][1]

    def fork(self) -> "_LoggedDownmixer":
        """A copy that has seen the same blocks, and has an empty log."""
        return copy.deepcopy(self, {id(self.log): []})


@dataclass(frozen=True)
class Piece:
    """The frames that are centred on samples `first` up to `last`, at the models' rate.

    Attributes:
        last: None for the file's last piece.
        second: Where resampling starts. At a whole second, its output lines up with that of the whole file.
        block, last_block: The blocks of the file to decode.
        mixer: The best guess of the downmixer's state at `block`.
    """

    audio: AudioInput
    source_rate: int
    first: int
    last: int | None
    second: int
    block: int
    last_block: int | None
    mixer: _LoggedDownmixer

    def __str__(self) -> str:
        return str(self.audio)

    def pack(self, packers: Sequence[RowPacker]) -> Generator[PackedRow, None, Decoded]:
        """Write each packer's frames with their context. The result's extent ends where reading did."""
        rate, seconds = packers[0].layout.sample_rate, BLOCK_FRAMES / self.source_rate
        ranges = [_sample_range(packer.layout, self.first, self.last) for packer in packers]
        for packer, (start, _) in zip(packers, ranges, strict=True):
            packer.expect_context()
            yield from packer.write(np.zeros(max(-start, 0), np.float32))
        end = self.last_block and self.last_block * seconds
        selection = Selection(self.block * seconds, end, self.audio.selection.channel)
        mixer, position, energies = self.mixer.fork(), self.second * rate, np.zeros(2)
        with self.audio.opened() as path, OpenAudio(path, selection) as file:
            mono = _skipped(map(mixer, file.blocks()), self.second * self.source_rate - file.first_frame)
            for block in resampled(mono, self.source_rate, rate):
                for packer, (start, stop) in zip(packers, ranges, strict=True):
                    yield from packer.write(
                        block[max(start - position, 0) : stop and max(stop - position, 0)]
                    )
                position += len(block)
                energies += energies_of(block)
        for packer in packers if self.last else ():
            packer.end_context()
        duration = (file.first_frame + file.frames_read) / self.source_rate
        mixing = tuple(map(np.stack, zip(*mixer.log, strict=True)))
        return Decoded(Extent(position, self.source_rate, duration), energies, mixing)


def _sample_range(layout: Layout, first: int, last: int | None) -> tuple[int, int | None]:
    """The samples that the frames between `first` and `last` depend on."""
    hop = layout.hop
    return (math.ceil(first / hop) - layout.before) * hop, last and (
        math.ceil(last / hop) + layout.after
    ) * hop


def _skipped(blocks: Iterator[NDArray[np.float32]], samples: int) -> Iterator[NDArray[np.float32]]:
    for block in blocks:
        yield block[samples:]
        samples = 0


def _long_header(audio: AudioInput) -> AudioInfo | None:
    path, selection = audio.source, audio.selection
    if not (isinstance(path, Path) and path.suffix.lower() in _SUFFIXES and audio.size() > _LONG_BYTES):
        return None
    if selection != Selection(channel=selection.channel):
        return None
    try:
        info = audio_info(path, selection)
    except Exception:  # the decoder will report it
        return None
    return (
        info if (info.duration or 0) >= _LONG_SECONDS and str(info.encoding).startswith(_ENCODINGS) else None
    )


def is_long(audio: AudioInput | Path) -> bool:
    """Whether a pipeline will cut this input into pieces, if it is a group by itself."""
    return _long_header(audio if isinstance(audio, AudioInput) else AudioInput(audio)) is not None


class LongFile:
    """The pieces of one file, and the check that they were mixed down as the whole file would be.

    The downmixer's weights depend on all earlier blocks, so a piece that starts early has to guess them.
    """

    def __init__(self, audio: AudioInput, info: AudioInfo, layouts: Sequence[Layout]) -> None:
        rate, row = layouts[0].sample_rate, layouts[0].frames * layouts[0].hop
        step = max(round(_PIECE_SECONDS * rate / row), 1) * row
        starts = range(0, max(round((info.duration or 0) * rate / step), 1) * step, step)
        self._mixer = _LoggedDownmixer(info.channels)
        self._pieces = []
        for first, last in pairwise([*starts, None]):
            assert first is not None
            ranges = [_sample_range(layout, first, last) for layout in layouts]
            # A second more on each side lets the resampler settle.
            second = max(min(start for start, _ in ranges) // rate - 1, 0)
            end = last and max(stop or 0 for _, stop in ranges) // rate + 2
            blocks = (
                second * info.sample_rate // BLOCK_FRAMES,
                end and end * info.sample_rate // BLOCK_FRAMES + 1,
            )
            self._pieces.append(Piece(audio, info.sample_rate, first, last, second, *blocks, self._mixer))

    @classmethod
    def of(cls, inputs: Sequence[AudioInput], layouts: Sequence[Layout]) -> "LongFile | None":
        """None unless the group is one long file."""
        if len(inputs) != 1 or len({layout.sample_rate for layout in layouts}) > 1:
            return None
        info = _long_header(inputs[0])
        return cls(inputs[0], info, layouts) if info else None

    def __len__(self) -> int:
        return len(self._pieces)

    def piece(self, number: int) -> Piece:
        """With the downmixer's state after the pieces that have been accepted so far."""
        return replace(self._pieces[number], mixer=self._mixer)

    def accept(self, number: int, mixing: Mixing | tuple[()]) -> bool:
        """Whether the next piece used the right weights. If not, `piece(number)` now will."""
        if not mixing:
            return True
        mixer, after = self._mixer.fork(), self._mixer
        own_blocks = self._pieces[min(number + 1, len(self) - 1)].block - self._pieces[number].block
        for count, products in enumerate(mixing[0], 1):
            mixer.update(products)
            if count == own_blocks:
                after = mixer.fork()
        if not np.array_equal([weights for _, weights in mixer.log], mixing[1]):
            return False
        self._mixer = after
        return True
