"""Whether a recording's sound lies above a method's bandwidth."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError
from torchonset.io.audio.decode import AudioFile, OpenAudio
from torchonset.io.audio.source import Frames
from torchonset.io.selection import WHOLE, Selection

_PROBES = 8
_PROBE_SECONDS = 1.0
_WINDOW = 512


def file_share(source: AudioFile, above_hz: float, selection: Selection = WHOLE) -> float:
    with OpenAudio(source, selection) as recording:
        info = recording.info
    edge = above_hz * selection.slow / info.sample_rate
    if edge >= 0.5:
        return 0.0
    spectrum = np.zeros(_WINDOW // 2 + 1)
    for probe in _probes(selection, info.duration):
        try:
            spectrum += sum(map(_spectrum, OpenAudio(source, probe).blocks()))
        except AudioError:
            break  # a length that was overstated, or damage, which is for the real reading to report
    return _share(spectrum, edge)


def array_share(frames: NDArray[Any], rate: int, above_hz: float, selection: Selection = WHOLE) -> float:
    """`frames` is `(time, channels)`, of any scale."""
    chosen = frames[:, selection.channel - 1 : selection.channel] if selection.channel else frames
    probes = _probes(selection, len(frames) / rate)
    spectrum = sum((_spectrum(chosen[slice(*probe.frames(rate))]) for probe in probes), _spectrum(chosen[:0]))
    return _share(spectrum, above_hz * selection.slow / rate)


def _probes(selection: Selection, duration: float | None) -> list[Selection]:
    start, budget = selection.start, _PROBES * _PROBE_SECONDS
    end = min(selection.end or np.inf, start + budget if duration is None else duration)
    if end - start <= budget:
        return [replace(selection, end=end, margin=0.0)] if end > start else []
    starts = np.linspace(start, end - _PROBE_SECONDS, _PROBES).tolist()
    return [replace(selection, start=each, end=each + _PROBE_SECONDS, margin=0.0) for each in starts]


def _spectrum(block: Frames) -> NDArray[np.float64]:
    """Power in each bin, summed over the windows and channels of `(frames, channels)`."""
    windows = block[: len(block) // _WINDOW * _WINDOW].T.reshape(-1, _WINDOW).astype(np.float64)
    windows -= windows.mean(axis=1, keepdims=True)
    return np.square(np.abs(np.fft.rfft(windows * np.hanning(_WINDOW)))).sum(axis=0)


def _share(spectrum: NDArray[np.float64], edge: float) -> float:
    """`edge` is a share of the sample rate."""
    total = spectrum.sum()
    return float(spectrum[np.fft.rfftfreq(_WINDOW) > edge].sum() / total) if total else 0.0
