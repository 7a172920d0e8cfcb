"""Audio and faults for the tests of the corpus engines."""

import io
import os
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import soundfile

from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.corpus import detect_many
from torchonset.io.files.ledger import LEDGER

PHRASE, TRUTH = synthesise_phrase()

# Runs at the start of every child interpreter, and acts when it opens a recording with a telling name.
_FAULTS = """
import os, resource, signal, sys, time

def first_time(path):
    try:
        os.mkdir(os.path.join(os.path.dirname(__file__), os.path.basename(path)))
    except FileExistsError:
        return False
    return True

def on_event(event, arguments):
    if event != "open" or not (path := str(arguments[0])).endswith(".wav"):
        return
    name = os.path.basename(path)
    if "poison" in name:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.kill(os.getpid(), signal.SIGSEGV)
    if "kills-decoder" in name and first_time(path):
        os.kill(os.getpid(), signal.SIGKILL)
    if "opens-gate" in name:
        first_time("gate")
    for _ in range(6000 if "waits-for-gate" in name else 0):
        if os.path.exists(os.path.join(os.path.dirname(__file__), "gate")):
            break
        time.sleep(0.01)

sys.addaudithook(on_event)
"""


def install_faults(folder, monkeypatch):
    """Each fault that has struck once leaves a folder under its file's name in the one returned."""
    faults = folder / "faults"
    faults.mkdir()
    (faults / "sitecustomize.py").write_text(_FAULTS)
    monkeypatch.setenv("PYTHONPATH", str(faults), prepend=os.pathsep)
    return faults


def write_clip(path, seconds=1.0, start=0.0, rate=SAMPLE_RATE):
    """A stretch of the phrase, which repeats."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = PHRASE.take(round(start * SAMPLE_RATE) + np.arange(round(seconds * rate)), mode="wrap")
    soundfile.write(os.fsencode(path), samples, rate)
    return path


def write_clips(folder, names):
    return [write_clip(Path(folder, name), 0.9 + 0.013 * at, 0.37 * at % 4) for at, name in enumerate(names)]


def clip_bytes(count, first=0, suffix="wav", seconds=0.9):
    """Name -> the contents of a file, each with another stretch of the phrase."""
    clips = {}
    for at in range(first, first + count):
        samples = PHRASE.take(at * 16_317 + np.arange(round(seconds * SAMPLE_RATE)), mode="wrap")
        soundfile.write(file := io.BytesIO(), samples, SAMPLE_RATE, format=suffix)
        clips[f"clip{at:03}.{suffix}"] = file.getvalue()
    return clips


def write_loose(folder, clips):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, data in clips.items():
        Path(folder, name).write_bytes(data)


def write_archive(path, members):
    """A tar, a zip or a Parquet file as Hugging Face writes it, by the suffix. `members` may be pairs."""
    path, members = Path(path), list(members.items() if isinstance(members, dict) else members)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        rows = [{"audio": {"bytes": data, "path": name}, "text": "la"} for name, data in members]
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=3)
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members:
                archive.writestr(name, data)
    else:
        with tarfile.open(path, "w:" + path.suffix[1:].removeprefix("tar")) as archive:
            for name, data in members:
                header = tarfile.TarInfo(name)
                header.size = len(data)
                archive.addfile(header, io.BytesIO(data))
    return path


def table_rows(path):
    """Key -> row, of a Parquet file or a folder of parts. No key may stand twice."""
    rows = pyarrow.parquet.read_table(path).to_pylist()
    assert len({row["key"] for row in rows}) == len(rows)
    return {row["key"]: row for row in rows}


def times_by_clip(rows):
    return {Path(key).stem: row["times"] for key, row in rows.items()}


def contents(folder):
    """Path -> bytes, of all files but the ledgers, which hold times."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != LEDGER)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def exact(results):
    """Comparable to the last bit."""
    return [(r.path, r.onsets.times.tobytes(), r.onsets.strengths.tobytes()) for r in results]


def run(paths, method="superflux", **options):
    return list(detect_many(paths, method=method, **{"workers": 0, "device": "cpu", **options}))


def assert_same_onsets(results, expected, atol=1e-5):
    for result, reference in zip(results, expected, strict=True):
        np.testing.assert_allclose(result.onsets.times, reference.onsets.times, atol=atol)
