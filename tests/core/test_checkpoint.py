"""Checkpoints: what a release wrote still opens, and what is damaged says so."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

from torchonset import create_detector, detect, load_classifier
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint, write_checkpoint
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.resources import shipped_checkpoint
from torchonset.errors import CheckpointError
from torchonset.evaluation import score_onsets
from torchonset.families.table import Route, read_table
from torchonset.train.config import FusionConfig, load_config
from torchonset.train.growth import initial_head

# Written by the first release. Never change these files; a new format version gets a new folder.
STORED = Path(__file__).parents[1] / "stored" / "v1"
# The same formats, with the settings that were added to them later.
EXTENDED = STORED / "extended"
WAVEFORM = torch.from_numpy(synthesise_phrase()[0][10_000:32_050])


@torch.no_grad()
@pytest.mark.parametrize("folder", [STORED, EXTENDED], ids=["first", "extended"])
def test_version_1_checkpoints_give_the_results_that_they_gave(folder):
    expected = json.loads((folder / "results.json").read_text())
    head = create_detector(checkpoint=folder / "fusion.safetensors")
    assert head.threshold == 0.375
    torch.testing.assert_close(head(WAVEFORM), torch.tensor(expected["fusion"]), rtol=0, atol=2e-3)
    classifier = load_classifier(folder / "classifier.safetensors")
    assert classifier.classes == ["oud", "ney"]
    torch.testing.assert_close(classifier(WAVEFORM), torch.tensor(expected["classifier"]), rtol=0, atol=2e-3)


def test_version_1_configs_open():
    assert read_table(STORED / "table.yaml").families == {"oud": Route("hfc", 0.5), "ney": Route("pitch-yin")}
    assert read_table(EXTENDED / "table.yaml").families == {"oud": Route("learned", 0.6, 0.12)}
    config = load_config(FusionConfig, STORED / "fusion.yaml")
    assert config.optimiser.steps == 20 and len(config.model.inputs) == 7


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("name", ["learned", "learned-full", "learned-open", "learned-online"])
@pytest.mark.parametrize("release", ["v1", "v2"])
def test_a_config_that_spells_out_a_released_network_starts_from_its_successor(name, release):
    model = json.loads((STORED.parent / release / "networks.json").read_text())[name] | {"dropout": 0.3}
    head = initial_head(FusionConfig.model_validate({"init": name, "model": model}))
    samples, truth = synthesise_phrase()
    assert head.settings.dropout == 0.3
    assert score_onsets(truth, detect(samples, 44_100, method=head.eval())).f_measure > 0.9


@pytest.mark.slow
def test_a_version_1_run_resumes(tmp_path):
    (tmp_path / "own.run").mkdir()
    shutil.copy(STORED / "resume.ckpt", tmp_path / "own.run")
    output = tmp_path / "own.safetensors"
    assert (
        main(["train", "fusion", "--config", str(STORED / "fusion.yaml"), "-o", str(output), "--resume"]) == 0
    )
    log = next(tmp_path.glob("own.run/logs/*/metrics.csv")).read_text()
    assert {row["step"] for row in csv.DictReader(log.splitlines())} == {"19"}


def test_the_full_network_is_under_5_mb_and_the_other_checkpoints_under_1():
    paths = shipped_checkpoint("learned").parent.glob("*.safetensors")
    sizes = {path.stem: path.stat().st_size for path in paths}
    assert sizes.pop("learned-full") < 5e6 and max(sizes.values()) < 1e6


def newer(data, path):
    with safe_open(STORED / "fusion.safetensors", "pt") as file:
        header = json.loads(file.metadata()["torchonset"]) | {"format_version": 99}
    save_file({}, path, {"torchonset": json.dumps(header)})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda data, path: None, "no such checkpoint"),
        (lambda data, path: path.write_bytes(data[:-100]), "damaged"),
        (lambda data, path: path.write_bytes(data[:-2] + b"\x01\x02"), "checksum"),
        (lambda data, path: torch.save({}, path), "not a safetensors file"),
        (lambda data, path: save_file({"weight": torch.ones(1)}, path), "not a torchonset checkpoint"),
        (lambda data, path: path.write_bytes((STORED / "classifier.safetensors").read_bytes()), "of kind"),
        (newer, "version 99 is newer"),
    ],
)
def test_a_bad_checkpoint_is_named_with_its_fault(write, message, tmp_path):
    path = tmp_path / "own.safetensors"
    write((STORED / "fusion.safetensors").read_bytes(), path)
    with pytest.raises(CheckpointError, match=f"own.safetensors: .*{message}"):
        create_detector(checkpoint=path)


def test_diverged_weights_do_not_replace_a_checkpoint(tmp_path):
    path = Path(shutil.copy(STORED / "fusion.safetensors", tmp_path))
    checkpoint = read_checkpoint(path)
    checkpoint.weights["trunk.output.bias"][0] = torch.nan
    with pytest.raises(CheckpointError, match="diverged"):
        write_checkpoint(path, checkpoint)
    assert path.read_bytes() == (STORED / "fusion.safetensors").read_bytes()
