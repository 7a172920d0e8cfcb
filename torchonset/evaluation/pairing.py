"""Pair reference annotations with estimates or with recordings, and list the files left over."""

import os
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, filterfalse
from pathlib import Path

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations import layouts
from torchonset.io.annotations.choice import Choice, choose_annotation, choose_estimate, choose_reference
from torchonset.io.annotations.manifest import is_manifest, read_manifest, whole_number
from torchonset.io.files.outputs import listing_backups_once
from torchonset.io.files.paths import find_audio, find_files, has_audio_suffix, without_audio_suffix

# The values to keep, by the name of a manifest's column.
Filters = Mapping[str, Collection[str]]

_MOST_DOUBTS = 20
_SUFFIXES = [suffix.lower() for suffix in layouts.ANNOTATION_SUFFIXES]


@dataclass(frozen=True)
class Pair:
    """A reference and its partner, which is an estimate or a recording. `tags` are a manifest's columns."""

    name: str
    reference: Path
    partner: Path
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass
class Pairing:
    """The pairs, and the files that are in none.

    Attributes:
        passed_over: Maps a file to the one for the same recording that was used in its place.
        doubts: Messages about references that may not be the ones that the user means.
    """

    pairs: list[Pair] = field(default_factory=list)
    lone_references: list[Path] = field(default_factory=list)
    lone_partners: list[Path] = field(default_factory=list)
    passed_over: dict[Path, Path] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def add(self, name: str, reference: Choice, partner: Choice, /, **tags: str) -> "Pairing":
        """Add a pair, and note the files that were passed over for it."""
        self.pairs.append(Pair(name, reference.path, partner.path, tags))
        for choice in (reference, partner):
            unused = (path for path in choice.passed_over if path not in (reference.path, partner.path))
            self.passed_over.update(dict.fromkeys(unused, choice.path))
        self.doubts += filter(None, [reference.doubt])
        return self

    def messages(self, partner: str) -> Iterator[str]:
        """Yield a line for each file that is in doubt or unscored. `partner` is what a reference lacks."""
        yield from (f"{path}: passed over in favour of {by.name}" for path, by in self.passed_over.items())
        yield from self.doubts[:_MOST_DOUBTS]
        if len(self.doubts) > _MOST_DOUBTS:
            yield f"and {len(self.doubts) - _MOST_DOUBTS} more references are in doubt"
        yield from (f"{path}: has no reference, and is not scored" for path in self.lone_partners)
        yield from (f"{path}: has no {partner}, and is not scored" for path in self.lone_references)


@listing_backups_once()
def pair_with_estimates(reference: Path, estimates: Path, filters: Filters) -> Pairing:
    """Pair two files, or the files of a folder or manifest with those of a folder that mirrors it."""
    if _check_manifest(reference, estimates, filters):
        return _from_manifest(reference, filters, estimates)
    if reference.is_dir() != estimates.is_dir():
        raise UsageError(f"{reference} and {estimates} must be two files or two folders")
    if not reference.is_dir():
        return _one_pair(reference, estimates)
    references, estimated = _annotations_in(reference, estimates), _annotations_in(estimates, reference)
    return _match(references, {name: choose_estimate(paths) for name, paths in estimated.items()})


@listing_backups_once()
def pair_with_audio(reference: Path, audio: Path | None, filters: Filters) -> Pairing:
    """Pair the labels of a recording, annotation, folder or manifest with their recordings.

    Args:
        audio: The recording or their folder, if they are not in the usual places.
    """
    if _check_manifest(reference, audio or reference, filters):
        if audio:
            raise UsageError("a manifest names its own audio files")
        return _from_manifest(reference, filters, None)
    if not reference.is_dir():
        recording = audio if audio and not audio.is_dir() else _recording_of(reference, audio)
        return _one_pair(reference, recording)
    if audio:
        recordings = {_name(path, audio): Choice(path) for path in find_audio(audio)}
        return _match(_annotations_in(reference), recordings)
    return _from_folder(reference)


def _check_manifest(reference: Path, partner: Path, filters: Filters) -> bool:
    """Tell whether the reference is a manifest. Refuse missing paths, and filters without a manifest."""
    for path in (reference, partner):
        if not path.exists():
            raise AnnotationError(f"{path}: no such file or folder")
    if filters and not is_manifest(reference):
        needed = "a manifest (a table with an 'audio' column)"
        raise UsageError(f"choosing by {', '.join(filters)} needs {needed}, and {reference} is not one")
    return is_manifest(reference)


def _one_pair(reference: Path, partner: Path) -> Pairing:
    """Pair two files. A reference that is a recording stands for its annotation."""
    is_audio = has_audio_suffix(reference.name)
    choice = choose_annotation(reference) if is_audio else choose_annotation(partner, reference)
    if choice is None:
        raise AnnotationError(f"{reference}: has no annotation beside it, such as {reference.stem}.onsets")
    return Pairing().add(partner.name, choice, Choice(partner))


def _recording_of(path: Path, folder: Path | None) -> Path:
    """Find the recording that an annotation labels, in `folder` or else in the usual places."""
    if has_audio_suffix(path.name):
        return path
    near = [each for each in sorted((folder or path.parent).iterdir()) if has_audio_suffix(each.name)]
    beside = [] if folder else layouts.audio_folders_beside(path.parent)
    stem = _split_suffix(path.name)[0]
    namesakes = (each for each in near if stem in (each.stem, each.name))
    everywhere = chain(near, chain.from_iterable(map(find_audio, beside)))
    similar = (each for each in everywhere if layouts.layout_free(each.name) == layouts.layout_free(stem))
    labelled = (each for each in similar if folder or _key(path) in map(_key, layouts.annotations_of(each)))
    if recording := next(chain(namesakes, labelled), None):
        return recording
    raise AnnotationError(f"{path}: has no recording of the same name; give one with --audio")


def _from_folder(folder: Path) -> Pairing:
    """Pair the recordings in a folder or, if it holds annotations alone, those beside it that it labels."""
    references, pairing = _annotations_in(folder), Pairing()
    inside = find_audio(folder, on_error=lambda _: None)  # The search for annotations has reported them.
    listed, used = {_key(path) for paths in references.values() for path in paths}, set[str]()
    for recording in inside or chain.from_iterable(map(find_audio, layouts.audio_folders_beside(folder))):
        name = _name(recording, folder)
        # These names are compared whatever the case of the suffix and the spelling of accents.
        beside = [path for key in (name, without_audio_suffix(name)) for path in references.get(key, ())]
        beside = [path for path in beside if layouts.reviewed_recording(path, recording) in (None, recording)]
        candidates: dict[str, Path] = {}
        for path in (*beside, *filterfalse(is_manifest, layouts.annotations_of(recording))):
            if inside or _key(path) in listed:
                candidates.setdefault(_key(path), path)
        if candidates:
            reference = choose_reference(list(candidates.values()), recording)
            pairing.add(name if inside else name.lstrip("./"), reference, Choice(recording))
            used.update(candidates)
        elif inside:
            pairing.lone_partners.append(recording)
    pairing.lone_references += [paths[0] for paths in references.values() if _key(paths[0]) not in used]
    return pairing


def _match(references: dict[str, list[Path]], partners: dict[str, Choice]) -> Pairing:
    """Pair files by name. Either side may keep the recording's suffix, or lie in a folder such as `audio`."""
    by_layout: dict[str, list[str]] = {}
    for name in references:
        by_layout.setdefault(layouts.layout_free(name), []).append(name)
    pairing, used = Pairing(), set[str]()
    for name, partner in partners.items():
        keys = [key for key in dict.fromkeys((name, without_audio_suffix(name))) if key in references]
        # `take_mic` may get the labels of `take`, but not those of `take_mix`.
        plain = layouts.layout_free(name)
        keys = keys or [key for key in by_layout.get(plain, ()) if _stem(key) in (_stem(name), _stem(plain))]
        if candidates := [path for key in keys for path in references[key]]:
            pairing.add(name, choose_reference(candidates, Path(name)), partner)
            used.update(keys)
        else:
            pairing.lone_partners.append(partner.path)
    pairing.lone_references += [paths[0] for name, paths in references.items() if name not in used]
    return pairing


def _from_manifest(manifest: Path, filters: Filters, estimates: Path | None) -> Pairing:
    """Pair the chosen rows of a manifest with their recordings, or with the files in `estimates`."""
    if estimates and not estimates.is_dir():
        raise UsageError(f"{estimates} must be a folder, as {manifest} is a manifest")
    rows, pairing, folder = read_manifest(manifest), Pairing(), manifest.parent
    if "set" in filters and "set" not in rows[0] and "split" in rows[0]:
        filters = {"split" if column == "set" else column: values for column, values in filters.items()}
    wanted = {column: _spellings(manifest, rows, column, values) for column, values in filters.items()}
    estimated, used = _annotations_in(estimates) if estimates else {}, set[str]()
    for row in rows:
        audio, named = folder / row["audio"], folder / row["annotation"] if row.get("annotation") else None
        name = _name(audio, folder)
        used.add(key := name if name in estimated else without_audio_suffix(name))
        if any(row[column] not in values for column, values in wanted.items()):
            continue
        reference = choose_annotation(audio, named)
        partner = choose_estimate(estimated[key]) if key in estimated else Choice(audio)
        if reference is None:
            pairing.lone_partners.append(partner.path)
        elif estimates and key not in estimated:
            pairing.lone_references.append(reference.path)
        else:
            pairing.add(name, reference, partner, **row)
    pairing.lone_partners += [paths[0] for name, paths in estimated.items() if name not in used]
    return pairing


def _spellings(manifest: Path, rows: list[dict[str, str]], column: str, values: Collection[str]) -> set[str]:
    """Find the cells of a column that stand for `values`: "4.0" for "4", and "Drums" for "drums"."""

    def plain(value: str) -> str:
        return unicodedata.normalize("NFKC", whole_number(value)).casefold().rstrip(".")

    known = {row[column] for row in rows if column in row}
    if unknown := sorted(value for value in values if plain(value) not in map(plain, known)):
        choices = ", ".join(sorted(known - {""})) or "no such column"
        raise UsageError(f"{manifest} has no {column} {unknown[0]!r}; it has {choices}")
    return {cell for cell in known if plain(cell) in map(plain, values)}


def _annotations_in(folder: Path, but: Path | None = None) -> dict[str, list[Path]]:
    """List annotations by name without suffix, in order of preference, leaving out a folder `but` inside."""
    paths = list(filterfalse(is_manifest, find_files(folder, _SUFFIXES)))
    if but and folder.resolve() in but.resolve().parents:
        inner = folder / but.resolve().relative_to(folder.resolve())
        paths = [path for path in paths if not path.is_relative_to(inner)]
    found: dict[str, list[Path]] = {}
    for path in sorted(paths, key=lambda path: _SUFFIXES.index(_split_suffix(path.name)[1])):
        found.setdefault(_split_suffix(_name(path, folder))[0], []).append(path)
    return dict(sorted(found.items()))


def _key(path: Path) -> str:
    """Give a text that is the same for every spelling of a path, also where the file system ignores case."""
    return unicodedata.normalize("NFC", os.path.abspath(path)).casefold()  # noqa: PTH100


def _name(path: Path, folder: Path) -> str:
    """Name a file by its path from `folder`."""
    # macOS stores accents decomposed, and most other systems composed.
    return unicodedata.normalize("NFC", Path(os.path.relpath(path, folder)).as_posix())


def _stem(name: str) -> str:
    """Strip a name of its folders and of the suffix of a recording."""
    return without_audio_suffix(name).rpartition("/")[2]


def _split_suffix(name: str) -> tuple[str, str]:
    """Split a name before its annotation suffix, which is returned in lower case."""
    suffix = max((each for each in _SUFFIXES if name.lower().endswith(each)), key=len, default="")
    return name[: len(name) - len(suffix)], suffix
