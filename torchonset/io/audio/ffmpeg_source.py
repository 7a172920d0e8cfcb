"""MP3, AAC, the sound of a video and whatever else libsndfile leaves, through PyAV."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

import av
import numpy as np

from torchonset.errors import AudioError
from torchonset.io.audio.codec_edges import LONGEST_PADDING, USUAL_DELAY, is_ffmpeg_wma, without_padding
from torchonset.io.audio.ffmpeg_packets import Packets
from torchonset.io.audio.joins import after_tags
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
from torchonset.io.audio.timeline import LARGEST_ERROR, SHORTEST_GAP, follow_timestamps
from torchonset.io.files.window import read_at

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
_LAYER_II = re.compile(rb"\xff[\xf4\xf5\xfc\xfd]")
# The header in an MP3's first frame, where it has a count of the frames.
_XING_FRAMES = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f](.{4})", re.S)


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


class FFmpegDecoder:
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
        self._declared, duration = self._stated_duration()
        self.info = AudioInfo(codec.sample_rate, codec.channels, duration, None, encoding)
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

    def _stated_duration(self) -> tuple[float | None, float | None]:
        """The seconds that the header declares, and the same again unless the file may hold more.

        Where a file states no length, or seems to hold more, FFmpeg estimates one from the bitrate.
        """
        stream, stated = self._stream, None
        reported = float(stream.duration * stream.time_base) if stream.duration and stream.time_base else None
        # Only a LAME header moves an MP3's start.
        if self._format == "mp3" and stream.start_time and reported:
            place = self._file.tell()
            header = _XING_FRAMES.search(read_at(self._file, after_tags(self._file, 0), 4096))
            self._file.seek(place)
            if header:
                frame = 1152 if stream.sample_rate >= 32_000 else 576
                stated = int.from_bytes(header[1], "big") * frame / stream.sample_rate
                return stated, reported if abs(reported - stated) * stream.sample_rate < 4 * 1152 else None
        elif self._format in ("mov", "flac"):
            stated = reported
        # Matroska states no length for a track, so a track that has one got it by estimate.
        elif self._format == "matroska" and self._container.duration and not reported:
            stated = self._container.duration / av.time_base
        return stated, stated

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
                # A broadcast may declare MP3 for what its frames show to be layer II.
                if first and self._usual_delay == USUAL_DELAY["mp3"] and _LAYER_II.match(bytes(packet)):
                    self._usual_delay = USUAL_DELAY["mp2"]
                if first and not trimmed:
                    self._delay = self._usual_delay
                self._padding_is_stated |= trimmed and not first
                first = False
                try:
                    frames = self._stream.decode(packet)
                except av.FFmpegError:
                    # Joined files have tags in the middle.
                    damaged |= not (self._packets.after_tag or bytes(packet).startswith((b"ID3", b"TAG")))
                    continue
                for frame in frames:
                    if damaged and sounding:
                        raise AudioError(f"damaged at {seconds:.2f} s")
                    damaged = self._packets.after_tag = False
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
        """Timestamps and `(frames, channels)` pieces, at one rate and channel count."""
        sample_format = "flt" if precision == "float32" else "dbl"
        layout, shape = self._stream.layout, None
        converter: av.AudioResampler | None = None

        def convert(frame: av.AudioFrame | None) -> Iterator[Frames]:
            for piece in converter.resample(frame) if converter else []:
                yield piece.to_ndarray().astype(precision, copy=False).reshape(-1, self.info.channels)

        for frame in self._decoded():
            if shape != (frame.format.name, frame.layout.name, frame.sample_rate):
                yield from ((None, rest) for rest in convert(None))
                shape = (frame.format.name, frame.layout.name, frame.sample_rate)
                target = frame.layout if frame.layout.nb_channels == self.info.channels else layout
                converter = av.AudioResampler(sample_format, target, self.info.sample_rate)
            time = None if frame.time is None else frame.time + self._packets.correction
            yield from ((time, piece) for piece in convert(frame))
        yield from ((None, rest) for rest in convert(None))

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
        """Pieces of sound, each with its first frame's number. In a video, frame 0 is the first picture."""
        rate, pieces = self.info.sample_rate, self._converted(precision)
        time, piece = next(pieces, (None, None))
        if piece is None:
            return
        self._sound_start = self._start(time, len(piece))
        position = self._sound_start - self._delay
        # An AVI's timestamps are counts, which need not agree with the samples.
        if time is not None and self._format != "avi" and first - position > 2 * _RUN_UP * rate:
            self._packets.target = self._origin + first / rate - _RUN_UP
            time, piece = next((each for each in pieces if each[0] is not None), (None, None))
            if time is None or piece is None:
                return
            position = round((time - self._origin) * rate)
        timed = time is not None and self._packets.has_timestamps
        rest = (
            (round((at - self._origin) * rate) if timed and at is not None else None, each)
            for at, each in pieces
        )
        # A fragmented MP4 lengthens its first packet, by any amount, to start the sound with the picture.
        first_gap = _ROUNDING if self._format == "mov" else SHORTEST_GAP
        for placed, sound in follow_timestamps(chain([(position, piece)], rest), rate, first_gap):
            skipped = min(len(sound), max(0, self._sound_start - placed))
            yield placed + skipped, sound[skipped:]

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
            while held and count - len(held[0]) > 2 * LONGEST_PADDING:
                count -= len(held[0])
                yield held.popleft()
        decoded = (end or 0) - self._sound_start + self._delay
        if held:
            yield self._trim_end(np.concatenate(held), decoded, len(held[-1]))
        if end is not None or not first:
            self._check_complete(decoded / rate)

    def _trim_end(self, tail: Frames, decoded: int, last_packet: int) -> Frames:
        """An encoder pads its last packet, and the step down to that padding would be an onset."""
        if self._format == "mov" and self.info.duration:
            excess = decoded - round(self.info.duration * self.info.sample_rate)
            return tail[:-excess] if 0 < excess < last_packet else tail
        filled = self._usual_delay or self._delayed_by_a_frame
        return without_padding(tail) if filled and not self._padding_is_stated else tail

    def _check_complete(self, seconds: float) -> None:
        slack = max(LARGEST_ERROR, _LONGEST_DELAY / self.info.sample_rate)
        if self._format == "matroska":
            # It states the length of its longest track, which need not be the sound.
            seconds, slack = self._packets.file_end, 0.5
        if self._declared and seconds < self._declared - slack:
            raise cut_short(seconds, self._declared)
        if self._format == "avi":
            stated = float(self._stream.frames * (self._stream.time_base or 0))
            if abs(self._packets.sound_end - stated) > _ROUNDING:
                self._check_avi()

    def _check_avi(self) -> None:
        place = self._file.tell()
        if cause := avi_damage(self._file, self._size):
            raise AudioError(cause)
        self._file.seek(place)
