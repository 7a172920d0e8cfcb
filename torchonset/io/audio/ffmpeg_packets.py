"""The packets of one audio stream, with a jump ahead that decodes nothing."""

from collections.abc import Iterator
from contextlib import suppress

import av

# Seconds by which timestamps and stated lengths may be off in a healthy file.
SLACK = 0.1
# In other containers a seek is a guess, so packets are passed over one by one.
_INDEXED = {"aiff", "ape", "asf", "au", "caf", "flac", "flv", "matroska", "mov", "tta", "w64", "wav", "wv"}


class Packets:
    """Iterate once. All times are timestamps in seconds.

    Attributes:
        target: Set it to leave out the packets before that time. It is None again once they are passed.
        rewound: How far the timestamps ran backwards during the jump, as they do in joined broadcasts.
        sound_end: The end of the stream's last packet so far.
        file_end: The same for all streams.
    """

    def __init__(self, container: av.container.InputContainer, stream: av.AudioStream, format: str) -> None:
        self._container, self._stream, self._indexed = container, stream, format in _INDEXED
        self.target: float | None = None
        self.rewound = self.sound_end = self.file_end = 0.0

    def __iter__(self) -> Iterator[av.Packet]:
        may_seek, just_sought = self._indexed, False
        packets = self._container.demux()
        while (packet := next(packets, None)) is not None:
            if packet.pts is None or not packet.time_base:
                # The last one is empty, and drains the decoder.
                if packet.stream is self._stream and (self.target is None or not packet.size):
                    yield packet
                continue
            time = float(packet.pts * packet.time_base)
            end = time + float((packet.duration or 0) * packet.time_base)
            self.file_end = max(self.file_end, end)
            if packet.stream is not self._stream:
                continue
            previous_end, self.sound_end = self.sound_end, end
            if self.target is not None:
                if not self._indexed and time < previous_end - SLACK:
                    self.rewound += previous_end - time
                # A seek that lands too late is made good from the beginning.
                if may_seek or (just_sought and time > self.target):
                    self._seek(self.target if may_seek else 0.0)
                    may_seek, just_sought, packets = False, may_seek, self._container.demux()
                    continue
                just_sought = False
                if end + self.rewound < self.target:
                    continue
                self.target = None
            yield packet

    def _seek(self, seconds: float) -> None:
        # A stream that cannot seek stays where it is, and its packets are passed over instead.
        with suppress(av.FFmpegError):
            self._container.seek(int(seconds * av.time_base))
