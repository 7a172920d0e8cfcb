"""Detection in one call."""

from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .analysis import Analysis, check_picking
from .detector import Detector
from .devices import resolve_device
from .errors import UsageError
from .io.audio import Audio, conform, load_audio
from .methods import DEFAULT_METHOD, create_detector

Source = str | PathLike[str] | Tensor | NDArray[Any]


@lru_cache(maxsize=8)
def _shipped_detector(method: str, device: torch.device) -> Detector:
    return create_detector(method).to(device)


def prepare_detector(
    method: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
    device: str | torch.device = "auto",
) -> Detector:
    """A detector on its device. Shipped ones are kept between calls, so do not change it."""
    if checkpoint is None:
        return _shipped_detector(method or DEFAULT_METHOD, resolve_device(device))
    return create_detector(method or DEFAULT_METHOD, checkpoint=checkpoint).to(resolve_device(device))


def read_source(source: Source, sample_rate: int | None, target_rate: int) -> Audio:
    """A file, or samples with their rate, as mono audio at `target_rate`."""
    if isinstance(source, str | PathLike):
        if sample_rate is not None:
            raise UsageError("a file carries its own sample rate; pass sample_rate with samples only")
        return load_audio(Path(source), target_rate)
    if sample_rate is None:
        raise UsageError("samples need their sample_rate")
    if isinstance(source, Tensor):
        source = source.detach().cpu()
        source = (source.float() if source.dtype == torch.bfloat16 else source).numpy()
    return conform(source, sample_rate, target_rate)


def as_waveform(audio: Audio, device: torch.device) -> Tensor:
    return torch.from_numpy(audio.samples if audio.samples.flags.writeable else audio.samples.copy()).to(
        device
    )


@torch.inference_mode()
def analyse(detector: Detector, audio: Audio) -> Analysis:
    """Run a detector on audio at its sample rate."""
    strength = detector(as_waveform(audio, next(detector.buffers()).device))
    return Analysis(detector, strength.cpu(), audio.source_rate, audio.duration)


def detect(
    source: Source,
    sample_rate: int | None = None,
    *,
    method: str = DEFAULT_METHOD,
    threshold: float | None = None,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    backtrack: bool = False,
    min_gap: float | None = None,
    units: str = "seconds",
) -> Tensor:
    """The onsets of a file, or of `(time,)` or `(channels, time)` samples, as a 1-D CPU tensor.

    `backtrack` moves each onset to just before its attack, and `min_gap` drops those that follow
    another within that many seconds. `units` is "seconds" or "milliseconds" (float64), or "samples"
    (int64, at the source's rate).
    """
    if units not in ("seconds", "milliseconds", "samples"):
        raise UsageError(f"units must be 'seconds', 'milliseconds' or 'samples', not {units!r}")
    check_picking(threshold, min_gap)
    detector = prepare_detector(method, checkpoint, device)
    analysis = analyse(detector, read_source(source, sample_rate, detector.sample_rate))
    times = torch.from_numpy(analysis.onsets(threshold, backtrack, min_gap).times)
    if units == "samples":
        return (times * analysis.source_rate).round().long()
    return times * 1000 if units == "milliseconds" else times
