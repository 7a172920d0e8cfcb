"""Several recordings in one file, one after another: a chained Ogg, or files that were joined."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np
import soxr

from torchonset.io.audio.source import AudioInfo, Decoder, Frames, Precision, check_limits, clipped, in_blocks


class ChainDecoder:
    """Gives the highest rate and the most channels of any part (a link). One is open at a time."""

    def __init__(self, links: Sequence[Callable[[], Decoder]]) -> None:
        self._links = links
        self._infos = []
        for link in links:
            with closing(link()) as source:
                check_limits(source.info)
                self._infos.append(source.info)
        rates, channels, durations, containers, encodings = zip(
            *(vars(info).values() for info in self._infos), strict=True
        )
        duration = None if None in durations else sum(durations)
        encoding = encodings[0] if len({*encodings}) == len({*rates}) == 1 else None
        self.info = AudioInfo(max(rates), max(channels), duration, containers[0], encoding)

    def blocks(self, precision: Precision, first: int = 0, last: int | None = None) -> Iterator[Frames]:
        return in_blocks(clipped(self._pieces(precision, first), 0, None if last is None else last - first))

    def close(self) -> None:
        pass

    def _pieces(self, precision: Precision, skip: int) -> Iterator[Frames]:
        rate = self.info.sample_rate
        for link, info in zip(self._links, self._infos, strict=True):
            # Only libsndfile, which names the container, knows a length to the frame.
            length = round(info.duration * rate) if info.container and info.duration is not None else None
            if length is not None and skip >= length:
                skip -= length
                continue
            sought = skip if length is not None and info.sample_rate == rate else 0
            skip -= sought
            with closing(link()) as source:
                for piece in self._conformed(source.blocks(precision, sought), info, precision):
                    yield piece[skip:]
                    skip = max(0, skip - len(piece))

    def _conformed(self, blocks: Iterable[Frames], info: AudioInfo, precision: Precision) -> Iterator[Frames]:
        columns = np.arange(self.info.channels) % info.channels
        if info.sample_rate == self.info.sample_rate:
            yield from (block[:, columns] for block in blocks)
            return
        resampler = soxr.ResampleStream(info.sample_rate, self.info.sample_rate, info.channels, precision)
        for block in blocks:
            yield resampler.resample_chunk(block)[:, columns]
        yield resampler.resample_chunk(np.zeros((0, info.channels), precision), last=True)[:, columns]
