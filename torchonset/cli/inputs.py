"""The recordings that a command was given."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli.messages import report_error
from torchonset.cli.part import STDIN, audio_path
from torchonset.errors import AudioError, UsageError
from torchonset.io.files.urls import location_of, shown

if TYPE_CHECKING:
    from torchonset.corpus.finding import Search
    from torchonset.corpus.inputs import Input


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
    key_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="Their column of keys, or a WebDataset's field.")
    ] = None
    keep: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Copy these columns or fields to the table, or all.")
    ] = None
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Take the share of job I of N, counted from 0.")
    ] = None


def given_inputs(
    paths: Sequence[str | Path], list_file: str | None = None, search: "Search | None" = None
) -> tuple[list["Input"], bool]:
    """Find the inputs, and tell whether a folder or the list failed or gave none. That is reported."""
    from torchonset.corpus.finding import Search, distinct

    if not paths and list_file is None:
        raise UsageError("give a file, a folder or --list FILE")
    found: list[Input] = []
    search, empty = search or Search(), []
    named_lists = [(list_file, search.listed)] if list_file else []
    for named, find in [*((path, search.inputs) for path in paths), *named_lists]:
        before = len(found) + len(search.problems)
        found += find(named)
        if len(found) + len(search.problems) == before:
            empty.append(f"{shown(location_of(named))}: holds no audio files")
    problems = list(dict.fromkeys([*search.problems, *empty]))
    if not found:
        raise AudioError("; ".join(problems))
    for message in problems:
        report_error(message)
    return distinct(found), bool(problems)


def is_one_recording(paths: Sequence[str], corpus: Corpus, inputs: Sequence["Input"]) -> bool:
    """Tell whether one file was named, and not a folder, a pattern, an archive or a list."""
    is_one = len(paths) == len(inputs) == 1 and corpus.list_file is None and not inputs[0].is_archive
    return is_one and inputs[0].location == location_of(paths[0])


@contextmanager
def with_stdin(inputs: list["Input"], corpus: Corpus) -> Iterator[list["Input"]]:
    """Give the inputs with a copy of stdin in the place of `-`."""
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
