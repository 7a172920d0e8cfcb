"""The network of the shipped methods: a stem for each input, and a stack of dilated convolutions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import SKIP_SILENCE, without_silence
from torchonset.networks.layers import Stem, Trunk


class StemShape(NamedTuple):
    """The widths of a stem's layers, its pooling, and whether its input changes only once in a stride."""

    channels: Sequence[int]
    pool: int
    held: bool


class Convolutional(nn.Module):
    """Adds up what a stem makes of each input, and gives that context over time.

    Args:
        inputs: The number of channels of each input.
        outputs: The number of channels of each output, by name.
        stems: One for each input.
        width: The number of channels after the stems.
        dilations: One for each residual block, in frames.
        dropout: The share of the stems' outputs that training leaves out.
        causal: Read no later frame.
        stride: 1, or 2 to compute every second frame and give two frames from each, at half the cost.
    """

    __constants__ = ("TILE",)
    # A stem's activations are the largest. For more steps than this, a CPU must map fresh memory each time.
    TILE = 800

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: Mapping[str, int],
        *,
        stems: Sequence[StemShape],
        width: int,
        dilations: Sequence[int],
        dropout: float,
        causal: bool,
        stride: int,
    ) -> None:
        super().__init__()
        self.stride, self.names, self.sizes = stride, list(outputs), list(outputs.values())
        # Its layers pad with `pad_frames`, so a stream need not recompute their context.
        self.keeps_past = causal
        built = [
            Stem(bands, shape.channels, width, causal, shape.pool, stride, shape.held)
            for bands, shape in zip(inputs, stems, strict=True)
        ]
        self.stems = nn.ModuleList(built)
        self.trunk = Trunk(width, dilations, sum(self.sizes), dropout, causal, stride)
        # The stems' context, in steps of `stride` frames.
        self.steps_before = max(stem.before for stem in built)
        self.steps_after = max(stem.after for stem in built)
        self.before = stride * self.steps_before + self.trunk.before
        self.after = stride * self.steps_after + self.trunk.after

    def forward(self, inputs: list[Tensor]) -> dict[str, Tensor]:
        """Map each input's `(batch, frames, channels)` to `(batch, frames, n)` outputs."""
        parts = self.trunk(self._hidden(inputs)).split(self.sizes, -1)
        return {name: parts[index] for index, name in enumerate(self.names)}

    def _hidden(self, inputs: list[Tensor]) -> Tensor:
        """Run the stems in the way that is fastest here. Only frames at the very ends depend on the way."""
        if torch.compiler.is_compiling() or self.training or not inputs[0].is_cpu:
            return self._stems(inputs)
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if SKIP_SILENCE.get() and len(inputs[0]) == 1 and inputs[0].size(1) > self.before:
                return self._skipping_silence(inputs)
        return self._in_tiles(inputs)

    def _stems(self, inputs: list[Tensor]) -> Tensor:
        hidden = [stem(inputs[index]) for index, stem in enumerate(self.stems)]
        total = hidden[0]
        for each in hidden[1:]:
            total = total + each
        return total

    def _in_tiles(self, inputs: list[Tensor]) -> Tensor:
        steps = inputs[0].size(1) // self.stride
        if steps <= self.TILE:
            return self._stems(inputs)
        size, tiles = (steps - 1) // ((steps - 1) // self.TILE + 1) + 1, []
        for start in range(0, steps, size):
            first, stop = max(start - self.steps_before, 0), start + size + self.steps_after
            tile = self._stems([each[:, first * self.stride : stop * self.stride] for each in inputs])
            tiles.append(tile[:, start - first : start - first + size])
        return torch.cat(tiles, 1)

    @torch.jit.unused
    def _skipping_silence(self, inputs: list[Tensor]) -> Tensor:
        """Compute each run of digital silence, such as that between packed clips, only once."""
        if inputs[0][0, :, 0].count_nonzero() > 0.9 * inputs[0].size(1):  # Too little to pay for the copy.
            return self._in_tiles(inputs)
        steps = torch.cat(inputs, -1).reshape(inputs[0].size(1) // self.stride, -1)
        shorter = without_silence(steps.float().numpy(), self.steps_before + self.steps_after)
        if shorter is None:
            return self._in_tiles(inputs)
        kept = (
            shorter[0].view(1, len(shorter[0]) * self.stride, -1).split([each.size(2) for each in inputs], -1)
        )
        places = F.pad(shorter[1] + self.steps_before, [self.steps_before, self.steps_after])
        return self._in_tiles(list(kept)).index_select(1, places)
