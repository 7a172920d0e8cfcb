"""The recordings of a review, and where the labels of each are saved."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from torchonset.corpus.inputs import Input, absolute
from torchonset.corpus.naming import belongs_to_another, output_names
from torchonset.errors import AudioError
from torchonset.io.annotations.choice import personal_annotations
from torchonset.io.annotations.layouts import reviewed_recording
from torchonset.io.audio import Selection, audio_info
from torchonset.io.files.ledger import digest_of
from torchonset.io.files.paths import find_audio, has_audio_suffix, without_audio_suffix

_SUFFIX = ".onsets"


@dataclass(frozen=True)
class ReviewFile:
    """One entry in the page's list of files.

    Attributes:
        name: As it is listed.
        labels: The file that edits are saved in.
        link: In an output folder, a link to the recording beside its labels. With it `train` and
            `evaluate` read that folder as it is, and a later review knows whose labels they are.
        selection: The channel and the speed to read it with.
        is_one_of_channels: Each channel is listed, so the labels of the whole recording do not apply.
    """

    audio: Path
    name: str
    labels: Path
    selection: Selection
    link: Path | None = None
    is_one_of_channels: bool = False

    def annotations(self) -> list[Path]:
        """List the files to load labels from: the saved one, or else a person's beside the recording."""
        saved = personal_annotations(self.audio, [self.labels]) if self.labels.is_file() else []
        return saved if saved or self.is_one_of_channels else personal_annotations(self.audio)

    def labels_digest(self) -> str:
        """Give a text that changes whenever the files of `annotations` do, whoever changes them."""
        return " ".join(f"{path.suffix}:{digest_of(path)[:16]}" for path in self.annotations())

    def stamp(self) -> str:
        """Give a text that changes whenever the recording does, without reading it."""
        with suppress(OSError):
            status = self.audio.stat()
            return f"{status.st_ino}-{status.st_size}-{status.st_mtime_ns}"
        return "missing"

    def make_link(self) -> None:
        with suppress(OSError):  # It is there already, or this system allows no links.
            if self.link:
                self.link.symlink_to(self.audio)

    def _channel(self, number: int) -> "ReviewFile":
        """Make the entry for one of the channels. It gets no link, as training would read that as the mix."""
        name, labels = f"{self.name}, channel {number}", self.labels.with_suffix(f".ch{number}{_SUFFIX}")
        return ReviewFile(self.audio, name, labels, replace(self.selection, channel=number), None, True)

    def channels(self) -> list["ReviewFile"]:
        try:
            return [self._channel(n + 1) for n in range(audio_info(self.audio, self.selection).channels)]
        except AudioError:
            return [self]  # detection fails too, and the list shows why


def review_files(inputs: Sequence[Input], output: Path | None, selection: Selection) -> list[ReviewFile]:
    """Make an entry for each input, with its labels in the folder `output`, or else beside it."""
    inputs = [Input(absolute(item.path), item.name) for item in inputs]
    if output is None:
        named, stems = [(item.path, item.name.as_posix()) for item in inputs], cache(_stems_in)
        return [ReviewFile(path, name, _beside(path, stems(path.parent)), selection) for path, name in named]
    output = absolute(output)
    linked = _linked_labels(output)
    known = {os.path.realpath(link): name for name, link in linked.items()}
    # An output folder inside the input folder would bring each reviewed recording a second time.
    links = set(linked.values())
    direct = {os.path.realpath(item.path) for item in inputs if item.path not in links}
    inputs = [item for item in inputs if item.path not in links or os.path.realpath(item.path) not in direct]
    # A link would pair with labels of either name, so both are taken.
    owners = {name.casefold(): str(link) for name, link in linked.items()}
    owners |= {link.relative_to(output).as_posix().casefold() + _SUFFIX: str(link) for link in links}

    def is_taken(name: str, item: Input) -> bool:
        return belongs_to_another(owners.get(name.casefold()), item)

    files = []
    for item, free in zip(inputs, output_names(inputs, _SUFFIX, is_taken, ignore_case=True), strict=True):
        labels = output / known.get(os.path.realpath(item.path), free)
        link = labels.with_name(without_audio_suffix(labels.stem) + item.path.suffix)
        files.append(ReviewFile(item.path, item.name.as_posix(), labels, selection, link))
    return files


def why_unwritable(folder: Path) -> str:
    """Give a message if nothing can be saved in `folder`, which need not exist yet, and otherwise ""."""
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    message = f"{existing} is read-only, so nothing can be saved. Start again with -o and another folder."
    return "" if os.access(existing, os.W_OK) else message


def _stems_in(folder: Path) -> list[str]:
    return [file.stem.casefold() for file in folder.glob("*") if has_audio_suffix(file.name)]


def _beside(audio: Path, stems: list[str]) -> Path:
    """Name the labels `take.onsets`, or `take.wav.onsets` if a `take.flac` could claim that name too."""
    short, full = audio.with_suffix(_SUFFIX), audio.with_name(audio.name + _SUFFIX)
    is_shared = stems.count(audio.stem.casefold()) > 1 and reviewed_recording(short, audio) != audio
    return full if is_shared or os.path.lexists(full) else short


def _linked_labels(output: Path) -> dict[str, Path]:
    """Find the labels that earlier reviews left in `output`, each with its link."""
    links = [path for path in find_audio(output) if path.is_symlink()] if output.is_dir() else []
    pairs = ((_beside(link, []), link) for link in links)
    return {labels.relative_to(output).as_posix(): link for labels, link in pairs if labels.is_file()}
