"""Pieces of the picture and of the sound, read by seeking, so that no recording is ever held whole.

A tile of `level` has `COLUMNS` columns of `2 ** level` samples each.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from itertools import chain, repeat
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from torchonset.errors import UsageError
from torchonset.inference.analysis import Analysis
from torchonset.io.audio import AudioReader, Selection, load_audio

COLUMNS, BANDS = 512, 192
PLAYBACK_RATE = 44_100
_MOST_PLAYED = 10 * PLAYBACK_RATE
_HIGHEST_LEVEL = 30
# Tiles with longer columns are cut from one pass over the file, which gives at most so many columns.
_OVERVIEW_SECONDS, _OVERVIEW_COLUMNS = 0.04, 1 << 17
# A column has the extremes of the waveform, and the level of each band in half decibels from -127.
_COLUMN = np.dtype([("low", "<f4"), ("high", "<f4"), ("spectrum", "u1", BANDS)])
Columns = NDArray[np.void]
_overview_lock = threading.Lock()


def band_edges(rate: int) -> NDArray[np.float64]:
    """Give the bands' edges in hertz, on a mel scale. Ultrasound is shown where the file can hold it."""
    top = min(rate / 2, 16_000) if rate <= 48_000 else rate / 2
    knee = top / 16
    return knee * np.expm1(np.linspace(0, math.log1p(top / knee), BANDS + 1))


def tile(audio: Path, analysis: Analysis, level: int, index: int, version: str = "") -> bytes:
    """Give the lows, highs and strengths of a tile's columns as float32, then its spectrum as bytes.

    `version` must change when the recording does, as the coarse levels are cached.
    """
    rate, selection = analysis.source_rate, analysis.selection
    samples = round(analysis.duration / selection.slow * rate)
    if not 0 <= level <= _HIGHEST_LEVEL or not 0 <= (index * COLUMNS) << level < samples:
        raise UsageError(f"there is no tile {index} at level {level}")
    coarse = math.ceil(math.log2(max(_OVERVIEW_SECONDS * rate, samples / _OVERVIEW_COLUMNS)))
    if level < coarse:
        columns = _read_columns(audio, selection, rate, 1 << level, index * COLUMNS, COLUMNS)
    else:
        with _overview_lock:
            overview = _overview(version, audio, selection, rate, 1 << coarse, 0, -(-samples >> coarse))
        columns = _thinned(overview, 1 << (level - coarse), index)
    edges = (index * COLUMNS + np.arange(COLUMNS + 1)) * 2.0**level / rate
    curves = np.stack([columns["low"], columns["high"], _strength(analysis, edges * selection.slow)])
    return curves.astype("<f4").tobytes() + columns["spectrum"].tobytes()


def sound(audio: Path, start: float, count: int, slow: float, selection: Selection) -> bytes:
    """Give `count` float32 samples at `PLAYBACK_RATE`. Pieces that follow each other join without a seam."""
    if not 0 < count <= _MOST_PLAYED:
        raise UsageError(f"count must be from 1 to {_MOST_PLAYED}")
    Selection(start, slow=slow)  # refuses what is out of range
    # The resampler settles in a margin. At 1/25 s, whole samples of all usual rates coincide.
    origin, rate = max(math.floor(25 * start) - 1, 0) / 25, PLAYBACK_RATE * slow
    around = Selection(origin, start + count / rate + 0.04, selection.channel, slow)
    samples = load_audio(audio, PLAYBACK_RATE, around).samples[round((start - origin) * rate) :][:count]
    return np.pad(samples, (0, count - len(samples))).astype("<f4").tobytes()


def _read_columns(audio: Path, selection: Selection, rate: int, hop: int, first: int, count: int) -> Columns:
    # From 6 to 46 ms: the closer the view, the sharper in time.
    longest = 1 << round(math.log2(0.046 * min(rate, 64_000)))
    size = min(max(8 * hop, longest // 8), longest)
    window = np.hanning(size).astype(np.float32) * np.float32(4 / size)
    bins = (band_edges(rate) * longest / rate).round().astype(int)
    result = np.zeros(count, _COLUMN)
    # `held` begins half a window before the next column.
    done, held = 0, np.zeros(0, np.float32)
    for block in _samples(audio, selection, rate, first * hop - size // 2, count * hop + size):
        held = np.concatenate([held, block])
        ready = min((len(held) - size) // hop, count - done)
        if ready > 0:
            part = result[done : done + ready]
            own = held[size // 2 :][: ready * hop].reshape(ready, hop)
            part["low"], part["high"] = own.min(1), own.max(1)
            frames = sliding_window_view(held, size)[hop // 2 :: hop][:ready]
            spectrum = np.abs(fft.rfft(frames * window, longest))[:, : bins[-1] + 1]
            bands = np.maximum.reduceat(spectrum, bins[:-1], axis=1)
            part["spectrum"] = (254 + 40 * np.log10(bands + 1e-9)).clip(0, 255)
            done, held = done + ready, held[ready * hop :]
        if done == count:
            break
    return result


@lru_cache(maxsize=2)
def _overview(version: str, *arguments: Any) -> Columns:
    return _read_columns(*arguments)


def _samples(audio: Path, selection: Selection, rate: int, first: int, count: int) -> Iterator[NDArray[Any]]:
    """Yield blocks from sample `first`, which may be negative. After `count` or the end, they are silent."""
    part = replace(selection, start=max(first, 0) / rate, end=(first + count) / rate)
    # At the slowed rate nothing is resampled, so these are the file's own samples.
    with closing(AudioReader(audio, cast(int, rate / selection.slow), part)) as reader:
        yield from chain([np.zeros(max(-first, 0), "f4")], reader, repeat(np.zeros(1 << 16, "f4")))


def _thinned(overview: Columns, step: int, index: int) -> Columns:
    """Cut a tile from the overview, with each `step` columns joined into one."""
    part, result = overview[index * COLUMNS * step :][: COLUMNS * step], np.zeros(COLUMNS, _COLUMN)
    for name, extreme in (("low", np.minimum), ("high", np.maximum), ("spectrum", np.maximum)):
        result[name][: math.ceil(len(part) / step)] = extreme.reduceat(part[name], range(0, len(part), step))
    return result


def _strength(analysis: Analysis, edges: NDArray[np.float64]) -> NDArray[np.floating]:
    """Give the highest strength in each column, so that no peak is lost, and interpolate between frames."""
    frames = edges * analysis.detector.frame_rate
    first = min(int(frames[0]), len(analysis.strength) - 1)
    curve = np.append(analysis.strength[first : int(frames[-1]) + 2].numpy(), np.float64(0))
    numbers = first + np.arange(len(curve))
    values = np.interp((frames[:-1] + frames[1:]) / 2, numbers, curve)
    inside = (numbers >= frames[0]) & (numbers < frames[-1])
    np.maximum.at(values, np.searchsorted(frames, numbers[inside], "right") - 1, curve[inside])
    return values
