"""Triangular filterbanks over STFT bins."""

import math

import torch
from torch import Tensor, nn

from torchonset.errors import UsageError


def warped_filterbank(
    bins: int, bin_width: float, bands: int, min_frequency: float, max_frequency: float, knee: float
) -> Tensor:
    """`(bins, bands)` triangles. None is narrower than a bin, so none is empty.

    Args:
        bins: How many bins the spectrum has.
        bin_width: Hertz from one bin to the next.
        bands: How many triangles there are.
        min_frequency: The lowest frequency that is kept, in hertz.
        max_frequency: The highest frequency that is kept, in hertz.
        knee: Bands are evenly spaced in `log(frequency + knee)`; 700 Hz gives the mel scale.

    Example:
        >>> warped_filterbank(513, 43.0, 40, 30.0, 8000.0, 700.0).shape
        torch.Size([513, 40])
    """
    if bands < 1 or not 0 <= min_frequency < max_frequency:
        raise UsageError("a filterbank needs at least one band, and min_frequency below max_frequency")
    warped = torch.linspace(math.log(min_frequency + knee), math.log(max_frequency + knee), bands + 2)
    return _triangles(bins, (warped.exp() - knee) / bin_width)


def octave_filterbank(
    bins: int, bin_width: float, bands_per_octave: int, min_frequency: float, max_frequency: float
) -> Tensor:
    """`(bins, bands)` triangles on equal-tempered pitches; those that fall on one bin are merged.

    Args:
        bins: How many bins the spectrum has.
        bin_width: Hertz from one bin to the next.
        bands_per_octave: How many bands an octave has.
        min_frequency: The lowest frequency that is kept, in hertz.
        max_frequency: The highest frequency that is kept, in hertz.

    Example:
        >>> octave_filterbank(1025, 21.5, 12, 440.0, 880.0).shape
        torch.Size([1025, 11])
    """
    lowest = math.ceil(bands_per_octave * math.log2(min_frequency / 440))
    highest = math.floor(bands_per_octave * math.log2(max_frequency / 440))
    pitches = 440 * 2 ** (torch.arange(lowest, highest + 1) / bands_per_octave)
    return _triangles(bins, (pitches / bin_width).round().unique())


def _triangles(bins: int, corners: Tensor) -> Tensor:
    offset = torch.arange(bins).unsqueeze(1) - corners[1:-1]
    widths = corners.diff().clamp(min=1.0)
    return torch.minimum(1 + offset / widths[:-1], 1 - offset / widths[1:]).clamp(min=0.0)


class _Block(nn.Module):
    """Computes some neighbouring bands from only the bins that they use: `(bins, n)` -> `(bands, n)`."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        used = weights.any(1).nonzero()
        self.start, self.stop = int(used[0]), int(used[-1]) + 1
        self.register_buffer("weights", weights[self.start : self.stop].T.contiguous(), persistent=False)

    def forward(self, columns: Tensor) -> Tensor:
        return self.weights @ columns[self.start : self.stop]


class Filterbank(nn.Module):
    """Multiply `(..., bins)` by a banded `(bins, bands)` matrix, skipping most of its zeros.

    Args:
        weights: The matrix.

    Example:
        >>> Filterbank(torch.eye(3))(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 2., 3.])
    """

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.bands = weights.size(1)
        # The top bands span most of the bins, so they get the narrowest blocks.
        cuts = [self.bands - top for top in (32, 16, 8) if top < self.bands]
        self.blocks = nn.ModuleList(_Block(block) for block in weights.tensor_split(cuts, 1))

    def forward(self, spectrum: Tensor) -> Tensor:
        # With the frames as columns, a CPU multiplies by so few bands nearly twice as fast.
        columns = spectrum.reshape(-1, spectrum.size(-1)).t()
        bands = torch.cat([block(columns) for block in self.blocks]).t()
        # With transposed strides, torch.export would assume that the batch is never 1.
        bands = bands.contiguous() if torch.compiler.is_compiling() else bands
        return bands.reshape(list(spectrum.shape[:-1]) + [self.bands])  # noqa: RUF005 (TorchScript has no *)
