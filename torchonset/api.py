"""Detection and classification in one call."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, Literal, TypeVar, overload

import torch
from torch import Tensor

from torchonset.core.placement import Device
from torchonset.detector import Detector
from torchonset.inference.analysis import find_onsets
from torchonset.inference.classification import probabilities
from torchonset.inference.inputs import AudioInput, AudioLike, Channel, as_input, select
from torchonset.inference.models import prepare_classifier, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.formats.units import check_units, from_seconds
from torchonset.methods import DEFAULT_METHOD
from torchonset.onsets import Onsets

Each = Literal["each"]
Rate = int | None
Families = dict[str, float]
Result = TypeVar("Result")


@overload
def detect(source: AudioLike, sample_rate: Rate = ..., *, channel: Each, **options: Any) -> list[Tensor]: ...
@overload
def detect(source: AudioLike, sample_rate: Rate = ..., **options: Any) -> Tensor: ...
def detect(
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    method: str | Detector = DEFAULT_METHOD,
    device: Device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    paper: bool = False,
    units: str = "seconds",
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
    **picking: Any,
) -> Tensor | list[Tensor]:
    """Find the onsets of a recording of any length, as a 1-D CPU tensor.

    A model with classes gives a time for each class that starts; `detect_notes` also names them.

    Args:
        source: An audio or video file, by its name or open in binary mode; a tensor or array of `(time,)` or
            `(channels, time)`; or a cell of a Hugging Face audio column.
        sample_rate: In hertz, for samples only.
        method: One of `list_methods()`, or a detector that you built.
        device: "cpu", "cuda", "cuda:N" or "mps". "auto" leaves a tensor on the accelerator that it is on, and
            otherwise tries CUDA, then MPS, then the CPU.
        checkpoint: Weights to use in place of the shipped ones.
        paper: Use a rule-based method as its paper describes it, without the changes that improve it.
        units: "seconds" or "milliseconds" (float64), or "samples" (int64, at the source's rate).
        start, end: Use only this stretch, in seconds. Times still count from the recording's start.
        channel: Use one channel, counted from 1. "each" gives a list, with a result for each channel.
        slow: Slow the recording down by this factor, which lowers it too. Times remain the real ones.
        picking: Any of the options below.
        threshold: The least strength of an onset; by default the method's own, or that of each class.
        backtrack: Move each onset back to the dip in strength before it.
        precise: Place each sharp attack at its first sample. A soft one keeps its time.
        min_gap: Drop onsets that follow another of their class within this many seconds.
        min_level: Drop onsets whose note peaks below this many dBFS, such as -40.
        only: For a model with classes, keep these alone: a list of names, or "kick,snare".
        count: Keep only this many, the strongest.

    Example:
        >>> detect("take.flac")[:3].round(decimals=1)
        tensor([0.3000, 0.6000, 0.9000], dtype=torch.float64)
        >>> detect("take.flac", start=0.5, end=1.0).round(decimals=1)
        tensor([0.6000, 0.9000], dtype=torch.float64)
    """
    check_units(units)
    options = PickOptions(notes=False, **picking)
    detector = prepare_detector(method, checkpoint, _device_for(source, device), paper=paper)

    def times(audio: AudioInput) -> Tensor:
        found = find_onsets(detector, audio, options)
        return torch.from_numpy(from_seconds(found.times, units, found.sample_rate))

    return _for_each_channel(times, source, sample_rate, start, end, channel, slow)


@overload
def detect_notes(
    source: AudioLike, sample_rate: Rate = ..., *, channel: Each, **more: Any
) -> list[Onsets]: ...
@overload
def detect_notes(source: AudioLike, sample_rate: Rate = ..., **more: Any) -> Onsets: ...
def detect_notes(
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    method: str | Detector = DEFAULT_METHOD,
    device: Device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    paper: bool = False,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
    **picking: Any,
) -> Onsets | list[Onsets]:
    """Find the onsets that `detect` finds, each with the end, peak level and pitch of its note.

    Pitch is for one voice at a time.

    Args:
        source, sample_rate, method, device, checkpoint, paper: As for `detect`.
        start, end, channel, slow, picking: The same.

    Returns:
        NumPy arrays of `(notes,)`: `times` and `ends` in seconds, `levels` in dBFS, `pitches` as fractional
        MIDI numbers (NaN where there is no single pitch), and `strengths`. A model with classes also gives
        `labels`. `columns` has them all by name, with "precise" if that was asked for.

    Example:
        >>> notes = detect_notes("take.flac", end=1.0)
        >>> notes.pitches.round().tolist(), notes.ends.round(1).tolist()
        ([57.0, 60.0, 64.0], [0.6, 0.9, 1.0])
    """
    detector = prepare_detector(method, checkpoint, _device_for(source, device), paper=paper)
    notes = partial(find_onsets, detector, options=PickOptions(notes=True, **picking))
    return _for_each_channel(notes, source, sample_rate, start, end, channel, slow)


@overload
def classify(source: AudioLike, sample_rate: Rate = ..., *, channel: Each, **more: Any) -> list[Families]: ...
@overload
def classify(source: AudioLike, sample_rate: Rate = ..., **more: Any) -> Families: ...
def classify(  # type: ignore[misc]
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    device: Device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> Families | list[Families]:
    """Give each instrument family's probability, the likeliest first.

    Args:
        source, sample_rate, device, start, end, channel, slow: As for `detect`.
        checkpoint: A classifier to use in place of the shipped one.

    Example:
        >>> sorted(classify("take.flac"))
        ['bowed', 'drums', 'mixture', 'piano', 'plucked', 'voice', 'wind']
    """
    model = prepare_classifier(checkpoint, _device_for(source, device))
    return _for_each_channel(
        lambda audio: probabilities(model, audio)[0], source, sample_rate, start, end, channel, slow
    )


def classify_stretches(
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    seconds: float = 5.0,
    device: Device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> list[Any]:
    """Give a list of what `classify` gives, for each stretch of a recording in turn, from `start` on.

    Args:
        source, sample_rate, device, checkpoint, start, end, channel, slow: As for `classify`.
        seconds: The length of a stretch, at least 0.1 / `slow`. The last may be shorter.

    Example:
        >>> len(classify_stretches("take.flac", seconds=2.5))
        3
    """
    stretches = partial(
        probabilities, prepare_classifier(checkpoint, _device_for(source, device)), seconds=seconds
    )
    return _for_each_channel(stretches, source, sample_rate, start, end, channel, slow)


def _device_for(source: AudioLike, device: Device) -> Device:
    """Let "auto" stand for the accelerator that a tensor is on."""
    return source.device if device == "auto" and isinstance(source, Tensor) and not source.is_cpu else device


def _for_each_channel(
    function: Callable[[AudioInput], Result],
    source: AudioLike,
    sample_rate: int | None,
    start: float,
    end: float | None,
    channel: Channel,
    slow: float,
) -> Result | list[Result]:
    """Call `function` on the selected part of a source, or with "each", on that of every channel."""
    with as_input(source, sample_rate) as audio:
        results = [function(each) for each in select(audio, start, end, channel, slow)]
    return results if channel == "each" else results[0]
