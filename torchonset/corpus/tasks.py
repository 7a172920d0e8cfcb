"""One task from reading to writing. Every engine runs this, in whichever process the task falls to."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchonset.core.devices import resolve_device
from torchonset.core.placement import placed
from torchonset.corpus.inputs import Input
from torchonset.corpus.reading import Bundle, Item, failure_of, fetched, read_groups
from torchonset.corpus.settings import Settings
from torchonset.detector import Detector
from torchonset.errors import AudioError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.many import Analyser, Outcome
from torchonset.io.stopping import raise_if_stopped
from torchonset.networks.layers import fold_once


class Skipped(AudioError):
    """Stands for the result of a recording that was not analysed, because its output is kept."""


@dataclass
class Report:
    """What came of a task, or of a run.

    Attributes:
        counts: How many recordings were "done", "skipped" and "failed", and their "onsets" and "seconds".
        passed: How many files were passed over, by their suffix.
        examples: The path of one output that was kept as "edited", and of one as "foreign".
        results: What the task's output hands back to the process that started the run.
    """

    counts: Counter[str] = field(default_factory=Counter)
    errors: list[str] = field(default_factory=list)
    passed: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    results: list[Any] = field(default_factory=list)

    def count(self, outcome: Outcome) -> None:
        if isinstance(outcome.error, Skipped):
            self.counts["skipped"] += 1
        elif outcome.error:
            self.counts["failed"] += 1
            self.errors.append(str(outcome.error))
        else:
            found: Any = outcome.onsets or outcome.classification
            self.counts.update(done=1, seconds=found.duration - outcome.selection.start)
            self.counts.update({"onsets": len(found.times)} if outcome.onsets else {})


class Output:
    """Where the outcomes of a task go. This one hands them back. The key of each is its `Item`."""

    # Whether every node of a cluster can write it. A local path need not be the same place on all.
    is_shared = True

    def keeps(self, item: Item) -> bool:
        """Tell whether the result of a recording is there already."""
        return False

    def write(self, outcomes: Iterable[Outcome], report: Report) -> None:
        for outcome in outcomes:
            report.count(outcome)
            report.results.append(outcome)


@dataclass(frozen=True)
class Task:
    """An archive or a run of files, and where its results go.

    Attributes:
        note: After a crash, a file that gets the position of each recording before it is decoded.
        crashes: The cause of each further crash, by what `note` held then. That is empty between groups.
    """

    inputs: Sequence[Input]
    output: Output = field(default_factory=Output)
    note: Path | None = None
    crashes: dict[str, str] = field(default_factory=dict)

    @property
    def is_finished(self) -> bool:
        """Whether it is known, without reading anything, that all its results are there already."""
        return all(not each.is_archive and self.output.keeps(Item(each)) for each in self.inputs)

    def groups(self, settings: Settings, passed: Counter[str]) -> Iterator[Iterator[Bundle]]:
        """Read the recordings, in the groups that are analysed together.

        Rounding depends a little on which recordings share a row, and the groups on the inputs alone. A group
        that is partly done is analysed whole again, so on a CPU the results are the same to the last bit
        with any workers, on either engine, and after a restart.
        """
        inputs, first = self.inputs, 0
        if "" in self.crashes:
            cause = f"its worker died twice ({self.crashes['']}), perhaps for lack of memory"
            inputs = [replace(item, error=f"{item.source}: {cause}") for item in inputs]
        for group in read_groups(inputs, settings, passed):
            if all(failure_of(each) or self.output.keeps(each.key) for bundle in group for each in bundle):
                group = [[replace(each, source=failure_of(each) or Skipped()) for each in b] for b in group]
            yield self._noted(fetched(group), first)
            first += len(group)
            if self.note:
                self.note.write_text("")

    def _noted(self, group: list[Bundle], first: int) -> Iterator[Bundle]:
        """Note each recording before it is decoded, and fail those that crashed their decoder."""
        for position, bundle in enumerate(group, first):
            if cause := self.crashes.get(str(position)):
                error = AudioError(f"{bundle[0]}: crashed its decoder ({cause})")
                bundle = [replace(one, source=error, key=one.key._replace(is_final=False)) for one in bundle]
            elif self.note:
                self.note.write_text(str(position))
            yield bundle


@dataclass(frozen=True)
class Job:
    """The models of a run, on the CPU, and how to run them. It is sent to each worker once."""

    detector: Detector | None
    classifier: FamilyClassifier | None
    settings: Settings

    def __post_init__(self) -> None:
        # What a worker would raise later is raised now.
        if self.settings.engine == "local":
            resolve_device(self.settings.device)
        if self.detector:
            self.settings.picking.columns(self.detector)

    @cached_property
    def analyser(self) -> Analyser:
        """The models on this process's device."""
        settings = self.settings
        detector = self.detector and placed(self.detector, settings.device)
        classifier = self.classifier and placed(self.classifier, settings.device)
        for model, given in ((detector, self.detector), (classifier, self.classifier)):
            if model and model is not given:  # Nobody else holds a copy, so its weights cannot change.
                fold_once(model)
        more = {"every": settings.every, "curve_rate": settings.curve, **settings.batching}
        return Analyser(detector, settings.picking, classifier=classifier, **more)

    def with_settings(self, **changes: Any) -> "Job":
        return replace(self, settings=replace(self.settings, **changes))

    def do(self, task: Task) -> Report:
        report = Report()
        task.output.write(self._outcomes(task.groups(self.settings, report.passed)), report)
        return report

    def _outcomes(self, groups: Iterable[Iterable[Bundle]]) -> Iterator[Outcome]:
        for group in groups:
            for outcome in self.analyser.run(group):
                raise_if_stopped()
                yield outcome
