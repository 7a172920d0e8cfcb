"""Reading a WAV file or raw samples from a pipe, block by block as they come."""

import contextlib
import io
import itertools
import math
import struct
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError, UsageError

# By ffmpeg's names: WAV's code for the kind of number, the bytes in a sample, and the type that holds it.
ENCODINGS = {
    "u8": (1, 1, "u1"),
    "s16le": (1, 2, "<i2"),
    "s24le": (1, 3, "<i4"),
    "s32le": (1, 4, "<i4"),
    "f32le": (3, 4, "<f4"),
    "f64le": (3, 8, "<f8"),
}

_WAV_SIGNATURES = (b"RIFF", b"RF64", b"BW64")
_OTHER_SIGNATURES = (b"RIFX", b"FORM", b"fLaC", b"OggS", b"ID3\x03", b"ID3\x04", b".snd", b"caff")
_CONVERT = "convert it with `ffmpeg -i FILE -f wav -`"
# A program that writes WAV to a pipe does not know the length, and states 0 or about 2 GiB or more.
_LONGEST_STATED_DATA = 0x7FFF0000
_LONGEST_HEADER_CHUNK = 1 << 26
_READ_BYTES = 1 << 14
_PIPE_BYTES = 1 << 20


def widen_pipe(source: io.BufferedIOBase) -> None:
    """Make room for what a recorder sends while the model loads; it would otherwise drop samples."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):  # not a pipe, or over the user's limit
            fcntl.fcntl(source.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def open_pipe(
    source: io.BufferedIOBase, rate: int | None, channels: int | None, encoding: str | None
) -> tuple[int, int, Iterator[NDArray[Any]]]:
    """Find the layout of the audio on a pipe, from its WAV header or else from the user's options.

    Returns:
        The sample rate, the number of channels, and the `(channels, time)` blocks.
    """
    if encoding not in (None, *ENCODINGS):
        raise UsageError(f"unknown encoding {encoding!r}; choose from {', '.join(ENCODINGS)}")
    start = source.read(4)
    if start in _OTHER_SIGNATURES:
        raise AudioError(f"the input is an audio file other than WAV; {_CONVERT}")
    if start in _WAV_SIGNATURES:
        stated, size = _read_header(source)
        for (name, value), given in zip(stated.items(), (rate, channels, encoding), strict=True):
            if given not in (None, value):
                raise UsageError(f"--{name} is {given}, but the input's WAV header says {value}")
        rate, channels, encoding = stated.values()
        start = b""
    elif rate is None:
        raise UsageError(
            "the input has no WAV header, so its rate is unknown; send WAV (ffmpeg -f wav, sox -t wav),"
            " or pass --rate 44100 or its own rate, with --channels and --encoding unless it is mono s16le"
        )
    else:
        size = math.inf
    pieces: Iterator[bytes] = itertools.chain([start], _read(source, size))
    if encoding is None:
        pieces, encoding = _refusing_floats(pieces), "s16le"
    channels = 1 if channels is None else channels
    return rate, channels, _blocks(pieces, encoding, channels)


def _read_header(source: io.BufferedIOBase) -> tuple[dict[str, Any], float]:
    """Read a WAV file from behind its signature to its samples. Return their layout and size in bytes."""
    source.read(8)
    layout = b""
    try:
        while (chunk := struct.unpack("<4sI", source.read(8)))[0] != b"data":
            content = source.read(min(chunk[1] + chunk[1] % 2, _LONGEST_HEADER_CHUNK))
            layout = content if chunk[0] == b"fmt " else layout
        code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
        if code == 0xFFFE:  # the extensible form has the code further on
            (code,) = struct.unpack_from("<H", layout, 24)
    except struct.error:
        raise AudioError("the input's WAV header is damaged or cut short") from None
    encoding = {entry[:2]: name for name, entry in ENCODINGS.items()}.get((code, math.ceil(bits / 8)))
    if encoding is None:
        raise AudioError(f"the input is a compressed WAV file; {_CONVERT}")
    size = chunk[1] if 0 < chunk[1] < _LONGEST_STATED_DATA else math.inf
    return {"rate": rate, "channels": channels, "encoding": encoding}, size


def _read(source: io.BufferedIOBase, size: float) -> Iterator[bytes]:
    """Yield up to `size` bytes as they come, without waiting to fill a buffer."""
    while piece := source.read1(int(min(_READ_BYTES, size))):
        size -= len(piece)
        yield piece


def _refusing_floats(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Pass on bytes that are taken for s16le by default, unless they are plainly floats.

    The exponent of a float sample lies in a narrow range, which no run of 16-bit samples of both signs keeps.
    """
    position = 0
    for piece in pieces:
        aligned, position = piece[-position % 4 :], position + len(piece)
        values = np.frombuffer(aligned, "<f4", len(aligned) // 4)
        sizes = np.abs(values[values != 0])
        if len(sizes) >= 64 and sizes.min() > 1e-9 and sizes.max() < 1.5 and values.min() < 0 < values.max():
            raise UsageError("the input holds floats, not 16-bit samples; pass --encoding f32le")
        yield piece


def _blocks(pieces: Iterator[bytes], encoding: str, channels: int) -> Iterator[NDArray[Any]]:
    """Turn bytes of interleaved samples into `(channels, time)` blocks."""
    _, width, dtype = ENCODINGS[encoding]
    data = b""
    for piece in pieces:
        data += piece
        whole = len(data) - len(data) % (width * channels)
        octets, data = np.frombuffer(data, np.uint8, whole).reshape(-1, width), data[whole:]
        if width == 3:
            octets = np.pad(octets, [(0, 0), (1, 0)])
        yield octets.view(dtype).reshape(-1, channels).T
    if data:
        raise AudioError("the input ends in the middle of a sample; check the encoding and the channels")
