"""A Parquet table, in one file or in a folder of parts: which rows stay, and which inputs go into which part.

An input that has a part keeps it for good, and a part is redone in place. So whenever a run is killed, no
input has rows in two parts. A new part is named after its first input, so two jobs that do the same work
write the same file.
"""

import logging
import pickle
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchonset.corpus import inputs as dividing
from torchonset.corpus.arrays import Shard
from torchonset.corpus.columns import common_schema
from torchonset.corpus.inputs import Input, divide_inputs, with_status
from torchonset.corpus.part import Entry, Footer, Part, entry_of, input_id, is_unedited, read_footer
from torchonset.corpus.tasks import Report, Task
from torchonset.errors import UsageError
from torchonset.io.files.atomic import sweep
from torchonset.io.files.remote import list_folder, remove_file, side_by_side
from torchonset.io.files.urls import Location, child, file_name, shown

# The most that a part of loose files holds. An archive has one part, whatever its size.
PART_FILES, PART_BYTES = 1024, 256 << 20

# A part is one worker's task, so a small corpus gets smaller ones, enough for this many cores.
_LEAST_PARTS = 64
_PART_NAME = re.compile(r"part-([0-9a-f]{20})\.parquet")

_log = logging.getLogger("torchonset")


@dataclass
class Table:
    """A table that a run writes. `template` is what its parts have in common, and lies where the table does.

    Attributes:
        report: What is known before any work: the rows that stay, and the inputs that are away.
        work: The parts to write, each with the inputs to analyse for it.
        outdated: The parts to remove before any is written, so that the table never holds two methods.
    """

    template: Part
    resume: bool
    report: Report = field(default_factory=Report)
    work: list[tuple[Part, list[Input]]] = field(default_factory=list)
    outdated: list[Location] = field(default_factory=list)

    def plan(self, inputs: Sequence[Input], shard: Shard) -> list[Input]:
        """Decide on the work of this job, and give its inputs with their versions. Nothing is written yet."""
        inputs = [item for item in inputs if not self._holds(item)]
        named = {input_id(item): item for item in inputs}
        jobs = dict(zip(named, shard.jobs_of(inputs), strict=True))
        # Other jobs' archives have parts of their own, which need not be looked at.
        others = {name for name, item in named.items() if item.is_archive and jobs[name] != shard.job}
        footers = self._footers(others)
        if not self.template.is_alone:
            footers = self._of_these_settings(footers, shard)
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
        own = with_status([named[name] for name in named if jobs[name] == shard.job])
        named = {input_id(item): item for item in own}
        new = [item for name, item in named.items() if name not in homes]

        for part in (part for part in footers if owners[part] == shard.job):
            listed = [(entry, matches.get(entry.id, "")) for entry in footers[part].inputs]
            at_home = [(entry, named.get(name)) for entry, name in listed if homes.get(name, part) == part]
            self._plan_again(part, footers[part], at_home, new if self.template.is_alone else [])
        if not self.template.is_alone:
            self._plan_parts(own, set(map(input_id, new)), set(footers))
        elif not footers:
            self.work.append((self.template, new))
        return own

    def write(self, run: Callable[[list[Task]], Iterable[Report]]) -> None:
        """Carry out the plan. `run` does tasks, and yields their reports in order."""
        if strays := self.report.counts["unnamed"]:
            place = shown(self.template.location)
            _log.warning(f"{place}: also holds {strays:,} rows of inputs that were not named")
        if failed := self.report.counts["failed earlier"]:
            _log.warning(f"{failed:,} recordings failed in an earlier run; the column `error` has the causes")
        side_by_side(remove_file, self.outdated)
        for part, inputs in self.work:
            if part.kept and not inputs:
                part.save([], [], [])
            elif not inputs:
                part.back_up()
                remove_file(part.location)
        work = [(part, inputs) for part, inputs in self.work if inputs]
        if not self.template.is_alone:
            list(run([Task(inputs, part) for part, inputs in work]))
        elif work:
            ((part, inputs),) = work
            _gather(part, run([Task(some, part.rows) for some in divide_inputs(inputs)]))

    def unify(self) -> None:
        """Give all parts the same columns and types, as readers need. Kept ones may differ by input."""
        footers = {part: each for part, each in self._footers(set()).items() if self._fits(each)}
        schema = common_schema([footer.schema for footer in footers.values()])
        for part, footer in footers.items():
            if footer.schema != schema and footer.inputs and is_unedited(part):
                replace(self.template, location=part).save([], [], [schema])

    def _footers(self, passed_over: set[str]) -> dict[Location, Footer]:
        parts = [self.template.location]
        if not self.template.is_alone:
            if isinstance(parts[0], Path):
                sweep(parts[0])
            names = [match[1] for name in list_folder(parts[0]) if (match := _PART_NAME.fullmatch(name))]
            # One is read in any case, as it shows the table's settings.
            parts = [self._location(name) for name in names if name not in passed_over or name == names[0]]
        footers = zip(parts, side_by_side(read_footer, parts), strict=True)
        return {part: footer for part, footer in footers if footer}

    def _of_these_settings(self, footers: dict[Location, Footer], shard: Shard) -> dict[Location, Footer]:
        """Refuse a folder with parts of other settings or, if forced, leave those out."""
        others = [part for part, footer in footers.items() if not self._fits(footer)]
        if others and not self.template.force:
            raise UsageError(
                f"{shown(self.template.location)}: holds rows that were made with other settings or another"
                " method; choose another folder, or give --force to drop them"
            )
        # The jobs of an array must all see the same parts, so there each is replaced in its turn.
        if shard.jobs > 1:
            return footers
        self.outdated = others
        return {part: footer for part, footer in footers.items() if self._fits(footer)}

    def _matches(self, entries: list[Entry], named: Mapping[str, Input]) -> dict[str, str]:
        """Find the id that each entry's input has now. It changes if the input is moved or signed anew."""
        matches = {entry.id: entry.id for entry in entries if entry.id in named}
        folder, strays = self.template.rows.folder, [entry for entry in entries if entry.id not in matches]
        by_path = {each.relative_id: each for each in strays}
        by_name = {each.name_id: each for each in strays}
        by_version = {(each.name_id, each.version): each for each in strays}
        new = (
            (item, entry_of(item, folder)) for name, item in named.items() if strays and name not in matches
        )
        alike = [item for item, now in new if now.relative_id in by_path or now.name_id in by_name]
        for item in with_status(alike):
            now = entry_of(item, folder)
            then = by_path.get(now.relative_id)
            if item.is_local or item.status.is_tagged:
                then = then or by_version.get((now.name_id, now.version))
            if item.is_local and not then:
                then = by_name[now.name_id]
                if then.relative_id and then.good and self._adds and not (item.error or self.template.force):
                    raise UsageError(
                        f"{item.source}: the table has rows of another file of this name, or of this one"
                        " before it was moved and changed; name it by a longer path, or give --force"
                    )
            matches |= {then.id: now.id} if then and then.id not in matches else {}
        return matches

    def _plan_again(
        self, location: Location, footer: Footer, listed: list[tuple[Entry, Input | None]], new: list[Input]
    ) -> None:
        """Decide which rows of a part stay. Each entry comes with its input, if this run names it."""
        template, fits, report = self.template, self._fits(footer), Report()
        kept, earlier = {}, {}
        for then, item in listed if fits else ():
            if not item:
                # The lone error of an input that is no longer named would never be tried again, so it goes.
                if then.good and self._adds:
                    kept[then.id] = then
                    report.counts["unnamed"] += then.rows
                continue
            now = entry_of(item, template.rows.folder)
            moved = then._replace(id=now.id, relative_id=now.relative_id)
            if item.error and then.good:
                kept[then.id] = then
                report.counts["failed"] += 1
                report.errors.append(f"{item.error}; its rows from an earlier run stay")
            elif self.resume and then.is_complete and then.version == now.version:
                # One that is known by its name alone is listed anew, to be found after a change too.
                kept[then.id] = then if now.id == then.id or now.relative_id == then.relative_id else moved
                report.counts.update(
                    {"skipped": then.good, "failed earlier": then.failed}, failed=then.failed
                )
            else:
                earlier[then.id] = moved
        if list(kept.values()) != footer.inputs or new or not fits:
            if (kept or earlier) and not is_unedited(location):
                kept, earlier, report = {}, {}, Report()
            is_other_kind = ("times" in footer.schema.names) == (template.recipe.method == "classifier")
            left_out = (then for then, item in listed if then.id not in kept and (not item or item.error))
            part = replace(
                template,
                location=location,
                seen=frozenset(entry.id for entry in footer.inputs),
                kept=kept,
                earlier=earlier,
                drops_rows=is_other_kind or any(then.good for then in left_out),
            )
            self.work.append((part, [item for then, item in listed if item and then.id not in kept] + new))
        self.report.counts.update(report.counts)
        self.report.errors += report.errors

    def _plan_parts(self, own: list[Input], new: set[str], taken: set[Location]) -> None:
        """Make parts of the `new` inputs. All are divided, so that a restart makes the same parts."""
        sizes = [item.size for item in own if not item.is_archive]
        most_files = min(max(len(sizes) // _LEAST_PARTS, dividing.GROUP_FILES), PART_FILES)
        most_bytes = min(max(sum(sizes) // _LEAST_PARTS, dividing.GROUP_BYTES), PART_BYTES)
        for some in divide_inputs(own, (most_files, most_bytes)):
            if some := [item for item in some if input_id(item) in new]:
                name = input_id(some[0])
                while self._location(name) in taken:  # That part's first input was moved away or dropped.
                    name = input_id(Input(name, Path()))
                self.work.append((replace(self.template, location=self._location(name)), some))

    @property
    def _adds(self) -> bool:
        """Whether the rows of inputs that this run does not name stay in the table."""
        return self.resume or not self.template.is_alone

    def _fits(self, footer: Footer) -> bool:
        return footer.recipe == self.template.recipe.digest

    def _holds(self, item: Input) -> bool:
        """Tell whether an input is a part of this table, which may lie in a folder of inputs."""
        match = item.is_archive and _PART_NAME.fullmatch(file_name(item.location))
        return bool(match and Input(self._location(match[1]), Path()).file == item.file)

    def _location(self, name: str) -> Location:
        return child(self.template.location, f"part-{name}.parquet")


def _gather(part: Part, reports: Iterable[Report]) -> None:
    """Write the rows of many tasks to one file. They wait on the disk until all their types are known."""
    entries, schemas = [], []
    with tempfile.TemporaryFile() as waiting:
        for listed, table in (result for report in reports for result in report.results):
            entries += listed
            schemas.append(table.schema)
            pickle.dump(table, waiting)
        waiting.seek(0)
        part.save(entries, (pickle.load(waiting) for _ in schemas), schemas)
