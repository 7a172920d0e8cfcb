"""A copy of a recording as a WAV file with cue markers, which samplers and editors show as slices."""

import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio.decode import OpenAudio
from torchonset.io.audio.encode import encode_audio
from torchonset.io.files.outputs import refuse_overwriting, write_output
from torchonset.io.selection import WHOLE, Selection
from torchonset.tools.slicing import Slice

_HEADER = struct.Struct("<4sI")
_LARGEST = 2**32 - 1


def check_cues_suffix(path: Path) -> None:
    """Refuse a name for the marked copy that is not that of a WAV file."""
    if path.suffix.lower() != ".wav":
        raise UsageError(f"{path}: cue markers go into a WAV file, so its name must end in .wav")


def write_cues(
    audio: Path, slices: Sequence[Slice], output: Path, selection: Selection = WHOLE, *, regions: bool = False
) -> None:
    """Copy a whole recording, with a numbered marker at the start of each note.

    Args:
        audio: A WAV file keeps its bytes and its metadata, but for its own markers. Any other is decoded.
        slices: From `plan_slices`.
        output: A `.wav` file.
        selection: As it was given to `plan_slices`. The copy is whole, so that times stay the same.
        regions: Give each marker the length of its slice.
    """
    check_cues_suffix(output)
    refuse_overwriting(output, audio)
    markers = _markers([each for each in slices if each.note is not None], regions)
    with write_output(output, "audio") as file:
        if not _copy_chunks(audio, file):
            with OpenAudio(audio, Selection(slow=selection.slow)) as recording:
                # A count of 0 keeps it from becoming RF64, whose markers few programs read.
                encode_audio(file, output, recording.blocks("float64"), recording.info, 0)
        size = file.seek(0, os.SEEK_END)
        if size + len(markers) > _LARGEST:
            raise _too_large(output)
        file.write(b"\0" * (size % 2) + markers)
        size = file.tell()
        file.seek(0)
        file.write(_HEADER.pack(b"RIFF", size - _HEADER.size))


def _too_large(name: object) -> AudioError:
    return AudioError(f"{name}: a WAV file with cue markers holds at most 4 GB; Reaper markers have no limit")


def _chunk(name: bytes, body: bytes) -> bytes:
    return _HEADER.pack(name, len(body)) + body + b"\0" * (len(body) % 2)


def _markers(slices: Sequence[Slice], regions: bool) -> bytes:
    """Make the RIFF chunks that hold a cue point and a label for each slice."""
    if not slices:
        return b""
    if slices[-1].stop > _LARGEST:
        raise _too_large("the recording is too long")
    points, texts = [struct.pack("<I", len(slices))], [b"adtl"]
    for number, start, *_ in slices:
        points.append(struct.pack("<II4sIII", number, start, b"data", 0, 0, start))
        texts.append(_chunk(b"labl", struct.pack("<I", number) + b"%d\0" % number))
    # FFmpeg reads no label that comes after a length.
    for number, start, stop, *_ in slices if regions else ():
        texts.append(_chunk(b"ltxt", struct.pack("<II4s8x", number, stop - start, b"rgn ")))
    return _chunk(b"cue ", b"".join(points)) + _chunk(b"LIST", b"".join(texts))


def _copy_chunks(audio: Path, file: BinaryIO) -> bool:
    """Copy a WAV file without its markers. Unless its sizes add up, write nothing and give False."""
    with audio.open("rb") as source:
        head, end = source.read(12), audio.stat().st_size
        if end < 12 or end > _LARGEST or head != _HEADER.pack(b"RIFF", end - _HEADER.size) + b"WAVE":
            return False
        spans, position = [(0, len(head))], len(head)
        while position + _HEADER.size <= end:
            source.seek(position)
            start = source.read(12)
            name, size = _HEADER.unpack_from(start)
            if position + _HEADER.size + size > end or (name == b"data" and not size):
                return False
            size += _HEADER.size + size % 2
            if name not in (b"cue ", b"plst") and (name, start[8:]) != (b"LIST", b"adtl"):
                spans.append((position, position + size))
            position += size
        for first, stop in spans:
            source.seek(first)
            while block := source.read(min(stop - source.tell(), 1 << 20)):
                file.write(block)
    return True
