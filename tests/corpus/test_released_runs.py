"""A folder of outputs that an earlier release wrote is resumed. The samples are in tests/stored."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from corpus_support import PHRASE, SAMPLE_RATE, TRUTH

from torchonset.cli import main

STORED = Path(__file__).parents[1] / "stored" / "v1"
SECOND = STORED.with_name("v2")
RUNS = json.loads((SECOND / "runs.json").read_text())


@pytest.fixture
def take(tmp_path, monkeypatch):
    """The recording that the samples were made from."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.wav", PHRASE[:88200], SAMPLE_RATE)
    os.utime("take.wav", ns=(10**18, 10**18))
    np.savetxt("truth.txt", TRUTH[TRUTH < 2], "%.3f")
    return tmp_path / "take.wav"


def test_a_journal_is_still_fresh_and_gives_the_summary_that_it_gave(take, capsys):
    Path("out").mkdir()
    journal = (STORED / "journal.jsonl").read_text().replace('"/tmp/corpus/take.wav"', json.dumps(str(take)))
    Path("out/.torchonset-journal").write_text(journal)
    shutil.copy(STORED / "journal.onsets", "out/take.onsets")
    words = ["detect", ".", "-o", "out", "--skip-existing", "--summary", "summary.csv", "--workers", "0"]
    assert main([*words, "--checkpoint", str(STORED / "fusion.safetensors")]) == 0
    assert capsys.readouterr().err.startswith("0 done, 1 skipped")
    (now,), (then,) = (
        csv.DictReader(path.read_text().splitlines())
        for path in (Path("summary.csv"), STORED / "summary.csv")
    )
    assert then.items() <= now.items()


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_of_the_second_release_is_not_done_again(take, capsys, name):
    run = RUNS[name]
    take.rename(f"{name}.wav")
    shutil.copy(STORED / "fusion.safetensors", ".")
    Path("out").mkdir()
    journal = (SECOND / "journal.jsonl").read_text().replace("/tmp/corpus2", take.parent.as_posix())
    Path("out/.torchonset-journal").write_text(journal)
    Path("out", run["output"]).write_bytes(run["text"].encode())
    words = ["detect", ".", "-o", "out", "--skip-existing", "--workers", "0"]
    assert main([*words, *run["options"]]) == 0
    assert capsys.readouterr().err.startswith("0 done, 1 skipped")
