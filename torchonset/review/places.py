"""Where each recording's labels and a fine-tuned model are saved."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path

from torchonset.corpus.inputs import Input, absolute
from torchonset.corpus.naming import output_names
from torchonset.io.annotations.choice import choose_annotation, choose_reference
from torchonset.io.files.paths import find_audio, has_audio_suffix, without_audio_suffix

_SUFFIX = ".onsets"


@dataclass(frozen=True)
class Place:
    """A recording, its name in the list, and the file that its labels go to.

    In an output folder a `link` to the recording lies beside the labels. With it `train` and `evaluate`
    read that folder as it is, and a later review knows whose labels they are.
    """

    audio: Path
    name: str
    labels: Path
    link: Path | None = None

    def source(self) -> Path | None:
        """The labels to start from: those saved here, or else a person's beside the recording."""
        if self.labels.is_file() and not (saved := choose_reference([self.labels], self.audio)).detected:
            return saved.path
        beside = choose_annotation(self.audio)
        return beside.path if beside and not beside.detected else None

    def make_link(self) -> None:
        if self.link:
            # It is there already, or this system allows no links.
            with suppress(OSError):
                self.link.symlink_to(self.audio)


def places_for(inputs: Sequence[Input], output: Path | None) -> list[Place]:
    inputs = [Input(absolute(item.path), item.name) for item in inputs]
    if output is None:
        stems = cache(_stems_in)
        return [Place(path, name.as_posix(), _beside(path, stems(path.parent))) for path, name in inputs]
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
    places = []
    for (path, name), free in zip(
        inputs, output_names(inputs, _SUFFIX, owners, ignore_case=True), strict=True
    ):
        labels = output / known.get(os.path.realpath(path), free)
        link = labels.with_name(without_audio_suffix(labels.stem) + path.suffix)
        places.append(Place(path, name.as_posix(), labels, link))
    return places


def _stems_in(folder: Path) -> list[str]:
    try:
        return [file.stem.casefold() for file in folder.iterdir() if has_audio_suffix(file.name)]
    except OSError:
        return []


def _beside(audio: Path, stems: list[str]) -> Path:
    """`take.onsets`, or `take.wav.onsets` if that exists or a `take.flac` is there too."""
    full = audio.with_name(audio.name + _SUFFIX)
    is_shared = stems.count(audio.stem.casefold()) > 1
    return full if is_shared or os.path.lexists(full) else audio.with_suffix(_SUFFIX)


def _linked_labels(output: Path) -> dict[str, Path]:
    """The labels that earlier reviews left in `output`, each with its link."""
    links = [path for path in find_audio(output) if path.is_symlink()] if output.is_dir() else []
    return {
        labels.relative_to(output).as_posix(): link
        for link in links
        for labels in [_beside(link, [])]
        if labels.is_file()
    }


def free_model_path(folder: Path) -> Path:
    """Each model gets a new name, as an earlier one may be in use on a corpus."""
    return next(path for n in count(1) if not os.path.lexists(path := folder / f"tuned-{n}.safetensors"))
