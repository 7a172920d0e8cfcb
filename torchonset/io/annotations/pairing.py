"""Pair reference annotations with estimates or with recordings, and list the files left over."""

import os
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations.choice import (
    Choice,
    choose_annotation,
    choose_estimate,
    choose_reference,
)
from torchonset.io.annotations.layouts import (
    ANNOTATION_SUFFIXES,
    annotations_of,
    audio_folders_beside,
    layout_free,
    reviewed_recording,
)
from torchonset.io.annotations.manifest import is_manifest, read_manifest, whole_number
from torchonset.io.files.outputs import listing_backups_once
from torchonset.io.files.paths import (
    AUDIO_SUFFIXES,
    find_audio,
    find_files,
    has_audio_suffix,
    without_audio_suffix,
)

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
    """`passed_over` maps a file to the one for the same recording that was used. `doubts` are messages."""

    pairs: list[Pair] = field(default_factory=list)
    lone_references: list[Path] = field(default_factory=list)
    lone_partners: list[Path] = field(default_factory=list)
    passed_over: dict[Path, Path] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def add(
        self, name: str, reference: Choice, partner: Choice, tags: Mapping[str, str] | None = None
    ) -> None:
        self.pairs.append(Pair(name, reference.path, partner.path, tags or {}))
        for choice in (reference, partner):
            unused = (path for path in choice.passed_over if path not in (reference.path, partner.path))
            self.passed_over.update(dict.fromkeys(unused, choice.path))
        if reference.doubt:
            self.doubts.append(reference.doubt)


@listing_backups_once()
def pair_with_estimates(reference: Path, estimates: Path, filters: Mapping[str, Collection[str]]) -> Pairing:
    """Two files; or a folder or manifest, and a folder that mirrors it."""
    _require(reference, estimates)
    if is_manifest(reference):
        return _from_manifest(reference, filters, estimates)
    _refuse_filters(reference, filters)
    if reference.is_dir() != estimates.is_dir():
        raise UsageError(f"{reference} and {estimates} must be two files or two folders")
    if not reference.is_dir():
        return _one_pair(estimates.name, reference, estimates)
    references, estimated = (
        _annotations_in(reference, but=estimates),
        _annotations_in(estimates, but=reference),
    )
    return _match(references, {name: choose_estimate(paths) for name, paths in estimated.items()})


@listing_backups_once()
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
        return _one_pair(recording.name, reference, recording)
    if audio:
        return _match(
            _annotations_in(reference), {_name(path, audio): Choice(path) for path in find_audio(audio)}
        )
    return _from_folder(reference)


def _from_folder(folder: Path) -> Pairing:
    """The recordings in a folder; or for a folder of annotations alone, those beside it that it labels."""
    references, pairing = _annotations_in(folder), Pairing()
    inside = find_audio(folder, on_error=lambda _: None)  # The search for annotations has reported them.
    outside = [] if inside else [path for each in audio_folders_beside(folder) for path in find_audio(each)]
    listed = {_absolute(path) for paths in references.values() for path in paths}
    used: set[str] = set()
    for recording in inside or outside:
        name = _name(recording, folder)
        # These names are compared whatever the case of the suffix and the spelling of accents.
        beside = [path for key in (name, without_audio_suffix(name)) for path in references.get(key, ())]
        beside = [path for path in beside if reviewed_recording(path, recording) in (None, recording)]
        others = [path for path in annotations_of(recording) if not is_manifest(path)]
        candidates: dict[str, Path] = {}
        for path in (*beside, *others):
            if inside or _absolute(path) in listed:
                candidates.setdefault(_absolute(path), path)
        if candidates:
            shown = name.lstrip("./") if outside else name
            pairing.add(shown, choose_reference(list(candidates.values()), recording), Choice(recording))
            used.update(candidates)
        elif inside:
            pairing.lone_partners.append(recording)
    pairing.lone_references += [paths[0] for paths in references.values() if _absolute(paths[0]) not in used]
    return pairing


def _absolute(path: Path) -> str:
    """The same for every spelling of a path, also where the file system ignores case."""
    return unicodedata.normalize("NFC", os.path.abspath(path)).casefold()  # noqa: PTH100


def _require(*paths: Path) -> None:
    for path in paths:
        if not path.exists():
            raise AnnotationError(f"{path}: no such file or folder")


def _refuse_filters(reference: Path, filters: Mapping[str, Collection[str]]) -> None:
    if filters:
        raise UsageError(
            f"choosing by {', '.join(filters)} needs a manifest (a table with an 'audio' column),"
            f" and {reference} is not one"
        )


def _one_pair(name: str, reference: Path, partner: Path) -> Pairing:
    is_audio = reference.suffix.lower() in AUDIO_SUFFIXES
    choice = choose_annotation(reference) if is_audio else choose_annotation(partner, reference)
    if choice is None:
        raise AnnotationError(f"{reference}: has no annotation beside it, such as {reference.stem}.onsets")
    pairing = Pairing()
    pairing.add(name, choice, Choice(partner))
    return pairing


def _recording_of(path: Path, folder: Path | None) -> Path:
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return path
    stem = _split_suffix(path.name)[0]
    near = [each for each in sorted((folder or path.parent).iterdir()) if has_audio_suffix(each.name)]
    for other in near:
        if stem in (other.stem, other.name):
            return other
    if not folder:
        near += [each for beside in audio_folders_beside(path.parent) for each in find_audio(beside)]
    for other in near:
        if layout_free(other.name) == layout_free(stem) and (
            folder or _absolute(path) in map(_absolute, annotations_of(other))
        ):
            return other
    raise AnnotationError(f"{path}: has no recording of the same name; give one with --audio")


def _name(path: Path, folder: Path) -> str:
    # macOS stores accents decomposed, and most other systems composed.
    return unicodedata.normalize("NFC", Path(os.path.relpath(path, folder)).as_posix())


def _split_suffix(name: str) -> tuple[str, str]:
    suffix = max((each for each in _SUFFIXES if name.lower().endswith(each)), key=len, default="")
    return name[: len(name) - len(suffix)], suffix


def _annotations_in(folder: Path, but: Path | None = None) -> dict[str, list[Path]]:
    """Annotations by name without suffix, in order of preference, leaving out a folder `but` inside."""
    paths = [path for path in find_files(folder, _SUFFIXES) if not is_manifest(path)]
    if but and folder.resolve() in but.resolve().parents:
        inner = folder / but.resolve().relative_to(folder.resolve())
        paths = [path for path in paths if not path.is_relative_to(inner)]
    found: dict[str, list[Path]] = {}
    for path in sorted(paths, key=_preference):
        found.setdefault(_split_suffix(_name(path, folder))[0], []).append(path)
    return dict(sorted(found.items()))


def _preference(path: Path) -> int:
    return _SUFFIXES.index(_split_suffix(path.name)[1])


def _match(references: dict[str, list[Path]], partners: dict[str, Choice]) -> Pairing:
    """Match by name. Either side may keep the recording's suffix, or lie in a folder such as `audio`."""
    by_stem: dict[str, list[str]] = {}
    by_layout: dict[str, list[str]] = {}
    for name in references:
        by_stem.setdefault(without_audio_suffix(name), []).append(name)
        by_layout.setdefault(layout_free(name), []).append(name)
    pairing, unclaimed = Pairing(), dict(references)
    for name, partner in partners.items():
        keys = [key for key in dict.fromkeys((name, without_audio_suffix(name))) if key in references]
        if not keys and len(by_stem.get(name, ())) == 1:
            keys = by_stem[name]
        if not keys:
            # `take_mic` may get the labels of `take`, but not those of `take_mix`.
            own = (_stem(name), _stem(layout_free(name)))
            keys = [key for key in by_layout.get(layout_free(name), ()) if _stem(key) in own]
        if not keys:
            pairing.lone_partners.append(partner.path)
            continue
        candidates = [path for key in keys for path in references[key]]
        pairing.add(name, choose_reference(candidates, Path(name)), partner)
        for key in keys:
            unclaimed.pop(key, None)
    pairing.lone_references += [paths[0] for paths in unclaimed.values()]
    return pairing


def _stem(name: str) -> str:
    return without_audio_suffix(name).rpartition("/")[2]


def _spellings(manifest: Path, rows: list[dict[str, str]], column: str, values: Collection[str]) -> set[str]:
    """The cells that stand for `values`: "4.0" for "4", and "Drums" for "drums"."""

    def plain(value: str) -> str:
        return unicodedata.normalize("NFKC", whole_number(value)).casefold().rstrip(".")

    known = {row[column] for row in rows if column in row}
    if unknown := sorted(value for value in values if plain(value) not in map(plain, known)):
        choices = ", ".join(sorted(known - {""})) or "no such column"
        raise UsageError(f"{manifest} has no {column} {unknown[0]!r}; it has {choices}")
    return {cell for cell in known if plain(cell) in map(plain, values)}


def _from_manifest(manifest: Path, filters: Mapping[str, Collection[str]], estimates: Path | None) -> Pairing:
    if estimates and not estimates.is_dir():
        raise UsageError(f"{estimates} must be a folder, as {manifest} is a manifest")
    rows, pairing = read_manifest(manifest), Pairing()
    if "set" in filters and "set" not in rows[0] and "split" in rows[0]:
        filters = {"split" if column == "set" else column: values for column, values in filters.items()}
    wanted = {column: _spellings(manifest, rows, column, values) for column, values in filters.items()}
    estimated = _annotations_in(estimates) if estimates else {}
    unclaimed = dict(estimated)
    for row in rows:
        audio = manifest.parent / row["audio"]
        name = _name(audio, manifest.parent)
        key = name if name in estimated else without_audio_suffix(name)
        unclaimed.pop(key, None)
        if any(row[column] not in values for column, values in wanted.items()):
            continue
        reference = choose_annotation(
            audio, manifest.parent / row["annotation"] if row.get("annotation") else None
        )
        partner = (
            choose_estimate(estimated[key]) if key in estimated else None if estimates else Choice(audio)
        )
        if reference and partner:
            pairing.add(name, reference, partner, row)
        elif reference:
            pairing.lone_references.append(reference.path)
        else:
            pairing.lone_partners.append(partner.path if partner else audio)
    pairing.lone_partners += [paths[0] for paths in unclaimed.values()]
    return pairing
