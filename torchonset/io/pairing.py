"""Pair reference annotations with estimates or with recordings, and name whatever is left over."""

import os
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations import ANNOTATION_SUFFIXES, find_annotation
from torchonset.io.manifest import is_manifest, read_manifest
from torchonset.io.paths import AUDIO_SUFFIXES, find_audio, find_files

_SUFFIXES = [suffix.lower() for suffix in ANNOTATION_SUFFIXES]


@dataclass(frozen=True)
class Pair:
    """`partner` is an estimate or a recording. `tags` are the manifest's columns, if there is one."""

    name: str
    reference: Path
    partner: Path
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass
class Pairing:
    """`passed_over` maps a file to the one of the same name, in a preferred format, that was used."""

    pairs: list[Pair] = field(default_factory=list)
    lone_references: list[Path] = field(default_factory=list)
    lone_partners: list[Path] = field(default_factory=list)
    passed_over: dict[Path, Path] = field(default_factory=dict)


def pair_with_estimates(reference: Path, estimates: Path, filters: Mapping[str, Collection[str]]) -> Pairing:
    """Two files; or a folder or manifest, and a folder that mirrors it."""
    _require(reference, estimates)
    if is_manifest(reference):
        return _from_manifest(reference, filters, estimates)
    _refuse_filters(reference, filters)
    if reference.is_dir() != estimates.is_dir():
        raise UsageError(f"{reference} and {estimates} must be two files or two folders")
    if not reference.is_dir():
        return Pairing([Pair(estimates.name, _annotation_of(reference), estimates)])
    pairing = Pairing()
    references = _annotations_in(reference, pairing, but=estimates)
    _match(references, _annotations_in(estimates, pairing, but=reference), pairing)
    return pairing


def pair_with_audio(reference: Path, audio: Path | None, filters: Mapping[str, Collection[str]]) -> Pairing:
    """A recording, an annotation, a folder or a manifest. `audio` says where the sound is, if elsewhere."""
    _require(reference, audio or reference)
    if is_manifest(reference):
        if audio:
            raise UsageError("a manifest names its own audio files")
        return _from_manifest(reference, filters, None)
    _refuse_filters(reference, filters)
    if not reference.is_dir():
        recording = audio if audio and not audio.is_dir() else _recording_of(reference, audio)
        return Pairing([Pair(recording.name, _annotation_of(reference), recording)])
    folder, pairing = audio or reference, Pairing()
    recordings = {_name(path, folder): path for path in find_audio(folder)}
    _match(_annotations_in(reference, pairing), recordings, pairing)
    return pairing


def _require(*paths: Path) -> None:
    for path in paths:
        if not path.exists():
            raise AnnotationError(f"{path}: no such file or folder")


def _refuse_filters(reference: Path, filters: Mapping[str, Collection[str]]) -> None:
    if filters:
        raise UsageError(f"choosing by {', '.join(filters)} needs a manifest, and {reference} is not one")


def _annotation_of(path: Path) -> Path:
    if path.suffix.lower() not in AUDIO_SUFFIXES:
        return path
    if annotation := find_annotation(path):
        return annotation
    raise AnnotationError(f"{path}: has no annotation beside it, such as {path.stem}.onsets")


def _recording_of(path: Path, folder: Path | None) -> Path:
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return path
    stem = _split_suffix(path.name)[0]
    for other in sorted((folder or path.parent).iterdir()):
        if other.suffix.lower() in AUDIO_SUFFIXES and stem in (other.stem, other.name):
            return other
    raise AnnotationError(f"{path}: has no recording of the same name; give one with --audio")


def _name(path: Path, folder: Path) -> str:
    # macOS stores accents decomposed, and most other systems composed.
    return unicodedata.normalize("NFC", Path(os.path.relpath(path, folder)).as_posix())


def _split_suffix(name: str) -> tuple[str, str]:
    suffix = max((each for each in _SUFFIXES if name.lower().endswith(each)), key=len, default="")
    return name[: len(name) - len(suffix)], suffix


def _without_audio_suffix(name: str) -> str:
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in AUDIO_SUFFIXES else name


def _annotations_in(folder: Path, pairing: Pairing, but: Path | None = None) -> dict[str, Path]:
    """Annotations by name without suffix, leaving out the folder `but` if it lies inside."""
    paths = [path for path in find_files(folder, _SUFFIXES) if not is_manifest(path)]
    if but and folder.resolve() in but.resolve().parents:
        inner = folder / but.resolve().relative_to(folder.resolve())
        paths = [path for path in paths if not path.is_relative_to(inner)]
    found: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: _SUFFIXES.index(_split_suffix(path.name)[1])):
        chosen = found.setdefault(_split_suffix(_name(path, folder))[0], path)
        if chosen != path:
            pairing.passed_over[path] = chosen
    return dict(sorted(found.items()))


def _match(references: dict[str, Path], partners: dict[str, Path], pairing: Pairing) -> None:
    """Either side may keep the recording's suffix in its name: `take.wav.onsets`."""
    by_stem: dict[str, list[Path]] = {}
    for name, path in references.items():
        by_stem.setdefault(_without_audio_suffix(name), []).append(path)
    for name, partner in partners.items():
        reference = references.get(name) or references.get(_without_audio_suffix(name))
        if reference is None and len(by_stem.get(name, ())) == 1:
            reference = by_stem[name][0]
        if reference:
            pairing.pairs.append(Pair(name, reference, partner))
        else:
            pairing.lone_partners.append(partner)
    used = {pair.reference for pair in pairing.pairs}
    pairing.lone_references += [path for path in references.values() if path not in used]


def _from_manifest(manifest: Path, filters: Mapping[str, Collection[str]], estimates: Path | None) -> Pairing:
    if estimates and not estimates.is_dir():
        raise UsageError(f"{estimates} must be a folder, as {manifest} is a manifest")
    rows, pairing = read_manifest(manifest), Pairing()
    for column, values in filters.items():
        known = {row[column] for row in rows if column in row}
        if unknown := sorted(set(values) - known):
            choices = ", ".join(sorted(known - {""})) or "no such column"
            raise UsageError(f"{manifest} has no {column} {unknown[0]!r}; it has {choices}")
    estimated = _annotations_in(estimates, pairing) if estimates else {}
    unclaimed = dict(estimated)
    for row in rows:
        audio = manifest.parent / row["audio"]
        name = _name(audio, manifest.parent)
        key = name if name in estimated else _without_audio_suffix(name)
        unclaimed.pop(key, None)
        if any(row[column] not in values for column, values in filters.items()):
            continue
        reference, partner = find_annotation(audio), estimated.get(key) if estimates else audio
        if reference and partner:
            pairing.pairs.append(Pair(name, reference, partner, row))
        elif reference:
            pairing.lone_references.append(reference)
        else:
            pairing.lone_partners.append(partner or audio)
    pairing.lone_partners += unclaimed.values()
    return pairing
