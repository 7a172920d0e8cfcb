"""A file for each recording: where each goes, which are done already, and writing the rest."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torchonset.corpus.inputs import Input
from torchonset.corpus.naming import belongs_to_another, output_names, with_digest
from torchonset.corpus.reading import Item
from torchonset.corpus.summary import FIGURES, summary_row
from torchonset.corpus.tasks import Output, Report, Skipped
from torchonset.errors import AnnotationError, TorchonsetError, UsageError
from torchonset.inference.many import Outcome
from torchonset.io.annotations import read_onsets
from torchonset.io.files.atomic import make_folders
from torchonset.io.files.ledger import records_of, state_of
from torchonset.io.files.outputs import forced, write_output
from torchonset.io.files.urls import split_url
from torchonset.io.formats import FORMATS, channel_name, render_onsets


@dataclass(frozen=True)
class Files(Output):
    """Outputs that mirror their inputs. Those of an archive lie in a folder of its name.

    Attributes:
        recipe: The digest of the settings, which goes into the folder's ledger.
        resume: Keep the outputs that are current, that were edited, or that no run recorded.
        summarise: Hand back a row of the summary for each recording.
        names: By the identity of each input, its output's path from `folder`.
        crowded: The outputs of loose files that lie in the folder of an archive.
    """

    folder: Path
    format: str
    units: str
    recipe: str
    resume: bool
    force: bool
    summarise: bool
    names: Mapping[str, str] = field(default_factory=dict)
    crowded: frozenset[str] = frozenset()
    is_shared = False

    def named(self, inputs: Sequence[Input], each_channel: bool, name: str | None) -> "Files":
        """Name the outputs of all inputs, those of other jobs too, or give the only one this `name`."""
        if name:
            return replace(self, names={inputs[0].identity: name})
        make_folders(self.folder)
        # This also shows, before any work is done, whether the folder can be written.
        with tempfile.NamedTemporaryFile(dir=self.folder, prefix=".torchonset-") as probe:
            ignore_case = os.path.lexists(self.folder / Path(probe.name).name.upper())
        is_taken = partial(self._is_taken, channel=1 if each_channel else None)
        files = [item for item in inputs if not item.is_archive]
        names = output_names(files, FORMATS[self.format], is_taken, ignore_case=ignore_case)
        archives = [_without_compression(item) for item in inputs if item.is_archive]
        folders = output_names(archives, "/", lambda *_: False, ignore_case=ignore_case)
        starts = set(folders)
        crowded = [
            name for name in names if starts and any(f"{up}/" in starts for up in PurePosixPath(name).parents)
        ]
        by_input = {item.identity: name for item, name in zip(files + archives, names + folders, strict=True)}
        return replace(self, names=by_input, crowded=frozenset(crowded))

    def of(self, inputs: Sequence[Input]) -> "Files":
        """Give the same for the inputs of one task, which is less to send to a worker."""
        return replace(self, names={item.identity: self.names[item.identity] for item in inputs})

    def path(self, source: Input, item: Item) -> Path:
        name = self.names[source.identity]
        if item.member:
            stem, suffix = name + item.member, FORMATS[self.format]
            is_taken = stem + suffix in self.crowded or self._is_taken(stem + suffix, source, item.channel)
            name = (with_digest(stem, source.identity) if is_taken else stem) + suffix
        return self.folder / channel_name(name, item.channel)

    def protect_annotations(self, inputs: Iterable[Input], each_channel: bool) -> None:
        """Refuse to replace a file beside its recording that no run recorded, as it is likely a reference."""
        for item in inputs:
            output = self.path(item, Item(0, "", channel=1 if each_channel else None))
            is_unrecorded = item.is_local and output.is_file() and not records_of(output)
            if is_unrecorded and output.parent.resolve() == item.path.parent.resolve():
                raise UsageError(
                    f"{output}: is not an earlier output and would be overwritten;"
                    " choose another folder, keep such files with --skip-existing, or give --force"
                )

    def keeps(self, source: Input, item: Item) -> bool:
        return self._state(source, item) not in ("missing", "stale")

    def write(self, inputs: Sequence[Input], outcomes: Iterable[Outcome], report: Report) -> None:
        for outcome in outcomes:
            source, item = inputs[outcome.key.input], outcome.key
            path, stored = self.path(source, item), {}
            state = self._state(source, item) if isinstance(outcome.error, Skipped | None) else "missing"
            if state not in ("missing", "stale"):
                outcome = Outcome(item, outcome.selection, Skipped())
                report.counts[state] += 1
                report.examples.setdefault(state, str(path))
                stored = _stored_figures(path) if self.summarise else {}
            elif outcome.onsets:
                origin = {name: getattr(outcome.onsets, name) for name in FIGURES}
                origin |= self._origin(source) | {"input": source.identity}
                try:
                    with forced(self.force), write_output(path, "onsets", origin) as file:
                        file.write(render_onsets(outcome.onsets, self.format, self.units))
                except OSError as error:
                    failure = TorchonsetError(f"{item.key}: cannot write {path} ({error.strerror})")
                    outcome = Outcome(item, outcome.selection, failure)
            report.count(outcome)
            report.results += [summary_row(source, outcome, path) | stored] if self.summarise else []

    def _origin(self, source: Input) -> dict[str, Any]:
        """Give what an output must have been made from to be current. The input's path may have changed."""
        return {"recipe": self.recipe, "size": source.status.size, "modified_ns": source.status.version}

    def _state(self, source: Input, item: Item) -> str:
        return state_of(self.path(source, item), "onsets", self._origin(source)) if self.resume else "missing"

    def _is_taken(self, name: str, item: Input, channel: int | None) -> bool:
        """Tell whether a name holds the output of another input."""
        origin = _last_origin(self.folder / channel_name(name, channel))
        # A URL that was signed anew is another URL, but the store's tag shows that it is the same file.
        is_signed_anew = item.status.is_tagged and origin.get("modified_ns") == item.status.version
        if is_signed_anew and split_url(origin["input"])[0] == split_url(item.source)[0]:
            return False
        return belongs_to_another(origin.get("input"), item)


def _last_origin(path: Path) -> dict[str, Any]:
    return next((record.origin for record in records_of(path)), {})


def _stored_figures(path: Path) -> dict[str, Any]:
    """Give the cells of the summary for an output that this run leaves as it is."""
    figures = {name: _last_origin(path).get(name) for name in FIGURES}
    with suppress(AnnotationError):
        times = read_onsets(path, duration=figures["duration"])
        figures |= {"onsets": len(times), "times": times}
    return figures


def _without_compression(archive: Input) -> Input:
    """Shorten the name of `s.tar.gz`, so that its folder is `s`."""
    name = archive.name
    return replace(archive, name=name.with_suffix("")) if name.stem.lower().endswith(".tar") else archive
