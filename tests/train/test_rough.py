"""Loud noise, halls and rooms keep the labels true."""

import sys

import numpy as np
import pytest
import soundfile
import torch

from torchonset.errors import ConfigError
from torchonset.train.config import Augmentation, Data, Rooms, Synthetic
from torchonset.train.data.augment import add_silence
from torchonset.train.data.cache import Cache, Features, save_features
from torchonset.train.data.recordings import read_recordings
from torchonset.train.data.rough import clearances, roughen
from torchonset.train.data.sources import RealSource, SyntheticSource
from torchonset.train.synthesis.backgrounds import noises
from torchonset.train.synthesis.clips import CLASS, CLIP_SAMPLES, IGNORED, NO_CLASS, RATE, Clip, marks, rms
from torchonset.train.targets import frame_targets


def beeps(levels, hertz=3000):
    samples = np.zeros(CLIP_SAMPLES, np.float32)
    for second, level in enumerate(levels, 1):
        samples[second * RATE :][:8820] = level * np.sin(2 * np.pi * hertz * np.arange(8820) / RATE)
    return Clip(samples, marks(1 + np.arange(len(levels))))


@pytest.mark.parametrize("kind", ["steady", "wind", "rain", "surf", "water", "traffic", "talkers"])
def test_backgrounds_fill_a_clip_at_about_unit_power(kind):
    samples = getattr(noises, kind)(np.random.default_rng(0))
    assert samples.shape == (CLIP_SAMPLES,) and samples.dtype == np.float32 and 0.9 < rms(samples) < 3


@pytest.mark.parametrize("hertz", [400, 3000, 7000])
def test_a_tone_is_clear_under_broadband_noise_but_not_under_noise_in_its_own_band(hertz):
    noise = np.random.default_rng(0).standard_normal(CLIP_SAMPLES).astype(np.float32)
    spectrum = np.fft.rfft(noise) * (np.abs(np.fft.rfftfreq(CLIP_SAMPLES, 1 / RATE) / hertz - 1) < 0.1)
    narrow = np.fft.irfft(spectrum) + 1e-3 * noise
    clip = beeps([1, 1, 1], hertz)
    broad = clearances(clip, noise)
    assert broad.min() > 14
    assert (clearances(clip, 3 * narrow / rms(narrow)) < 8).all()
    np.testing.assert_allclose(clearances(clip, 10 * noise), broad - 20, atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_only_the_onset_that_noise_covers_is_ignored_and_the_clean_clip_is_kept(seed):
    clip = beeps([0.5, 0.5, 1e-6, 0.5, 0.5])
    span = slice(RATE // 2, 7 * RATE)
    rough = roughen(clip, np.random.default_rng(seed), Augmentation(loud_noise=1), span)
    assert rough.onsets[:, CLASS].tolist() == [NO_CLASS, NO_CLASS, IGNORED, NO_CLASS, NO_CLASS]
    assert rough.clean is clip.samples and np.abs(rough.samples).max() == pytest.approx(0.5, rel=1e-3)
    assert rough.samples[span].all() and not rough.samples[: span.start].any()


def test_an_ignored_onset_costs_nothing_but_its_audible_neighbour_counts():
    onsets = torch.from_numpy(marks([0.5, 0.53], classes=[IGNORED, NO_CLASS])).float()
    weights = frame_targets(onsets[None], torch.zeros(1, 100, 1), 100)[1].flatten()
    assert weights[46:50].max() < 0.001 and weights[53] > 0.999 and weights[:45].min() == 1


def test_silence_leaves_exact_zeros_before_onsets_and_their_attacks_whole():
    clip = beeps([0.5] * 6)
    noisy = clip.with_samples(clip.samples + 0.01)
    gated = np.reshape(
        [add_silence(noisy, np.random.default_rng(n)).samples for n in range(80)], (80, 8, RATE)
    )
    assert np.mean(gated[:, :6, -RATE // 50] == 0) == pytest.approx(0.8, abs=0.1)
    assert (gated[:, 1:7, :4410] == noisy.samples.reshape(8, RATE)[1:7, :4410]).all()


def test_a_recorded_room_delays_no_onset(tmp_path):
    tail = 0.02 * np.random.default_rng(0).standard_normal(RATE // 2) * np.linspace(1, 0, RATE // 2)
    soundfile.write(tmp_path / "room.wav", np.concatenate([np.zeros(2000), [0.9], tail]), RATE)
    clip, rooms = beeps([0.5]), Rooms(path=tmp_path).files()
    changes = Augmentation(recorded_room=1)
    samples = roughen(clip, np.random.default_rng(0), changes, slice(0, CLIP_SAMPLES), rooms=rooms).samples
    assert np.argmax(np.abs(samples) > 0.01) / RATE == pytest.approx(1, abs=0.002)
    assert rms(samples[round(1.25 * RATE) :][:4410]) > 0.01
    with pytest.raises(ConfigError, match=r"set rooms\.path"):
        SyntheticSource("hits", Synthetic(augmentation=changes))


def test_a_teacher_reads_the_clean_clip(tmp_path):
    def render(loud_noise):
        changes = Augmentation(loud_noise=loud_noise)
        return SyntheticSource("hits", Synthetic(augmentation=changes))

    clips = Cache(tmp_path).clips(render(1), 0.004, 0)
    save_features(clips, Features(lambda audio, _: [audio[..., None]], ["teacher"]), clean=True)
    for clip in clips:
        np.testing.assert_array_equal(clip.read("teacher")[:, 0], clip.samples(clean=True))
        assert not np.array_equal(clip.samples(clean=True), clip.samples())
    plain, rough = (render(chance).clip(np.random.default_rng(0)) for chance in (0, 1))
    np.testing.assert_array_equal(rough.clean, plain.samples)


def test_training_goes_on_without_tempo_changes_if_torchaudio_does_not_load(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "take.wav", beeps([0.5] * 6).samples, RATE)
    (tmp_path / "take.onsets").write_text("1\n2\n3\n4\n5\n6\n")
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    with pytest.warns(UserWarning, match="without tempo changes.*CPU-only"):
        source = RealSource(read_recordings(tmp_path), Data(augmentation=Augmentation(tempo=1)))
    assert len(source.clip(np.random.default_rng(0)).onsets)
