"""Jobs that write to one folder at the same time, such as those of a Slurm array.

Each leaves an empty, hidden file there, whose name holds digests of its settings and of its inputs. A job
writes its own before it lists the others', so of two that start together, at least one sees the other.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchonset.corpus.inputs import Input, by_file
from torchonset.errors import UsageError
from torchonset.io.files.remote import list_folder, remove_file, replacing
from torchonset.io.files.urls import Location, child, shown

_MARK = re.compile(
    r"\.torchonset-job-(?P<job>\d+)-of-(?P<jobs>\d+)-(?P<recipe>\w+)-(?P<inputs>\w+)\.(?P<state>begun|done)"
)

_log = logging.getLogger("torchonset")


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

    def share(self, inputs: Sequence[Input]) -> list[Input]:
        return [item for item, job in zip(inputs, self.jobs_of(inputs), strict=True) if job == self.job]


@contextmanager
def announced(
    folder: Location, shard: Shard, inputs: Sequence[Input], recipe: str, force: bool
) -> Iterator[list[str]]:
    """Run a job in a folder. It is refused if another has begun there with another `recipe`, unless forced.

    Yields:
        A list that gets a message at the end, if other jobs of the array saw other inputs.
    """
    seen = hashlib.sha256(b"\0".join(os.fsencode(item.identity) for item in inputs)).hexdigest()[:12]
    stem = f".torchonset-job-{shard.job}-of-{shard.jobs}-{recipe[:12]}-{seen}"
    _touch(folder, f"{stem}.begun")
    try:
        marks = [mark for mark in _marks(folder) if mark[0] != f"{stem}.begun"]
        if not force and any(mark["recipe"] != recipe[:12] and mark["state"] == "begun" for mark in marks):
            raise UsageError(
                f"{shown(folder)}: a job with another method or other settings is writing here,"
                " or was killed; choose another folder, or give --force"
            )
        own = [mark for mark in marks if (int(mark["job"]), int(mark["jobs"])) == shard]
        yield (complaints := [])
        # A run that is no job of an array has seen to everything.
        for mark in marks:
            if mark in own or shard.jobs == 1 or mark["recipe"] != recipe[:12]:
                remove_file(child(folder, mark[0]))
        if shard.jobs > 1:
            _touch(folder, f"{stem}.done")
    finally:
        remove_file(child(folder, f"{stem}.begun"))
    others = [mark for mark in _marks(folder) if int(mark["jobs"]) == shard.jobs > 1]
    agreeing = {mark["job"] for mark in others if mark["inputs"] == seen}
    if differing := {int(mark["job"]): mark["inputs"] for mark in others if mark["job"] not in agreeing}:
        message = (
            f"{shown(folder)}: {len(differing)} of the {shard.jobs} jobs, such as job {min(differing)},"
            " saw other inputs, so some may be left undone;"
            " when all have ended, run them again with --skip-existing"
        )
        # If the whole array was submitted again, the others may just not have had their turn yet.
        if set(differing.values()) - {mark["inputs"] for mark in own if mark["state"] == "done"}:
            complaints.append(message)
        else:
            _log.warning(message)


def _marks(folder: Location) -> list[re.Match[str]]:
    return [match for name in list_folder(folder) if (match := _MARK.fullmatch(name))]


def _touch(folder: Location, name: str) -> None:
    with replacing(child(folder, name)):
        pass
