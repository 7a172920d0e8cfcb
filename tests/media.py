"""Sound and video files for the tests of the readers."""

from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from torchonset.errors import AudioError
from torchonset.io.audio import load_audio

RATE = 48_000


def chirp(rate=RATE, seconds=2.0):
    """A sweep under 3 kHz: every rate can hold it, and it matches itself at one lag only."""
    time = np.arange(round(seconds * rate)) / rate
    return (0.5 * np.sin(2 * np.pi * (100 * time + 1400 * time**2 / seconds))).astype(np.float32)


def lag(found, expected):
    size = 1 << (len(found) + len(expected)).bit_length()
    peak = np.fft.irfft(np.fft.rfft(found, size) * np.fft.rfft(expected, size).conj()).argmax()
    return peak if peak < len(found) else peak - size


def hits(times, seconds, rate=RATE):
    """Short bursts of a tone in silence."""
    time = np.arange(round(seconds * rate))[:, None] / rate - np.asarray(times)
    decay = np.exp(-np.abs(time) / 0.02) * (time >= 0)
    return (0.7 * decay * np.cos(2 * np.pi * 900 * time)).sum(axis=1).astype(np.float32)


def hit_times(samples, rate=RATE):
    loud = np.flatnonzero(np.abs(samples) > 0.3)
    return (loud[np.diff(loud, prepend=-rate) > rate // 10] / rate).tolist()


def encode(
    path,
    codec,
    *,
    video=False,
    options=None,
    sound_start=0,
    first_picture=0,
    samples=None,
    rate=RATE,
    bit_rate=None,
    clock=None,
):
    """`video` may name a codec. `sound_start` counts samples, and `first_picture` frames of 40 ms.

    `clock` maps a packet's time to the one that it is stamped with, or to None to drop the packet.
    """
    samples = chirp(rate) if samples is None else samples
    with av.open(str(path), "w", options=options) as container:
        sound = container.add_stream(codec, rate=rate, layout="mono") if codec else None
        if bit_rate or (codec and codec.startswith("wma")):
            sound.bit_rate = bit_rate or 128_000
        if video:
            picture = container.add_stream("mpeg4" if video is True else video, rate=25, width=32, height=32)
            for number in range(25 * len(samples) // rate):
                frame = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
                frame.pts = first_picture + number
                container.mux(picture.encode(frame))
            container.mux(picture.encode())
        packets = []
        for start in range(0, len(samples) if sound else 0, 4800):
            frame = av.AudioFrame.from_ndarray(
                samples[None, start : start + 4800], format="flt", layout="mono"
            )
            frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), sound_start + start
            packets += sound.encode(frame)
        for packet in packets + (sound.encode() if sound else []):
            if clock:
                if (time := clock(float(packet.pts * packet.time_base))) is None:
                    continue
                packet.pts = packet.dts = round(time / packet.time_base)
            container.mux(packet)
    return path


def id3(size=0, seed=0):
    """An ID3v2 tag with a cover of `size` random bytes."""
    body = b"APIC" + size.to_bytes(4, "big") + bytes(2) + np.random.default_rng(seed).bytes(size)
    return b"ID3\3\0\0" + bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0)) + body


def write(path, samples=None, rate=RATE, subtype=None, **options):
    soundfile.write(path, chirp(rate) if samples is None else samples, rate, subtype, **options)
    return path


def refusal(path, *selection):
    with pytest.raises(AudioError) as caught:
        load_audio(path, RATE, *selection)
    message = str(caught.value)
    assert message.startswith(f"{path}: ") and "\n" not in message
    return message.removeprefix(f"{path}: ")
