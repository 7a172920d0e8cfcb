"""A Parquet table, in one file or in a folder of parts: which rows stay, and which inputs go into which part.

An input that has a part keeps it for good, and a part is redone in place. So whenever a run is killed, no
input has rows in two parts. A new part is named after its first input, so two jobs that do the same work
write the same file.
"""

import logging
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from torchonset.corpus import inputs as dividing
from torchonset.corpus.columns import Columns, common_schema
from torchonset.corpus.inputs import Input, divide_inputs, with_status
from torchonset.corpus.part import Entry, Footer, Part, entry_of, input_id, is_unedited, read_footer
from torchonset.corpus.recipe import Recipe
from torchonset.corpus.run import Run
from torchonset.corpus.tasks import Report, Task
from torchonset.errors import UsageError
from torchonset.families.classifier import SURE_ABOVE
from torchonset.io.files.atomic import sweep
from torchonset.io.files.remote import list_folder, remove_file, side_by_side
from torchonset.io.files.urls import Location, child, digest, file_name, parent, shown

# The most that a part of loose files holds. An archive has one part, whatever its size.
PART_FILES, PART_BYTES = 1024, 256 << 20

# A part is one worker's task, so a small corpus gets smaller ones, enough for this many cores.
_LEAST_PARTS = 64
_PART_NAME = re.compile(r"part-([0-9a-f]{20})\.parquet")

_log = logging.getLogger("torchonset")

# A part to write, with the inputs to analyse for it.
Work = tuple[Part, list[Input]]


def write_table(
    run: Run, location: Location, is_alone: bool, recipe: Recipe, confidence: float = SURE_ABOVE
) -> None:
    """Bring a table up to date with the inputs of a run. `is_alone` tells one file from a folder of parts."""
    table = _Table(run, Part(location, Columns.of(run.job, confidence), recipe, run.force, is_alone))
    run.inputs = [item for item in run.inputs if not table.holds(item)]
    with run.announced(None if is_alone else location, recipe.digest):
        work = list(table.plan())
        if strays := run.total.counts["unnamed"]:
            _log.warning(f"{shown(location)}: also holds {strays:,} rows of inputs that were not named")
        if failed := run.total.counts["failed earlier"]:
            _log.warning(f"{failed:,} recordings failed in an earlier run; the column `error` has the causes")
        # One file is written here, from the outcomes of many tasks, and so is a part with nothing to analyse.
        for part, inputs in work:
            if is_alone or not inputs:
                part.write(run.outcomes(inputs) if inputs else (), Report())
        list(run.results([Task(inputs, part) for part, inputs in work if inputs and not is_alone]))
        if run.job.settings.keep:
            table.unify()


@dataclass
class _Table:
    """A table that a run writes. `template` is what its parts share, and lies where the table does."""

    run: Run
    template: Part

    def plan(self) -> Iterator[Work]:
        """Decide on the work of this job, and report the rows that stay."""
        shard, is_alone = self.run.shard, self.template.is_alone
        named = {input_id(item): item for item in self.run.inputs}
        jobs = dict(zip(named, shard.jobs_of(self.run.inputs), strict=True))
        # Other jobs' archives have parts of their own, which need not be looked at.
        footers = self._footers(
            {name for name in named if named[name].is_archive and jobs[name] != shard.job}
        )
        outdated = [] if is_alone else [part for part in footers if not self._fits(footers[part])]
        if outdated and not self.run.force:
            raise UsageError(
                f"{shown(self.template.location)}: holds rows that were made with other settings or another"
                " method; choose another folder, or give --force to drop them"
            )
        # The jobs of an array must all see the same parts, so there each is replaced in its turn.
        for part in outdated if shard.jobs == 1 else ():
            remove_file(part)
            del footers[part]
        matches = self._matches([entry for footer in footers.values() for entry in footer.inputs], named)

        # A part is the work of one job, whichever jobs its inputs would fall to now. Overlapping runs may
        # have put an input into two parts, and then the first is its home.
        homes: dict[str, Location] = {}
        owners: dict[Location, int] = {}
        for part, footer in footers.items():
            names = [matches[entry.id] for entry in footer.inputs if entry.id in matches]
            owners[part] = jobs[names[0]] if names else 0
            homes |= {name: part for name in names if name not in homes}
        jobs |= {name: owners[part] for name, part in homes.items()}
        own = {input_id(item): item for item in self.run.share(list(jobs.values()))}
        new = {name: item for name, item in own.items() if name not in homes}

        for part in (part for part in footers if owners[part] == shard.job):
            listed = ((entry, matches.get(entry.id, "")) for entry in footers[part].inputs)
            at_home = {entry: own.get(name) for entry, name in listed if homes.get(name, part) == part}
            yield from self._again(part, footers[part], at_home, list(new.values()) if is_alone else [])
        if not is_alone:
            yield from self._new_parts(list(own.values()), new, footers)
        elif not footers:
            yield self.template, list(new.values())

    def unify(self) -> None:
        """Give all parts the same columns and types, as readers need. Kept ones may differ by input."""
        footers = {part: footer for part, footer in self._footers(()).items() if self._fits(footer)}
        schema = common_schema([footer.schema for footer in footers.values()])
        for part, footer in footers.items():
            if footer.schema != schema and footer.inputs and is_unedited(part):
                replace(self.template, location=part).save({}, [], [schema])
        names = {"all", *map(str.casefold, schema.names)}
        if lacking := [name for name in self.run.job.settings.keep if name.casefold() not in names]:
            _log.warning(
                f"--keep {','.join(lacking)}: is in none of the manifests or archives that were named"
            )

    def holds(self, item: Input) -> bool:
        """Tell whether an input is a part of this table, which may lie in a folder of inputs."""
        match = item.is_archive and _PART_NAME.fullmatch(file_name(item.location))
        return bool(match and Input(self._location(match[1]), Path()).file == item.file)

    def _footers(self, passed_over: Container[str]) -> dict[Location, Footer]:
        parts = [place := self.template.location]
        if not self.template.is_alone:
            if isinstance(place, Path):
                sweep(place)
            names = [match[1] for name in list_folder(place) if (match := _PART_NAME.fullmatch(name))]
            # One is read in any case, as it shows the table's settings.
            parts = [self._location(name) for name in names if name not in passed_over or name == names[0]]
        footers = zip(parts, side_by_side(read_footer, parts), strict=True)
        return {part: footer for part, footer in footers if footer}

    def _matches(self, entries: list[Entry], named: Mapping[str, Input]) -> dict[str, str]:
        """Find the id that each entry's input has now. It changes if the input is moved or signed anew."""
        matches = {entry.id: entry.id for entry in entries if entry.id in named}
        strays = [entry for entry in entries if entry.id not in matches]
        by_path = {each.relative_id: each for each in strays}
        by_name = {each.name_id: each for each in strays}
        by_version = {(each.name_id, each.version): each for each in strays}
        new = ((item, self._entry(item)) for name, item in named.items() if strays and name not in matches)
        for item in with_status(
            [it for it, now in new if now.relative_id in by_path or now.name_id in by_name]
        ):
            then = by_path.get((now := self._entry(item)).relative_id)
            if item.is_local or item.status.is_tagged:
                then = then or by_version.get((now.name_id, now.version))
            if item.is_local and not then:
                then = by_name[now.name_id]
                if then.relative_id and then.good and self._adds and not (item.error or self.run.force):
                    raise UsageError(
                        f"{item.source}: the table has rows of another file of this name, or of this one"
                        " before it was moved and changed; name it by a longer path, or give --force"
                    )
            if then:
                matches.setdefault(then.id, now.id)
        return matches

    def _again(
        self, location: Location, footer: Footer, listed: dict[Entry, Input | None], new: list[Input]
    ) -> Iterator[Work]:
        """Decide which rows of a part stay. Each entry comes with its input, if this run names it."""
        fits, report, kept, redone = self._fits(footer), Report(), {}, {}
        for then, item in listed.items() if fits else ():
            now = self._entry(item) if item else then
            moved = then._replace(id=now.id, relative_id=now.relative_id)
            if not item:
                # The lone error of an input that is no longer named would never be tried again, so it goes.
                if then.good and self._adds:
                    kept[then.id] = then
                    report.counts["unnamed"] += then.rows
            elif item.error and then.good:
                kept[then.id] = then
                report.counts["failed"] += 1
                report.errors.append(f"{item.error}; its rows from an earlier run stay")
            elif self.run.resume and then.is_complete and then.version == now.version:
                # One that is known by its name alone is listed anew, to be found after a change too.
                kept[then.id] = then if now.id == then.id or now.relative_id == then.relative_id else moved
                report.counts.update({"failed earlier": then.failed}, skipped=then.good, failed=then.failed)
            else:
                redone[then.id] = moved
        if list(kept.values()) != footer.inputs or new or not fits:
            if (kept or redone) and not is_unedited(location):
                report, kept, redone = Report(), {}, {}
            is_other_kind = ("times" in footer.schema.names) != bool(self.run.job.detector)
            left_out = (then for then, item in listed.items() if not item or item.error)
            # A file of very many inputs does not list them, so any of its rows may be lost.
            is_unknown = is_other_kind or not footer.inputs
            drops_rows = is_unknown or any(then.good for then in left_out if then.id not in kept)
            earlier = dict.fromkeys(entry.id for entry in footer.inputs) | kept | redone
            part = replace(self.template, location=location, earlier=earlier, drops_rows=drops_rows)
            yield part, [item for then, item in listed.items() if item and then.id not in kept] + new
        self.run.add(report)

    def _new_parts(self, own: list[Input], new: Container[str], taken: Container[Location]) -> Iterator[Work]:
        """Make parts of the `new` inputs. All are divided, so that a restart makes the same parts."""
        sizes = [item.size for item in own if not item.is_archive]
        most_files = min(max(len(sizes) // _LEAST_PARTS, dividing.GROUP_FILES), PART_FILES)
        most_bytes = min(max(sum(sizes) // _LEAST_PARTS, dividing.GROUP_BYTES), PART_BYTES)
        for some in divide_inputs(own, (most_files, most_bytes)):
            if some := [item for item in some if input_id(item) in new]:
                name = input_id(some[0])
                while self._location(name) in taken:  # That part's first input was moved away or dropped.
                    name = digest(name, 20)
                yield replace(self.template, location=self._location(name)), some

    @property
    def _adds(self) -> bool:
        """Whether the rows of inputs that this run does not name stay in the table."""
        return self.run.resume or not self.template.is_alone

    def _fits(self, footer: Footer) -> bool:
        return footer.recipe == self.template.recipe.digest

    def _entry(self, item: Input) -> Entry:
        place = self.template.location
        return entry_of(item, parent(place) if self.template.is_alone else place)

    def _location(self, name: str) -> Location:
        return child(self.template.location, f"part-{name}.parquet")
