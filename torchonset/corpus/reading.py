"""From the inputs of a task to groups of recordings that are ready to decode, each with its key."""

import io
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count, groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchonset.corpus.archives import Member, tar_members, with_json_fields, zip_members
from torchonset.corpus.datasets import key_of, parquet_keys, parquet_members
from torchonset.corpus.finding import passed_over_as
from torchonset.corpus.inputs import TAR_SUFFIXES, Input, by_file, divide, message_of
from torchonset.corpus.settings import Settings
from torchonset.errors import AudioError, UsageError, first_sentence
from torchonset.inference.inputs import AudioInput, select
from torchonset.io.files import remote
from torchonset.io.files.paths import has_audio_suffix, without_audio_suffix

_log = logging.getLogger("torchonset")

# The stretches or channels of one recording, which are decoded together. The key of each is its `Item`.
Bundle = list[AudioInput]


class Item(NamedTuple):
    """Which recording a result is of.

    Attributes:
        input: The position of its file or archive among the inputs of its task.
        key: Its name in tables and messages.
        member: For a member of an archive, the relative path of its output, without a suffix.
        channel: Set when each channel was asked for.
        kept: The values that are carried over from the input.
        is_lasting: Whether an error of this recording would come again, as that of a member's contents does.
    """

    input: int
    key: Any
    member: str | None = None
    channel: int | None = None
    kept: dict[str, Any] | None = None
    is_lasting: bool = False


@dataclass(frozen=True)
class _RemoteAudio:
    """A recording behind a URL, which is read in ranges unless it is fetched first."""

    item: Input = field(repr=False)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            with _open(self.item) as file:
                yield file
        except OSError as error:
            raise AudioError(message_of(error)) from None


def read_groups(inputs: Sequence[Input], settings: Settings, passed: Counter[str]) -> Iterator[list[Bundle]]:
    """Yield the recordings in groups of a bounded size, and count an archive's other files in `passed`."""
    if inputs[0].is_archive and not inputs[0].error:
        yield from divide(_read_archive(inputs[0], settings, passed), lambda bundle: bundle[0].size())
        return
    numbers = count()
    for files in divide(by_file(inputs), lambda same: same[0].size):
        read = ([_read_file(item, next(numbers), settings) for item in same] for same in files)
        # A stretch that is known to fail leaves its bundle, which must have one source.
        yield [list(bundle) for same in read for _, bundle in groupby(chain(*same), _failure)]


def _failure(audio: AudioInput) -> AudioError | None:
    return audio.source if isinstance(audio.source, AudioError) else None


def fetched(group: list[Bundle]) -> list[Bundle]:
    """Download the small recordings of a group that lie behind URLs, side by side."""

    def fetch(bundle: Bundle) -> Bundle:
        source: Any = bundle[0].source
        if not isinstance(source, _RemoteAudio) or source.item.size > remote.FETCHED_WHOLE_BYTES:
            return bundle
        try:
            source = remote.read_file(source.item.location)
        except OSError as error:
            source = AudioError(message_of(error))
        return [replace(each, source=source) for each in bundle]

    is_remote = any(isinstance(bundle[0].source, _RemoteAudio) for bundle in group)
    return remote.side_by_side(fetch, group) if is_remote else group


def keys_are_distinct(inputs: Sequence[Input], settings: Settings) -> bool:
    """Tell whether no value of the key column stands in two inputs. It opens every Parquet file."""

    def hashes(item: Input) -> Any:
        # A file that cannot be read is reported when its turn comes.
        with suppress(OSError, ValueError), remote.open_file(item.location) as file:
            return np.unique([hash(key) for key in parquet_keys(file, settings)]).astype(np.int64)
        return np.zeros(0, np.int64)

    own = np.array([hash(item.key or item.source + item.tag) for item in inputs], np.int64)
    tables = [item for item in inputs if item.has_suffix(".parquet") and len(inputs) > 1]
    joined = np.concatenate([own, *remote.side_by_side(hashes, tables)])
    if repeats := len(joined) - len(np.unique(joined)):
        _log.warning(f"the values of {settings.key_column!r} are not unique, so keys start with their file")
    return not repeats


def _read_file(item: Input, number: int, settings: Settings) -> Bundle:
    key = item.key if item.key is not None and settings.own_keys else item.source + item.tag
    source = AudioError(item.error) if item.error else item.location
    audio = item.audio or AudioInput(_RemoteAudio(item) if isinstance(source, str) else source)
    name = None if isinstance(source, Path) and not (item.tag or item.audio) else item.source + item.tag
    audio = replace(audio, name=name, key=Item(number, key, kept=item.kept))
    return _selected(audio, item, settings)


def _selected(audio: AudioInput, item: Input, settings: Settings) -> Bundle:
    """Narrow a recording to what both the run's options and the manifest's row select."""
    ours, its = settings.selection, item.stretch
    if _failure(audio):
        return [audio]
    start, end = max(ours.start, its.start), min(filter(None, (ours.end, its.end)), default=None)
    if end is not None and end <= start:
        return [replace(audio, source=AudioError(f"{audio}: lies outside the start and end of this run"))]
    channel: Any = its.channel or ("each" if settings.each_channel else ours.channel)
    bundle = select(audio, start, end, channel, ours.slow)
    if channel != "each":
        return bundle
    return [replace(each, key=each.key._replace(channel=each.selection.channel)) for each in bundle]


def _read_archive(archive: Input, settings: Settings, passed: Counter[str]) -> Iterator[Bundle]:
    """Yield the recordings in order. If the rest cannot be read, the archive follows as an error."""
    source, so_far, cause = archive.source, 0, "holds no audio files"
    keys, names = Counter[str](), Counter[str]()
    try:
        for member in _members(archive, settings, passed):
            if key := key_of(member.fields, None if member.is_key else settings.key_column):
                member = member._replace(name=key, is_key=True)
            name = _distinct(member.name.removeprefix("./"), keys)
            label = f"{source}/{name}"
            kept = {field: member.fields.get(field) for field in settings.kept(list(member.fields))}
            key = name if member.is_key and settings.own_keys else label
            item = Item(0, key, _output_name(name, names), kept=kept, is_lasting=True)
            contents, rate = (
                member.contents if isinstance(member.contents, tuple) else (member.contents, None)
            )
            found = AudioError(f"{label}: {contents}") if isinstance(contents, str) else contents
            yield _selected(AudioInput(found, sample_rate=rate, name=label, key=item), archive, settings)
            so_far, cause = so_far + 1, ""
    except UsageError:
        raise
    except Exception as error:  # Each format and each decompressor has errors of its own.
        damage = f"is cut short or damaged ({first_sentence(error)})"
        cause = str(error) if isinstance(error, AudioError) else getattr(error, "strerror", None) or damage
        cause += f"; nothing after its first {so_far:,} recordings was read" if so_far else ""
    if cause:
        yield [AudioInput(AudioError(f"{source}: {cause}"), key=Item(0, source))]


def _members(archive: Input, settings: Settings, passed: Counter[str]) -> Iterator[Member]:
    needs_json = bool(settings.keep or settings.key_column)

    def is_wanted(name: str) -> bool:
        kind = passed_over_as(name)
        wanted = kind != "hidden" and (has_audio_suffix(name) or (needs_json and kind == ".json"))
        passed.update([] if wanted else [kind])
        return wanted

    described: Callable[..., Iterator[Member]] = with_json_fields if needs_json else iter
    if archive.has_suffix(TAR_SUFFIXES):
        opener = partial(remote.open_file, archive.location, archive.status.size)
        yield from described(tar_members(opener, is_wanted))
        return
    with _open(archive) as file:
        is_zip = archive.has_suffix(".zip")
        yield from described(zip_members(file, is_wanted)) if is_zip else parquet_members(file, settings)


def _open(item: Input) -> BinaryIO:
    """Open a file for reading in any order."""
    if isinstance(item.location, str) and item.size <= remote.FETCHED_WHOLE_BYTES:
        return io.BytesIO(remote.read_file(item.location))
    return remote.open_file(item.location, item.size)


def _distinct(name: str, uses: Counter[str]) -> str:
    """Give `a`, and then `a#2` and `a#3` for the same name again."""
    distinct = name
    while distinct in uses:
        uses[name] += 1
        distinct = f"{name}#{uses[name]}"
    uses[distinct] = 1
    return distinct


def _output_name(member: str, uses: Counter[str]) -> str:
    """Give a relative path that stays inside its folder, and differs from the others in more than case."""
    parts = (part for part in re.split(r"[/\\]", member) if part not in ("", "."))
    full = "/".join(re.sub(r"[\0:]|^[. ]+$", "_", part) for part in parts) or "_"
    name = full if without_audio_suffix(full).casefold() in uses else without_audio_suffix(full)
    return name + _distinct(name.casefold(), uses).removeprefix(name.casefold())


def cause_of(outcome: Any, source: Input) -> str | None:
    """Give an outcome's error without the name that it starts with, which stands in a column of its own."""
    if not outcome.error:
        return None
    message, key = str(outcome.error), outcome.key.key
    for name in (key, source.source + source.tag, source.source, f"{source.source}/{key}"):
        message = message.removeprefix(f"{name}: ")
    return as_text(message)


def as_text(value: object) -> str:
    """Spell a value in UTF-8. The bytes of a file's name that are not UTF-8 become escapes."""
    try:
        return str(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return str(value).encode(errors="backslashreplace").decode()
