"""After any sequence of runs, kills, moves and changes of input, a table holds what a plain model says.

Every recording that is ever written has a length of its own, so a row's `duration` tells which one it is of.
"""

import io
import itertools
import random
import re
import shutil
from pathlib import Path

import pyarrow.parquet
import pytest
import soundfile
from corpus_support import PHRASE, write_archive

from torchonset.cli import main
from torchonset.corpus import part, table

NAMES = [*(f"s{number}.tar" for number in range(3)), *(f"{letter}.wav" for letter in "abcde")]
RATE = 8000


class Project:
    """Inputs on the disk, and the model: by input, what it holds `now` and what the table should have of it.

    Both are rows as `{key: samples}`, with None for an error.
    """

    def __init__(self, seed, output, monkeypatch, capsys):
        self.capsys = capsys
        self.random, self.output, self.monkeypatch = random.Random(seed), output, monkeypatch
        self.lengths, self.moves = itertools.count(800), itertools.count()
        self.now, self.away, self.table = {}, set(), {}

    def recording(self):
        soundfile.write(file := io.BytesIO(), PHRASE[: (length := next(self.lengths))], RATE, format="wav")
        return file.getvalue(), length

    def change(self):
        name = self.random.choice(NAMES)
        self.away.discard(name)
        if self.random.random() < 0.2:
            Path(name).write_bytes(b"?" * next(self.lengths))
            self.now[name] = {name: None}
        elif name.endswith(".tar"):
            members = {f"{at}.wav": self.recording() for at in range(self.random.randint(1, 3))}
            write_archive(name, {member: data for member, (data, _) in members.items()})
            self.now[name] = {f"{name}/{member}": length for member, (_, length) in members.items()}
        else:
            data, length = self.recording()
            Path(name).write_bytes(data)
            self.now[name] = {name: length}

    def take_away_or_bring_back(self):
        name = self.random.choice(sorted(self.now))
        Path(f"{name}.away").rename(name) if name in self.away else Path(name).rename(f"{name}.away")
        self.away ^= {name}

    def move(self):
        here = Path.cwd()
        self.monkeypatch.chdir(shutil.move(here, here.with_name(f"moved-{next(self.moves)}")))

    def rows(self):
        is_there = Path(self.output).is_file() or any(Path(self.output).glob("*.parquet"))
        rows = pyarrow.parquet.read_table(self.output).to_pylist() if is_there else []
        assert len({row["key"] for row in rows}) == len(rows)
        by_input = {}
        for row in rows:
            by_input.setdefault(row["source"], {})[row["key"]] = row["duration"] and round(
                row["duration"] * RATE
            )
        return by_input

    def command(self, named, *options):
        named = [*named, named[0]]  # What is named twice counts once.
        return ["detect", *named, "-m", "hfc", "-f", "parquet", "-o", self.output, "--workers", "0", *options]

    def other_method(self):
        """A folder refuses it. One file would be replaced, which another test covers."""
        if self.table and self.output == "out":
            shard = self.random.choice(["0/1", "0/2", "2/3"])
            assert main(self.command(sorted(self.now), "-m", "superflux", "--shard", shard)) == 2
            assert self.rows() == self.table

    def detect(self, is_killed=False):
        named = self.random.sample(sorted(self.now), self.random.randint(1, len(self.now)))
        is_folder = self.output == "out"
        jobs = self.random.choice([1, 1, 2, 3]) if is_folder else 1
        options = ["--skip-existing"] if not is_folder or self.random.random() < 0.7 else []
        words = self.command(named, *options)
        good = {name: rows for name, rows in self.table.items() if any(rows.values())}
        after = good | {
            name: good.get(name, {name: None}) if name in self.away else self.now[name] for name in named
        }
        self.capsys.readouterr()
        with self.monkeypatch.context() as patch:
            if is_killed:
                self.kill_soon(patch)
            codes = [
                main([*words, *["--shard", f"{job}/{jobs}"] * (jobs > 1)])
                for job in self.random.sample(range(jobs), jobs)
            ]
        found = self.rows()
        if is_killed:
            assert all(found.get(name) in (self.table.get(name), after.get(name)) for name in NAMES)
        else:
            assert found == after
            # Resuming analyses just what is new or changed.
            due = [name for name in named if name not in self.away]
            due = [name for name in due if not options or self.now[name] != self.table.get(name)]
            done = re.findall(r"(\d+) done", self.capsys.readouterr().err)
            assert sum(map(int, done)) == sum(bool(each) for name in due for each in self.now[name].values())
            # The jobs of an array also fail if an earlier array had other inputs.
            fails = any(name in self.away or not any(self.now[name].values()) for name in named)
            assert max(codes) == fails or (jobs > 1 and max(codes) == 1)
        self.table = found

    def kill_soon(self, patch):
        """Stop each job before one of its first writes is in place."""
        writes, back_up = itertools.count(self.random.randrange(3), -1), part.Part.back_up

        def stopping(self):
            if next(writes) <= 0:
                raise KeyboardInterrupt
            back_up(self)

        patch.setattr(part.Part, "back_up", stopping)

    def killed_run(self):
        self.detect(is_killed=True)


@pytest.mark.parametrize("output", ["out", "all.parquet"])
@pytest.mark.parametrize("seed", range(5))
def test_the_table_is_what_the_model_says(tmp_path, monkeypatch, capsys, seed, output):
    monkeypatch.setattr(table, "PART_FILES", 2)
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    project = Project(seed, output, monkeypatch, capsys)
    steps = {
        project.change: 5,
        project.detect: 4,
        project.killed_run: 2,
        project.take_away_or_bring_back: 2,
        project.move: 1,
        project.other_method: 1,
    }
    for step in [
        *[project.change] * 6,
        *project.random.choices(list(steps), list(steps.values()), k=30),
        project.detect,
    ]:
        step()
    assert project.table and not list(Path().rglob("*.backup*"))
