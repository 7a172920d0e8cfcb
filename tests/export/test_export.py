"""Exported files: they run without torchonset, at any size, and give the eager model's onsets."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
import torch
from own_cues import band_rise
from own_networks import causal_head

import torchonset
from torchonset import (
    Detector,
    Resampled,
    TorchonsetError,
    create_detector,
    detect,
    export_model,
    list_methods,
)
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.core.picking import PeakPicker
from torchonset.errors import UsageError
from torchonset.export.formats import EXPORT_FORMATS
from torchonset.export.graphs import DetectorGraph
from torchonset.families.classifier import FamilyClassifier, load_classifier, save_classifier
from torchonset.fusion.head import FusionHead, save_head
from torchonset.fusion.inputs import InputSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.inference.analysis import analyse
from torchonset.io.audio import load_audio

EXAMPLES = Path(__file__).parents[2] / "examples"
STORED = Path(__file__).parents[1] / "stored"
PHRASE = synthesise_phrase()[0]
# A captured graph takes many seconds to make, so few are, and the tests share them. benchmarks/exports.py
# exports every method in every format.
LEARNED_ONNX = ("learned", ".onnx", 48000)
SUPERFLUX_PROGRAM = ("superflux", ".pt2", 22050)

pytestmark = pytest.mark.slow

# Answers each line of stdin: runs a file on the waveforms of an archive, and saves the outputs in another.
STRANGER = """
import json, sys
sys.modules["torchonset"] = None
import numpy as np, torch

def load(path):
    if path.endswith(".onnx"):
        import onnxruntime
        session = onnxruntime.InferenceSession(path)
        facts = session.get_modelmeta().custom_metadata_map
        facts = {k: v if k in ("method", "torchonset_version") else json.loads(v) for k, v in facts.items()}
        return lambda waveform: session.run(None, {"waveform": waveform.numpy()}), facts
    if path.endswith(".pt2"):
        files = {"torchonset.json": ""}
        return torch.export.load(path, extra_files=files).module(), json.loads(files["torchonset.json"])
    model = torch.jit.load(path)
    return model, {name: getattr(model, name) for name in model.facts}

for line in sys.stdin:
    path, inputs, outputs = json.loads(line)
    model, facts = load(path)
    results = [model(torch.from_numpy(waveform)) for waveform in np.load(inputs).values()]
    torch.save([[r] if torch.is_tensor(r) else list(map(torch.as_tensor, r)) for r in results], outputs)
    print(json.dumps(facts), flush=True)
"""


@cache
def waveforms():
    """Batches of several shapes, from real recordings too if there are any."""
    batches = [
        PHRASE[None, :60_003],
        PHRASE[100_000:200_005].reshape(5, -1),
        np.zeros((1, 2000), np.float32),
    ]
    if "TORCHONSET_DATA" in os.environ:
        folder = Path(os.environ["TORCHONSET_DATA"])
        paths = [max((folder / name).glob("*.ogg")) for name in ("boeck", "singing", "drums")]
        batches.append(np.stack([load_audio(path, SAMPLE_RATE).samples[44_100:88_201] for path in paths]))
    return [torch.from_numpy(batch) for batch in batches]


@pytest.fixture(scope="module")
def run_elsewhere(tmp_path_factory):
    """Gives a file's facts, and its outputs for `waveforms`, from a process that cannot import torchonset."""
    folder = tmp_path_factory.mktemp("stranger")
    np.savez(folder / "in.npz", *waveforms())
    command = [sys.executable, "-W", "ignore", "-c", STRANGER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def run(path):
            request = [str(path), str(folder / "in.npz"), str(folder / "out.pt")]
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline()), torch.load(folder / "out.pt")

        yield run


def load(path):
    return EXPORT_FORMATS[path.suffix].load(path.read_bytes())


@torch.no_grad()
def assert_same_onsets(detector, threshold, outputs, tolerance=1e-5):
    for waveform, (strength, onsets, *_) in zip(waveforms(), outputs, strict=True):
        expected = detector(waveform)
        if detector.classes:
            curves, lengths = detector.frames(waveform), detector.unpadded_lengths(waveform)
            expected, strength, onsets = (
                detector.outputs(curves, lengths)["classes"].mT,
                strength.mT,
                onsets.mT,
            )
        torch.testing.assert_close(strength, expected, rtol=0, atol=tolerance * max(float(expected.max()), 1))
        assert torch.equal(onsets, detector.pick(expected, threshold))
    assert outputs[0][1].any()


@pytest.mark.parametrize("method", list_methods())
@torch.no_grad()
def test_torchscript_gives_the_eager_onsets(method, tmp_path, run_elsewhere):
    detector = create_detector(method)
    # One that finds something in the phrase.
    threshold = min(detector.threshold, 0.7 * float(detector(waveforms()[0]).max()))
    export_model(tmp_path / "model.pt", method=method, threshold=threshold)
    facts, outputs = run_elsewhere(tmp_path / "model.pt")
    assert_same_onsets(detector, threshold, outputs)
    assert (facts["format_version"], facts["method"], facts.get("classes", [])) == (
        1,
        method,
        detector.classes,
    )
    assert set(facts["class_thresholds"] if detector.classes else [facts["threshold"]]) == {threshold}
    assert (facts["sample_rate"], facts["frame_rate"]) == (detector.sample_rate, detector.frame_rate)


@pytest.mark.parametrize("case", [LEARNED_ONNX, SUPERFLUX_PROGRAM, ("hfc", ".pt", 16000)], ids=str)
def test_each_format_gives_the_eager_onsets_and_describes_itself(case, exported, run_elsewhere):
    method, suffix, rate = case
    path, detector = exported(method, suffix, rate, times=True), create_detector(method, sample_rate=rate)
    facts, outputs = run_elsewhere(path)
    assert_same_onsets(detector, detector.threshold, outputs, 2e-4)
    assert json.loads(Path(f"{path}.json").read_text()) == facts
    assert (facts["method"], facts["sample_rate"], facts["threshold"]) == (method, rate, detector.threshold)


@pytest.mark.parametrize("case", [LEARNED_ONNX, SUPERFLUX_PROGRAM, ("hfc", ".pt", 16000)], ids=str)
def test_a_file_holds_no_path_of_the_machine(case, exported):
    path = exported(*case, times=True)
    contents = path.read_bytes()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            contents += b"".join(map(archive.read, archive.namelist()))
    for folder in (Path(torchonset.__file__).parent, Path(torch.__file__).parent, path.parent):
        assert os.fsencode(folder) not in contents


@pytest.mark.parametrize("case", [LEARNED_ONNX, SUPERFLUX_PROGRAM, ("superflux", ".pt", 44100)], ids=str)
def test_padding_with_zeros_adds_no_onset(case, exported):
    method, _, rate = case
    samples, run = (
        torch.from_numpy(soxr.resample(PHRASE[:88_200], SAMPLE_RATE, rate)),
        load(exported(*case, times=True)),
    )
    # Each cut goes through a note that is still sounding.
    sizes = [round(seconds * rate) for seconds in (0.45, 0.72, 1.05, 1.37)]
    _, onsets, times = run(torch.stack([samples * (torch.arange(len(samples)) < size) for size in sizes]))
    for row, size in enumerate(sizes):
        expected = detect(samples[:size], rate, method=method)
        torch.testing.assert_close(times[row][onsets[row]], expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("suffix", [".pt", ".onnx"])
def test_a_recurrent_network_with_classes_over_a_cue_that_takes_a_median(suffix, tmp_path):
    head = causal_head("recurrent", InputSettings("group-delay"), classes=("tak", "düm"))
    take = PHRASE[:50_000]
    head.class_thresholds = analyse(head, take, SAMPLE_RATE).outputs["classes"].quantile(0.8, 0).tolist()
    facts = export_model(path := tmp_path / f"own{suffix}", method=head, times=True, lengths=True)
    assert (facts["classes"], facts["class_thresholds"]) == (["tak", "düm"], head.class_thresholds)
    analysis = analyse(head, take, SAMPLE_RATE)
    longer, lengths = torch.from_numpy(PHRASE[None, :60_000]), torch.tensor([len(take)])
    strength, onsets, times = (each[0] for each in load(path)(longer, lengths))
    torch.testing.assert_close(
        strength[: len(analysis.strength)], analysis.outputs["classes"], rtol=0, atol=1e-3
    )
    for number, name in enumerate(facts["classes"]):
        expected = analysis.onsets().times[analysis.onsets().labels == name]
        assert len(expected)
        np.testing.assert_allclose(times[:, number][onsets[:, number]], expected, rtol=0, atol=1e-3)


def test_a_description_keeps_its_fields(exported):
    for name, path in [
        ("model.pt.json", exported("hfc", ".pt", 16000, times=True)),
        ("live.pt.json", exported("learned-online", ".pt", 48000, stream=True)),
    ]:
        then, now = (json.loads(each.read_text()) for each in (STORED / "v4" / name, Path(f"{path}.json")))
        assert {key: type(value) for key, value in then.items()} == {key: type(now[key]) for key in then}


@pytest.mark.parametrize("suffix", [".pt", ".onnx"])
@torch.no_grad()
def test_classifier_carries_its_classes(suffix, tmp_path, run_elsewhere):
    own = tmp_path / "own.safetensors"
    save_classifier(FamilyClassifier(load_classifier().settings, ("oud", "ney", "kemençe")), own, {})
    export_model(tmp_path / f"model{suffix}", method="classifier", checkpoint=own)
    facts, outputs = run_elsewhere(tmp_path / f"model{suffix}")
    assert (facts["classes"], facts["sample_rate"]) == (["oud", "ney", "kemençe"], SAMPLE_RATE)
    for waveform, (probabilities,) in zip(waveforms(), outputs, strict=True):
        torch.testing.assert_close(probabilities, load_classifier(own)(waveform), rtol=0, atol=1e-4)


def test_command_exports_an_own_checkpoint(tmp_path, run_elsewhere, capsys):
    torch.manual_seed(0)
    head = FusionHead(HeadSettings((InputSettings("flux", summed=True),), frame_rate=50, width=8)).eval()
    save_head(head, tmp_path / "own.safetensors", {})
    path = tmp_path / "new" / "own.pt"
    assert main(["export", str(path), "--checkpoint", str(tmp_path / "own.safetensors"), "-t", "0.1"]) == 0
    assert capsys.readouterr().out == ""
    facts, outputs = run_elsewhere(path)
    assert facts["frame_rate"] == 50
    assert_same_onsets(head, 0.1, outputs)


def test_a_module_is_left_as_it_was(tmp_path):
    detector = create_detector("learned").double().train()
    export_model(tmp_path / "model.pt", method=detector)
    assert detector.training
    assert all(weight.requires_grad and weight.dtype == torch.float64 for weight in detector.parameters())


def test_torchscript_takes_any_length_and_a_new_threshold(exported):
    model = torch.jit.load(exported("superflux", ".pt", 44100, times=True))
    assert model(torch.zeros(2, 0))[1].tolist() == [[False], [False]]
    model.threshold = 1e9
    assert not model(waveforms()[0])[1].any()


class Unfaithful(Detector):
    def __init__(self):
        super().__init__(SAMPLE_RATE, 100, threshold=0.1, picker=PeakPicker(100))

    def local(self, waveform):
        curve = torch.nn.functional.pad(waveform, [0, 1])[:, :: self.hop, None].abs()
        return 2 * curve if torch.jit.is_scripting() else curve


def test_a_wrong_result_is_not_written(tmp_path):
    path = tmp_path / "model.pt"
    path.write_bytes(b"earlier")
    with pytest.raises(TorchonsetError, match=r"^Unfaithful cannot be exported to TorchScript: .*differs.*$"):
        export_model(path, method=Unfaithful())
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_a_failure_names_the_checkpoint(tmp_path, monkeypatch):
    save_head(causal_head("padding"), tmp_path / "own.safetensors", {})
    monkeypatch.setattr("own_networks.Padding.forward", untraceable)
    with pytest.raises(
        TorchonsetError, match=r"own.safetensors cannot be exported to TorchScript: no tracing"
    ):
        export_model(tmp_path / "model.pt", checkpoint=tmp_path / "own.safetensors")


def untraceable(network, inputs):
    assert not torch.jit.is_tracing(), "no tracing"
    return {"onset": inputs[0][..., :1]}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("model.tflite", {}, r"one of .pt \(TorchScript\), .pt2"),
        ("model.pt", {"method": "nonesuch"}, "unknown method"),
        ("model.pt", {"method": "superflux", "checkpoint": "own.safetensors"}, "takes no 'checkpoint'"),
        ("model.pt", {"method": "classifier", "threshold": 0.5}, "no threshold"),
        ("model.pt", {"method": "classifier", "times": True}, "no threshold, table or times"),
        ("model.pt", {"sample_rate": 48}, "whole number of hertz"),
        ("model.pt", {"table": "table.yaml"}, "takes no 'table'"),
        ("model.pt", {"method": torch.nn.ReLU()}, "not ReLU"),
        ("model.pt", {"method": "learned", "stream": True}, "learned cannot stream"),
        ("model.pt", {"method": "classifier", "stream": True}, "cannot stream"),
        ("model.pt", {"stream": True, "lengths": True}, "no table or lengths"),
        ("model.pt", {"threshold": -1}, "zero or more"),
    ],
)
def test_wrong_usage(name, options, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        export_model(tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


def test_onnx_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(UsageError, match=r"\[onnx\] extra"):
        export_model(tmp_path / "model.onnx")


@pytest.mark.parametrize(("method", "rate"), [("hfc", 16000), ("learned", 22050)])
def test_a_padded_batch_at_another_rate_gives_the_times_of_detect(method, rate, exported):
    samples = torch.from_numpy(soxr.resample(PHRASE, SAMPLE_RATE, rate))
    lengths = torch.tensor([len(samples), rate + 1234, 0])
    run = load(exported(method, ".pt", rate, times=True, lengths=True))
    _, onsets, times = run(samples.repeat(3, 1), lengths)
    assert times.dtype == torch.float64 and onsets[1].sum() >= 2
    for row, size in enumerate(lengths):
        expected = detect(samples[:size], rate, method=method)
        torch.testing.assert_close(times[row][onsets[row]], expected, rtol=0, atol=5e-4)


def test_the_command_takes_a_table_a_rate_and_lengths(tmp_path):
    (tmp_path / "table.yaml").write_text("families: {}\nfallback: {method: hfc, threshold: 3}\n")
    words = ["--sample-rate", "48000", "--lengths"]
    table = ["-m", "adaptive", "--table", str(tmp_path / "table.yaml")]
    assert main(["export", str(tmp_path / "table.pt"), *table, *words]) == 0
    assert main(["export", str(tmp_path / "family.pt"), "-m", "classifier", *words]) == 0
    samples = torch.from_numpy(soxr.resample(PHRASE[:88200], SAMPLE_RATE, 48000))[None]
    lengths, hfc = torch.tensor([48000]), create_detector("hfc", sample_rate=48000)
    model = torch.jit.load(tmp_path / "table.pt")
    assert (model.sample_rate, model.context) == (48000, None)
    assert torch.equal(model(samples, lengths)[1], hfc.pick(hfc(samples, lengths), 3))
    expected = load_classifier()(PHRASE[None, :44100])
    torch.testing.assert_close(load(tmp_path / "family.pt")(samples, lengths), expected, rtol=0, atol=0.02)


def test_a_resampled_cue_exports_at_its_rate(tmp_path):
    detector = Resampled(band_rise(), 22050)
    export_model(tmp_path / "cue.pt", method=detector)
    model, samples = torch.jit.load(tmp_path / "cue.pt"), torch.from_numpy(PHRASE[:40_000])
    assert model.sample_rate == 22050
    torch.testing.assert_close(model(samples)[0], detector(samples))


def test_a_resampled_classifier_exports_at_its_rate(tmp_path):
    classifier, samples = load_classifier(sample_rate=16000), torch.from_numpy(PHRASE[None, :40_000])
    assert export_model(tmp_path / "family.pt", method=classifier)["sample_rate"] == 16000
    torch.testing.assert_close(load(tmp_path / "family.pt")(samples), classifier(samples))


def strided_head():
    """Its frames depend on where a stride begins."""
    torch.manual_seed(0)
    return FusionHead(
        HeadSettings((InputSettings("spectrum", channels=(4,)),), frame_rate=175, stride=2)
    ).eval()


@pytest.mark.parametrize(
    ("method", "rate"),
    [("strided", 44100), ("strided", 22050), ("superflux", 22050), ("wavelet+pitch-yin", 16000)],
)
@torch.no_grad()
def test_a_piece_with_the_stored_context_gives_the_frames_of_the_whole(method, rate):
    detector = strided_head() if method == "strided" else create_detector(method)
    graph = DetectorGraph(Resampled(detector, rate), None, times=False, lengths=False)
    start = graph.context + graph.step * (rate // graph.step | 1)
    stop = start + graph.step * (rate // graph.step)
    samples = torch.from_numpy(
        np.resize(soxr.resample(PHRASE, SAMPLE_RATE, rate), stop + graph.context + rate)
    )[None]
    for shift in (0, graph.step):
        first, last, margin = (
            round(each / rate * graph.frame_rate) for each in (start + shift, stop, graph.context)
        )
        whole, piece = graph(samples), graph(samples[:, start + shift - graph.context : stop + graph.context])
        torch.testing.assert_close(
            piece[0][:, margin:][:, : last - first],
            whole[0][:, first:last],
            rtol=0,
            atol=1e-3 * whole[0].max(),
        )
        assert torch.equal(piece[1][:, margin:][:, : last - first], whole[1][:, first:last])


def assert_prints_the_onsets(command, take, method="learned", **options):
    printed = subprocess.run(command, capture_output=True, check=True, **options).stdout
    expected = detect(take, method=method)
    assert len(expected)
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=0, atol=1e-4)


def test_onnxruntime_example_runs_in_pieces(exported, tmp_path):
    take, model = tmp_path / "take.flac", exported(*LEARNED_ONNX, times=True)
    soundfile.write(take, np.tile(PHRASE, 7), 48000)
    assert_prints_the_onsets([sys.executable, EXAMPLES / "onsets_onnx.py", model, take], take)


@pytest.mark.skipif(
    not (shutil.which("c++") and shutil.which("make")), reason="needs a C++ compiler and make"
)
def test_cpp_example(exported, tmp_path):
    program, take = tmp_path / "onsets", tmp_path / "take.wav"
    subprocess.run(["make", "-C", EXAMPLES, f"PYTHON={sys.executable}", f"PROGRAM={program}"], check=True)
    soundfile.write(take, PHRASE, SAMPLE_RATE, "FLOAT")
    for method, options in [("superflux", {"times": True}), ("learned-online", {"stream": True})]:
        command = [program, exported(method, ".pt", 44100, **options)]
        assert_prints_the_onsets(command, take, method, input=PHRASE.tobytes())
