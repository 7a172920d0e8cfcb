"""Writing audio files."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio.sndfile_source import handle_for
from torchonset.io.audio.source import AudioInfo, Frames
from torchonset.io.files.outputs import Kind, write_output

# Suffix -> libsndfile's container, and its encoding if that is lossy.
_CONTAINERS = {
    ".wav": ("WAV", None),
    ".flac": ("FLAC", None),
    ".aiff": ("AIFF", None),
    ".aif": ("AIFF", None),
    ".ogg": ("OGG", "VORBIS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
}
_INTEGERS = ("PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32")
_EXACT = (*_INTEGERS, "FLOAT", "DOUBLE")
# Beyond this many samples of the widest kind, a WAV file's 32-bit sizes could overflow.
_MOST_WAV_SAMPLES = 2**29 - 1024
_SYSTEM_ERROR = 2  # SF_ERR_SYSTEM


def check_audio_suffix(path: Path) -> None:
    if path.suffix.lower() not in _CONTAINERS:
        raise UsageError(f"{path}: an audio file's name must end in one of {', '.join(_CONTAINERS)}")


def exact_suffix(source: AudioInfo) -> str:
    """The suffix of a format that holds a source's decoded samples unchanged: its own, if it can."""
    return (
        {"FLAC": ".flac", "AIFF": ".aiff"}.get(source.container or "", ".wav")
        if source.encoding in _EXACT
        else ".wav"
    )


def write_audio(
    path: Path, blocks: Iterable[Frames], source: AudioInfo, frames: int, kind: Kind = "audio"
) -> None:
    """Write `frames` frames, given in blocks, at the source's rate, channels and, if possible, bit depth."""
    check_audio_suffix(path)
    with write_output(path, kind) as file:
        encode_audio(file, path, blocks, source, frames)


def encode_audio(
    file: BinaryIO, path: Path, blocks: Iterable[Frames], source: AudioInfo, frames: int
) -> None:
    """The same into an open, seekable `file`. `path` gives the format, and names errors."""
    check_audio_suffix(path)
    container, encoding = _CONTAINERS[path.suffix.lower()]
    if container == "WAV" and frames * source.channels > _MOST_WAV_SAMPLES:
        container = "RF64"
    wishes = (source.encoding if source.encoding in _EXACT else "FLOAT", "PCM_24")
    encoding = encoding or next(each for each in wishes if soundfile.check_format(container, each))
    # libvorbis crashes instead of refusing.
    if container == "OGG" and source.sample_rate > 192_000:
        raise AudioError(f"{path}: Ogg Vorbis cannot hold {source.sample_rate} Hz; write a .wav file")
    try:
        with soundfile.SoundFile(
            handle_for(file), "w", source.sample_rate, source.channels, encoding, format=container
        ) as sound:
            for block in blocks:
                sound.write(_as_integers(block) if encoding in _INTEGERS else block)
    except soundfile.LibsndfileError as error:
        if error.code == _SYSTEM_ERROR:
            raise AudioError(f"{path}: writing failed; the disk may be full") from error
        shape = f"{source.channels}-channel audio at {source.sample_rate} Hz"
        raise AudioError(f"{path}: cannot write {shape} ({error.error_string.rstrip('.')})") from error


def _as_integers(block: Frames) -> np.ndarray:
    """libsndfile drops the low bits of 32-bit integers, which gives back exactly what it read."""
    return np.clip(np.rint(block.astype(np.float64) * 2.0**31), -(2.0**31), 2.0**31 - 1).astype(np.int32)
