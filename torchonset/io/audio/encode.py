"""Writing audio files."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio.sndfile import handle_for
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
    """Refuse the name of an output that says no format that can be written."""
    if path.suffix.lower() not in _CONTAINERS:
        raise UsageError(f"{path}: an audio file's name must end in one of {', '.join(_CONTAINERS)}")


def exact_suffix(source: AudioInfo) -> str:
    """Choose the suffix of a format that holds a source's samples unchanged: its own, if it can."""
    is_exact = source.container in ("FLAC", "AIFF") and source.encoding in _EXACT
    return f".{source.container}".lower() if is_exact else ".wav"


def write_audio(
    path: Path, blocks: Iterable[Frames], source: AudioInfo, frames: int, kind: Kind = "audio"
) -> None:
    """Write `frames` frames, given in blocks, at the source's rate, channels and, if possible, bit depth."""
    with write_output(path, kind) as file:
        encode_audio(file, path, blocks, source, frames)


def encode_audio(
    file: BinaryIO, path: Path, blocks: Iterable[Frames], source: AudioInfo, frames: int
) -> None:
    """Write as `write_audio` does, into an open file that can seek. `path` gives the format."""
    check_audio_suffix(path)
    container, encoding = _CONTAINERS[path.suffix.lower()]
    rate, channels = source.sample_rate, source.channels
    if container == "WAV" and frames * channels > _MOST_WAV_SAMPLES:
        container = "RF64"
    wishes = (source.encoding if source.encoding in _EXACT else "FLOAT", "PCM_24")
    encoding = encoding or next(each for each in wishes if soundfile.check_format(container, each))
    # libvorbis crashes instead of refusing.
    if container == "OGG" and rate > 192_000:
        raise AudioError(f"{path}: Ogg Vorbis cannot hold {rate} Hz; write a .wav file")
    try:
        with soundfile.SoundFile(handle_for(file), "w", rate, channels, encoding, format=container) as sound:
            for block in blocks:
                sound.write(_as_integers(block) if encoding in _INTEGERS else block)
    except soundfile.LibsndfileError as error:
        if error.code == _SYSTEM_ERROR:
            raise AudioError(f"{path}: writing failed; the disk may be full") from error
        raise AudioError(
            f"{path}: cannot hold {channels} channels at {rate} Hz; write a .wav file"
        ) from error


def _as_integers(block: Frames) -> np.ndarray:
    """Scale to 32-bit integers. libsndfile drops their low bits, which gives back exactly what it read."""
    return np.clip(np.rint(block.astype(np.float64) * 2.0**31), -(2.0**31), 2.0**31 - 1).astype(np.int32)
