"""A convolution whose weight gradient is a few matrix products.

On CPUs without AVX-512, torch's own kernel for it takes half of a training step.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_HAS_FAST_KERNEL = torch.backends.cpu.get_cpu_capability() == "AVX512"


def products_are_faster(image: Tensor) -> bool:
    """Whether `ProductGradient` beats torch's kernel on this `(batch, channels, frames, bands)` input."""
    is_slow = image.is_cpu and not _HAS_FAST_KERNEL and not torch.is_autocast_enabled("cpu")
    return is_slow and image.size(1) >= 8


class ProductGradient(torch.autograd.Function):
    """`conv(image)`, for a `conv` that has no bias and neither strides over frames nor dilates bands."""

    @staticmethod
    def forward(context: Any, image: Tensor, weight: Tensor, conv: nn.Conv2d) -> Tensor:
        context.save_for_backward(image, weight)
        context.geometry = conv.stride, conv.padding, conv.dilation
        return F.conv2d(image, weight, None, *context.geometry)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        image, weight = context.saved_tensors
        (_, stride), (frames_pad, bands_pad), (dilation, _) = context.geometry
        to_image = torch.ops.aten.convolution_backward(
            gradient, image, weight, None, *context.geometry, False, [0, 0], 1, [True, False, False]
        )[0]
        outputs, inputs, taps, width = weight.shape
        padded = F.pad(image.permute(0, 2, 3, 1), [0, 0, bands_pad, bands_pad, frames_pad, frames_pad])
        patches = padded.flatten(2).unfold(2, width * inputs, stride * inputs).contiguous()
        rows = gradient.permute(0, 2, 3, 1).flatten(1, 2)
        products = [
            (patches[:, tap * dilation :][:, : gradient.size(2)].flatten(1, 2).mT @ rows).sum(0)
            for tap in range(taps)
        ]
        return to_image, torch.stack(products).view(taps, width, inputs, outputs).permute(3, 2, 0, 1), None
