"""The recordings that a command was given."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli.messages import report_error
from torchonset.cli.part import STDIN, audio_path
from torchonset.errors import AudioError, UsageError
from torchonset.io.files.urls import is_url

if TYPE_CHECKING:
    from torchonset.corpus.inputs import Input, InputOptions


@dataclass(frozen=True)
class Corpus:
    """The options that choose the inputs of a run over many recordings."""

    list_file: Annotated[
        str | None, typer.Option("--list", metavar="FILE", help="More inputs, one a line; - reads stdin.")
    ] = None
    archives: Annotated[
        bool, typer.Option("--archives", help="Also open the tar, zip and Parquet files in folders.")
    ] = False
    audio_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of audio in a Parquet file or a manifest.")
    ] = None
    key_column: Annotated[str | None, typer.Option(metavar="NAME", help="Their column of keys.")] = None
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Take the share of job I of N, counted from 0.")
    ] = None

    def options(self, each_channel: bool = False) -> "InputOptions":
        from torchonset.corpus.inputs import InputOptions

        return InputOptions(self.archives, self.audio_column, self.key_column, each_channel=each_channel)

    def job(self) -> tuple[int, int]:
        """This job's number, and how many jobs there are."""
        match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", "0/1" if self.shard is None else self.shard.strip())
        if not match or int(match[1]) >= int(match[2]):
            raise UsageError(f"--shard takes I/N, with I from 0 to N - 1, such as 0/4; not {self.shard!r}")
        return int(match[1]), int(match[2])


def given_inputs(paths: Sequence[str | Path], corpus: Corpus | None = None) -> tuple[list["Input"], bool]:
    """The inputs, and whether a folder or the list could not be read or gave none. That is reported."""
    from torchonset.corpus.inputs import gather_inputs, without_repeats
    from torchonset.corpus.inputs.gather import location_of
    from torchonset.corpus.inputs.locations import message_of, source_of

    corpus = corpus or Corpus()
    if not paths and corpus.list_file is None:
        raise UsageError("give a file, a folder or --list FILE")
    unlisted: list[OSError] = []
    found, problems = [], []
    for named in [*paths, None] if corpus.list_file else paths:
        try:
            if named is None:
                inputs = _listed(corpus, unlisted)
            else:
                inputs = gather_inputs([named], corpus.options(), unlisted.append)
        except OSError as error:
            # The jobs of an array must all see the same inputs, or they would divide them differently.
            if corpus.shard:
                raise
            problems.append(message_of(error))
            continue
        found += inputs
        if not inputs:
            problems.append(
                f"{source_of(location_of(named or corpus.list_file or ''))}: holds no audio files"
            )
    problems = list(dict.fromkeys([*map(message_of, unlisted), *problems]))
    if not found:
        raise AudioError("; ".join(problems))
    for message in problems:
        report_error(message)
    return without_repeats(found), bool(problems)


def _listed(corpus: Corpus, unlisted: list[OSError]) -> list["Input"]:
    from torchonset.corpus.inputs import listed_inputs
    from torchonset.corpus.inputs.gather import location_of
    from torchonset.corpus.inputs.lists import is_listed_manifest, manifest_inputs, read_location

    location, options = location_of(corpus.list_file or ""), corpus.options()
    if location == STDIN:
        return listed_inputs(sys.stdin.buffer.read(), None, options, unlisted.append)
    if is_listed_manifest(location):
        return manifest_inputs(location, options)
    return listed_inputs(read_location(location), location, options, unlisted.append)


def is_one_recording(paths: Sequence[str], corpus: Corpus, inputs: Sequence["Input"]) -> bool:
    """Whether one file was named, and not a folder, a pattern, an archive or a list."""
    if len(paths) != 1 or corpus.list_file is not None or len(inputs) != 1 or inputs[0].is_archive:
        return False
    return os.fspath(inputs[0].location) == (paths[0] if is_url(paths[0]) else os.fspath(Path(paths[0])))


@contextmanager
def with_stdin(inputs: list["Input"], corpus: Corpus) -> Iterator[list["Input"]]:
    """The inputs with a copy of stdin in the place of `-`."""
    if all(item.location != STDIN for item in inputs):
        yield inputs
        return
    if corpus.list_file == "-":
        raise UsageError("stdin can hold the audio or the --list, but not both")
    with audio_path(STDIN) as (copy, stem):
        yield [
            replace(item, location=copy, name=Path(stem), alias="-") if item.location == STDIN else item
            for item in inputs
        ]
