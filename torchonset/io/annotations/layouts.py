"""Look for a recording's annotations beside it, or in a folder of their own as in public data sets."""

import os
import re
from collections.abc import Iterator
from itertools import filterfalse
from pathlib import Path, PurePosixPath

from torchonset.io.annotations.reading import MAX_MEGABYTES
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.formats.table import SUFFIXES

_PREFERRED = (".onsets", ".onsets.txt", ".jams", ".TextGrid", ".sv.csv", ".csv", ".tsv", ".lab", ".txt")
_RAVEN = (".selections.txt", ".Table.1.selections.txt")
# In order of preference.
ANNOTATION_SUFFIXES = tuple(dict.fromkeys([*_PREFERRED, *SUFFIXES, *_RAVEN]))
# In lower case. A file with any other suffix may as well hold notes, metadata or a track list.
LABEL_SUFFIXES = (".onsets", ".onsets.txt", ".jams", ".textgrid", ".sv.csv", ".svl", ".lab", _RAVEN[0])

_ANNOTATION_FOLDERS = ("annotations", "annotation", "onsets", "labels", "midi")
# Such as `audio`, `wavs`, or GuitarSet's `audio_mono-mic`.
_AUDIO_FOLDER = re.compile(r"audio[-_ ].*|(audio|wav|flac|sound|recording)s?", re.I)
# GuitarSet has four recordings of each performance, and one JAMS file for all of them.
_GUITARSET_ENDING = re.compile(r"_(mic|mix|hex|hex_cln)$")
_MOST_FOLDERS_UP = 3
_REVIEWED_SUFFIX = re.compile(rb"^# torchonset\.review version \d+\s+# suffix: (\.\w+)", re.M)


def annotations_of(audio: Path) -> list[Path]:
    """List the files that may hold a recording's labels, in order of preference."""
    names = [(stem, suffix) for suffix in ANNOTATION_SUFFIXES for stem in (audio.name, audio.stem)]
    names.append((_GUITARSET_ENDING.sub("", audio.stem), ".jams"))
    found: list[Path] = []
    for folder in (audio.parent, *_annotation_folders(audio.parent)):
        for stem, suffix in dict.fromkeys(names):
            # Where case is ignored, all three are one file. Plain strings are several times faster here.
            spelled = dict.fromkeys((suffix, suffix.lower(), suffix.upper()))
            spellings = (os.path.join(folder, stem + each) for each in spelled)  # noqa: PTH118
            found += map(Path, list(filter(os.path.isfile, spellings))[:1])
    return [path for path in found if reviewed_recording(path, audio) in (None, audio)]


def reviewed_recording(labels: Path, audio: Path) -> Path | None:
    """Tell which of `take.wav` and `take.mp3` a review saved `take.onsets` for, if that still exists."""
    if labels.name != f"{audio.stem}.onsets" or not (labels.is_file() and os.access(labels, os.R_OK)):
        return None
    with labels.open("rb") as file:
        stated = _REVIEWED_SUFFIX.search(file.read(MAX_MEGABYTES << 20))
    recording = stated and audio.with_suffix(stated[1].decode())
    return recording if recording and recording.is_file() else None


def audio_folders_beside(folder: Path) -> list[Path]:
    """List the folders of recordings that belong to one such as `annotations` or `annotations/onsets`."""
    for level, name in _upwards(folder):
        siblings = sorted(level.iterdir()) if name.lower() in _ANNOTATION_FOLDERS else []
        if found := [each for each in siblings if _AUDIO_FOLDER.fullmatch(each.name) and each.is_dir()]:
            return found
    return []


def layout_free(name: str) -> str:
    """Strip a name of what only the layout adds: `audio/a/x_mic.wav` and `labels/a/x` are `a/x`."""
    *folders, stem = PurePosixPath(without_audio_suffix(name)).parts or ("",)
    kept = [each for each in folders if each.lower() not in _ANNOTATION_FOLDERS]
    return "/".join([*filterfalse(_AUDIO_FOLDER.fullmatch, kept), _GUITARSET_ENDING.sub("", stem)])


def _annotation_folders(folder: Path) -> Iterator[Path]:
    """Yield the folders that mirror one: `annotations/onsets/a` and `annotations/a` for `audio/a`."""
    below: list[str] = []
    for root, own in _upwards(folder):
        if not _AUDIO_FOLDER.fullmatch(own):
            below.insert(0, own)
            continue
        for name in _ANNOTATION_FOLDERS:
            if top := next(filter(os.path.isdir, (root / name, root / name.title())), None):
                yield from filter(os.path.isdir, (top.joinpath("onsets", *below), top.joinpath(*below)))


def _upwards(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield the nearest folders above one, each with the name in it that leads there.

    They are relative if `folder` is, as they appear in messages.
    """
    for up, name in enumerate(Path(os.path.abspath(folder)).parts[::-1][:_MOST_FOLDERS_UP], 1):  # noqa: PTH100
        yield Path(os.path.normpath(folder.joinpath(*[".."] * up))), name
