"""Standard MIDI files. Onsets are written as one voice, and read from all tracks."""

import io
from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError, import_extra
from torchonset.io.formats.marks import Contents, Hints, Marks
from torchonset.onsets import Onsets

# mido needs about 100 bytes of memory for each byte of the file.
MAX_MEGABYTES = 8

_TICKS_PER_BEAT = 960
_MICROSECONDS_PER_BEAT = 500_000
_MIDDLE_C = 60
_PLAIN_NOTE_SECONDS = 0.1
# pretty_midi takes a file of more ticks for corrupt. At 960 a beat, that is 87 minutes.
_MOST_TICKS = 10_000_000 - 1
# The tempo bends over at most this many ticks, so that its rounding stays within microseconds.
_BENT_TICKS = 1000


def write(onsets: Onsets, units: str) -> bytes:
    mido = import_extra("mido", "formats")
    resolution = _resolution(onsets)
    starts, ends = _ticks(onsets, resolution)
    # Of events at one tick, a note's end comes before the next one's start.
    events = [(0, mido.MetaMessage("set_tempo", tempo=_MICROSECONDS_PER_BEAT))]
    for start, end, key, velocity in zip(starts, ends, _keys(onsets), _velocities(onsets), strict=True):
        events.append((start, mido.Message("note_on", note=key, velocity=velocity)))
        events.append((end, mido.Message("note_off", note=key)))
    if resolution < _TICKS_PER_BEAT:
        tempi = _tempo_map(starts, onsets.times.tolist(), resolution)
        events += [(tick, mido.MetaMessage("set_tempo", tempo=tempo)) for tick, tempo in tempi]
    track, now = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        message.time, now = tick - now, tick
        track.append(message)
    buffer = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=resolution, tracks=[track]).save(file=buffer)
    return buffer.getvalue()


def recognises(contents: Contents) -> bool:
    return contents.data.startswith(b"MThd")


def read(contents: Contents, hints: Hints) -> Marks:
    """The start of every note; a chord counts once."""
    if len(contents.data) > MAX_MEGABYTES << 20:
        raise AnnotationError(f"is over the limit of {MAX_MEGABYTES} MB for a MIDI file")
    mido = import_extra("mido", "formats")
    try:
        song = mido.MidiFile(file=io.BytesIO(contents.data), clip=True)
        if song.ticks_per_beat <= 0:
            raise ValueError("it counts time in video frames")
        if song.type == 2 and len(song.tracks) > 1:
            raise ValueError("its tracks are separate pieces")
    # mido has no error type of its own, and raises half a dozen built-in ones.
    except Exception as error:
        raise AnnotationError(f"cannot be read as MIDI ({str(error) or 'it is cut short'})") from error
    # mido's own iteration copies every message twice, which takes longer than reading the file.
    starts, tempi = set(), {0: _MICROSECONDS_PER_BEAT}
    for track in song.tracks:
        for tick, message in zip(accumulate(each.time for each in track), track, strict=True):
            if message.type == "note_on" and message.velocity:
                starts.add(tick)
            elif message.type == "set_tempo":
                tempi[tick] = message.tempo
    changes, tempo = np.array(sorted(tempi.items()), dtype=np.float64).T
    elapsed = np.concatenate([[0.0], np.cumsum(np.diff(changes) * tempo[:-1])])
    ticks = np.array(sorted(starts), dtype=np.float64)
    latest = np.searchsorted(changes, ticks, "right") - 1
    seconds = (elapsed[latest] + (ticks - changes[latest]) * tempo[latest]) / (song.ticks_per_beat * 1e6)
    return Marks(seconds.tolist(), list(range(1, len(ticks) + 1)), 1.0, "note")


def _resolution(onsets: Onsets) -> int:
    """The most ticks to a beat that keep the file within the limit."""
    if max(_ticks(onsets, _TICKS_PER_BEAT)[1], default=0) <= _MOST_TICKS:
        return _TICKS_PER_BEAT
    last = max(onsets.times[-1], 0 if onsets.ends is None else onsets.ends.max())
    beats = (last + 1) * 1e6 / _MICROSECONDS_PER_BEAT
    return int(np.clip(0.99 * _MOST_TICKS / beats, 1, _TICKS_PER_BEAT - 1))


def _ticks(onsets: Onsets, resolution: int) -> tuple[list[int], list[int]]:
    per_second = resolution * 1e6 / _MICROSECONDS_PER_BEAT
    starts = np.rint(onsets.times * per_second).astype(np.int64)
    if resolution < _TICKS_PER_BEAT:
        # Each onset gets a tick of its own, which the tempo map then puts in its place.
        order = np.arange(len(starts))
        starts = np.maximum.accumulate(np.maximum(starts, onsets.times > 0) - order) + order
    if onsets.ends is None:
        ends = starts + round(_PLAIN_NOTE_SECONDS * per_second)
    else:
        ends = np.maximum(np.rint(onsets.ends * per_second).astype(np.int64), starts + 1)
    ends[:-1] = np.minimum(ends[:-1], starts[1:])
    return starts.tolist(), ends.tolist()


def _tempo_map(ticks: list[int], times: list[float], resolution: int) -> Iterator[tuple[int, int]]:
    """Small changes of tempo that put each onset of a coarse grid on its exact time."""
    now, seconds = 0, 0.0
    for tick, time in zip(ticks, times, strict=True):
        if tick - now > _BENT_TICKS:
            yield now, _MICROSECONDS_PER_BEAT
            seconds += (tick - _BENT_TICKS - now) * _MICROSECONDS_PER_BEAT / resolution / 1e6
            now = tick - _BENT_TICKS
        if tick > now:
            tempo = max(1, round((time - seconds) * 1e6 * resolution / (tick - now)))
            yield now, tempo
            now, seconds = tick, seconds + (tick - now) * tempo / resolution / 1e6
    yield now, _MICROSECONDS_PER_BEAT


def _keys(onsets: Onsets) -> list[int]:
    if onsets.pitches is None:
        return [_MIDDLE_C] * len(onsets.times)
    return _whole(np.nan_to_num(onsets.pitches, nan=_MIDDLE_C), 0)


def _velocities(onsets: Onsets) -> list[int]:
    if onsets.levels is None:
        loudness = np.clip(onsets.strengths / onsets.strengths.max(initial=1e-12), 0, 1)
        return [32 + round(95 * level) for level in loudness.tolist()]
    # General MIDI plays velocity v at 40 log10(v / 127) dB, so this keeps the differences in level.
    levels = np.nan_to_num(onsets.levels.astype(np.float64), nan=-999.0, neginf=-999.0)
    return _whole(127 * 10 ** ((levels - levels.max(initial=-999.0)) / 40), 1)


def _whole(values: NDArray[np.floating], least: int) -> list[int]:
    return np.rint(values).clip(least, 127).astype(int).tolist()
