"""Detection and classification in one call."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, Literal, TypeVar, overload

import torch
from torch import Tensor

from torchonset.detector import Detector
from torchonset.inference.analysis import analyse as analyse
from torchonset.inference.analysis import find_onsets
from torchonset.inference.classification import probabilities
from torchonset.inference.inputs import AudioInput, AudioLike, Channel, as_input, select
from torchonset.inference.models import prepare_classifier, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.formats.units import check_units, from_seconds
from torchonset.methods import DEFAULT_METHOD
from torchonset.onsets import Onsets

Each = Literal["each"]
Families = dict[str, float]
Result = TypeVar("Result")


@overload
def detect(
    source: AudioLike, sample_rate: int | None = ..., *, channel: Each, **options: Any
) -> list[Tensor]: ...
@overload
def detect(
    source: AudioLike, sample_rate: int | None = ..., *, channel: int | None = ..., **options: Any
) -> Tensor: ...
def detect(  # type: ignore[misc]
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    method: str | Detector = DEFAULT_METHOD,
    threshold: float | None = None,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    paper: bool = False,
    backtrack: bool = False,
    min_gap: float | None = None,
    min_level: float | None = None,
    count: int | None = None,
    units: str = "seconds",
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> Tensor | list[Tensor]:
    """The onsets of a recording of any length, as a 1-D CPU tensor.

    Args:
        source: An audio or video file, by its name or open in binary mode; or a tensor or array of
            `(time,)` or `(channels, time)`.
        sample_rate: In hertz, for samples only.
        method: One of `list_methods()`, or a detector that you built.
        threshold: The least strength of an onset; by default the method's own.
        device: "cpu", "cuda", "cuda:N" or "mps". "auto" tries CUDA, then MPS, then the CPU.
        checkpoint: Weights to use in place of the shipped ones.
        paper: Use a rule-based method as its paper describes it, without the changes that improve it.
        backtrack: Move each onset back to the dip in strength before it.
        min_gap: Drop onsets that follow another within this many seconds.
        min_level: Drop onsets whose note peaks below this many dBFS, such as -40.
        count: Keep only this many, the strongest.
        units: "seconds" or "milliseconds" (float64), or "samples" (int64, at the source's rate).
        start, end: Use only this stretch, in seconds. Times still count from the recording's start.
        channel: Use one channel, counted from 1. "each" gives a list, with a result for each channel.
        slow: Slow the recording down by this factor, which lowers it too. Times remain the real ones.

    Example:
        >>> detect("take.flac")[:3].round(decimals=1)
        tensor([0.3000, 0.6000, 0.9000], dtype=torch.float64)
        >>> detect("take.flac", start=0.5, end=1.0).round(decimals=1)
        tensor([0.6000, 0.9000], dtype=torch.float64)
    """
    check_units(units)
    options = PickOptions(threshold, backtrack, min_gap, min_level, count)
    detector = prepare_detector(method, checkpoint, device, paper=paper)

    def times(audio: AudioInput) -> Tensor:
        found = find_onsets(detector, audio, options)
        return torch.from_numpy(from_seconds(found.times, units, found.sample_rate))

    return _for_each_channel(times, source, sample_rate, start, end, channel, slow)


@overload
def detect_notes(
    source: AudioLike, sample_rate: int | None = ..., *, channel: Each, **options: Any
) -> list[Onsets]: ...
@overload
def detect_notes(
    source: AudioLike, sample_rate: int | None = ..., *, channel: int | None = ..., **options: Any
) -> Onsets: ...
def detect_notes(  # type: ignore[misc]
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    method: str | Detector = DEFAULT_METHOD,
    threshold: float | None = None,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    paper: bool = False,
    backtrack: bool = False,
    min_gap: float | None = None,
    min_level: float | None = None,
    count: int | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> Onsets | list[Onsets]:
    """The onsets that `detect` finds, each with the end, peak level and pitch of its note.

    Pitch is for one voice at a time.

    Args:
        source, sample_rate, method, threshold, device, checkpoint, paper: As for `detect`.
        backtrack, min_gap, min_level, count, start, end, channel, slow: The same.

    Returns:
        NumPy arrays of `(notes,)`: `times` and `ends` in seconds, `levels` in dBFS, `pitches` as fractional
        MIDI numbers (NaN where there is no single pitch), and `strengths`.

    Example:
        >>> notes = detect_notes("take.flac", end=1.0)
        >>> notes.pitches.round().tolist(), notes.ends.round(1).tolist()
        ([57.0, 60.0, 64.0], [0.6, 0.9, 1.0])
    """
    options = PickOptions(threshold, backtrack, min_gap, min_level, count, notes=True)
    notes = partial(find_onsets, prepare_detector(method, checkpoint, device, paper=paper), options=options)
    return _for_each_channel(notes, source, sample_rate, start, end, channel, slow)


@overload
def classify(
    source: AudioLike, sample_rate: int | None = ..., *, channel: Each, **options: Any
) -> list[Families]: ...
@overload
def classify(
    source: AudioLike, sample_rate: int | None = ..., *, channel: int | None = ..., **options: Any
) -> Families: ...
def classify(  # type: ignore[misc]
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> Families | list[Families]:
    """Each instrument family's probability, the likeliest first.

    Args:
        source, sample_rate, device, start, end, channel, slow: As for `detect`.
        checkpoint: A classifier to use in place of the shipped one.

    Example:
        >>> sorted(classify("take.flac"))
        ['bowed', 'drums', 'mixture', 'piano', 'plucked', 'voice', 'wind']
    """
    model = prepare_classifier(checkpoint, device)
    return _for_each_channel(
        lambda audio: probabilities(model, audio)[0], source, sample_rate, start, end, channel, slow
    )


@overload
def classify_stretches(
    source: AudioLike, sample_rate: int | None = ..., *, channel: Each, **options: Any
) -> list[list[Families]]: ...
@overload
def classify_stretches(
    source: AudioLike, sample_rate: int | None = ..., *, channel: int | None = ..., **options: Any
) -> list[Families]: ...
def classify_stretches(  # type: ignore[misc]
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    seconds: float = 5.0,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> list[Families] | list[list[Families]]:
    """What `classify` gives, for each stretch of a recording in turn, from `start` on.

    Args:
        source, sample_rate, device, checkpoint, start, end, channel, slow: As for `classify`.
        seconds: The length of a stretch, at least 0.1 / `slow`. The last may be shorter.

    Example:
        >>> len(classify_stretches("take.flac", seconds=2.5))
        3
    """
    stretches = partial(probabilities, prepare_classifier(checkpoint, device), seconds=seconds)
    return _for_each_channel(stretches, source, sample_rate, start, end, channel, slow)


def _for_each_channel(
    function: Callable[[AudioInput], Result],
    source: AudioLike,
    sample_rate: int | None,
    start: float,
    end: float | None,
    channel: Channel,
    slow: float,
) -> Result | list[Result]:
    with as_input(source, sample_rate) as audio:
        results = [function(each) for each in select(audio, start, end, channel, slow)]
    return results if channel == "each" else results[0]
