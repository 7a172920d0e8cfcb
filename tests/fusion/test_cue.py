"""A user's module as a detector: alone, fused, by name, in a head, in a table and in a checkpoint."""

import logging
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from own_cues import BandRise, band_rise
from sounds import errors
from torch import nn
from torch.nn import functional as F

import torchonset
from torchonset import Cue, Detector, PeakPicker, create_detector, detect, register_method, save_detector
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.core.context import context_fault, fingerprint
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.core.picking import peak_positions
from torchonset.errors import CheckpointError, UsageError
from torchonset.fusion.decision import DecisionFusion
from torchonset.fusion.head import FusionHead, HeadSettings
from torchonset.fusion.inputs import InputSettings
from torchonset.io.audio import conform
from torchonset.methods import METHODS, create_rule_based

SAMPLES, TRUTH = synthesise_phrase()
PHRASE, PLUCKS = torch.from_numpy(SAMPLES[:110_000]), TRUTH[:8]
TESTS = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def registered():
    before = dict(METHODS)
    register_method("rise", band_rise)
    yield
    METHODS.clear()
    METHODS.update(before)


def finds_the_plucks(times):
    times = times[times > 0.1]  # some methods take the start of the faint noise for an onset
    return len(times) == len(PLUCKS) and errors(times, PLUCKS).max() < 0.02


@pytest.mark.parametrize("options", [{}, {"normalise": True, "threshold": 2}, {"hop": 256, "rate": 22050}])
@torch.no_grad()
def test_detect_gives_what_forward_gives_across_chunks(options):
    cue = band_rise(**options)
    assert finds_the_plucks(detect(PHRASE, SAMPLE_RATE, method=cue))
    long = torch.from_numpy(conform(PHRASE, SAMPLE_RATE, cue.sample_rate).samples).repeat(16)
    strength = cue(long.clone().requires_grad_())  # in one piece
    expected = peak_positions(strength, cue.pick(strength).nonzero()[:, 0]) / cue.frame_rate
    torch.testing.assert_close(detect(long, cue.sample_rate, method=cue), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("hop", "rate", "frame_rate", "one_by_one"),
    [
        (160, 16000, 100, False),
        (80, 16000, 100, False),
        (160, 16000, 175, False),
        (512, 44100, 100, True),
        (256, 22050, 175, True),
        (480, 48000, 50, False),
    ],
)
@torch.no_grad()
def test_at_other_rates_each_frame_is_the_modules_own_for_that_time(hop, rate, frame_rate, one_by_one):
    own = band_rise(hop, rate)
    feature = own.at_rates(SAMPLE_RATE, frame_rate).feature
    assert feature.one_by_one == one_by_one
    assert context_fault(feature) is None
    sound = PHRASE[:30_000]
    frames = feature(sound)
    peak = int(frames.sum(-1).argmax())
    for frame in range(peak - 3, peak + 4):
        # 0.2 s before the frame's time is a whole number of samples at every rate.
        cut = conform(sound[frame * feature.hop - 8820 :], SAMPLE_RATE, rate).samples
        expected = own.feature(cut[rate // 5 % hop :])[rate // 5 // hop]
        torch.testing.assert_close(frames[frame], expected, rtol=0, atol=1e-3 * float(frames.max()))


class Smoothed(nn.Module):
    def forward(self, waveform):
        level = F.avg_pool1d(waveform.abs(), 160)
        return F.avg_pool1d(F.pad(level, [20, 5]), 26, 1)


class Applied(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, waveform):
        return self.function(F.avg_pool1d(waveform.abs(), 160))


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (Smoothed(), {}, r"Smoothed reads about 0.2 s before a frame and 0.05 s after"),
        (Smoothed(), {"context": (0.2, 0.03)}, r"0.05 s after"),
        (Applied(lambda level: level / level.amax(1, keepdim=True)), {}, "scales by its whole input"),
        (Applied(lambda level: level.cumsum(1)), {}, "over half a second"),
        (Applied(lambda level: level[:, None].repeat(1, 8, 1)), {}, "frames second and any channels last"),
        (Applied(lambda level: level[:, ::2]), {}, "about 50 frames a second, not 100"),
        (Applied(lambda level: level[:, 10:]), {}, "about 0.1 s after a frame"),
        (Applied(lambda level: level.sum(1)), {}, "must give floats of"),
        (Applied(lambda level: level > 0), {}, "must give floats of"),
        (Applied(lambda level: (-level).log()), {}, "not finite"),
        (Smoothed, {}, "instance of torch.nn.Module"),
        (Smoothed(), {"sample_rate": 22050}, "220.5 samples apart"),
        (Smoothed(), {"context": 512}, "0 to 30 seconds"),
        (Smoothed(), {"context": -1}, "0 to 30 seconds"),
    ],
)
def test_a_module_that_is_not_as_stated_is_refused(module, options, message):
    with pytest.raises(UsageError, match=message):
        Cue(module, **{"sample_rate": 16000, "frame_rate": 100, "context": 0.02} | options)


def test_the_check_takes_the_suggested_context_and_leaves_no_trace():
    Cue(Smoothed(), sample_rate=16000, frame_rate=100, context=(0.2, 0.05))
    Cue(Smoothed(), sample_rate=16000, frame_rate=100, context=0, check=False)
    module, state = BandRise().train(), torch.get_rng_state()
    Cue(module, sample_rate=16000, frame_rate=100, context=0.03)
    assert module.dropout.training and torch.equal(state, torch.get_rng_state())


class Subclass(Detector):
    def __init__(self, reach):
        super().__init__(16000, 100, threshold=0.1, picker=PeakPicker(100))
        self.smoothed = Smoothed()
        self.set_reach(reach, reach)

    def local(self, waveform):
        return self.smoothed(F.pad(waveform, [0, 160])).unsqueeze(-1)


def test_a_subclass_with_too_short_a_context_gets_one_warning(caplog):
    with caplog.at_level(logging.WARNING, "torchonset"):
        torchonset.detector.for_recordings(Subclass(3200))
        assert not caplog.messages
        short = DecisionFusion([Subclass(3200), Subclass(160)])
        for _ in range(2):
            torchonset.detector.for_recordings(short)
    (message,) = caplog.messages
    assert message.startswith("Subclass reads about 0.2 s before")


def test_the_fingerprint_follows_what_a_users_code_computes(monkeypatch):
    before = fingerprint(create_detector("hfc+rise"))
    assert before == fingerprint(create_detector("hfc+rise")) and not fingerprint(create_detector("hfc"))
    monkeypatch.setattr(BandRise, "forward", lambda self, x, plain=BandRise.forward: plain(self, x).sqrt())
    assert before != fingerprint(create_detector("hfc+rise"))


def test_a_cue_is_fused_as_a_module_and_by_name():
    cue = band_rise(picker=PeakPicker(100, gap=0.08))
    cue.threshold = 0.45
    fused = DecisionFusion([cue, create_detector("hfc")], graded=True)
    assert (fused.frame_rate, fused.members[0].threshold, fused.members[0].picker.gap) == (175, 0.45, 14)
    for method in (fused, "rise+superflux", "spectral-flux+rise:2"):
        assert finds_the_plucks(detect(PHRASE, SAMPLE_RATE, method=method))


def test_a_family_table_names_a_cue(tmp_path):
    (tmp_path / "table.yaml").write_text("families: {}\nfallback: {method: rise}\n")
    adaptive = create_detector("adaptive", table=tmp_path / "table.yaml")
    assert finds_the_plucks(detect(PHRASE, SAMPLE_RATE, method=adaptive))


def test_a_head_reads_each_channel_leaves_the_cue_frozen_and_stores_its_name(tmp_path):
    head = FusionHead(HeadSettings((InputSettings("rise"),), width=8), detectors=create_rule_based).train()
    first, second = (head.prepare(PHRASE[None])[0] for _ in range(2))
    assert first.size(-1) == 4 and torch.equal(first, second) and not first.requires_grad
    head.features[0].detector.source.module.gains.mul_(2)
    save_detector(head, tmp_path / "head.safetensors")
    assert torch.equal(create_detector(checkpoint=tmp_path / "head.safetensors")(PHRASE), head.eval()(PHRASE))
    del METHODS["rise"]
    with pytest.raises(CheckpointError, match=r"'rise'.*register_method or install the package"):
        create_detector(checkpoint=tmp_path / "head.safetensors")


def test_a_trained_cue_is_saved_and_read_back(tmp_path, capsys):
    cue, path = create_detector("rise", hop=80, sample_rate=SAMPLE_RATE), tmp_path / "own.safetensors"
    optimiser = torch.optim.SGD(cue.parameters(), 0.1)
    (-cue(PHRASE).sum()).backward()
    optimiser.step()
    cue.threshold = 0.6
    save_detector(cue, path)
    assert read_checkpoint(path).settings == {"method": "rise", "options": {"hop": 80}, "threshold": 0.6}
    for method in ("rise", "learned"):
        again = create_detector(method, checkpoint=path, sample_rate=SAMPLE_RATE)
        assert (again.name, again.threshold) == ("rise", 0.6) and torch.equal(again(PHRASE), cue(PHRASE))
    assert create_detector("learned+rise", checkpoint=path).members[1].threshold == 0.6
    soundfile.write(tmp_path / "take.wav", PHRASE.numpy(), SAMPLE_RATE, "FLOAT")
    assert main(["detect", str(tmp_path / "take.wav"), "--checkpoint", str(path)]) == 0
    expected = detect(PHRASE, SAMPLE_RATE, method=cue.detector)
    np.testing.assert_allclose(np.array(capsys.readouterr().out.split(), float), expected, atol=1e-4)

    register_method("other", band_rise)
    with pytest.raises(CheckpointError, match="for 'rise', not 'other'"):
        create_detector("other", checkpoint=path)
    del METHODS["rise"]
    with pytest.raises(CheckpointError, match="needs the unknown method 'rise'"):
        create_detector(checkpoint=path)


def test_the_first_stored_checkpoint_of_a_registered_method_opens():
    cue = create_detector(checkpoint=TESTS / "stored" / "v1" / "registered.safetensors")
    assert (cue.name, cue.threshold, cue.hop) == ("rise", 0.6, 80)
    assert cue.feature.module.gains.tolist() == [1, 2, 3, 4]


def test_what_could_not_be_read_back_is_not_saved(tmp_path):
    path = tmp_path / "own.safetensors"
    for detector in (band_rise(), create_detector("superflux")):
        with pytest.raises(UsageError, match="neither a learned method nor a registered one"):
            save_detector(detector, path)
    with pytest.raises(UsageError, match="could not read it back"):
        save_detector(create_detector("ica"), path, method="rise")
    assert not path.exists()
    save_detector(band_rise(threshold=0.7), path, method="rise")
    assert create_detector(checkpoint=path).threshold == 0.7


def test_a_detector_or_a_partial_can_be_registered():
    cue = band_rise()
    register_method("instance", cue)
    register_method("partial", partial(Cue, BandRise(), sample_rate=16000, frame_rate=100, context=0.03))
    assert create_detector("instance") is not cue and cue.name == "BandRise"
    assert create_detector("partial", frame_rate=175).frame_rate == 175
    assert torchonset.list_methods()[-2:] == ["instance", "partial"]


def test_wrong_registrations():
    for name in ("learned", "spectrum", "all", "a+b", "a:2", "a,b", "", 3):
        with pytest.raises(UsageError, match="cannot name a method"):
            register_method(name, band_rise)
    with pytest.raises(UsageError, match="such as a Cue"):
        register_method("bare", BandRise())
    register_method("bare", BandRise)
    with pytest.raises(UsageError, match="must build a detector"):
        create_detector("bare")
    register_method("fixed", lambda: Subclass(3200))
    with pytest.raises(UsageError, match="make it a Cue"):
        create_detector("hfc+fixed")


@pytest.mark.slow
def test_an_entry_point_reaches_the_command_line_and_its_workers(tmp_path, monkeypatch):
    package = tmp_path / "site" / "own_cues-1.0.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: own-cues\nVersion: 1.0\n")
    names = "plugged = own_cues:band_rise\nbroken = nowhere:cue\nhfc = nowhere:cue\n"
    (package / "entry_points.txt").write_text(f"[torchonset.methods]\n{names}")
    (tmp_path / "takes").mkdir()
    for number in range(3):
        soundfile.write(tmp_path / "takes" / f"{number}.wav", PHRASE.numpy(), SAMPLE_RATE)
    monkeypatch.setenv("PYTHONPATH", f"{package.parent}:{TESTS}", prepend=":")
    script = """
from torchonset.cli import main
assert main("detect takes -o out -m plugged+hfc --workers 2".split()) == 0
assert main(["methods"]) == 0
assert main("detect takes/0.wav -m broken".split()) == 2
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "from own_cues:band_rise" in done.stdout and "nowhere:cue cannot be loaded" in done.stderr
    assert finds_the_plucks(np.loadtxt(tmp_path / "out" / "2.onsets"))


@pytest.mark.slow
@pytest.mark.standin
def test_a_module_that_is_on_a_device_stays_there():
    import standin

    cue = Cue(BandRise().to(standin.DEVICE).eval(), sample_rate=16000, frame_rate=100, context=0.03)
    found = cue.at_rates(SAMPLE_RATE, 175)(PHRASE[:30_000].to(standin.DEVICE))
    expected = band_rise(context=0.03).at_rates(SAMPLE_RATE, 175)(PHRASE[:30_000])
    torch.testing.assert_close(found.cpu(), expected)
