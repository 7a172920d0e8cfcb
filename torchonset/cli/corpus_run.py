"""What `detect` and `classify` share: finding the inputs, running over them, and reporting."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from torchonset.cli import groups
from torchonset.cli.destination import Destination, refuse_inputs
from torchonset.cli.inputs import Corpus, given_inputs, is_one_recording, with_stdin
from torchonset.cli.messages import report, report_error, warnings_last
from torchonset.cli.part import Part
from torchonset.errors import AudioError, UsageError

if TYPE_CHECKING:
    from torchonset.corpus.run import Run
    from torchonset.corpus.tasks import Job, Report

_MOST_KINDS_NAMED = 8


class CorpusCommand:
    """The inputs and the settings of a command, which are checked before any model is loaded."""

    def __init__(
        self, paths: list[str], corpus: Corpus, part: Part, running: groups.Engine, **more: Any
    ) -> None:
        from torchonset.corpus.arrays import Shard
        from torchonset.corpus.finding import Search
        from torchonset.corpus.settings import Settings, column_names

        more |= {name: getattr(corpus, name) for name in ("archives", "audio_column", "key_column")}
        more |= {"selection": part.selection(), "each_channel": part.channel == "each"}
        self.settings = Settings(keep=column_names(corpus.keep), **more, **vars(running))
        self.shard, self._search = Shard.parse(corpus.shard), Search(self.settings)
        self.inputs, self._is_incomplete = given_inputs(paths, corpus.list_file, self._search)
        if corpus.shard and self._search.problems:
            raise AudioError("the jobs of an array must all see the same inputs, so this one does nothing")
        self._corpus, self._paths = corpus, paths
        self.is_single = is_one_recording(paths, corpus, self.inputs)

    def check(self, destination: Destination, resume: bool, summary: Path | None, *read: Path | None) -> None:
        """Refuse outputs that cannot be had. `read` are the other files that the command reads."""
        if resume and not (destination.folder or destination.file):
            raise UsageError("--skip-existing needs --output")
        if self.settings.keep and not destination.is_table:
            raise UsageError("--keep adds columns to a table; give --output NAME.parquet")
        if self.shard.jobs > 1 and destination.file:
            raise UsageError("jobs cannot share one file; with --shard, give --output a folder")
        named = [*(item.location for item in self.inputs), *self._paths, self._corpus.list_file, *read]
        for target in filter(None, (destination.file, summary)):
            refuse_inputs(target, named)

    @contextmanager
    def run(self, job: "Job", resume: bool, force: bool, quiet: bool, resumable: bool) -> Iterator["Run"]:
        """Give the run, show its progress, and end with the closing line. Exit with 1 if anything failed."""
        from tqdm import tqdm

        from torchonset.corpus.run import Run

        def show(done: "Report") -> None:
            # All the files of a store may fail for one cause.
            for message in dict.fromkeys(done.errors):
                with tqdm.external_write_mode(sys.stderr):
                    report_error(message)
            bar.total = run.expected
            bar.update(sum(done.counts[name] for name in ("done", "skipped", "failed")))

        if self.is_single and job.settings.workers is None and job.settings.engine == "local":
            job = job.with_settings(workers=0)  # Starting processes would only slow one recording down.
        tqdm.monitor_interval = 0  # Its thread would keep the workers from being forked.
        started = time.perf_counter()
        # A resumed run's report begins with what it kept and did.
        with warnings_last() if resume else nullcontext(), with_stdin(self.inputs, self._corpus) as inputs:
            run = Run(job, inputs, self.shard, resume, force, show)
            try:
                with tqdm(unit="file", disable=quiet or None, leave=False, smoothing=0) as bar:
                    yield run
            except KeyboardInterrupt:
                if resumable:
                    report("stopped: the outputs so far are whole; to resume, add --skip-existing")
                raise
            run.total.passed += self._search.passed
            if not quiet:
                report(_closing_line(run.total, time.perf_counter() - started))
        if run.total.counts["failed"] or run.total.counts["errors"] or self._is_incomplete:
            raise typer.Exit(1)


def _closing_line(total: "Report", elapsed: float) -> str:
    from tqdm import tqdm

    counts = total.counts
    onsets = f"{counts['onsets']:,} onsets in " if "onsets" in counts else ""
    kinds = [f"{count:,} {kind}" for kind, count in total.passed.most_common()]
    kinds[_MOST_KINDS_NAMED:] = ["and others"] if kinds[_MOST_KINDS_NAMED:] else []
    return (
        f"{counts['done']:,} done, {counts['skipped']:,} skipped, {counts['failed']:,} failed;"
        f" {onsets}{tqdm.format_interval(counts['seconds'])} of audio; took {elapsed:.1f} s"
        f" ({counts['seconds'] / elapsed:,.0f} times real time)"
        + (f"; passed over {', '.join(kinds)}" if kinds else "")
    )
