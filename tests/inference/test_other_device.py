"""Every method and every command off the CPU, on a device that refuses to mix with it."""

import contextlib
import io

import numpy as np
import pytest
import torch
from corpus_support import PHRASE, SAMPLE_RATE, write_clip, write_clips
from sounds import phrase_for

from torchonset import OnsetStream, classify, create_detector, detect, detect_many, export_model, list_methods
from torchonset.cli import main
from torchonset.inference import global_stage, local_stage

pytestmark = [pytest.mark.standin, pytest.mark.slow]


def largest_tensor(work):
    """In bytes."""
    from standin import OnDevice

    OnDevice.largest = 0
    work()
    return OnDevice.largest


def run(*words):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())) as output:
        assert main(list(map(str, words))) == 0
    return output.buffer.getvalue()


def test_the_device_refuses_to_mix():
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device="standin") + torch.ones(2)


@pytest.mark.parametrize("method", list_methods())
def test_each_method_gives_the_cpus_onsets_and_gradients(method):
    sound = phrase_for(method)[:50_000]
    found = detect(sound, SAMPLE_RATE, method=method, device="standin")
    torch.testing.assert_close(
        found, detect(sound, SAMPLE_RATE, method=method, device="cpu"), rtol=0, atol=1e-4
    )
    assert len(found)
    detector = create_detector(method).to("standin")
    waveform = torch.from_numpy(sound[10_000:30_000]).repeat(2, 1).to("standin").requires_grad_()
    strength = detector(waveform, torch.tensor([20_000, 9000]))
    strength.sum().backward()
    assert detector.pick(strength).device.type == "standin" and waveform.grad.cpu().any()


def shrink_batches(monkeypatch):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 1)
    monkeypatch.setattr(local_stage, "_ACCELERATOR_ROWS", 2)


COMMANDS = {
    "detect": "detect {audio}",
    "adaptive": "detect {audio} -m adaptive",
    "paper": "detect {audio} -m phase-slope --paper",
    "evaluate": "evaluate {folder} -m hfc",
    "plot": "plot {audio} -o {folder}/out.png -m hfc",
    "clicks": "clicks {audio} -o {folder}/out/clicks.wav -m hfc",
    "slice": "slice {audio} -o {folder}/out -m hfc",
    "classify": "classify {audio}",
}


@pytest.mark.parametrize("command", COMMANDS)
def test_no_tensor_of_a_command_grows_with_the_recording(command, tmp_path, monkeypatch):
    shrink_batches(monkeypatch)
    sizes = []
    for seconds in (6, 12):
        audio = write_clip(tmp_path / str(seconds) / "take.wav", seconds)
        audio.with_suffix(".onsets").write_text("0.3\n0.6\n")
        words = [word.format(audio=audio, folder=audio.parent) for word in COMMANDS[command].split()]
        sizes.append(largest_tensor(lambda words=words: run(*words, "--device", "standin")))
    assert 0 < sizes[1] <= sizes[0]


@pytest.mark.parametrize("call", [detect, classify])
def test_no_tensor_grows_with_an_array(call, monkeypatch):
    shrink_batches(monkeypatch)
    short, long = (
        largest_tensor(lambda n=n: call(np.tile(PHRASE, n), SAMPLE_RATE, device="standin")) for n in (1, 2)
    )
    assert 0 < long <= short


def test_the_curves_of_a_long_recording_leave_the_device(monkeypatch):
    shrink_batches(monkeypatch)
    monkeypatch.setattr(global_stage, "HELD_SECONDS", 1)
    detector, devices = create_detector("fusion").to("standin"), []
    detector.smooth.register_forward_pre_hook(lambda module, inputs: devices.append(inputs[0].device.type))
    for seconds in (1, 5):
        assert len(detect(PHRASE[: seconds * SAMPLE_RATE], SAMPLE_RATE, method=detector, device="standin"))
    assert devices == ["standin", "cpu"]


@pytest.mark.parametrize(("channels", "rate"), [(1, SAMPLE_RATE), (2, SAMPLE_RATE), (2, 48_000), (1, 16_000)])
def test_a_tensor_stays_on_its_device(channels, rate, monkeypatch):
    import standin

    sound, fetched = torch.from_numpy(PHRASE[:60_000]) * torch.tensor([[1.0], [-0.5]])[:channels], []
    expected, there, to_host = detect(sound, rate), sound.to("standin"), torch.Tensor.cpu
    detect(there, rate)  # the device is compared with the CPU on its first use
    monkeypatch.setattr(standin.OnDevice, "cpu", lambda self: fetched.append(self.numel()) or to_host(self))
    torch.testing.assert_close(detect(there, rate), expected, rtol=0, atol=1e-4)
    assert 0 < sum(fetched) < 1000


def test_a_corpus_with_decoding_processes(tmp_path):
    paths = write_clips(tmp_path, ["a.wav", "b.flac", "c.wav"])
    there, here = detect_many(paths, device="standin", workers=2), detect_many(paths, device="cpu", workers=0)
    for result, expected in zip(list(there), list(here), strict=True):
        np.testing.assert_allclose(result.onsets.times, expected.onsets.times, atol=1e-5)


def test_demo_and_benchmark(monkeypatch):
    monkeypatch.setattr("torchonset.corpus.speed._FILE_SECONDS", 1)
    assert len(run("demo", "--device", "standin").split()) == len(run("demo", "--device", "cpu").split()) > 10
    assert b"hfc" in run("benchmark", "-m", "hfc", "--device", "standin", "--minutes", 1, "--repeats", 1)


def test_streams_and_export_take_a_detector_and_samples_from_the_device(tmp_path):
    detector = create_detector("superflux", online=True).to("standin")
    assert len(
        OnsetStream(SAMPLE_RATE, method=detector).push(torch.from_numpy(PHRASE[:30_000]).to("standin"))
    )
    export_model(tmp_path / "model.pt", method=detector)
    assert next(detector.buffers()).device.type == "standin"
