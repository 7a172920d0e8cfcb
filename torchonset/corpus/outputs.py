"""The output files of a run: where each goes, which are done already, and writing the rest."""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchonset.corpus.channels import Track, channel_of, path_of
from torchonset.corpus.inputs import Input, absolute
from torchonset.corpus.journal import Entry, Journal
from torchonset.corpus.naming import output_names
from torchonset.corpus.summary import SummaryRow
from torchonset.errors import AnnotationError, TorchonsetError, UsageError
from torchonset.inference.results import FileResult
from torchonset.io.annotations import read_onsets
from torchonset.io.files.outputs import is_own, write_output
from torchonset.io.files.stamps import stamps_of
from torchonset.io.formats import FORMATS, channel_name, render_onsets


class OutputFolder:
    """The `tracks` of `inputs` are known by their positions. Outputs mirror the inputs, or take `names`."""

    def __init__(
        self,
        folder: Path,
        inputs: Sequence[Input],
        tracks: Sequence[Track],
        format: str,
        units: str,
        recipes: Sequence[str | None],
        names: Sequence[str] | None = None,
    ) -> None:
        self._folder, self._tracks = folder, tracks
        self._format, self._units, self._recipes = format, units, recipes
        self._journal = journal = Journal(folder)
        owners = {name: entry.input for name, entry in journal.entries.items()}
        if any(map(channel_of, tracks)):
            tag = re.compile(rf"\.ch\d+(?={re.escape(FORMATS[format])}$)")
            owners = {tag.sub("", name): owner for name, owner in owners.items()}
        names = names or output_names(
            inputs, FORMATS[format], owners, ignore_case=journal.folder_ignores_case()
        )
        named = {item.path: name for item, name in zip(inputs, names, strict=True)}
        # Taken before any decoding, so that a file which changes during the run is redone by the next.
        self._sources = [
            _source(channel_name(named[path_of(track)], channel_of(track)), path_of(track))
            for track in tracks
        ]

    def path(self, position: int) -> Path:
        return self._folder / self._sources[position].output

    def is_current(self, position: int) -> bool:
        """Whether the output was made from this input with this recipe. It may have been edited since."""
        now = self._sources[position]
        then = self._journal.entries.get(now.output)
        if not (then and then.recipe and then.recipe in self._recipes):
            return False
        if (then.input, then.size, then.modified_ns) != (now.input, now.size, now.modified_ns):
            return False
        try:
            # A power cut can leave an empty file.
            return self.path(position).stat().st_size > 0 or not then.onsets
        except OSError:
            return False

    def is_foreign(self, position: int) -> bool:
        """Whether a file that no run recorded stands in the output's place."""
        recorded = self._sources[position].output in self._journal.entries
        return not recorded and os.path.isfile(self.path(position))  # noqa: PTH113

    def is_edited(self, position: int) -> bool:
        """Whether a recorded output is known to have been changed. An empty one may be a power cut's."""
        path, entry = self.path(position), self._journal.entries.get(self._sources[position].output)
        if not (entry and os.path.isfile(path) and path.stat().st_size) or is_own(path, "onsets"):  # noqa: PTH113
            return False
        if any(stamp.sha256 for stamp in stamps_of(path)):
            return True
        # With no digest to compare, only plain signs count. Other such outputs are moved aside when redone.
        later = path.stat().st_mtime_ns > self._journal.path.stat().st_mtime_ns
        return entry.recipe is not None and (later or self.kept_row(position).onsets != entry.onsets)

    def protect_annotations(self) -> None:
        """A foreign file beside its recording is likely to be a reference."""
        for position in filter(self.is_foreign, range(len(self._tracks))):
            output = self.path(position)
            beside = output.parent.resolve() == path_of(self._tracks[position]).parent.resolve()
            if beside and not is_own(output, "onsets"):
                raise UsageError(
                    f"{output}: is not an earlier output and would be overwritten;"
                    " choose another folder, keep such files with --skip-existing, or give --force"
                )

    def write(self, results: Sequence[tuple[int, FileResult]]) -> list[tuple[int, FileResult]]:
        """Write the good ones of `results`. One that cannot be written comes back as an error."""
        self._journal.append(self._sources[position] for position, result in results if result.onsets)
        written, checked = [], dict(results)
        for position, result in results:
            if not (onsets := result.onsets):
                continue
            try:
                sha256 = self._save(position, render_onsets(onsets, self._format, self._units))
            except OSError as error:
                cause = f"{result.path}: cannot write {self.path(position)} ({error.strerror})"
                checked[position] = replace(result, onsets=None, error=TorchonsetError(cause))
                continue
            written.append(
                replace(
                    self._sources[position],
                    recipe=self._recipes[0],
                    onsets=len(onsets.times),
                    duration=onsets.duration,
                    sample_rate=onsets.sample_rate,
                    family=onsets.family,
                    selected_method=onsets.selected_method,
                    sha256=sha256,
                )
            )
        self._journal.append(written)
        return list(checked.items())

    def kept_row(self, position: int) -> SummaryRow:
        """The summary of an output that this run leaves as it is."""
        track = self._tracks[position]
        row = SummaryRow(path_of(track), self.path(position), channel=channel_of(track))
        if entry := self._journal.entries.get(self._sources[position].output):
            row = row._replace(
                **{name: getattr(entry, name) for name in row._fields[2:] if name in vars(entry)}
            )
        with suppress(AnnotationError):
            times = read_onsets(self.path(position), duration=row.duration)
            row = row._replace(onsets=len(times), times=times)
        return row

    def close(self) -> None:
        self._journal.tidy()

    def _save(self, position: int, data: bytes) -> str | None:
        """Write an output, and give its digest unless a person's file with the same bytes stands for it."""
        path, foreign = self.path(position), self.is_foreign(position)
        with write_output(path, "onsets") as file:
            file.write(data)
        return None if foreign and not is_own(path, "onsets") else hashlib.sha256(data).hexdigest()


def _source(output: str, path: Path) -> Entry:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return Entry(output, str(absolute(path)), -1, -1)
    return Entry(output, str(absolute(path)), status.st_size, status.st_mtime_ns)
