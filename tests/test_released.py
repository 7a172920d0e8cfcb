"""What a release stored still opens, and gives what it gave.

Version 0.1.0 wrote the samples in stored/v1, 0.2.0 those in v2, and so on. Never change those files.
Tables, journals, labels and stamps are tested beside the code that reads them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from sounds import RATE

from torchonset import create_detector, detect, export_model, load_classifier
from torchonset.cli import main
from torchonset.core.phrase import synthesise_phrase
from torchonset.io.annotations import read_onsets

STORED = Path(__file__).parent / "stored"
PHRASE, TRUTH = synthesise_phrase()


def samples(*patterns):
    """Run a test on each stored file that matches one of the patterns."""
    paths = sorted(path for pattern in patterns for path in STORED.glob(pattern))
    assert paths
    return pytest.mark.parametrize("sample", paths, ids=[str(path.relative_to(STORED)) for path in paths])


@pytest.fixture
def take(tmp_path, monkeypatch):
    """The recording that the samples were made from, and its labels."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.wav", PHRASE[: 2 * RATE], RATE)
    np.savetxt("truth.txt", TRUTH[TRUTH < 2], "%.3f")
    shutil.copy(STORED / "v1" / "outputs" / "times.onsets", "found.onsets")


@samples("v*/outputs/*")
def test_onsets_in_every_format_are_read(sample):
    expected = np.loadtxt(sample.with_name("times.onsets"))
    assert len(expected) > 3
    # A MIDI tick is about a millisecond, and Sonic Visualiser counts in samples.
    tolerance = {".mid": 1e-3, ".svl": 1 / RATE}.get(sample.suffix, 1e-6)
    np.testing.assert_allclose(read_onsets(sample), expected, rtol=0, atol=tolerance)


@torch.no_grad()
@samples("v[3-9]/results.json")
def test_a_head_a_classifier_and_a_family_table_give_what_they_gave(sample, take):
    expected, waveform = json.loads(sample.read_text()), torch.from_numpy(PHRASE[10_000:32_050])
    head = create_detector(checkpoint=sample.with_name("fusion.safetensors"))
    assert head.threshold == 0.375
    torch.testing.assert_close(head(waveform), torch.tensor(expected["fusion"]), rtol=0, atol=2e-3)

    weights = sample.with_name("classifier.safetensors")
    classifier = load_classifier(weights)
    assert classifier.classes == expected["classes"]
    torch.testing.assert_close(classifier(waveform), torch.tensor(expected["classifier"]), rtol=0, atol=2e-3)

    adaptive = create_detector("adaptive", table=sample.with_name("table.yaml"), checkpoint=weights)
    np.testing.assert_allclose(detect("take.wav", method=adaptive), expected["table"], rtol=0, atol=2e-3)


@pytest.mark.slow
@samples("v[3-9]/resume.ckpt")
def test_a_stopped_run_goes_on_from_its_last_validation(sample, tmp_path):
    (tmp_path / "own.run").mkdir()
    shutil.copy(sample, tmp_path / "own.run")
    output, config = tmp_path / "own.safetensors", sample.with_name("fusion.yaml")
    assert main(["train", "fusion", "--config", str(config), "-o", str(output), "--resume"]) == 0
    # The log has a heading and a row for every four steps. Four of the eight were left.
    (log,) = tmp_path.glob("own.run/logs/*/metrics.csv")
    assert len(log.read_text().splitlines()) == 2
    assert create_detector(checkpoint=output)(torch.from_numpy(PHRASE[:RATE])).isfinite().all()


def fields(value, path=""):
    """Every key of a JSON document, with the type of its value."""
    yield path, type(value)
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else (("", each) for each in value):
            yield from fields(inner, f"{path}/{key}")


JSON_COMMANDS = {
    "evaluation.json": "evaluate truth.txt found.onsets --json",
    "classification.json": "classify take.wav --json",
    "json.json": "detect take.wav -m superflux -f json",
    "notes.json": "detect take.wav -m superflux --notes -f json",
}


@samples("v*/evaluation.json", "v*/classification.json", "v*/outputs/*.json")
def test_json_keeps_its_fields(sample, take, capsys):
    assert main(JSON_COMMANDS[sample.name].split()) == 0
    then, now = json.loads(sample.read_text()), json.loads(capsys.readouterr().out)
    assert set(fields(then)) <= set(fields(now))


@pytest.mark.slow
def test_an_export_keeps_its_facts_and_its_signature(tmp_path):
    export_model(tmp_path / "now.pt", method="hfc")
    then, now = (torch.jit.load(path) for path in (STORED / "v1" / "exported.pt", tmp_path / "now.pt"))
    assert set(then.facts) <= set(now.facts) and then.format_version == now.format_version
    waveform = torch.from_numpy(PHRASE[None, :RATE])
    assert [(each.dtype, each.dim()) for each in then(waveform)] == [
        (each.dtype, each.dim()) for each in now(waveform)
    ]
