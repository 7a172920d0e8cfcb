"""Random commands, edits and kills in one folder, after which all that the user wrote is still there."""

import os
import random
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from corpus_support import write_clip

from torchonset.cli import main
from torchonset.io.annotations import Labels, write_labels

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks after torch is loaded"),
    pytest.mark.filterwarnings("ignore:.*fork.*"),
]

AUDIO = ["c/a.wav", "c/b.flac", "c/a_001.wav", "c/a_20240131.wav", "c/demo.wav"]
TEXTS = [
    "c/a.onsets",
    "c/b.onsets",
    "c/a.txt",
    "c/demo.onsets",
    "c/a.csv",
    "out/a.onsets",
    "c/a.onsets.backup",
]
_CHANGES = {"open", "os.rename", "os.link", "os.remove", "os.utime", "fcntl.flock"}


def random_command(rng):
    audio, text = rng.choice(AUDIO[:2]), rng.choice(TEXTS[:-1])
    method = f"-m spectral-flux -t {rng.choice([0.1, 1, 1e9])}"
    detect = f"detect {method} --workers 0 {rng.choice(['', '', '--skip-existing'])}"
    return rng.choice(
        [
            f"{detect} c -o {rng.choice(['c', 'out'])} -f {rng.choice(['times', 'csv', 'audacity'])}",
            f"{detect} {audio} -o {text}",
            f"{detect} {audio} -o {rng.choice(['c', 'out'])}/ --summary c/a.csv",
            f"clicks {audio} {method} -o {rng.choice(AUDIO)}",
            f"slice {audio} {method} -o c --overwrite",
            f"slice c/a.wav {method} -o c --overwrite",
            "demo -m spectral-flux -o c",
        ]
    )


def run_until_signal(words, number, changes):
    """Run a command in a child, which gets a signal just before its nth step on a file in this folder."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    def count(event, arguments):
        nonlocal changes
        if event in _CHANGES and not os.path.isabs(str(arguments[0])):  # noqa: PTH117
            changes -= 1
            if changes == 0:
                os.kill(os.getpid(), number)

    code = 99
    try:
        # As in a new process. An earlier test's `ray.init` leaves a handler of its own.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sys.addaudithook(count)
        code = main(words)
        code = 99 if changes <= 0 and code == 0 else code
    finally:
        os._exit(code)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def edit(rng, path, step):
    """Write something that no one has written before, in one of the ways that programs save."""
    path.parent.mkdir(exist_ok=True)
    before = path.stat() if path.exists() else None
    way = rng.choice(["in place", "renamed", "same time", "labels"])
    saved = path.with_name(f"saving{path.suffix}") if way == "renamed" else path
    if path.suffix in (".wav", ".flac"):
        soundfile.write(
            saved, np.random.default_rng(step).uniform(-1, 1, 4000) * np.linspace(1, 0, 4000), 8000
        )
    elif way == "labels" and path.suffix == ".onsets":
        write_labels(path, Labels([step / 1000]))
    else:
        saved.write_text(f"0.{step:06}\n")
    saved.replace(path)
    if way == "same time" and before:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_every_byte_that_the_user_wrote_is_still_there(tmp_path, monkeypatch, seed):
    monkeypatch.chdir(tmp_path)
    rng = random.Random(seed)
    for at, name in enumerate(AUDIO[:2]):
        write_clip(name, 1.2, at)
    written, history, codes = set(files().values()), [], set()
    for step in range(1, 61):
        if rng.random() < 0.4:
            visible = sorted(path for path in files() if not path.name.startswith("."))
            path = rng.choice([*map(Path, AUDIO[2:] + TEXTS), *rng.sample(visible, 2)])
            written.discard(path.read_bytes() if path.exists() else None)
            edit(rng, path, step)
            written.add(path.read_bytes())
            history.append(f"edit {path}")
        else:
            line, number = random_command(rng), rng.choice([None, None, signal.SIGKILL, signal.SIGTERM])
            history.append(f"{line} ({number})")
            partial = set(Path().rglob("*.part"))
            words = shlex.split(line)
            code = (
                run_until_signal(words, number, rng.randint(1, rng.choice([5, 25])))
                if number
                else main(words)
            )
            assert code in (0, 1, 2, 143, -signal.SIGKILL), history
            assert code == -signal.SIGKILL or set(Path().rglob("*.part")) <= partial, history
            codes.add(code)
        assert written <= {data for path, data in files().items() if not path.name.startswith(".")}, history
    assert codes >= {0, 143, -signal.SIGKILL} and any(Path().rglob("*.backup*"))
