"""MP3, AAC, the sound of a video and whatever else libsndfile leaves, through PyAV."""

from collections import deque
from collections.abc import Iterator
from typing import BinaryIO

import av
import numpy as np

from torchonset.errors import AudioError
from torchonset.io.audio.codec_edges import LONGEST_FILLING, USUAL_DELAY, is_ffmpeg_wma, without_filling
from torchonset.io.audio.ffmpeg_packets import SLACK, Packets
from torchonset.io.audio.riff import avi_damage
from torchonset.io.audio.source import (
    BLOCK_FRAMES,
    AudioInfo,
    Frames,
    Precision,
    check_duration,
    clipped,
    cut_short,
    in_blocks,
)

# Self-contained formats only, and no protocol at all: a playlist could name other files or hosts.
_OPEN_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,mxf,ogg,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
# A stated length may count the delay in, and HE-AAC's is thousands of samples.
_LONGEST_DELAY = 8192
_ENCODINGS = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_32", "dbl": "DOUBLE"}
# Seconds to which containers round their timestamps.
_ROUNDING = 0.002
# Writers of WebM disagree on whether timestamps count it in.
_OPUS_DELAY = 0.008
# Seconds decoded before the first that is wanted, for the decoder to settle.
_RUN_UP = 1.0


class _QuietFile:
    """Reports a seek to an impossible place as C does: PyAV would print the exception's traceback."""

    def __init__(self, file: BinaryIO) -> None:
        name = getattr(file, "name", "")
        self.name, self.read, self.tell = name if isinstance(name, str) else "", file.read, file.tell
        self._file = file

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:
            return -1


class FFmpegSource:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        file.seek(0)
        try:
            self._container = av.open(
                _QuietFile(file), "r", container_options=_OPEN_OPTIONS, metadata_errors="ignore"
            )
        except (av.FFmpegError, OSError) as error:
            raise AudioError("not an audio file, or its header is damaged") from error
        streams = self._container.streams
        if not streams.audio:
            raise AudioError("has no audio track")
        default = av.stream.Disposition.default
        self._stream = next((each for each in streams.audio if each.disposition & default), streams.audio[0])
        codec = self._stream.codec_context
        if codec is None or codec.format is None or not codec.sample_rate:
            raise AudioError("not an audio file, or its codec is damaged or unknown")
        self._format = self._container.format.name.split(",")[0]
        encoding = _ENCODINGS.get(codec.format.packed.name)
        if encoding == "PCM_32" and not codec.name.startswith(("pcm_s32", "pcm_u32")):
            encoding = "PCM_24"
        self.info = AudioInfo(codec.sample_rate, codec.channels, self._stated_duration(), None, encoding)
        self._usual_delay = USUAL_DELAY.get(codec.codec.canonical_name, 0)
        self._delayed_by_a_frame = is_ffmpeg_wma(codec)
        if self._delayed_by_a_frame:
            codec.options = {"flags2": "+skip_manual"}
        self._delay = self._sound_start = 0
        # The timestamp of time zero.
        self._origin = 0.0
        self._padding_is_stated = False
        self._packets = Packets(self._container, self._stream, self._format)

    def blocks(self, precision: Precision, first: int = 0, last: int | None = None) -> Iterator[Frames]:
        if self._format == "avi" and (first or last):
            self._check_avi()
        return in_blocks(clipped(self._trimmed(precision, first), 0, None if last is None else last - first))

    def close(self) -> None:
        self._container.close()

    def _stated_duration(self) -> float | None:
        stream = self._stream
        # An MP3's length is a guess unless it has a LAME header, which also moves its start.
        exact = self._format in ("mov", "flac") or (self._format == "mp3" and stream.start_time)
        if exact and stream.duration and stream.time_base:
            return float(stream.duration * stream.time_base)
        if self._format == "matroska" and self._container.duration:
            return self._container.duration / av.time_base
        return None

    def _picture_start(self) -> float | None:
        for stream in self._container.streams.video:
            if not stream.disposition & av.stream.Disposition.attached_pic and stream.time_base:
                return float((stream.start_time or 0) * stream.time_base)
        return None

    def _decoded(self) -> Iterator[av.AudioFrame]:
        """Bad packets before or after the sound are tags or a cut; within it they are damage."""
        seconds, damaged, first, sounding = 0.0, False, True, False
        try:
            for packet in self._packets:
                trimmed = packet.is_discard or packet.has_sidedata("skip_samples")
                if first and not trimmed:
                    self._delay = self._usual_delay
                self._padding_is_stated |= trimmed and not first
                first = False
                try:
                    frames = self._stream.decode(packet)
                except av.FFmpegError:
                    # Joined MP3 files have tags in the middle.
                    damaged = damaged or not bytes(packet).startswith((b"ID3", b"TAG"))
                    continue
                for frame in frames:
                    if damaged and sounding:
                        raise AudioError(f"damaged at {seconds:.2f} s")
                    damaged = False
                    seconds += frame.samples / frame.sample_rate
                    yield frame
                    # The first packets after a jump may need those before it.
                    sounding = self._packets.target is None
                    if self._packets.target is not None:
                        seconds = self._packets.target - self._origin
                        break
        except av.FFmpegError as error:
            raise AudioError(f"truncated or damaged after {seconds:.2f} s ({error.strerror})") from error
        if damaged and not seconds:
            raise AudioError("not an audio file, or damaged throughout")

    def _converted(self, precision: Precision) -> Iterator[tuple[float | None, Frames]]:
        """Timestamps and `(frames, channels)` pieces in one shape, though a broadcast may change its own."""
        sample_format = "flt" if precision == "float32" else "dbl"
        layout, shape, converter = self._stream.layout, None, None
        for frame in self._decoded():
            if converter is None or shape != (frame.format.name, frame.layout.name, frame.sample_rate):
                shape = (frame.format.name, frame.layout.name, frame.sample_rate)
                target = frame.layout if frame.layout.nb_channels == self.info.channels else layout
                converter = av.AudioResampler(sample_format, target, self.info.sample_rate)
            time = None if frame.time is None else frame.time + self._packets.rewound
            for piece in converter.resample(frame):
                yield time, piece.to_ndarray().astype(precision, copy=False).reshape(-1, self.info.channels)

    def _start(self, time: float | None, first_frames: int) -> int:
        """Where the sound begins, in frames from time zero, given its first timestamp."""
        rate, picture = self.info.sample_rate, self._picture_start()
        if self._delayed_by_a_frame:
            self._delay = first_frames
        if time is None:
            return 0
        self._origin = time + self._delay / rate
        # Where both tracks start together, the writer did not allow for the codec's delay.
        slack = _OPUS_DELAY if self._stream.codec_context.codec.canonical_name == "opus" else _ROUNDING
        if picture is None or min(abs(time - picture), abs(self._origin - picture)) <= slack:
            return 0
        start, self._origin = round((self._origin - picture) * rate), picture
        return start

    def _placed(self, precision: Precision, first: int) -> Iterator[tuple[int, Frames]]:
        """Pieces, each with its first frame's number. Time zero is the first picture, if there is one."""
        rate = self.info.sample_rate
        position: int | None = None
        jumped = False
        for time, piece in self._converted(precision):
            if position is None:
                self._sound_start = self._start(time, len(piece))
                position = self._sound_start - self._delay
                # An AVI's timestamps are counts, which need not agree with the samples.
                if time is not None and self._format != "avi" and first - position > 2 * _RUN_UP * rate:
                    self._packets.target, jumped = self._origin + first / rate - _RUN_UP, True
                    continue
            elif time is not None:
                stamped = round((time - self._origin) * rate)
                if jumped or stamped - position > SLACK * rate:
                    position, jumped = stamped, False
            skipped = min(len(piece), max(0, self._sound_start - position))
            yield position + skipped, piece[skipped:]
            position += len(piece)

    def _trimmed(self, precision: Precision, first: int) -> Iterator[Frames]:
        """The sound from frame `first`, without the codec's delay and padding, with silence in its gaps."""
        rate, due, end = self.info.sample_rate, first, None
        held: deque[Frames] = deque()
        count = 0
        for position, piece in self._placed(precision, first):
            end = position + len(piece)
            if position > due and len(piece):
                check_duration(position / rate)
                yield from held
                held, count = deque(), 0
                for done in range(due, position, BLOCK_FRAMES):
                    yield np.zeros((min(BLOCK_FRAMES, position - done), self.info.channels), precision)
            if len(piece := piece[max(0, due - position) :]):
                held.append(piece)
                due, count = end, count + len(piece)
            while held and count - len(held[0]) > 2 * LONGEST_FILLING:
                count -= len(held[0])
                yield held.popleft()
        decoded = (end or 0) - self._sound_start + self._delay
        if held:
            yield self._without_padding(np.concatenate(held), decoded, len(held[-1]))
        if end is not None or not first:
            self._check_complete(decoded / rate)

    def _without_padding(self, tail: Frames, decoded: int, last_packet: int) -> Frames:
        """An encoder fills up its last packet, and the step down to that filling would be an onset."""
        if self._format == "mov" and self.info.duration:
            excess = decoded - round(self.info.duration * self.info.sample_rate)
            return tail[:-excess] if 0 < excess < last_packet else tail
        filled = self._usual_delay or self._delayed_by_a_frame
        return without_filling(tail) if filled and not self._padding_is_stated else tail

    def _check_complete(self, seconds: float) -> None:
        slack = max(SLACK, _LONGEST_DELAY / self.info.sample_rate)
        if self._format == "matroska":
            # It states the length of its longest track, which need not be the sound.
            seconds, slack = self._packets.file_end, 0.5
        if self.info.duration and seconds < self.info.duration - slack:
            raise cut_short(seconds, self.info.duration)
        if self._format == "avi":
            stated = float(self._stream.frames * (self._stream.time_base or 0))
            if abs(self._packets.sound_end - stated) > _ROUNDING:
                self._check_avi()

    def _check_avi(self) -> None:
        place = self._file.tell()
        if cause := avi_damage(self._file, self._size):
            raise AudioError(cause)
        self._file.seek(place)
