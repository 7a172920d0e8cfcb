"""The layers of the learned models: a stem for each input, and a stack of dilated convolutions.

Activations are `(batch, channels, frames, bands)` in channels-last memory, the CPU's fastest layout.
"""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import delay
from torchonset.errors import ConfigError
from torchonset.fusion.convolution import ProductGradient

_FOLDED: WeakKeyDictionary[nn.Module, tuple[Tensor, Tensor]] = WeakKeyDictionary()


def check_layers(width: int, dilations: Sequence[int], dropout: float, *channels: Sequence[int]) -> None:
    if min([width, *dilations, *(size for sizes in channels for size in sizes)]) < 1:
        raise ConfigError("width, dilations and channels must be 1 or more")
    if not 0 <= dropout < 1:
        raise ConfigError("dropout must be at least 0 and under 1")


def _as_matrix(weight: Tensor) -> Tensor:
    return weight.permute(0, 2, 3, 1).flatten(1)


@torch.no_grad()
def fold_once(model: nn.Module) -> None:
    """Make short calls cheaper, for a model whose weights never change or move. Copies are not affected."""
    _FOLDED.update({layer: layer.folded() for layer in model.modules() if isinstance(layer, ConvLayer)})


class ConvLayer(nn.Module):
    """Convolution over three frames, batch norm and ReLU. It halves the bands if `bands_kernel` > 1."""

    def __init__(self, inputs: int, outputs: int, dilation: int, bands_kernel: int, causal: bool) -> None:
        super().__init__()
        self.causal = causal
        self.before = 2 * dilation if causal else dilation
        self.after = 0 if causal else dilation
        # Kept here too, as TorchScript cannot read a submodule's constants.
        self.stride, self.padding = (1, min(bands_kernel, 2)), (self.after, bands_kernel // 2)
        self.dilation = (dilation, 1)
        self.conv = nn.Conv2d(
            inputs, outputs, (3, bands_kernel), self.stride, self.padding, self.dilation, bias=False
        )
        self.norm = nn.BatchNorm2d(outputs)
        self.epsilon = self.norm.eps

    def forward(self, image: Tensor) -> Tensor:
        if self.causal:
            image = F.pad(image, [0, 0, self.before, 0])
        if self.training:
            return self.norm(self.trainable(image)).relu_()
        weight, bias = self.folded()
        if weight.dim() > 2:
            return F.conv2d(image, weight, bias, self.stride, self.padding, self.dilation).relu_()
        return self.over_frames(image, weight, bias).relu_()

    def folded(self) -> tuple[Tensor, Tensor]:
        """The weight and bias with the norm folded in, which saves a pass over the activations."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if not torch.compiler.is_compiling() and not torch.is_grad_enabled() and self in _FOLDED:
                return _FOLDED[self]
        norm = self.norm
        assert norm.running_mean is not None and norm.running_var is not None
        scale = norm.weight * (norm.running_var + self.epsilon).rsqrt()
        weight, bias = self.conv.weight * scale.reshape(-1, 1, 1, 1), norm.bias - scale * norm.running_mean
        return weight if weight.size(3) > 1 else _as_matrix(weight), bias

    def over_frames(self, image: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """A kernel one band wide as a matrix product, which is twice as fast as the convolution."""
        rows, step = F.pad(image.permute(0, 2, 3, 1), [0, 0, 0, 0, self.after, self.after]), self.dilation[0]
        taps = torch.cat([rows[:, : -2 * step], rows[:, step:-step], rows[:, 2 * step :]], -1)
        return F.linear(taps, weight, bias).permute(0, 3, 1, 2)

    @torch.jit.unused
    def trainable(self, image: Tensor) -> Tensor:
        if self.conv.weight.size(3) == 1:
            return self.over_frames(image, _as_matrix(self.conv.weight), None)
        if image.device.type == "cpu" and image.size(1) >= 8 and not torch.is_autocast_enabled("cpu"):
            return ProductGradient.apply(image, self.conv.weight, self.conv)
        return self.conv(image)


class Stem(nn.Module):
    """One input's values and their change: `(batch, frames, bands)` -> `(batch, frames, width)`.

    Of every `pool` bands that the convolutions leave, only the largest value goes on.
    """

    __constants__ = ("CHANGE_GAIN",)
    CHANGE_GAIN = 4

    def __init__(self, bands: int, channels: Sequence[int], width: int, causal: bool, pool: int = 1) -> None:
        super().__init__()
        layers, depth = [], 2
        for index, outputs in enumerate(channels):
            kernel = 1 if bands < 4 else 3 if index else 5
            layers.append(ConvLayer(depth, outputs, 2**index, kernel, causal))
            bands, depth = bands if kernel == 1 else (bands + 1) // 2, outputs
        self.layers = nn.Sequential(*layers)
        self.pool = min(pool, bands)
        self.project = nn.Linear(math.ceil(bands / self.pool) * depth, width)
        self.before = 1 + sum(layer.before for layer in layers)
        self.after = sum(layer.after for layer in layers)

    def forward(self, values: Tensor) -> Tensor:
        change = self.CHANGE_GAIN * (values - delay(values, 1))
        image = self.layers(torch.stack([values, change], -1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        if self.pool > 1:
            image = torch.stack([group.amax(2) for group in image.split(self.pool, 2)], 2)
        return self.project(image.flatten(2))


class ResidualBlock(nn.Module):
    def __init__(self, width: int, dilation: int, causal: bool) -> None:
        super().__init__()
        self.layer = ConvLayer(width, width, dilation, 1, causal)
        self.mix = nn.Conv2d(width, width, 1)

    def forward(self, image: Tensor) -> Tensor:
        mixed = F.linear(self.layer(image).permute(0, 2, 3, 1), self.mix.weight.flatten(1), self.mix.bias)
        return image + mixed.permute(0, 3, 1, 2)


class Trunk(nn.Module):
    """Context over time: `(batch, frames, width)` -> `(batch, frames, outputs)`."""

    def __init__(
        self, width: int, dilations: Sequence[int], outputs: int, dropout: float, causal: bool
    ) -> None:
        super().__init__()
        blocks = [ResidualBlock(width, dilation, causal) for dilation in dilations]
        self.dropout = nn.Dropout(dropout)
        self.blocks = nn.Sequential(*blocks)
        self.output = nn.Linear(width, outputs)
        self.before = sum(block.layer.before for block in blocks)
        self.after = sum(block.layer.after for block in blocks)

    def forward(self, hidden: Tensor) -> Tensor:
        image = self.blocks(self.dropout(hidden.relu()).unsqueeze(2).permute(0, 3, 1, 2))
        return self.output(image.relu().permute(0, 2, 3, 1).squeeze(2))
