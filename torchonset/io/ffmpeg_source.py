"""MP3, AAC, the sound of a video and whatever else libsndfile leaves, through PyAV."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import av
import numpy as np

from torchonset.errors import AudioError
from torchonset.io.source import BLOCK_FRAMES, AudioInfo, Frames, Precision, check_duration, cut_short

# Self-contained formats only, and no protocol at all: a playlist could name other files or hosts.
_OPEN_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,mxf,ogg,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
# Samples by which the usual encoder and the decoder delay the sound, for files that do not state it.
_USUAL_DELAY = {"mp3": 1105, "mp2": 481, "aac": 1024, "ac3": 256, "eac3": 256}
# A stated length may count the delay in, and HE-AAC's is thousands of samples.
_LONGEST_DELAY = 8192
_ENCODINGS = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_32", "dbl": "DOUBLE"}
# Seconds by which timestamps and stated lengths may be off in a healthy file.
_SLACK = 0.1


class _QuietFile:
    """Reports a seek to an impossible place as C does: PyAV would print the exception's traceback."""

    def __init__(self, file: BinaryIO) -> None:
        self.name, self.read, self.tell = file.name, file.read, file.tell
        self._file = file

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:
            return -1


class FFmpegSource:
    def __init__(self, file: BinaryIO) -> None:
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
        self._usual_delay = _USUAL_DELAY.get(codec.codec.canonical_name, 0)
        self._delay = 0
        self._padding_is_stated = False
        self._last_packet_end = 0.0

    def blocks(self, precision: Precision) -> Iterator[Frames]:
        return _in_blocks(self._trimmed(precision))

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
        seconds, damaged, first = 0.0, False, True
        try:
            for packet in self._container.demux():
                if packet.pts is not None and packet.time_base:
                    end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                    self._last_packet_end = max(self._last_packet_end, end)
                if packet.stream is not self._stream:
                    continue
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
                    if damaged and seconds:
                        raise AudioError(f"damaged at {seconds:.2f} s")
                    damaged = False
                    seconds += frame.samples / frame.sample_rate
                    yield frame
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
            time = frame.time
            for piece in converter.resample(frame):
                yield time, piece.to_ndarray().astype(precision, copy=False).reshape(-1, self.info.channels)

    def _trimmed(self, precision: Precision) -> Iterator[Frames]:
        """The sound without the codec's delay and padding, and with silence where its timestamps jump.

        Time zero is the first picture, if there is one.
        """
        rate, origin = self.info.sample_rate, self._picture_start()
        position = inserted = 0
        held: Frames | None = None
        for time, piece in self._converted(precision):
            if held is not None:
                yield held
            start, position = position, position + len(piece)
            if time is not None:
                origin = time if origin is None else origin
                gap = round((time - origin) * rate) - (start - self._delay + inserted)
                if gap > _SLACK * rate:
                    check_duration(time - origin)
                    inserted += gap
                    for done in range(0, gap, BLOCK_FRAMES):
                        yield np.zeros((min(BLOCK_FRAMES, gap - done), self.info.channels), precision)
            held = piece[max(0, self._delay - start) :]
        if held is not None:
            yield self._without_padding(held, position)
        self._check_complete((position + inserted) / rate)

    def _without_padding(self, last: Frames, decoded: int) -> Frames:
        """An encoder fills up its last packet, and the step down to that filling would be an onset."""
        if self._format == "mov" and self.info.duration:
            excess = decoded - round(self.info.duration * self.info.sample_rate)
            return last[:-excess] if 0 < excess < len(last) else last
        return last[:0] if self._usual_delay and not self._padding_is_stated else last

    def _check_complete(self, seconds: float) -> None:
        slack = max(_SLACK, _LONGEST_DELAY / self.info.sample_rate)
        if self._format == "matroska":
            # It states the length of its longest track, which need not be the sound.
            seconds, slack = self._last_packet_end, 0.5
        if self.info.duration and seconds < self.info.duration - slack:
            raise cut_short(seconds, self.info.duration)


def _in_blocks(pieces: Iterable[Frames]) -> Iterator[Frames]:
    held: list[Frames] = []
    count = 0
    for piece in pieces:
        held.append(piece)
        count += len(piece)
        while count >= BLOCK_FRAMES:
            joined = np.concatenate(held)
            yield joined[:BLOCK_FRAMES]
            held, count = [joined[BLOCK_FRAMES:]], count - BLOCK_FRAMES
    if count:
        yield np.concatenate(held)
