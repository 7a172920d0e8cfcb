"""The packets of one audio stream, with a jump ahead that decodes almost nothing."""

import re
from collections.abc import Iterator
from contextlib import suppress

import av

from torchonset.io.audio.joins import ID3_HEADER, id3_length
from torchonset.io.audio.timeline import LARGEST_ERROR

# In other containers a seek is a guess, so packets are passed over one by one.
_INDEXED = {"aiff", "ape", "asf", "au", "caf", "flac", "flv", "matroska", "mov", "tta", "w64", "wav", "wv"}
# Bare streams have no timestamps. Those that FFmpeg makes up count tags as sound, and miss a change of
# rate. These bytes of a packet settle how long it lasts.
_BARE = {"mp3": slice(0, 3), "aac": slice(0, 3), "ac3": slice(4, 6), "eac3": slice(4, 6)}
# The size and the flags of an APE tag.
_APE_HEADER = re.compile(rb"APETAGEX.{4}(.{4}).{4}(.{4})", re.S)


class Packets:
    """Iterate once. All times are timestamps in seconds.

    Attributes:
        target: Set it to leave out the packets before that time. It is None again once they are passed.
        correction: What to add to the timestamps that follow a jump. They may have started again on the
            way, as in joined broadcasts, or be those of a bare stream.
        has_timestamps: False for a bare stream, such as an MP3 file.
        after_tag: Set when a tag is passed over, as the next packet may be no whole frame.
        sound_end: The end of the stream's last packet so far.
        file_end: The same for all streams.
    """

    def __init__(self, container: av.container.InputContainer, stream: av.AudioStream, format: str) -> None:
        self._container, self._stream, self._format = container, stream, format
        self.target: float | None = None
        self.has_timestamps = format not in _BARE
        self.after_tag = False
        self.correction = self.sound_end = self.file_end = 0.0
        self._durations: dict[bytes, list[float]] = {}
        self._tag_bytes_left, self._tag_tail = 0, b""

    def __iter__(self) -> Iterator[av.Packet]:
        indexed = self._format in _INDEXED
        may_seek, just_sought = indexed, False
        packets = self._container.demux()
        while (packet := next(packets, None)) is not None:
            if packet.pts is None or not packet.time_base:
                # The last one is empty, and drains the decoder.
                if packet.stream is self._stream and (self.target is None or not packet.size):
                    yield packet
                continue
            time = float(packet.pts * packet.time_base)
            duration = float((packet.duration or 0) * packet.time_base)
            self.file_end = max(self.file_end, time + duration)
            if packet.stream is not self._stream or (self._format == "mp3" and self._is_in_tag(packet)):
                continue
            if self.target is not None:
                if not self.has_timestamps:
                    duration = self._true_duration(packet)
                if not self.has_timestamps or (not indexed and time < self.sound_end - LARGEST_ERROR):
                    self.correction += self.sound_end - time
            self.sound_end = time + duration
            if self.target is not None:
                # If a seek lands too late, go back to the beginning and pass over the packets.
                if may_seek or (just_sought and time > self.target):
                    self._seek(self.target if may_seek else 0.0)
                    may_seek, just_sought, packets = False, may_seek, self._container.demux()
                    continue
                just_sought = False
                if self.sound_end + self.correction < self.target or not (duration or self.has_timestamps):
                    continue
                self.target = None
            yield packet

    def _seek(self, seconds: float) -> None:
        # A stream that cannot seek stays where it is, and its packets are passed over instead.
        with suppress(av.FFmpegError):
            self._container.seek(int(seconds * av.time_base))

    def _true_duration(self, packet: av.Packet) -> float:
        """The seconds that a packet of a bare stream decodes to. Few packets of each kind are decoded."""
        kind, trimmed = bytes(packet)[_BARE[self._format]], packet.has_sidedata("skip_samples")
        seen = self._durations.get(kind, [])
        # The first frame after a change of rate may still be given the old rate.
        if len(seen) == 2 and not trimmed:
            return seen[1]
        try:
            duration = sum(frame.samples / frame.sample_rate for frame in self._stream.decode(packet))
        except av.FFmpegError:
            return 0.0
        if duration and not trimmed and kind.strip(b"\0"):
            self._durations[kind] = [*seen, duration]
        return duration

    def _is_in_tag(self, packet: av.Packet) -> bool:
        """FFmpeg cuts a tag after or between MP3 frames into packets, and may take a cover for sound."""
        data = bytes(packet)
        if self._tag_bytes_left <= 0 and data.startswith(b"\xff"):
            return False
        inside = self._tag_bytes_left > 0
        # A header may lie across two packets.
        text = self._tag_tail * inside + data
        ends = [match.start() + id3_length(match) for match in ID3_HEADER.finditer(text)]
        for match in _APE_HEADER.finditer(text):
            is_header = match[2][3] & 0x20
            ends.append(match.start() + 32 + (int.from_bytes(match[1], "little") if is_header else 0))
        self._tag_bytes_left = max([self._tag_bytes_left - len(data), *(end - len(text) for end in ends)])
        self._tag_tail = text[-32:]
        found = inside or bool(ends) or data.startswith((b"TAG", b"LYRICSBEGIN"))
        self.after_tag |= found
        return found
