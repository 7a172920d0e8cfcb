"""The recordings of a review, and where the labels of each are saved."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from torchonset.corpus.inputs import Input, absolute
from torchonset.corpus.outputs.naming import output_names
from torchonset.errors import AudioError
from torchonset.io.annotations.choice import choose_annotation, choose_reference
from torchonset.io.annotations.layouts import reviewed_recording
from torchonset.io.audio import audio_info
from torchonset.io.files.paths import find_audio, has_audio_suffix, without_audio_suffix
from torchonset.io.selection import WHOLE, Selection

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
    link: Path | None = None
    selection: Selection = WHOLE
    is_one_of_channels: bool = False

    def annotations(self) -> list[Path]:
        """Files to load labels from, best first: the saved one, or else a person's beside the recording."""
        if self.labels.is_file() and not (saved := choose_reference([self.labels], self.audio)).detected:
            return [saved.path]
        if self.is_one_of_channels or (choice := choose_annotation(self.audio)) is None:
            return []
        return [path for path in (choice.path, *choice.passed_over) if not choose_reference([path]).detected]

    def make_link(self) -> None:
        if self.link:
            # It is there already, or this system allows no links.
            with suppress(OSError):
                self.link.symlink_to(self.audio)

    def channels(self) -> list["ReviewFile"]:
        """An entry for each channel. They get no link, as training would read it as the mix."""
        try:
            count = audio_info(self.audio, self.selection).channels
        except AudioError:
            return [self]  # detection fails too, and the list shows why
        return [
            ReviewFile(
                self.audio,
                f"{self.name}, channel {channel}",
                self.labels.with_suffix(f".ch{channel}{_SUFFIX}"),
                selection=replace(self.selection, channel=channel),
                is_one_of_channels=True,
            )
            for channel in range(1, count + 1)
        ]


def review_files(
    inputs: Sequence[Input], output: Path | None, selection: Selection = WHOLE
) -> list[ReviewFile]:
    """With their labels in the folder `output`, or else beside them."""
    inputs = [Input(absolute(item.path), item.name) for item in inputs]
    if output is None:
        stems = cache(_stems_in)
        return [
            ReviewFile(
                item.path, item.name.as_posix(), _beside(item.path, stems(item.path.parent)), None, selection
            )
            for item in inputs
        ]
    output = absolute(output)
    linked = _linked_labels(output)
    known = {os.path.realpath(link): name for name, link in linked.items()}
    # An output folder inside the input folder would bring each reviewed recording a second time.
    links = set(linked.values())
    direct = {os.path.realpath(item.path) for item in inputs if item.path not in links}
    inputs = [item for item in inputs if item.path not in links or os.path.realpath(item.path) not in direct]
    # A link would pair with labels of either name, so both are taken.
    owners = {
        key: str(link)
        for name, link in linked.items()
        for key in (name, link.relative_to(output).as_posix() + _SUFFIX)
    }
    files = []
    for item, free in zip(inputs, output_names(inputs, _SUFFIX, owners, ignore_case=True), strict=True):
        labels = output / known.get(os.path.realpath(item.path), free)
        link = labels.with_name(without_audio_suffix(labels.stem) + item.path.suffix)
        files.append(ReviewFile(item.path, item.name.as_posix(), labels, link, selection))
    return files


def _stems_in(folder: Path) -> list[str]:
    try:
        return [file.stem.casefold() for file in folder.iterdir() if has_audio_suffix(file.name)]
    except OSError:
        return []


def _beside(audio: Path, stems: list[str]) -> Path:
    """`take.onsets`, unless a `take.flac` could claim that name too: then `take.wav.onsets`."""
    short, full = audio.with_suffix(_SUFFIX), audio.with_name(audio.name + _SUFFIX)
    is_shared = stems.count(audio.stem.casefold()) > 1 and reviewed_recording(short, audio) != audio
    return full if is_shared or os.path.lexists(full) else short


def _linked_labels(output: Path) -> dict[str, Path]:
    """The labels that earlier reviews left in `output`, each with its link."""
    links = [path for path in find_audio(output) if path.is_symlink()] if output.is_dir() else []
    return {
        labels.relative_to(output).as_posix(): link
        for link in links
        for labels in [_beside(link, [])]
        if labels.is_file()
    }
