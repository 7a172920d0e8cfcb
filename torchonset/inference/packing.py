"""Decoding inputs end to end, and cutting the samples into overlapping rows of equal length.

Short clips share a row, and a long file passes through many. Each input starts on a hop boundary, with enough
silence around it that no frame depends on a neighbour.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError
from torchonset.inference.inputs import AudioInput

if TYPE_CHECKING:
    from torchonset.inference.pieces import Piece

# The stop of an input that is still being written. Cutting rows lowers it a little.
_OPEN_END = 1 << 62
_SHORT_ROW = 1 << 18


class Layout(NamedTuple):
    """A row gives `frames` frames, with `before` and `after` more as context. Inputs lie `between` apart."""

    sample_rate: int
    hop: int
    before: int
    frames: int
    after: int
    between: int
    stride: int = 1

    def samples(self, frames: int) -> int:
        """The length of a row that gives `frames` frames."""
        return (self.before + frames + self.after) * self.hop


class Span(NamedTuple):
    """The row's frames from `start` to `stop` are the next ones of the group's input number `input`."""

    input: int
    start: int
    stop: int


class PackedRow(NamedTuple):
    """`(time,)` samples for model number `model`, or the `(frames, channels)` that a worker made of them."""

    model: int
    values: NDArray[np.float32]
    spans: list[Span]


class Extent(NamedTuple):
    """An input's length in samples at the model's rate, its own sample rate, and its length in seconds."""

    samples: int
    source_rate: int
    duration: float


class Decoded(NamedTuple):
    """What is known of an input once it has been read.

    Attributes:
        energies: The sum of what `energies_of` gives for its blocks.
        mixing: For a `Piece`, the channels' inner products and weights in each block.
    """

    extent: Extent
    energies: NDArray[np.float64]
    mixing: Any = None


class Opening(NamedTuple):
    input: int


class GroupEnd(NamedTuple):
    inputs: list[Decoded | AudioError]


class RowPacker:
    """Takes blocks of samples, and yields the rows for one model as they fill up."""

    def __init__(self, model: int, layout: Layout) -> None:
        self._model, self.layout = model, layout
        self._size, self._filled = layout.samples(layout.frames), layout.before * layout.hop
        self._samples = np.zeros(self._filled, np.float32)
        # Frames count from the start of the row that is being filled.
        self._spans: list[Span] = []

    def begin(self, input: int) -> None:
        self._spans.append(Span(input, self._frames_filled(), _OPEN_END))

    def expect_context(self) -> None:
        """The first input is a piece of a file, whose blocks begin `before` frames early."""
        self._filled = 0

    def write(self, block: NDArray[np.float32]) -> Iterator[PackedRow]:
        while len(block):
            # A row is cut only once more samples follow, which proves that its frames exist.
            if self._filled == self._size:
                yield from self._cut(self.layout.frames)
            count = min(len(block), self._size - self._filled)
            self._reserve(self._filled + count)
            self._samples[self._filled : self._filled + count] = block[:count]
            self._filled += count
            block = block[count:]

    def end_context(self) -> None:
        """The piece's blocks went on for `after` frames past its end."""
        self._spans[-1] = self._spans[-1]._replace(stop=self._frames_filled() - self.layout.after)

    def end(self) -> Iterator[PackedRow]:
        if self._spans[-1].stop > _OPEN_END // 2:
            hop = self.layout.hop
            self._spans[-1] = self._spans[-1]._replace(stop=max(self._frames_filled(), 0) + 1)
            gap = 1 + self.layout.between
            gap += -(self._frames_filled() + gap) % self.layout.stride
            yield from self.write(np.zeros(gap * hop - self._filled % hop, np.float32))

    def flush(self) -> Iterator[PackedRow]:
        while self._spans:
            yield from self._cut(min(self._spans[-1].stop, self.layout.frames))

    def _frames_filled(self) -> int:
        return self._filled // self.layout.hop - self.layout.before

    def _reserve(self, size: int) -> None:
        if size > len(self._samples):
            # Memory for a whole row would cost a short clip more than its onsets do.
            samples = np.empty(_SHORT_ROW if size <= _SHORT_ROW else self._size, np.float32)
            samples[: self._filled] = self._samples[: self._filled]
            self._samples = samples

    def _cut(self, frames: int) -> Iterator[PackedRow]:
        self._reserve(size := self.layout.samples(frames))
        samples, spans = self._samples, self._spans
        samples[self._filled : size] = 0
        self._spans = [Span(at, start - frames, stop - frames) for at, start, stop in spans if stop > frames]
        # This view has no room to spare, so the next write moves it out of the row that is given away.
        self._samples = samples[frames * self.layout.hop : self._filled]
        self._filled = len(self._samples)
        inside = [Span(at, max(start, 0), min(stop, frames)) for at, start, stop in spans if start < frames]
        if inside:
            yield PackedRow(self._model, samples[:size], inside)


def pack_rows(
    inputs: Sequence["AudioInput | Piece"],
    layouts: Sequence[Layout],
    crashed: Mapping[int, AudioError] | None = None,
) -> Iterator[PackedRow | Opening | GroupEnd]:
    """The rows of a group for each of the `layouts`, then what became of each input.

    `crashed` is given after a decoder has died: those inputs are left out, and the others are announced.
    """
    packers = [RowPacker(model, layout) for model, layout in enumerate(layouts)]
    results: list[Decoded | AudioError] = []
    for number, audio in enumerate(inputs):
        if crashed is not None:
            if number in crashed:
                results.append(crashed[number])
                continue
            yield Opening(number)
        for packer in packers:
            packer.begin(number)
        try:
            rows = _pack(audio, packers) if isinstance(audio, AudioInput) else audio.pack(packers)
            results.append((yield from rows))
        except AudioError as error:
            results.append(error)
        except Exception as error:  # whatever a decoder makes of a strange file, only that file fails
            results.append(AudioError(f"{audio}: cannot be decoded ({type(error).__name__}: {error})"))
        for packer in packers:
            yield from packer.end()
    for packer in packers:
        yield from packer.flush()
    yield GroupEnd(results)


def _pack(audio: AudioInput, packers: Sequence[RowPacker]) -> Generator[PackedRow, None, Decoded]:
    """Models that take the same sample rate share one decoding. The result is that of the first model."""
    results = []
    for rate in dict.fromkeys(packer.layout.sample_rate for packer in packers):
        samples, energies = 0, np.zeros(2)
        with audio.open(rate) as reader:
            for block in reader:
                samples += len(block)
                energies += energies_of(block)
                for packer in packers:
                    if packer.layout.sample_rate == rate:
                        yield from packer.write(block)
        results.append(Decoded(Extent(samples, reader.source_rate, reader.duration), energies))
    return results[0]


def energies_of(block: NDArray[np.float32]) -> tuple[float, float]:
    """The energy, and the same with each frequency weighted by `sin(pi * hertz / sample_rate) ** 2`."""
    with np.errstate(over="ignore", invalid="ignore"):
        energy = float(np.einsum("i,i", block, block))
        return energy, (energy - float(np.einsum("i,i", block[1:], block[:-1]))) / 2
