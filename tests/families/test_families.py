"""The family classifier, and the adaptive method that it steers."""

import json
import math
import shutil

import numpy as np
import pytest
import soundfile
import soxr
import torch
from scipy.signal import lfilter
from sounds import RATE, drum_beat
from torch.nn import functional as F

from torchonset import TorchonsetError, classify, classify_stretches, create_detector, detect, load_classifier
from torchonset.cli import main
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.resources import shipped_checkpoint, shipped_config
from torchonset.families.adaptive import table_rows
from torchonset.families.attacks import Downsampled
from torchonset.families.classifier import (
    FAMILIES,
    ClassifierSettings,
    FamilyClassifier,
    answer,
    save_classifier,
)
from torchonset.families.table import read_table
from torchonset.features.windows import Decimator
from torchonset.inference.frames import source_frames

PLUCKS = synthesise_phrase()[0][: 3 * RATE]
TAPS = drum_beat(3)
BATCH = torch.from_numpy(np.stack([TAPS, PLUCKS, TAPS]))


def table(folder, confidence=0.0, drums="{method: hfc, threshold: 0.5}"):
    path = folder / "table.yaml"
    path.write_text(
        f"confidence: {confidence}\nfallback: {{method: superflux}}\nfamilies:\n  drums: {drums}\n"
    )
    return path


def test_probabilities_at_any_level_and_rate():
    found = classify(TAPS, RATE)
    assert set(found) == set(FAMILIES) and next(iter(found)) == "drums"
    assert sum(found.values()) == pytest.approx(1)
    plain = classify(PLUCKS, RATE)
    assert classify(PLUCKS / 30, RATE) == pytest.approx(plain, abs=0.05)
    assert classify(soxr.resample(PLUCKS, RATE, 16000), 16000) == pytest.approx(plain, abs=0.02)


@pytest.mark.parametrize("samples", [np.zeros(RATE), np.zeros(0)], ids=len)
def test_silence_is_no_family(samples):
    assert classify(samples, RATE) == pytest.approx(dict.fromkeys(FAMILIES, 1 / 7))


def chirps(rng):
    """Like a small bird's: short, high glides."""
    song = []
    for _ in range(24):
        hertz = rng.uniform(2500, 5000) * np.geomspace(1, rng.uniform(0.6, 1.5), rng.integers(2000, 5000))
        song += [np.hanning(len(hertz)) * np.sin(2 * np.pi * np.cumsum(hertz) / RATE), np.zeros(2500)]
    return np.concatenate(song)


@pytest.mark.parametrize("gain", [1, 30, 1000])
@pytest.mark.parametrize("suffix", ["ogg", "flac"])
@pytest.mark.parametrize("rumble", [0, 2e-5])
def test_room_tone_is_unsure_at_any_gain(tmp_path, rumble, suffix, gain):
    """A codec drops whole bands of so faint a hiss, and a pause may end as the room's own sound comes in."""
    hiss, low = np.random.default_rng(1).standard_normal((2, 8 * RATE))
    room = lfilter([rumble], [1, -0.99], low * (np.arange(8 * RATE) > 7 * RATE))
    soundfile.write(path := tmp_path / f"a.{suffix}", 1.5e-5 * hiss + room, RATE)
    assert answer(classify(gain * soundfile.read(path)[0], RATE)) == "unsure"


NO_INSTRUMENT = {
    "silence": lambda rng: np.zeros(RATE),
    "white noise": lambda rng: rng.standard_normal(3 * RATE),
    "rumble": lambda rng: lfilter([0.02], [1, -0.995], rng.standard_normal(3 * RATE)),
    "chirps": chirps,
}


@pytest.mark.parametrize("name", NO_INSTRUMENT)
def test_a_sound_of_no_family_is_unsure_and_gets_the_fallback(tmp_path, capsys, name):
    soundfile.write(path := tmp_path / "a.wav", 0.2 * NO_INSTRUMENT[name](np.random.default_rng(0)), RATE)
    assert main(["classify", str(path)]) == 0
    assert capsys.readouterr().out.split("\t")[1] == "unsure"
    assert main(["classify", str(path), "--confidence", "0", "--json"]) == 0
    line = json.loads(capsys.readouterr().out)
    assert line["family"] in FAMILIES and set(line["probabilities"]) == set(FAMILIES)
    assert main(["detect", str(path), "-m", "adaptive", "-f", "json"]) == 0
    output, fallback = json.loads(capsys.readouterr().out), read_table(shipped_config("adaptive")).fallback
    assert (output["family"], output["selected_method"]) == ("unsure", fallback.method)


@pytest.mark.slow
def test_chunks_give_the_evidence_of_the_whole():
    classifier, long = load_classifier(), torch.from_numpy(np.tile(np.concatenate([TAPS, PLUCKS]), 8))
    with torch.no_grad():
        whole = classifier.evidence(classifier.prepare(F.pad(long, [40 * classifier.hop] * 2)[None]))[
            0, 40:-40
        ]
    torch.testing.assert_close(source_frames(classifier, long, RATE)[0], whole, rtol=0, atol=2e-3)


@pytest.mark.parametrize(("frame_rate", "top"), [(25, 6000), (175 / 6, 6000), (50, 2000), (25, 20000)])
def test_the_shared_audio_is_what_a_decimator_gives(frame_rate, top):
    downsampled = Downsampled(frame_rate, top)
    waveform = torch.from_numpy(TAPS[None, : 70 * downsampled.hop])
    expected = Decimator(RATE, math.gcd(downsampled.hop // 6, RATE), top)(waveform)
    torch.testing.assert_close(downsampled(waveform)[:, :70].flatten(1), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("samples", "count"), [(1, 1), (RATE, 1), (2 * RATE, 2), (2 * RATE + 4410, 3)])
def test_no_empty_stretch_follows_the_end(samples, count):
    assert len(classify_stretches(TAPS[:samples], RATE, seconds=1)) == count


def test_each_stretch_gets_its_own_family():
    first, second = classify_stretches(np.concatenate([TAPS, PLUCKS[:-2000]]), RATE, seconds=3)
    assert first["drums"] > 0.5 > second["drums"]
    with pytest.raises(TorchonsetError, match="at least"):
        classify_stretches(TAPS, RATE, seconds=0)


@pytest.mark.parametrize("rate", [16000, 48000])
def test_the_module_takes_audio_and_lengths_at_any_rate(rate):
    batch = torch.from_numpy(soxr.resample(BATCH.numpy().T, RATE, rate).T.copy())
    found = load_classifier(sample_rate=rate)(batch, torch.tensor([3, 2, 1]) * rate)
    expected = load_classifier()(BATCH, torch.tensor([3, 2, 1]) * RATE)
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


def test_the_module_is_batched_and_differentiable():
    classifier, batch = load_classifier(), BATCH.clone().requires_grad_()
    found = classifier(batch, torch.tensor([3 * RATE, RATE, 0]))
    torch.testing.assert_close(found[1], classifier(BATCH[1, :RATE]), rtol=0, atol=1e-4)
    found[:, 0].sum().backward()
    assert batch.grad.isfinite().all() and batch.grad[1].any()


def test_the_command_goes_on_past_a_bad_file(tmp_path, capsys):
    (tmp_path / "a.wav").write_text("not audio")
    soundfile.write(tmp_path / "b.flac", TAPS, RATE)
    assert main(["classify", str(tmp_path)]) == 1
    out, error = capsys.readouterr()
    path, family, probability = out.split("\t")
    assert (path, family) == (str(tmp_path / "b.flac"), "drums") and "a.wav" in error
    assert float(probability) == pytest.approx(classify(TAPS, RATE)["drums"], abs=0.02)
    assert main(["classify", path, "--every", "2", "--json"]) == 0
    assert [json.loads(line)["start"] for line in capsys.readouterr().out.splitlines()] == [0, 2]


@torch.no_grad()
def test_each_detector_runs_on_its_own_items_alone(tmp_path):
    adaptive, rows = create_detector("adaptive", table=table(tmp_path)), {}
    for candidate in adaptive.candidates:
        candidate.register_forward_pre_hook(lambda module, inputs: rows.update({module.name: len(inputs[0])}))
    mask = adaptive.pick(adaptive(BATCH))
    assert rows == {"hfc": 2, "superflux": 1}
    hfc = create_detector("hfc")
    assert torch.equal(mask[0], hfc.pick(hfc(BATCH[0]), 0.5))


@pytest.mark.parametrize(("confidence", "method"), [(0, "hfc"), (1, "superflux")])
def test_the_choice_is_in_the_output_and_an_unsure_classifier_falls_back(
    tmp_path, capsys, confidence, method
):
    soundfile.write(path := tmp_path / "taps.wav", TAPS, RATE)
    assert (
        main(
            ["detect", str(path), "-m", "adaptive", "--table", str(table(tmp_path, confidence)), "-f", "json"]
        )
        == 0
    )
    output = json.loads(capsys.readouterr().out)
    assert (output["family"], output["selected_method"]) == ("drums", method)


def test_a_table_can_name_a_network_beside_a_rule_based_method(tmp_path):
    adaptive = create_detector("adaptive", table=table(tmp_path, drums="{method: learned, threshold: 0.3}"))
    expected = detect(TAPS, RATE, threshold=0.3)
    assert len(expected) > 5
    torch.testing.assert_close(detect(TAPS, RATE, method=adaptive), expected, rtol=0, atol=1e-5)
    superflux = detect(PLUCKS, RATE, method="superflux")
    torch.testing.assert_close(detect(PLUCKS, RATE, method=adaptive), superflux, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_a_table_can_name_a_checkpoint_for_a_family(tmp_path):
    shutil.copy(shipped_checkpoint("learned-open"), tmp_path / "own.safetensors")
    path = table(tmp_path, drums="{checkpoint: own.safetensors}")
    path.write_text(path.read_text().replace("superflux", "learned"))
    adaptive = create_detector("adaptive", table=path)
    for samples, method in ((TAPS, "learned-open"), (PLUCKS, "learned")):
        expected = detect(samples, RATE, method=method)
        torch.testing.assert_close(detect(samples, RATE, method=adaptive), expected, rtol=0, atol=1e-5)
    with pytest.raises(TorchonsetError, match=r"table\.yaml: hfc takes no 'checkpoint'"):
        create_detector("adaptive", table=table(tmp_path, drums="{method: hfc, checkpoint: own.safetensors}"))


@pytest.mark.parametrize("first", [0.0, 0.25, 0.5, 0.5001, 0.75, 1.0])
@pytest.mark.parametrize("confidence", [0.0, 0.5, 0.75, 1.0])
def test_the_table_and_the_answer_are_sure_by_one_rule(first, confidence):
    row = table_rows(torch.tensor([first, 1 - first]), confidence)
    assert ["oud", "ney", "unsure"][row] == answer({"oud": first, "ney": 1 - first}, confidence)


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_a_sound_that_is_probably_of_no_class_is_unsure_with_any_number_of_classes(count):
    classifier = FamilyClassifier(ClassifierSettings(open_set=True), tuple("abcdefg"[:count]))

    def likeliest(no_class):
        outputs = torch.tensor([1 - no_class, *[1e-9] * (count - 1), no_class]).log()
        return classifier.logits(torch.cat([torch.tensor([0.5]), outputs])).softmax(-1).max()

    assert likeliest(0.49) > 0.5 >= max(map(likeliest, [0.51, 0.7, 0.999]))


def test_a_network_needs_a_classifier_whose_frames_fit(tmp_path):
    save_classifier(FamilyClassifier(ClassifierSettings()), own := tmp_path / "own.safetensors", {})
    with pytest.raises(TorchonsetError, match="frame rate must be 100 divided by a whole number"):
        create_detector("adaptive", table=table(tmp_path, drums="{method: learned}"), checkpoint=own)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hfc", "learned"])
@torch.no_grad()
def test_within_the_gap_of_a_family_one_onset_stays_in_every_kind_of_call(tmp_path, method):
    flams = TAPS + 0.7 * np.roll(TAPS, round(0.07 * RATE))
    close, apart = (
        create_detector("adaptive", table=table(tmp_path, drums=f"{{method: {method}, min_gap: {gap}}}"))
        for gap in (0, 0.1)
    )
    every, kept = (detect(flams, RATE, method=each).numpy() for each in (close, apart))
    assert np.diff(every).min() < 0.1 <= np.diff(kept).min()
    assert len(kept) >= len(every) // 3 and np.isin(kept, every).all()
    batch = torch.from_numpy(np.stack([flams, PLUCKS]))
    strength = apart(batch)
    np.testing.assert_allclose(apart.pick(strength)[0].nonzero()[:, 0] / apart.frame_rate, kept, atol=0.006)
    torch.testing.assert_close(strength[1], close(batch)[1])
    torch.testing.assert_close(
        apart.finish(apart.frames(batch), torch.tensor([3 * RATE] * 2)), strength, rtol=0, atol=1e-3
    )
    torch.testing.assert_close(torch.jit.script(apart)(batch), strength)


def test_the_soft_form_gives_the_classifier_a_gradient(tmp_path):
    adaptive = create_detector("adaptive", table=table(tmp_path), soft=True)
    adaptive(BATCH[:2]).sum().backward()
    gradient = adaptive.classifier.trunk.output.weight.grad
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{method: adaptive}", "not one of the methods that a table can name"),
        ("{method: hfc, min_gap: -1}", "families.drums: min_gap"),
        ("{method: hfc, min_gap: 80}", "families.drums: min_gap must be from 0 to 2 seconds"),
        ("{method: hfc, threshold: -1}", "families.drums: the threshold"),
        ("{method: hfc, threshold: 0,5}", "families.drums"),
        ("{checkpoint: lost.safetensors}", "families.drums: no such checkpoint"),
        ("hfc", "families.drums: expected"),
        ("{method: hfc}\n  tuba: {method: hfc}", "'tuba' is not one of"),
        ("{method: hfc}\nversion: 2", "version 2"),
    ],
)
def test_a_wrong_table_is_named_with_its_fault(tmp_path, entry, message):
    with pytest.raises(TorchonsetError, match=f"table.yaml: .*{message}"):
        create_detector("adaptive", table=table(tmp_path, drums=entry))
