"""Planning a Parquet table: which inputs go into which part, and which are done already.

An input that has a part keeps it for good, and a part is redone in place. So whenever a run is killed, no
input has rows in two parts. A new part is named after its first input, so two jobs that do the same work
write the same file.
"""

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchonset.corpus.inputs.locations import Input, Location, file_name, source_of, with_status
from torchonset.corpus.outputs.part import (
    Covered,
    Footer,
    TablePart,
    input_id,
    input_version,
    is_unedited,
    read_footer,
)
from torchonset.errors import UsageError
from torchonset.io.files.atomic import make_folders, sweep
from torchonset.io.files.remote import CONCURRENT_REQUESTS, list_below
from torchonset.io.files.urls import child

# A part of loose files is closed when it reaches either. An archive has one part, whatever its size.
PART_FILES, PART_BYTES = 1024, 256 << 20

_PART_NAME = re.compile(r"part-([0-9a-f]{20})\.parquet")


@dataclass
class TablePlan:
    """The parts to write, each with the inputs to analyse for it; and the rows that stay as they are."""

    work: list[tuple[TablePart, list[Input]]] = field(default_factory=list)
    kept: list[Covered] = field(default_factory=list)


def plan_file(table: TablePart, inputs: Sequence[Input], resume: bool) -> TablePlan:
    """For a table in one file, which then holds the rows of these inputs alone."""
    named = {input_id(item): item for item in with_status(inputs)}
    footer = read_footer(table.location)
    kept = _current(footer, named, table) if footer and resume else []
    if kept and footer and len(kept) == len(footer.inputs) == len(named):
        return TablePlan([], kept)
    kept = kept if kept and is_unedited(table.location) else []
    table = replace(table, kept=frozenset(each.input for each in kept))
    return TablePlan([(table, [item for name, item in named.items() if name not in table.kept])], kept)


def plan_folder(
    template: TablePart, inputs: Sequence[Input], resume: bool, shard: tuple[int, int]
) -> TablePlan:
    """For the job `shard` of a table in parts. `template` has the folder as its location."""
    job, jobs = shard
    inputs = [item for item in inputs if not _is_part_of(template.location, item)]
    positions = {input_id(item): at for at, item in enumerate(inputs)}
    # Other jobs' archives have parts of their own, which need not be looked at.
    others = {name for name, at in positions.items() if at % jobs != job and inputs[at].is_archive}
    footers = _read_footers(template.location, others)

    homes: dict[str, str] = {}
    for part, footer in footers.items():
        for each in footer.inputs:
            homes.setdefault(each.input, part)
        unnamed = any(each.input not in positions for each in footer.inputs)
        if unnamed and footer.recipe != template.recipe.digest and not template.force:
            raise UsageError(
                f"{source_of(template.location)}: holds rows of other inputs, made with other settings;"
                " choose another folder, or give --force to drop them"
            )
    # A part is the work of one job, whichever jobs its inputs would fall to now.
    owners = {
        part: next((positions[each.input] for each in footer.inputs if each.input in positions), 0) % jobs
        for part, footer in footers.items()
    }
    own = [
        name for name, at in positions.items() if (owners[homes[name]] if name in homes else at % jobs) == job
    ]
    named = dict(zip(own, with_status([inputs[positions[name]] for name in own]), strict=True))

    plan = TablePlan()
    for part, footer in footers.items():
        if owners[part] == job:
            at_home = [each for each in footer.inputs if homes[each.input] == part]
            _plan_again(plan, _part(template, part), footer, at_home, named, resume)
    for some in _new_parts([item for name, item in named.items() if name not in homes]):
        plan.work.append((_part(template, input_id(some[0])), some))
    return plan


def _plan_again(
    plan: TablePlan,
    part: TablePart,
    footer: Footer,
    covered: list[Covered],
    named: dict[str, Input],
    resume: bool,
) -> None:
    """Rows stay if they are current, or if they fit the settings and this run does not name their input."""
    current = _current(footer._replace(inputs=covered), named, part) if resume else []
    unnamed = [each for each in covered if each.input not in named and footer.recipe == part.recipe.digest]
    kept = frozenset(each.input for each in (*current, *unnamed))
    if len(kept) < len(footer.inputs) or footer.recipe != part.recipe.digest:
        if kept and not is_unedited(part.location):
            current, kept = [], frozenset()
        redone = [named[each.input] for each in covered if each.input in named and each.input not in kept]
        plan.work.append((replace(part, kept=kept), redone))
    plan.kept += current


def _current(footer: Footer, named: dict[str, Input], part: TablePart) -> list[Covered]:
    return [
        each
        for each in (footer.inputs if footer.recipe == part.recipe.digest else ())
        if each.input in named and each.version == input_version(named[each.input])
    ]


def _new_parts(inputs: Sequence[Input]) -> Iterator[list[Input]]:
    files: list[Input] = []
    size = 0
    for item in inputs:
        if item.is_archive:
            yield [item]
            continue
        files.append(item)
        size += item.size
        if len(files) == PART_FILES or size >= PART_BYTES:
            yield files
            files, size = [], 0
    if files:
        yield files


def _is_part_of(folder: Location, item: Input) -> bool:
    """The table may lie in a folder of inputs."""
    match = _PART_NAME.fullmatch(file_name(item.location))
    return bool(match and Input(_location(folder, match[1]), Path()).identity == item.identity)


def _part(template: TablePart, name: str) -> TablePart:
    return replace(template, location=_location(template.location, name))


def _location(folder: Location, name: str) -> Location:
    return (
        folder / f"part-{name}.parquet" if isinstance(folder, Path) else child(folder, f"part-{name}.parquet")
    )


def _read_footers(folder: Location, passed_over: set[str]) -> dict[str, Footer]:
    if isinstance(folder, Path):
        make_folders(folder)
        sweep(folder)
        files = os.listdir(folder)  # noqa: PTH208
    else:
        files = [file_name(url) for url, _ in list_below(folder, deep=False)]
    names = sorted({match[1] for match in map(_PART_NAME.fullmatch, files) if match} - passed_over)
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        footers = pool.map(lambda name: read_footer(_location(folder, name)), names)
        return {name: footer for name, footer in zip(names, footers, strict=True) if footer}
