"""From the inputs of a task to groups of recordings that are ready to decode, each with its key."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torchonset.corpus.archives import Member, tar_members, with_json_fields, zip_members
from torchonset.corpus.datasets import key_of, parquet_members
from torchonset.corpus.finding import passed_over_as
from torchonset.corpus.inputs import TAR_SUFFIXES, Input, by_file, divide, message_of
from torchonset.corpus.settings import Settings
from torchonset.errors import AudioError, UsageError, first_sentence
from torchonset.inference.inputs import AudioInput, select
from torchonset.io.files import remote
from torchonset.io.files.paths import has_audio_suffix, without_audio_suffix

# The stretches or channels of one recording, which are decoded together. The key of each is its `Item`.
Bundle = list[AudioInput]


class Item(NamedTuple):
    """Which recording a result is of.

    Attributes:
        input: Its file, or the archive that holds it.
        key: Its name in tables and messages.
        member: For a member of an archive, the relative path of its output, without a suffix.
        channel: Set when each channel was asked for.
        kept: The values that are carried over from the input.
        is_final: Whether an error of this recording would come again, as that of a member's contents does.
    """

    input: Input
    key: Any = ""
    member: str | None = None
    channel: int | None = None
    kept: dict[str, Any] | None = None
    is_final: bool = False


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
    for files in divide(by_file(inputs), lambda same: same[0].size):
        read = ((audio for item in same for audio in _read_file(item, settings)) for same in files)
        # A stretch that is known to fail leaves its bundle, which must have one source.
        yield [list(bundle) for same in read for _, bundle in groupby(same, failure_of)]


def failure_of(audio: AudioInput) -> AudioError | None:
    """Give the error of a recording that is known to fail before it is decoded."""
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


def _read_file(item: Input, settings: Settings) -> Bundle:
    label, source = item.source + item.tag, AudioError(item.error) if item.error else item.location
    key = item.key if item.key is not None and settings.own_keys else label
    audio = AudioInput(_RemoteAudio(item) if isinstance(source, str) else source)
    name = None if isinstance(source, Path) and not (item.tag or item.audio) else label
    if item.audio and not item.error:
        # The input comes back with the result, which need not carry the audio.
        audio, item = item.audio, replace(item, audio=None)
    return _selected(replace(audio, name=name, key=Item(item, key, kept=item.kept)), settings)


def _selected(audio: AudioInput, settings: Settings) -> Bundle:
    """Narrow a recording to what both the run's options and the manifest's row select."""
    ours, its = settings.selection, audio.key.input.stretch
    if failure_of(audio):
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
            own_key = key_of(member.key)
            name = _distinct(own_key or member.name.removeprefix("./"), keys)
            label = f"{source}/{name}"
            key = name if own_key and settings.own_keys else label
            item = Item(archive, key, _output_name(name, names), kept=member.kept, is_final=True)
            found = member.contents
            found = AudioError(f"{label}: {found}") if isinstance(found, str) else found
            yield _selected(AudioInput(found, sample_rate=member.rate, name=label, key=item), settings)
            so_far, cause = so_far + 1, ""
    except UsageError:
        raise
    except Exception as error:  # Each format and each decompressor has errors of its own.
        damage = f"is cut short or damaged ({first_sentence(error)})"
        cause = str(error) if isinstance(error, AudioError) else getattr(error, "strerror", None) or damage
        cause += f"; nothing after its first {so_far:,} recordings was read" if so_far else ""
    if cause:
        yield [AudioInput(AudioError(f"{source}: {cause}"), key=Item(archive, source))]


def _members(archive: Input, settings: Settings, passed: Counter[str]) -> Iterator[Member]:
    needs_json = bool(settings.keep or settings.key_column)

    def is_wanted(name: str) -> bool:
        kind = passed_over_as(name)
        wanted = kind != "hidden" and (has_audio_suffix(name) or (needs_json and kind == ".json"))
        passed.update([] if wanted else [kind])
        return wanted

    with ExitStack() as stack:
        if archive.has_suffix(TAR_SUFFIXES):
            members = tar_members(partial(remote.open_file, archive.location, archive.status.size), is_wanted)
        elif archive.has_suffix(".zip"):
            members = zip_members(stack.enter_context(_open(archive)), is_wanted)
        else:
            yield from parquet_members(stack.enter_context(_open(archive)), settings)
            return
        yield from with_json_fields(members, settings) if needs_json else members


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


def cause_of(outcome: Any) -> str | None:
    """Give an outcome's error without the name that it starts with, which stands in a column of its own."""
    if not outcome.error:
        return None
    message, key, source = str(outcome.error), outcome.key.key, outcome.key.input
    for name in (key, source.source + source.tag, source.source, f"{source.source}/{key}"):
        message = message.removeprefix(f"{name}: ")
    return as_text(message)


def as_text(value: object) -> str:
    """Spell a value in UTF-8. The bytes of a file's name that are not UTF-8 become escapes."""
    try:
        return str(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return str(value).encode(errors="backslashreplace").decode()
