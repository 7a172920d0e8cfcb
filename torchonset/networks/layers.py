"""The layers of the learned models: a stem for each input, and a stack of dilated convolutions.

Between layers, activations are `(batch, frames, bands, channels)`, the CPU's fastest layout. Other devices
get contiguous `(batch, channels, frames, bands)` copies for convolution and batch norm, as MPS computes those
wrongly in any other layout (pytorch issues 192212 and 175189).
"""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import delay
from torchonset.core.past import current_step, pad_frames
from torchonset.errors import ConfigError
from torchonset.networks.gradient import ProductGradient, products_are_faster

_FOLDED: WeakKeyDictionary[nn.Module, tuple[Tensor, Tensor]] = WeakKeyDictionary()
# Far above any useful network, and low enough that a damaged checkpoint cannot ask for all of the memory.
_MOST_CHANNELS, _LONGEST_CONTEXT = 1024, 4096


def check_layers(width: int, dilations: Sequence[int], dropout: float, *channels: Sequence[int]) -> None:
    sizes = [width, *(size for sizes in channels for size in sizes)]
    if min([*sizes, *dilations]) < 1:
        raise ConfigError("width, dilations and channels must be 1 or more")
    if max(sizes) > _MOST_CHANNELS:
        raise ConfigError(f"width and channels must be at most {_MOST_CHANNELS}")
    # A stem's dilation doubles with each layer.
    if max([sum(dilations), *(2 ** len(sizes) for sizes in channels)]) > _LONGEST_CONTEXT:
        raise ConfigError(
            f"the dilations of a stem or of the trunk must add up to at most {_LONGEST_CONTEXT}"
        )
    if not 0 <= dropout < 1:
        raise ConfigError("dropout must be at least 0 and under 1")


def _as_image(hidden: Tensor) -> Tensor:
    image = hidden.permute(0, 3, 1, 2)
    return image if image.is_cpu else image.contiguous()


@torch.no_grad()
def fold_once(model: nn.Module) -> None:
    """Make short calls cheaper, for a model whose weights never change or move. Copies are not affected."""
    for layer in model.modules():
        if isinstance(layer, ConvLayer):
            weight, bias = layer.folded()
            if weight.is_cpu and weight.dim() == 4:
                weight = weight.contiguous(memory_format=torch.channels_last)
            _FOLDED[layer] = weight, bias


class ConvLayer(nn.Module):
    """Convolution over three frames, batch norm and ReLU. It halves the bands if `bands_kernel` > 1.

    Shape: `(batch, frames, bands, inputs)` -> `(batch, frames / stride, bands, outputs)`.
    """

    def __init__(
        self, inputs: int, outputs: int, dilation: int, bands_kernel: int, causal: bool, stride: int = 1
    ) -> None:
        super().__init__()
        self.causal = causal
        self.before = 2 * dilation if causal else dilation
        self.after = 0 if causal else dilation
        # Kept here too, as TorchScript cannot read a submodule's constants.
        self.stride, self.padding = (stride, min(bands_kernel, 2)), (self.after, bands_kernel // 2)
        self.dilation = (dilation, 1)
        self.conv = nn.Conv2d(
            inputs, outputs, (3, bands_kernel), self.stride, self.padding, self.dilation, bias=False
        )
        self.norm = nn.BatchNorm2d(outputs)
        self.epsilon = self.norm.eps

    def forward(self, hidden: Tensor) -> Tensor:
        if not self.training:
            weight, bias = self.folded()
            return self.convolve(hidden, weight, bias).relu_()
        hidden = self.convolve(hidden, self.arranged(self.conv.weight), None)
        return self.norm(_as_image(hidden)).relu_().permute(0, 2, 3, 1)

    def arranged(self, weight: Tensor) -> Tensor:
        """Turn a kernel that is one band wide into a matrix, as a product is then the faster way."""
        return weight if max(self.stride[0], self.stride[1]) > 1 else weight.permute(0, 2, 3, 1).flatten(1)

    def folded(self) -> tuple[Tensor, Tensor]:
        """Return the weight and bias with the norm folded in, which saves a pass over the activations."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if not torch.compiler.is_compiling() and not torch.is_grad_enabled() and self in _FOLDED:
                return _FOLDED[self]
        norm = self.norm
        assert norm.running_mean is not None and norm.running_var is not None
        scale = norm.weight * (norm.running_var + self.epsilon).rsqrt()
        weight, bias = self.conv.weight * scale.reshape(-1, 1, 1, 1), norm.bias - scale * norm.running_mean
        return self.arranged(weight), bias

    def _is_long(self, hidden: Tensor) -> bool:
        """Tell whether this is one long row of one band, which a CPU convolves faster along its width."""
        if torch.compiler.is_compiling() or self.training or not hidden.is_cpu:
            return False
        return hidden.size(0) * hidden.size(2) == 1 and hidden.size(1) > 400

    def convolve(self, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if weight.dim() == 2:
            rows = pad_frames(hidden, self.before, self.after, 1)
            step = self.dilation[0]
            if self._is_long(hidden):
                kernel = weight.view(weight.size(0), 1, 3, -1).permute(0, 3, 1, 2)
                image = rows.reshape(1, 1, -1, rows.size(3)).permute(0, 3, 1, 2)
                return F.conv2d(image, kernel, bias, dilation=[1, step]).permute(0, 3, 2, 1)
            taps = torch.cat([rows[:, : -2 * step], rows[:, step:-step], rows[:, 2 * step :]], -1)
            return F.linear(taps, weight, bias)
        if self.causal:
            hidden = pad_frames(hidden, self.before, 0, 1)
            if not torch.jit.is_scripting():  # noqa: SIM102 (as above)
                if torch.jit.is_tracing() and current_step() is not None:
                    return self._as_product(hidden, weight, bias)
        image = _as_image(hidden)
        if not torch.jit.is_scripting():  # noqa: SIM102 (as above)
            if self.training and self.stride[0] == 1 and products_are_faster(image):
                return ProductGradient.apply(image, weight, self.conv).permute(0, 2, 3, 1)
        return F.conv2d(image, weight, bias, self.stride, self.padding, self.dilation).permute(0, 2, 3, 1)

    def _as_product(self, padded: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Convolve as one matrix product. On a stream's single frame, torch's own kernel is far slower."""
        rows = torch.constant_pad_nd(padded, [0, 0, self.padding[1], self.padding[1]])
        taps = rows.unfold(1, self.before + 1, 1)[..., :: self.dilation[0]]
        return F.linear(
            taps.unfold(2, self.conv.kernel_size[1], self.stride[1]).flatten(3), weight.flatten(1), bias
        )


class Stem(nn.Module):
    """Convolves one input's values and their change over time and frequency.

    Shape: `(batch, frames, bands)` -> `(batch, frames / stride, width)`. `before` and `after` count the steps
    of the result that it reads. Of every `pool` bands that the convolutions leave, only the largest value
    goes on. A `held` input changes only once in a stride, so the frames between are not read.
    """

    __constants__ = ("CHANGE_GAIN",)
    CHANGE_GAIN = 4

    def __init__(
        self,
        bands: int,
        channels: Sequence[int],
        width: int,
        causal: bool,
        pool: int = 1,
        stride: int = 1,
        held: bool = False,
    ) -> None:
        super().__init__()
        self.skip = stride if held or not channels else 1
        layers, depth = [], 2
        for index, outputs in enumerate(channels):
            kernel = 1 if bands < 4 else 3 if index else 5
            step = 1 if index else stride // self.skip
            layers.append(ConvLayer(depth, outputs, max(2**index // stride, 1), kernel, causal, step))
            bands, depth = bands if kernel == 1 else (bands + 1) // 2, outputs
        self.layers = nn.Sequential(*layers)
        self.pool = min(pool, bands)
        self.project = nn.Linear(math.ceil(bands / self.pool) * depth, width)
        self.before = 1 + sum(layer.before for layer in layers)
        self.after = sum(layer.after for layer in layers)

    def forward(self, values: Tensor) -> Tensor:
        values = values[:, :: self.skip]
        change = self.CHANGE_GAIN / self.skip * (values - delay(values, 1))
        # Three times as fast as stacking on the last axis.
        hidden = self.layers(torch.stack([values, change], 1).permute(0, 2, 3, 1).contiguous())
        if self.pool > 1:
            image = F.max_pool2d(_as_image(hidden), [1, self.pool], ceil_mode=True)
            hidden = image.permute(0, 2, 3, 1)
        return self.project(hidden.flatten(2))


class ResidualBlock(nn.Module):
    def __init__(self, width: int, dilation: int, causal: bool) -> None:
        super().__init__()
        self.layer = ConvLayer(width, width, dilation, 1, causal)
        self.mix = nn.Conv2d(width, width, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + F.linear(self.layer(hidden), self.mix.weight.flatten(1), self.mix.bias)


class Between(nn.Module):
    """Gives the outputs for the frame that lies between each step and the next."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.earlier, self.later = nn.Linear(width, outputs), nn.Linear(width, outputs, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.earlier(hidden) + delay(self.later(hidden), -1)


class Trunk(nn.Module):
    """Gives context over time: `(batch, frames / stride, width)` -> `(batch, frames, outputs)`.

    `dilations`, `before` and `after` count frames. `stride` is 1 or 2.
    """

    def __init__(
        self,
        width: int,
        dilations: Sequence[int],
        outputs: int,
        dropout: float,
        causal: bool,
        stride: int = 1,
    ) -> None:
        super().__init__()
        blocks = [ResidualBlock(width, max(dilation // stride, 1), causal) for dilation in dilations]
        self.dropout = nn.Dropout(dropout)
        self.blocks = nn.Sequential(*blocks)
        self.output = nn.Linear(width, outputs)
        self.between = Between(width, outputs) if stride > 1 else None
        self.before = stride * sum(block.layer.before for block in blocks) + stride - 1
        self.after = stride * sum(block.layer.after for block in blocks) + stride - 1

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = self.blocks(self.dropout(hidden.relu()).unsqueeze(2)).squeeze(2).relu()
        if self.between is not None:
            return torch.stack([self.output(hidden), self.between(hidden)], 2).flatten(1, 2)
        return self.output(hidden)
