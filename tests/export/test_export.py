"""Exported files: they run without torchonset, at any size, and give the eager model's onsets."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
import torch
from own_cues import band_rise

from torchonset import Detector, Resampled, TorchonsetError, create_detector, detect, list_methods
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.core.picking import PeakPicker
from torchonset.errors import UsageError
from torchonset.export.formats import EXPORT_FORMATS
from torchonset.export.graphs import TimedGraph
from torchonset.export.model import export_model
from torchonset.families.classifier import (
    FamilyClassifier,
    load_classifier,
    save_classifier,
)
from torchonset.fusion.head import FusionHead, HeadSettings, save_head
from torchonset.fusion.inputs import InputSettings
from torchonset.io.audio import load_audio

EXAMPLES = Path(__file__).parents[2] / "examples"
PHRASE = synthesise_phrase()[0]
# `learned` is tested with the options, and `learned-open` has the same kinds of layer.
GRAPH_METHODS = ["learned-online", "learned-full", "superflux", "spectral-flux"]
CASES = [(method, ".pt") for method in list_methods()] + [
    (method, suffix) for method in GRAPH_METHODS for suffix in (".pt2", ".onnx")
]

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
        PHRASE[None, :100_003],
        PHRASE[100_000:250_005].reshape(5, -1),
        np.zeros((1, 2000), np.float32),
    ]
    if "TORCHONSET_DATA" in os.environ:
        folder = Path(os.environ["TORCHONSET_DATA"])
        paths = [max((folder / name).glob("*.ogg")) for name in ("boeck", "singing", "drums")]
        batches.append(np.stack([load_audio(path, SAMPLE_RATE).samples[44_100:176_401] for path in paths]))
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


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")

    @cache
    def export(method, suffix, **options):
        path = folder / f"{'-'.join([method, *map(str, options.values())])}{suffix}"
        export_model(path, method=method, threshold=busy_threshold(method), **options)
        return path

    return export


@cache
@torch.no_grad()
def busy_threshold(method):
    """The method's own, unless that finds nothing in the phrase."""
    detector = create_detector(method)
    strength = detector(waveforms()[0])
    return detector.threshold if detector.pick(strength).any() else float(strength.quantile(0.95))


@torch.no_grad()
def assert_same_onsets(detector, threshold, outputs, tolerance=1e-5):
    for waveform, (strength, onsets) in zip(waveforms(), outputs, strict=True):
        expected = detector(waveform)
        torch.testing.assert_close(strength, expected, rtol=0, atol=tolerance * max(float(expected.max()), 1))
        assert torch.equal(onsets, detector.pick(expected, threshold))
    assert outputs[0][1].any()


@pytest.mark.parametrize(("method", "suffix"), CASES)
def test_file_gives_the_eager_onsets(method, suffix, exported, run_elsewhere):
    facts, outputs = run_elsewhere(exported(method, suffix))
    detector = create_detector(method)
    # TorchScript runs the same kernels. The auditory model's blocks have their seams elsewhere in a graph.
    tolerance = 1e-5 if suffix == ".pt" else 1e-2 if method == "learned-full" else 2e-4
    assert_same_onsets(detector, busy_threshold(method), outputs, tolerance)
    assert (facts["format_version"], facts["method"], facts["threshold"]) == (
        1,
        method,
        busy_threshold(method),
    )
    assert (facts["sample_rate"], facts["frame_rate"]) == (detector.sample_rate, detector.frame_rate)


@pytest.mark.parametrize("suffix", [".pt", ".pt2", ".onnx"])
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
    model = torch.jit.load(exported("superflux", ".pt"))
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


def load(path):
    return EXPORT_FORMATS[path.suffix].load(path.read_bytes())


@pytest.mark.parametrize(
    ("method", "suffix", "rate"),
    [
        ("hfc", ".pt", 16000),
        ("superflux", ".pt", 22050),
        ("learned", ".pt2", 22050),
        ("superflux", ".onnx", 16000),
    ],
)
def test_a_padded_batch_at_another_rate_gives_the_times_of_detect(method, suffix, rate, exported):
    samples = torch.from_numpy(soxr.resample(PHRASE, SAMPLE_RATE, rate))
    lengths = torch.tensor([len(samples), rate + 1234, 0])
    run = load(exported(method, suffix, sample_rate=rate, times=True, lengths=True))
    _, onsets, times = run(samples.repeat(3, 1), lengths)
    assert times.dtype == torch.float64 and onsets[1].sum() >= 2
    for row, size in enumerate(lengths):
        expected = detect(samples[:size], rate, method=method, threshold=busy_threshold(method))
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


@pytest.mark.parametrize(
    ("method", "rate"), [("learned", 44100), ("superflux", 22050), ("wavelet+pitch-yin", 16000)]
)
@torch.no_grad()
def test_a_piece_with_the_stored_context_gives_the_frames_of_the_whole(method, rate):
    graph = TimedGraph(create_detector(method), None, rate)
    samples = torch.from_numpy(soxr.resample(np.tile(PHRASE, 7), SAMPLE_RATE, rate))[None]
    start, stop = (graph.step * (seconds * rate // graph.step) for seconds in (17, 19))
    first, last, margin = (round(each / rate * graph.frame_rate) for each in (start, stop, graph.context))
    whole, piece = graph(samples), graph(samples[:, start - graph.context : stop + graph.context])
    torch.testing.assert_close(
        piece[0][:, margin:][:, : last - first], whole[0][:, first:last], rtol=0, atol=1e-3
    )
    assert torch.equal(piece[1][:, margin:][:, : last - first], whole[1][:, first:last])


def assert_prints_the_onsets(command, take, **options):
    printed = subprocess.run(command, capture_output=True, check=True, **options).stdout
    expected = detect(take, threshold=busy_threshold("learned"))
    assert len(expected)
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=0, atol=1e-4)


def test_onnxruntime_example_runs_in_pieces(exported, tmp_path):
    take, model = tmp_path / "take.flac", exported("learned", ".onnx", sample_rate=48000, times=True)
    soundfile.write(take, np.tile(PHRASE, 12), 48000)
    assert_prints_the_onsets([sys.executable, EXAMPLES / "onsets_onnx.py", model, take], take)


@pytest.mark.skipif(
    not (shutil.which("c++") and shutil.which("make")), reason="needs a C++ compiler and make"
)
def test_cpp_example(exported, tmp_path):
    program, take = tmp_path / "onsets", tmp_path / "take.wav"
    subprocess.run(["make", "-C", EXAMPLES, f"PYTHON={sys.executable}", f"PROGRAM={program}"], check=True)
    soundfile.write(take, PHRASE, SAMPLE_RATE, "FLOAT")
    assert_prints_the_onsets([program, exported("learned", ".pt", times=True)], take, input=PHRASE.tobytes())
