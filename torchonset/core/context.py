"""Running users' modules on noise, above all to test that they read no more context than they state.

Recordings are processed in chunks that overlap by the stated context. If that is too short, the frames at
the ends of each chunk differ from those of `forward`.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import Framewise
from torchonset.core.precision import full_precision

# As a share of the largest value. A GPU may round to TF32 at one size and not at another.
_TOLERANCE, _DEVICE_TOLERANCE = 1e-3, 1e-2

_log = logging.getLogger("torchonset")
_TESTED: WeakSet[nn.Module] = WeakSet()


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """A block without gradients, in which `model` is in eval mode. Each submodule then gets its mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def trial_noise(rows: int, samples: int, sample_rate: int) -> Tensor:
    """`(rows, samples)` of noise whose level jumps every 30 ms, over 30 dB. It is the same on every call."""
    generator, step = torch.Generator().manual_seed(0), round(0.03 * sample_rate)
    options = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
    levels = 0.25 * 10 ** (-1.5 * torch.rand(rows, samples // step + 1, **options))  # type: ignore[call-overload]
    return torch.randn(rows, samples, **options) * levels.repeat_interleave(step, 1)[:, :samples]  # type: ignore[call-overload]


def context_fault(model: Framewise) -> str | None:
    """How the frames of a one-second chunk differ from those of a longer stretch; None if they do not."""
    context, count = model.frames_before + model.frames_after, max(math.ceil(model.frame_rate), 8)
    count += -count % model.stride
    size = (count + context) * model.hop
    margin = count * model.hop
    longer = trial_noise(6, size + 2 * margin, model.sample_rate).to(model._empty)
    # Louder outside the chunk in half of the rows, which shows a module that scales by its whole input.
    longer[::2] *= F.pad(longer.new_full([size], 0.25), [margin, margin], value=1.0)
    with evaluating(model), full_precision(longer.device):
        expected = model.interior(longer)[:, count:-count]
        found = model.interior(longer[:, margin:-margin].contiguous())
    if found.shape != expected.shape:
        return f"does not give {model.frame_rate:g} frames a second"
    limit = (_TOLERANCE if longer.is_cpu else _DEVICE_TOLERANCE) * expected.abs().max()
    wrong = ((found - expected).abs() > limit).any(0).any(-1).cpu().tolist()
    if wrong[count // 2 - 1] or wrong[count // 2]:
        return (
            "reads over half a second more than its stated context, or scales by its whole input,"
            " or has another frame rate than it states"
        )
    if not any(wrong):
        return None
    first = max((at + 1 for at in range(count // 2) if wrong[at]), default=0)
    last = max((count - at for at in range(count // 2, count) if wrong[at]), default=0)
    before, after = model.frames_before + first, model.frames_after + last
    return (
        f"reads about {before / model.frame_rate:.3g} s before a frame and {after / model.frame_rate:.3g} s"
        " after it, which is more than its stated context"
    )


def fingerprint(model: Framewise) -> list[str]:
    """A few rounded figures of what the users' modules within `model` compute; none if it has no such module.

    A cache that is keyed by a method's name goes stale when its code is edited. These figures change then.
    """
    figures = []
    for part in dict.fromkeys(_around_user_code(model, model)):
        with evaluating(part), full_precision(part._empty.device):
            frames = part.frames(trial_noise(2, part.sample_rate, part.sample_rate).to(part._empty))
        for moment in (frames.abs().mean((1, 2)), frames.diff(dim=1).abs().mean((1, 2))):
            figures += [f"{value:.3g}" for value in moment.cpu().tolist()]
    return figures


def warn_of_short_context(model: Framewise) -> None:
    """Log a warning, once, for each part of `model` that a user wrote and whose context is too short."""
    if model in _TESTED or model._empty.is_meta:
        return
    _TESTED.add(model)
    for part in dict.fromkeys(_around_user_code(model, model)):
        # A `Cue` was tested when it was made, unless its user turned that off.
        if not getattr(part, "wraps_user_module", False) and (fault := context_fault(part)):
            _log.warning(f"{type(part).__name__} {fault}; results on recordings will differ from `forward`")
            return


def _around_user_code(module: nn.Module, nearest: Framewise) -> Iterator[Framewise]:
    """For each module of a user's class, the innermost `Framewise` that is it or holds it."""
    nearest = module if isinstance(module, Framewise) else nearest
    for child in module.children():
        yield from _around_user_code(child, nearest)
    wraps_one = getattr(module, "wraps_user_module", False)
    if wraps_one or type(module).__module__.partition(".")[0] not in ("torch", "torchonset"):
        yield nearest
