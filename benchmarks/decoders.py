"""Time libsndfile and FFmpeg on the formats that both read, to decide which of them is to read each.

Both read the same bytes from memory into float32, with nothing of torchonset around them. The figures are
the least CPU milliseconds of several rounds, which alternate between the two.
"""

import io
from collections.abc import Iterator
from functools import partial

import support

# isort: split
import av
import numpy as np
import soundfile
import soxr

FORMATS = {
    "WAV": ("WAV", "PCM_16"),
    "AIFF": ("AIFF", "PCM_24"),
    "FLAC": ("FLAC", "PCM_16"),
    "Ogg Vorbis": ("OGG", "VORBIS"),
    "Ogg Opus": ("OGG", "OPUS"),
    "MP3": ("MP3", "MPEG_LAYER_III"),
}
# Seconds, sample rate and channels: a clip of a speech corpus, and a piece of music.
RECORDINGS = ((1, 16_000, 1), (30, 48_000, 2))
ROUNDS = 7


def with_libsndfile(data: bytes) -> np.ndarray:
    return soundfile.read(io.BytesIO(data), dtype="float32")[0]


def with_ffmpeg(data: bytes) -> np.ndarray:
    # These are the fastest settings that we found: little probing, and few, large arrays.
    with av.open(io.BytesIO(data), "r", container_options={"max_probe_packets": "1"}) as container:
        to_float, waiting = av.AudioResampler("flt"), av.AudioFifo()
        for frame in container.decode(audio=0):
            frame.pts = None
            for converted in to_float.resample(frame):
                waiting.write(converted)
        return waiting.read().to_ndarray()


def encoded(music: np.ndarray, name: str, seconds: int, rate: int, channels: int) -> bytes:
    mono = soxr.resample(music[: seconds * support.RATE], support.RATE, rate)
    samples = np.stack([np.roll(mono, 300 * channel) for channel in range(channels)], axis=1)
    container, encoding = FORMATS[name]
    with soundfile.SoundFile(file := io.BytesIO(), "w", rate, channels, encoding, format=container) as sound:
        for second in np.split(samples, seconds):
            sound.write(second)
    return file.getvalue()


def timings(music: np.ndarray, name: str) -> Iterator[str]:
    for recording in RECORDINGS:
        data = encoded(music, name, *recording)
        readers = partial(with_libsndfile, data), partial(with_ffmpeg, data)
        rounds = [[support.cpu_seconds(read) for read in readers] for _ in range(ROUNDS)]
        yield from (f"{1000 * seconds:.2f}" for seconds in np.min(rounds, axis=0))


if __name__ == "__main__":
    music = support.minute_of_music(support.parser(__doc__).parse_args().data)
    columns = [f"{each[0]} s, {library}" for each in RECORDINGS for library in ("libsndfile", "FFmpeg")]
    support.print_table(["format", *columns], ([name, *timings(music, name)] for name in FORMATS))
