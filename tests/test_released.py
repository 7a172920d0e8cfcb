"""What each release offered is still there, and what it stored still opens.

Version 0.1.0 wrote what is read here from stored/v1, 0.2.0 from stored/v2, and 0.3.0 from stored/v3.
Never change those files.
"""

import csv
import importlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import PHRASE, SAMPLE_RATE, TRUTH
from interface import describe

from torchonset import export_model
from torchonset.cli import main
from torchonset.io.annotations import read_onsets

STORED = Path(__file__).parent / "stored" / "v1"
SECOND = STORED.with_name("v2")
INTERFACES = {
    path.parent.name: json.loads(path.read_text()) for path in sorted(STORED.parent.glob("v*/interface.json"))
}
RUNS = json.loads((SECOND / "runs.json").read_text())


@pytest.mark.slow
def test_every_module_can_be_imported():
    for name in {name for release in INTERFACES.values() for name in release["modules"]}:
        assert importlib.import_module(name)
    from torchonset.framewise import Feature

    assert Feature is importlib.import_module("torchonset.core.framewise").Feature


@pytest.mark.parametrize("release", INTERFACES)
def test_every_name_argument_and_flag_is_kept(release):
    today, broken = json.loads(json.dumps(describe())), []
    for label, released in INTERFACES[release]["calls"].items():
        now = today[label]
        for name, (position, required, default) in released.items():
            at, needed, value = now[name]
            if position not in (None, at) or needed > required or default not in (None, value):
                broken.append((label, name))
        broken += [(label, name) for name, (_, needed, _) in now.items() if needed and name not in released]
    assert broken == []


@pytest.mark.parametrize("path", sorted(STORED.glob("outputs/*")), ids=lambda path: path.name)
def test_onsets_in_every_format_are_read(path):
    expected = np.loadtxt(STORED / "outputs" / "times.onsets")
    assert len(expected) > 3
    # A MIDI tick is about a millisecond.
    np.testing.assert_allclose(
        read_onsets(path), expected, rtol=0, atol=1e-3 if path.suffix == ".mid" else 1e-6
    )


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


def fields(value, path=""):
    """Every key of a JSON document, with the type of its value."""
    yield path, type(value)
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else (("", each) for each in value):
            yield from fields(inner, f"{path}/{key}")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("evaluation.json", ["evaluate", "truth.txt", str(STORED / "outputs" / "times.onsets"), "--json"]),
        ("classification.json", ["classify", "take.wav", "--json"]),
        ("outputs/json.json", ["detect", "take.wav", "-m", "superflux", "-f", "json"]),
    ],
)
def test_json_keeps_its_fields(take, capsys, name, words):
    assert main(words) == 0
    assert set(fields(json.loads((STORED / name).read_text()))) <= set(
        fields(json.loads(capsys.readouterr().out))
    )


@pytest.mark.slow
def test_an_export_keeps_its_facts_and_its_signature(tmp_path):
    export_model(tmp_path / "now.pt", method="hfc")
    then, now = (torch.jit.load(path) for path in (STORED / "exported.pt", tmp_path / "now.pt"))
    assert set(then.facts) <= set(now.facts) and then.format_version == now.format_version
    waveform = torch.from_numpy(PHRASE[None, :44100])
    assert [(each.dtype, each.dim()) for each in then(waveform)] == [
        (each.dtype, each.dim()) for each in now(waveform)
    ]
