"""What lossy codecs add before and after the sound, in files that do not state it."""

from typing import TYPE_CHECKING

import numpy as np

from torchonset.io.audio.source import Frames

if TYPE_CHECKING:
    from av.codec.context import CodecContext

# Samples by which the usual encoder and the decoder delay the sound.
USUAL_DELAY = {"mp3": 1105, "mp2": 481, "aac": 1024, "ac3": 256, "eac3": 256}
# The padding of the last packets is no longer than this.
LONGEST_PADDING = 2304

_STEP_FRAMES = 96
_STEP_POWER_RATIO = 100.0
_WMA_FLAGS_AT = {"wmav1": 2, "wmav2": 4}


def is_ffmpeg_wma(codec: "CodecContext") -> bool:
    """FFmpeg's decoder drops two frames, but its own encoder delays by one.

    That encoder is known by its flags: no bit reservoir, and blocks of one length.
    """
    at = _WMA_FLAGS_AT.get(codec.codec.canonical_name)
    return at is not None and (codec.extradata or b"")[at : at + 2] == b"\1\0"


def without_padding(tail: Frames) -> Frames:
    """Cut the end of a file where it drops to silence for good: that step would be an onset.

    `tail` is `(frames, channels)`. Sound that lasts to the end, or dies away, is kept whole.
    """
    power = np.square(tail, dtype=np.float64).sum(axis=1)
    cuts = np.arange(max(_STEP_FRAMES, len(power) - LONGEST_PADDING), len(power))
    if not len(cuts):
        return tail
    sums = np.concatenate([[0.0], power.cumsum()])
    before = (sums[cuts] - sums[cuts - _STEP_FRAMES]) / _STEP_FRAMES
    # The loudest sample decides, as one soft stroke in a long silence hardly moves a mean.
    loudest_after = np.maximum.accumulate(power[::-1])[::-1][cuts]
    mean_after = (sums[-1] - sums[cuts]) / (len(power) - cuts)
    steps = cuts[(before > _STEP_POWER_RATIO * mean_after) & (before > 10 * loudest_after)]
    return tail[: steps[0]] if len(steps) else tail
