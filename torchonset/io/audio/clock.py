"""Keeping decoded sound at the times that its container states, as a player does.

Timestamps can disagree with the count of samples in three ways, which differ in what comes after:

- Jitter passes, and is ignored.
- A dropout or an overlap is sudden and lasts. The sound is moved, which leaves a gap or cuts the overlap.
- A clock that drifts builds up slowly. FFmpeg resamples the sound, as any splice would be an onset.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from statistics import median
from typing import cast

import av

from torchonset.io.audio.source import BLOCK_FRAMES, Frames

# All in seconds. Sound within the tolerance of its timestamps is passed on sample for sample.
SHORTEST_GAP = 0.015
_TOLERANCE = 0.004
_LOOK_AHEAD = 0.8
# FFmpeg changes the speed by at most 3%, so as to make up the error in a second. It never splices.
_FOLLOWING = f"first_pts=0:min_comp={_TOLERANCE}:min_hard_comp=1e6:max_soft_comp=0.03:comp_duration=0.1"

Timed = tuple[float, av.AudioFrame]


def follow_timestamps(
    frames: Iterable[Timed], rate: int, output: str, first_gap: float, *, sought: bool
) -> Iterator[tuple[float, Frames]]:
    """Turn frames with their timestamps into `(frames, channels)` pieces with the times that they begin at.

    Args:
        rate: The sample rate of the pieces.
        output: Their sample format and layout, as options of the `aresample` filter.
        first_gap: The shortest gap that counts after the first frame.
        sought: Whether the frames begin in the middle of a file.
    """
    run, shape_before, before, ignored, drift = None, None, 0.0, 0.0, 0.0
    for number, (count, lead, frame) in enumerate(_without_jitter(frames, sought)):
        shape = frame.format.name, frame.layout.nb_channels, frame.sample_rate
        step, before = lead - before, lead
        if run and -SHORTEST_GAP < step < -2 * _TOLERANCE:
            ignored, step = ignored + step, 0.0  # What falls behind this fast is no clock to follow.
        time = count + lead - ignored
        if not run or shape != shape_before or abs(step) > (first_gap if number == 1 else SHORTEST_GAP):
            yield from run.push(None) if run else ()
            run, step, drift = _Run(frame, time, rate, output), 0.0, 0.0
        # FFmpeg lags a second behind, so it is told the time that the recent drift leads to by then.
        drift += (step - drift * min(0.5, frame.samples / frame.sample_rate)) / 0.5
        frame.pts = round((time + drift - run.start) * frame.sample_rate)
        shape_before = shape
        yield from run.push(frame)
    yield from run.push(None) if run else ()


def _without_jitter(frames: Iterable[Timed], sought: bool) -> Iterator[tuple[float, float, av.AudioFrame]]:
    """Yield each frame with the seconds of sound before it, and by how much its true time leads them.

    The lead changes only as far as all the timestamps of the next moments agree that it has.
    """
    waiting: deque[tuple[float, av.AudioFrame]] = deque()
    leads: deque[float] = deque()
    source, count, lead = iter(frames), 0.0, None
    while True:
        while (not waiting or count - waiting[0][0] < _LOOK_AHEAD) and (timed := next(source, None)):
            waiting.append((count, timed[1]))
            leads.append(timed[0] - count)
            count += timed[1].samples / timed[1].sample_rate
        if not waiting:
            return
        if lead is None:
            # A file begins with its first timestamp, but the first after a seek may be off like any other.
            lead = median(leads) if sought else leads[0]
        elif abs(leads[0] - lead) > 1e-4 and count - waiting[0][0] > _LOOK_AHEAD / 4:
            lead = min(max(lead, min(leads)), max(leads))
        leads.popleft()
        before, frame = waiting.popleft()
        yield before, lead, frame


class _Run:
    """Converts frames of one format, layout and rate that follow each other without a gap."""

    def __init__(self, first: av.AudioFrame, start: float, rate: int, output: str) -> None:
        self.start = start
        self._rate, self._pushed, self._pulled = rate, 0, 0
        self._graph = graph = av.filter.Graph()
        with suppress(AttributeError):  # Older versions of PyAV have no such setting.
            graph.threads = 1
        source = graph.add_abuffer(sample_rate=first.sample_rate, format=first.format, layout=first.layout)
        resampler = graph.add("aresample", f"osr={rate}:{output}:{_FOLLOWING}")
        graph.link_nodes(source, resampler, graph.add("abuffersink")).configure()
        graph.set_audio_frame_size(BLOCK_FRAMES)

    def push(self, frame: av.AudioFrame | None) -> Iterator[tuple[float, Frames]]:
        """Take a frame, or None at the end, and yield the pieces that are then complete."""
        self._graph.push(frame)
        self._pushed += frame.samples if frame else BLOCK_FRAMES
        if self._pushed >= BLOCK_FRAMES:
            self._pushed -= BLOCK_FRAMES
            with suppress(BlockingIOError, EOFError):
                while isinstance(piece := self._graph.pull(), av.AudioFrame):
                    sound = cast(Frames, piece.to_ndarray()).reshape(piece.samples, -1)
                    yield self.start + self._pulled / self._rate, sound
                    self._pulled += piece.samples
