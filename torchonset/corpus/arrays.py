"""Jobs that write to one folder at the same time, such as those of a Slurm array.

Each puts an empty, hidden file there, whose name holds digests of its settings and of its inputs. A job
writes its own before it lists the others', so of two that start together, at least one sees the other.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from torchonset.corpus.inputs import Input, by_file
from torchonset.errors import UsageError
from torchonset.io.files.remote import list_folder, remove_file, replacing
from torchonset.io.files.urls import Location, child, digest, shown

_MARK = re.compile(r"\.torchonset-job-(?P<job>\d+)-of-(?P<jobs>\d+)-(?P<recipe>\w+)-(?P<inputs>\w+)")


class Shard(NamedTuple):
    """This job's number, counted from 0, and how many jobs there are."""

    job: int = 0
    jobs: int = 1

    @classmethod
    def parse(cls, text: str | None) -> "Shard":
        match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", "0/1" if text is None else text.strip())
        if not match or int(match[1]) >= int(match[2]):
            raise UsageError(f"--shard takes I/N, with I from 0 to N - 1, such as 0/4; not {text!r}")
        return cls(int(match[1]), int(match[2]))

    def jobs_of(self, inputs: Sequence[Input]) -> list[int]:
        """Give the job of each input. The files are dealt out in turn, each with all its stretches."""
        return [number % self.jobs for number, same in enumerate(by_file(inputs)) for _ in same]


@contextmanager
def announced(
    folder: Location, shard: Shard, inputs: list[Input], recipe: str, force: bool, fail: Callable[[str], None]
) -> Iterator[None]:
    """Run a job in a folder. It is refused if a job with another `recipe` has its mark there, unless forced.

    Args:
        fail: Gets a message at the end, if other jobs of the array saw other inputs.
    """
    seen = digest("\0".join(item.identity for item in inputs))
    own = f".torchonset-job-{shard.job}-of-{shard.jobs}-{recipe}-{seen}"
    with replacing(child(folder, own)):
        pass
    with ExitStack() as removals:
        removals.callback(remove_file, child(folder, own))
        marks = [mark for mark in _marks(folder) if mark[0] != own]
        if not force and any(mark["recipe"] != recipe for mark in marks):
            raise UsageError(
                f"{shown(folder)}: a job with another method or other settings is writing here, or has;"
                " choose another folder, or give --force"
            )
        yield
        # Only a job of an array leaves its mark. Any other run has seen to everything.
        if shard.jobs > 1:
            removals.pop_all()
    earlier = [mark for mark in marks if (int(mark["job"]), int(mark["jobs"])) == shard]
    for mark in marks:
        if mark in earlier or shard.jobs == 1 or mark["recipe"] != recipe:
            remove_file(child(folder, mark[0]))
    others = [mark for mark in _marks(folder) if int(mark["jobs"]) == shard.jobs > 1]
    agreeing = {mark["job"] for mark in others if mark["inputs"] == seen}
    if differing := {int(mark["job"]): mark["inputs"] for mark in others if mark["job"] not in agreeing}:
        # If they saw what this job did last time, the array was submitted again, and their turn is to come.
        is_due = set(differing.values()) <= {mark["inputs"] for mark in earlier}
        (logging.getLogger("torchonset").warning if is_due else fail)(
            f"{shown(folder)}: {len(differing)} of the {shard.jobs} jobs, such as job {min(differing)}, saw"
            " other inputs, so some may be undone; when all have ended, run them again with --skip-existing"
        )


def _marks(folder: Location) -> list[re.Match[str]]:
    return [match for name in list_folder(folder) if (match := _MARK.fullmatch(name))]
