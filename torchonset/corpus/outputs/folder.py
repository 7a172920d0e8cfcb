"""A file for each recording: where each goes, which are done already, and writing the rest."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

from torchonset.corpus.groups import CorpusTask
from torchonset.corpus.inputs.locations import UNKNOWN, Input
from torchonset.corpus.outputs.journal import Entry, Journal
from torchonset.corpus.outputs.naming import belongs_to_another, output_names
from torchonset.corpus.outputs.summary import SummaryRow, result_row
from torchonset.corpus.results import Result
from torchonset.errors import AnnotationError, TorchonsetError, UsageError
from torchonset.io.annotations import read_onsets
from torchonset.io.files.outputs import is_own, write_output
from torchonset.io.files.stamps import digest_of, stamps_of
from torchonset.io.formats import FORMATS, channel_name, render_onsets
from torchonset.onsets import Onsets

_FIGURES = ("onsets", "duration", "sample_rate", "family", "selected_method")


class OutputFolder:
    """Outputs mirror the `inputs`, and those of an archive lie in a folder of its name.

    Args:
        recipes: The digest to store, and any others that stand for the same settings.
        resume: Keep outputs that are current, that were edited, or that no run recorded.
        name: That of the only input's output.
        shard: This job and the number of jobs, if several may be writing here.
    """

    def __init__(
        self,
        folder: Path,
        inputs: Sequence[Input],
        format: str,
        units: str,
        recipes: Sequence[str | None],
        *,
        resume: bool,
        each_channel: bool,
        name: str | None = None,
        shard: tuple[int, int] | None = None,
    ) -> None:
        self._folder, self._format, self._units, self._recipes = folder, format, units, recipes
        self._resume, self._each_channel = resume, each_channel
        self._journal = journal = Journal(folder, shard)
        # Outputs that are kept though they are not current, for the user to be told.
        self.foreign: set[Path] = set()
        self.edited: set[Path] = set()

        owners = {output: entry.input for output, entry in journal.entries.items()}
        if each_channel:
            tag = re.compile(rf"\.ch\d+(?={re.escape(FORMATS[format])}$)")
            owners = {tag.sub("", output): owner for output, owner in owners.items()}
        ignore_case = journal.folder_ignores_case()
        files = [item for item in inputs if not item.is_archive]
        names = [name] if name else output_names(files, FORMATS[format], owners, ignore_case=ignore_case)
        self._owners = owners | {output: item.identity for item, output in zip(files, names, strict=True)}
        archives = [_without_compression(item) for item in inputs if item.is_archive]
        names += output_names(archives, "/", {}, ignore_case=ignore_case)
        self._names = {item.identity: each for item, each in zip(files + archives, names, strict=True)}
        self._members = defaultdict(list)
        for entry in journal.entries.values():
            if entry.member:
                self._members[entry.input].append((entry.member, entry.channel))

    def task(self, inputs: Sequence[Input]) -> CorpusTask:
        """The work on these inputs. They need their `status`, from before they are read."""
        kept = (
            (at, member, channel)
            for at, item in enumerate(inputs if self._resume else ())
            for member, channel in self._known(item)
            if self._keeps(self._entry(item, member, channel))
        )
        return CorpusTask(inputs, frozenset(kept))

    def paths(self, item: Input) -> list[Path]:
        """The outputs of an input, as far as they are known before it is read."""
        return [self._folder / self._entry(item, *each).output for each in self._known(item)]

    def protect_annotations(self, inputs: Iterable[Input]) -> None:
        """A file beside its recording that no run recorded is likely to be a reference."""
        for item in inputs:
            for output in self.paths(item) if isinstance(item.location, Path) else ():
                if not self._is_foreign(output.relative_to(self._folder).as_posix()):
                    continue
                if output.parent.resolve() == item.path.parent.resolve() and not is_own(output, "onsets"):
                    raise UsageError(
                        f"{output}: is not an earlier output and would be overwritten;"
                        " choose another folder, keep such files with --skip-existing, or give --force"
                    )

    def write(self, task: CorpusTask, results: Sequence[Result]) -> list[Result]:
        """Write the good results. One that is kept comes back with no outcome, and a failure as an error."""
        checked, entries = list(results), {}
        for at, (item, outcome) in enumerate(results):
            source = task.inputs[item.input]
            if source.is_archive and not item.member:
                continue
            entry = self._entry(source, item.member, item.channel)
            # A member's output can only be looked for once its name is known.
            if (item.input, item.member, item.channel) in task.kept or (item.member and self._keeps(entry)):
                checked[at] = Result(item, None)
            elif isinstance(outcome, Onsets):
                entries[at] = entry, outcome
        self._journal.append(entry for entry, _ in entries.values())
        written = []
        for at, (entry, onsets) in entries.items():
            try:
                written.append(self._save(entry, onsets))
            except OSError as error:
                item = results[at].item
                cause = f"{item.key}: cannot write {self._folder / entry.output} ({error.strerror})"
                checked[at] = Result(item, TorchonsetError(cause))
        self._journal.append(written)
        return checked

    def summary_row(self, task: CorpusTask, result: Result) -> SummaryRow:
        item = result.item
        if isinstance(result.outcome, TorchonsetError):
            return result_row(result, None)
        output = self._entry(task.inputs[item.input], item.member, item.channel).output
        row = result_row(result, self._folder / output)
        return row if result.outcome else self._as_stored(row, output)

    def close(self) -> None:
        self._journal.tidy()

    def _known(self, item: Input) -> Iterable[tuple[str | None, int | None]]:
        """The members and channels of an input whose outputs may be there."""
        if item.is_archive:
            return self._members.get(item.identity, ())
        if not self._each_channel:
            return [(None, None)]
        outputs = ((self._entry(item, None, number).output, number) for number in count(1))
        there = takewhile(lambda each: each[1] == 1 or os.path.lexists(self._folder / each[0]), outputs)
        return [(None, number) for _, number in there]

    def _entry(self, item: Input, member: str | None, channel: int | None) -> Entry:
        identity = item.identity
        output = self._names[identity]
        if member:
            output += member
            owner = self._owners.setdefault(output + FORMATS[self._format], identity)
            if belongs_to_another(owner, item):
                output += f".{hashlib.sha256(os.fsencode(identity)).hexdigest()[:8]}"
            output += FORMATS[self._format]
        size, version, _ = item.status or UNKNOWN
        entry = Entry(channel_name(output, channel), identity, size, version)
        return replace(entry, member=member, channel=channel) if member else entry

    def _keeps(self, now: Entry) -> bool:
        if not self._resume:
            return False
        if self._is_foreign(now.output):
            self.foreign.add(self._folder / now.output)
        elif not self._is_current(now):
            if not self._is_edited(now.output):
                return False
            self.edited.add(self._folder / now.output)
        return True

    def _is_current(self, now: Entry) -> bool:
        """Whether the output was made from this input with this recipe. It may have been edited since."""
        then = self._journal.entries.get(now.output)
        if not (then and then.recipe and then.recipe in self._recipes):
            return False
        if (then.input, then.size, then.modified_ns) != (now.input, now.size, now.modified_ns):
            return False
        try:
            # A power cut can leave an empty file.
            return (self._folder / now.output).stat().st_size > 0 or not then.onsets
        except OSError:
            return False

    def _is_foreign(self, output: str) -> bool:
        """Whether a file that no run recorded stands in the output's place."""
        return output not in self._journal.entries and os.path.isfile(self._folder / output)  # noqa: PTH113

    def _is_edited(self, output: str) -> bool:
        """Whether a recorded output is known to have been changed. An empty one may be a power cut's."""
        path, entry = self._folder / output, self._journal.entries.get(output)
        if not (entry and os.path.isfile(path) and path.stat().st_size) or is_own(path, "onsets"):  # noqa: PTH113
            return False
        if entry.sha256 and entry.sha256 == digest_of(path):
            return False
        if entry.sha256 or any(stamp.sha256 for stamp in stamps_of(path)):
            return True
        # With no digest to compare, only plain signs count. Other such outputs are moved aside when redone.
        later = path.stat().st_mtime_ns > self._journal.modified_ns
        return entry.recipe is not None and (
            later or self._as_stored(SummaryRow(""), output).onsets != entry.onsets
        )

    def _as_stored(self, row: SummaryRow, output: str) -> SummaryRow:
        """With the figures of an output that this run leaves as it is."""
        if entry := self._journal.entries.get(output):
            row = row._replace(**{name: getattr(entry, name) for name in _FIGURES})
        with suppress(AnnotationError):
            times = read_onsets(self._folder / output, duration=row.duration)
            row = row._replace(onsets=len(times), times=times)
        return row

    def _save(self, entry: Entry, onsets: Onsets) -> Entry:
        """Write an output. It gets no digest if a person's file with the same bytes stands for it."""
        path, foreign = self._folder / entry.output, self._is_foreign(entry.output)
        data = render_onsets(onsets, self._format, self._units)
        with write_output(path, "onsets") as file:
            file.write(data)
        sha256 = None if foreign and not is_own(path, "onsets") else hashlib.sha256(data).hexdigest()
        figures = {name: getattr(onsets, name) for name in _FIGURES[1:]}
        return replace(entry, recipe=self._recipes[0], onsets=len(onsets.times), sha256=sha256, **figures)


def _without_compression(archive: Input) -> Input:
    """So that the folder of `s.tar.gz` is `s`."""
    name = archive.name
    return replace(archive, name=name.with_suffix("")) if name.stem.lower().endswith(".tar") else archive
