"""A file for each recording: where each goes, which are done already, and writing the rest."""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torchonset.corpus.inputs import Input, divide_inputs
from torchonset.corpus.naming import belongs_to_another, output_names
from torchonset.corpus.reading import Item
from torchonset.corpus.run import Run
from torchonset.corpus.summary import FIGURES, summary_row
from torchonset.corpus.tasks import Output, Report, Skipped, Task
from torchonset.errors import AnnotationError, TorchonsetError, UsageError
from torchonset.inference.many import Outcome
from torchonset.io.annotations import read_onsets
from torchonset.io.files.atomic import make_folders
from torchonset.io.files.ledger import records_of, state_of
from torchonset.io.files.outputs import forced, write_output
from torchonset.io.files.urls import digest, split_url
from torchonset.io.formats import FORMATS, channel_name, render_onsets

_log = logging.getLogger("torchonset")


def write_files(run: Run, files: "Files", name: str | None) -> Iterator[dict[str, Any]]:
    """Write a file for each recording, or the one of this `name`, and yield the rows for the summary."""
    channel, own = 1 if run.job.settings.each_channel else None, run.share()
    known = {item.identity: item for item in own}
    inputs = [known.get(item.identity, item) for item in run.inputs]
    files = replace(files, names={inputs[0].identity: name} if name else files.names_for(inputs, channel))
    is_careful = not (run.resume or run.force or name)
    for item in own:
        path = files.path(Item(item, channel=channel))
        if files.summary and path.name == files.summary.name and path.resolve() == files.summary.resolve():
            raise UsageError(f"{path}: is also the name of an output; choose another for the summary")
        # A file beside its recording that no run recorded is likely a reference.
        is_in_danger = item.is_local and is_careful and os.path.isfile(path)  # noqa: PTH113
        if is_in_danger and path.parent.resolve() == item.path.parent.resolve() and not records_of(path):
            raise UsageError(
                f"{path}: is not an earlier output and would be overwritten;"
                " choose another folder, keep such files with --skip-existing, or give --force"
            )
    with run.announced(None if name else files.folder, "any"):
        yield from run.results([Task(some, files.of(some)) for some in divide_inputs(own)])
    for state, which in (("foreign", "no run here has recorded"), ("edited", "you edited")):
        if example := run.total.examples.get(state):
            _log.warning(f"keeping {run.total.counts[state]:,} that {which}, such as {example}")


@dataclass(frozen=True)
class Files(Output):
    """Outputs that mirror their inputs. Those of an archive lie in a folder of its name.

    Attributes:
        recipe: The digest of the settings, which goes into the folder's ledger.
        resume: Keep the outputs that are current, that were edited, or that no run recorded.
        summary: Where the run's summary goes. If it has one, a row is handed back for each recording.
        names: By the identity of each input, its output's path from `folder`.
    """

    folder: Path
    format: str
    units: str
    recipe: str
    resume: bool
    force: bool
    summary: Path | None
    names: Mapping[str, str] = field(default_factory=dict)
    is_shared = False

    def names_for(self, inputs: Sequence[Input], channel: int | None) -> dict[str, str]:
        """Name the outputs of all inputs, those of other jobs too. An archive gets a folder to itself."""
        make_folders(self.folder)
        # This also shows, before any work is done, whether the folder can be written.
        with tempfile.NamedTemporaryFile(dir=self.folder, prefix=".torchonset-") as probe:
            ignore_case = os.path.lexists(self.folder / Path(probe.name).name.upper())
        named = partial(output_names, ignore_case=ignore_case)
        files = [item for item in inputs if not item.is_archive]
        archives = [_without_compression(item) for item in inputs if item.is_archive]
        names = named(files, FORMATS[self.format], partial(self._is_taken, channel=channel))
        used = {f"{folder}/" for name in names if archives for folder in PurePosixPath(name).parents}
        names += named(archives, "/", lambda folder, _: folder in used)
        return {item.identity: name for item, name in zip(files + archives, names, strict=True)}

    def of(self, inputs: Sequence[Input]) -> "Files":
        """Give the same for the inputs of one task, which is less to send to a worker."""
        return replace(self, names={item.identity: self.names[item.identity] for item in inputs})

    def path(self, item: Item) -> Path:
        name = self.names[item.input.identity]
        if item.member:
            stem, suffix = name + item.member, FORMATS[self.format]
            is_taken = self._is_taken(stem + suffix, item.input, item.channel)
            name = f"{stem}.{digest(item.input.identity, 8)}{suffix}" if is_taken else stem + suffix
        return self.folder / channel_name(name, item.channel)

    def keeps(self, item: Item) -> bool:
        return self._kept_as(item) is not None

    def write(self, outcomes: Iterable[Outcome], report: Report) -> None:
        for outcome in outcomes:
            item, path, stored = outcome.key, self.path(outcome.key), {}
            if isinstance(outcome.error, Skipped | None) and (state := self._kept_as(item)):
                outcome = Outcome(item, outcome.selection, Skipped())
                report.counts[state] += 1
                report.examples.setdefault(state, str(path))
                stored = _stored_figures(path) if self.summary else {}
            elif outcome.onsets:
                origin = {name: getattr(outcome.onsets, name) for name in FIGURES}
                origin |= self._origin(item.input) | {"input": item.input.identity}
                try:
                    with forced(self.force), write_output(path, "onsets", origin) as file:
                        file.write(render_onsets(outcome.onsets, self.format, self.units))
                except OSError as error:
                    failure = TorchonsetError(f"{item.key}: cannot write {path} ({error.strerror})")
                    outcome = Outcome(item, outcome.selection, failure)
            report.count(outcome)
            report.results += [summary_row(outcome, path) | stored] if self.summary else []

    def _origin(self, source: Input) -> dict[str, Any]:
        """Give what an output must have been made from to be current. The input's path may have changed."""
        return {"recipe": self.recipe, "size": source.status.size, "modified_ns": source.status.version}

    def _kept_as(self, item: Item) -> str | None:
        """Tell why the output of a recording is kept, if it is: as "current", "edited" or "foreign"."""
        state = state_of(self.path(item), "onsets", self._origin(item.input)) if self.resume else "missing"
        return None if state in ("missing", "stale") else state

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
