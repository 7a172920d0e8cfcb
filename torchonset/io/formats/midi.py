"""Write and read standard MIDI files. Drums are on channel 10, and any other class has a named track."""

import io
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, cycle
from typing import Any

import numpy as np

from torchonset.errors import AnnotationError, import_extra
from torchonset.io.formats.drum_keys import class_of_key, key_of_class
from torchonset.io.formats.fields import ends_of
from torchonset.io.formats.marks import Mark, Marks, without_chords
from torchonset.onsets import Onsets

# mido needs about 100 bytes of memory for each byte of the file.
MAX_MEGABYTES = 8

_TICKS_PER_BEAT = 960
_MICROSECONDS_PER_BEAT = 500_000
_MIDDLE_C = 60
# Musicians count channels from 1, and so call this channel 10.
_DRUM_CHANNEL = 9
_PLAIN_NOTE_SECONDS = 0.1
# pretty_midi takes a file of more ticks for corrupt. At 960 a beat, that is 87 minutes.
_MOST_TICKS = 10_000_000 - 1
# The tempo bends over at most this many ticks, so that its rounding stays within microseconds.
_BENT_TICKS = 1000


def write(onsets: Onsets, units: str) -> bytes:
    """Write a note for each onset, at 120 beats a minute."""
    mido = import_extra("mido", "formats")
    resolution = _resolution(onsets)
    (starts, ends), velocities = _ticks(onsets, resolution), _velocities(onsets)
    pitches = np.full(len(starts), np.nan) if onsets.pitches is None else onsets.pitches
    keys = [round(key) for key in np.nan_to_num(pitches, nan=_MIDDLE_C).clip(0, 127)]
    # Each track is a list of ticks and messages. The first holds the tempo, and all notes without a class.
    tracks: dict[str, list[tuple[int, Any]]] = defaultdict(list)
    tracks[""].append((0, mido.MetaMessage("set_tempo", tempo=_MICROSECONDS_PER_BEAT)))
    free_channels = cycle(channel for channel in range(16) if channel != _DRUM_CHANNEL)
    for name, own in _voices(onsets).items():
        drum = key_of_class(name)
        channel = _DRUM_CHANNEL if drum else next(free_channels)
        track = tracks["drums" if drum else name]
        # Of events at one tick, a note's end comes before the next one's start.
        for at in own:
            note = {"channel": channel, "note": drum or keys[at]}
            track.append((starts[at], mido.Message("note_on", velocity=velocities[at], **note)))
            track.append((ends[at], mido.Message("note_off", **note)))
    if resolution < _TICKS_PER_BEAT:
        tempi = _tempo_map(starts, onsets.times.tolist(), resolution)
        tracks[""] += [(tick, mido.MetaMessage("set_tempo", tempo=tempo)) for tick, tempo in tempi]
    song = mido.MidiFile(type=int(len(tracks) > 1), ticks_per_beat=resolution, charset="utf-8")
    for name, events in tracks.items():
        messages, now = song.add_track(name or None), 0
        for tick, message in sorted(events, key=lambda event: event[0]):
            message.time, now = tick - now, tick
            messages.append(message)
    song.save(file=(buffer := io.BytesIO()))
    return buffer.getvalue()


def read(data: bytes) -> Marks:
    """Read the start of every note. A chord counts once, but each drum of a stroke by itself."""
    if len(data) > MAX_MEGABYTES << 20:
        raise AnnotationError(f"is over the limit of {MAX_MEGABYTES} MB for a MIDI file")
    mido = import_extra("mido", "formats")
    try:
        song = mido.MidiFile(file=io.BytesIO(data), clip=True)
        if song.ticks_per_beat <= 0:
            raise ValueError("it counts time in video frames")
        if song.type == 2 and len(song.tracks) > 1:
            raise ValueError("its tracks are separate pieces")
    # mido has no error type of its own, and raises half a dozen built-in ones.
    except Exception as error:
        raise AnnotationError(f"cannot be read as MIDI ({str(error) or 'it is cut short'})") from error
    # mido's own iteration copies every message twice, which takes longer than reading the file.
    timed = [list(zip(accumulate(each.time for each in track), track, strict=True)) for track in song.tracks]
    tempi = {0: _MICROSECONDS_PER_BEAT}
    tempi |= {tick: each.tempo for track in timed for tick, each in track if each.type == "set_tempo"}
    # The name of a file's first track is the title of the piece, and no class.
    names = ["", *(track.name.encode("latin-1").decode(errors="replace") for track in song.tracks[1:])]
    notes = without_chords([note for found in map(_notes, timed, names) for note in found])
    changes, tempo = np.array(sorted(tempi.items()), dtype=np.float64).T
    elapsed = np.concatenate([[0.0], np.cumsum(np.diff(changes) * tempo[:-1])])
    ticks = np.array([(note.time, note.end) for note in notes]).reshape(-1, 2)
    latest = np.searchsorted(changes, ticks, "right") - 1
    seconds = (elapsed[latest] + (ticks - changes[latest]) * tempo[latest]) / (song.ticks_per_beat * 1e6)
    marks = map(Mark, range(1, len(notes) + 1), *seconds.T.tolist(), (note.text for note in notes))
    return Marks(list(marks), 1.0, "note")


def _notes(track: list[tuple[int, Any]], name: str) -> Iterator[Mark]:
    """Yield a track's notes, in ticks. A drum has no end, as its note's length says nothing of its sound."""
    next_event: dict[tuple[int, int], int] = {}
    for tick, message in reversed(track):
        if message.type in ("note_on", "note_off"):
            is_drum, key = message.channel == _DRUM_CHANNEL, (message.channel, message.note)
            if message.type == "note_on" and message.velocity:
                end = tick if is_drum else next_event.get(key, tick)
                yield Mark(0, tick, end, class_of_key(message.note) if is_drum else name)
            next_event[key] = tick


def _voices(onsets: Onsets) -> dict[str, list[int]]:
    """List the indices of each class's onsets. Without classes, all are one voice with an empty name."""
    voices = defaultdict(list)
    for at, name in enumerate([""] * len(onsets.times) if onsets.labels is None else onsets.labels):
        voices[str(name)].append(at)
    return dict(sorted(voices.items()))


def _resolution(onsets: Onsets) -> int:
    """Find the most ticks to a beat that keep the file within the limit."""
    if max(_ticks(onsets, _TICKS_PER_BEAT)[1], default=0) <= _MOST_TICKS:
        return _TICKS_PER_BEAT
    beats = (ends_of(onsets).max() + 1) * 1e6 / _MICROSECONDS_PER_BEAT
    return int(np.clip(0.99 * _MOST_TICKS / beats, 1, _TICKS_PER_BEAT - 1))


def _ticks(onsets: Onsets, resolution: int) -> tuple[list[int], list[int]]:
    """Give the ticks at which the notes start and end. A note ends before the next of its class starts."""
    per_second = resolution * 1e6 / _MICROSECONDS_PER_BEAT
    starts = np.rint(onsets.times * per_second).astype(np.int64)
    if resolution < _TICKS_PER_BEAT:
        # Each onset gets a tick of its own, which the tempo map then puts in its place.
        order = np.arange(len(starts))
        starts = np.maximum.accumulate(np.maximum(starts, onsets.times > 0) - order) + order
    if onsets.ends is None:
        ends = starts + round(_PLAIN_NOTE_SECONDS * per_second)
    else:
        ends = np.maximum(np.rint(ends_of(onsets) * per_second).astype(np.int64), starts + 1)
    for own in _voices(onsets).values():
        ends[own[:-1]] = np.minimum(ends[own[:-1]], starts[own[1:]])
    return starts.tolist(), ends.tolist()


def _tempo_map(ticks: list[int], times: list[float], resolution: int) -> Iterator[tuple[int, int]]:
    """Yield the small changes of tempo that put each onset of a coarse grid on its exact time."""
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


def _velocities(onsets: Onsets) -> list[int]:
    """Give each note a velocity from its level or, if levels were not measured, from its strength."""
    if onsets.levels is None:
        loudness = np.clip(onsets.strengths / onsets.strengths.max(initial=1e-12), 0, 1)
        return [32 + round(95 * level) for level in loudness.tolist()]
    # General MIDI plays velocity v at 40 log10(v / 127) dB, so this keeps the differences in level.
    levels = np.nan_to_num(onsets.levels.astype(np.float64), nan=-999.0, neginf=-999.0)
    return [max(1, round(127 * gain)) for gain in 10 ** ((levels - levels.max(initial=-999.0)) / 40)]
