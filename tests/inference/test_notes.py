"""A note's end, level and pitch, given its onset."""

import numpy as np
import pytest
import torch
from clean_sounds import RATE, TIMBRES, beeps, single_notes, tone

from torchonset.inference.frames import source_frames
from torchonset.notes import measures
from torchonset.notes.curves import NoteCurves
from torchonset.notes.measures import SILENCE, measure_notes

CURVES = NoteCurves()
TIME = np.arange(RATE // 4) / RATE


def measure(samples, times):
    curves, extent = source_frames(CURVES, np.asarray(samples, np.float32), RATE)
    return measure_notes(curves.numpy(), np.asarray(times, float), extent.duration)


@pytest.mark.parametrize("timbre", TIMBRES)
def test_clean_notes_are_measured_though_their_onsets_are_a_little_off(timbre):
    samples, truth = single_notes(timbre, 16, seed=2)
    ends, levels, pitches = measure(samples, truth[:, 0] + np.resize([-0.02, 0.0, 0.02], 16))
    assert ends == pytest.approx(truth[:, 1], abs=0.05)
    assert levels == pytest.approx(truth[:, 2], abs=1)
    # The second harmonic of the top note would have to stand in for all the others.
    known = truth[:, 3] < (100 if timbre == "no fundamental" else 128)
    assert pitches[known] == pytest.approx(truth[known, 3], abs=0.3)


def test_a_note_ends_in_noise_that_it_never_leaves_40_db_behind():
    samples, truth = single_notes("sawtooth", 12, seed=3, noise=1e-3)
    assert measure(samples, truth[:, 0]).ends == pytest.approx(truth[:, 1], abs=0.05)


@pytest.mark.parametrize(
    ("sound", "seconds", "decibels", "noise"),
    [
        *((hertz, 0.08, 9, "white") for hertz in (150, 1000, 12_000)),
        (2500, 0.3, -6, "white"),
        ("burst", 0.08, 6, "white"),
        ("glide", 1.0, 9, "white"),
        (1000, 0.08, 3, "pink"),
        (1000, 0.5, 9, "brown"),
        (3000, 0.08, 0, "hum"),
        ("burst", 0.2, 9, "hum"),
    ],
)
def test_a_beep_that_is_barely_above_the_noise_ends_in_time(sound, seconds, decibels, noise):
    samples, starts = beeps(sound, seconds, decibels, noise, count=3)
    assert measure(samples, starts).ends == pytest.approx(starts + seconds, abs=0.04)


@pytest.mark.parametrize("error", [-0.005, 0.0, 0.02])
def test_legato_notes_keep_their_own_level_and_last_until_the_next(error):
    levels, pitches = np.array([-3, -30, -6, -36, -20]), [60, 62, 74, 50, 50.5]
    parts = [tone(pitch, 0.2) * 10 ** (level / 20) for level, pitch in zip(levels, pitches, strict=True)]
    times = 0.1 + 0.2 * np.arange(5) + error
    found = measure(np.concatenate([np.zeros(4410), *parts]), times)
    assert found.levels == pytest.approx(levels, abs=0.5)
    assert found.pitches == pytest.approx(pitches, abs=0.1)
    assert found.ends.tolist() == [*times[1:], 1.1]


def test_a_fading_note_ends_40_db_under_its_peak():
    sound = tone(57, 2.0) * 10 ** (-2 * np.arange(2 * RATE) / RATE)
    assert measure(np.pad(sound, 4410), [0.1]).ends == pytest.approx([1.1], abs=0.02)


def test_an_impulse_has_its_level_wherever_the_onset_lies():
    samples = np.zeros(RATE)
    samples[[10_000, 20_000, 30_000]] = 0.5, -0.05, 0.25
    found = measure(samples, np.array([9_200, 20_000, 30_800]) / RATE)
    assert found.levels == pytest.approx([-6.02, -26.02, -12.04], abs=0.01)


@pytest.mark.parametrize(
    "sound",
    [
        np.random.default_rng(0).standard_normal(len(TIME)),
        np.sin(2 * np.pi * (1000 * TIME + 6000 * TIME**2)),
        np.sin(2 * np.pi * 12_000 * TIME),
        *(
            sum(tone(57 + step, 0.25) for step in chord)
            for chord in ([0, 4, 7], [0, 3, 7], [0, 7], [0, 4, 7, 10])
        ),
    ],
    ids=["noise", "glide", "too high", "major", "minor", "fifth", "seventh"],
)
def test_what_has_no_single_pitch_gets_none(sound):
    assert np.isnan(measure(np.pad(0.2 * sound, 4410), [0.1]).pitches).all()


def test_hum_does_not_lend_its_pitch():
    hit = 0.2 * np.random.default_rng(0).standard_normal(len(TIME)) * np.exp(-TIME / 0.03)
    samples = np.concatenate([0 * TIME, hit, 0 * TIME, 0.3 * tone(100, 0.05), 0 * TIME])
    found = measure(samples + 0.02 * np.sin(2 * np.pi * 50 * np.arange(len(samples)) / RATE), [0.25, 0.75])
    assert found.pitches == pytest.approx([np.nan, 100], abs=0.3, nan_ok=True)
    assert found.ends == pytest.approx([0.35, 0.8], abs=0.05)


@pytest.mark.parametrize("times", [[], [0.0], [0.0, 0.0, 0.001, 0.5], [0.3, 0.5, 9.0]])
@pytest.mark.parametrize("length", [0, 100, RATE // 2])
def test_any_onsets_in_silence(times, length):
    ends, levels, pitches = measure(np.zeros(length), times)
    assert (ends >= times).all() and (ends[:-1] <= times[1:]).all() and np.isfinite(ends).all()
    assert levels.tolist() == [SILENCE] * len(times) and np.isnan(pitches).all()


def test_batches_of_notes_change_nothing(monkeypatch):
    samples, truth = single_notes("square", 14, seed=4, noise=1e-3)
    whole = measure(samples, truth[:, 0])
    monkeypatch.setattr(measures, "_BATCH", 3)
    np.testing.assert_allclose(measure(samples, truth[:, 0]), whole, atol=1e-9)


def test_curves_are_the_same_in_a_batch_and_on_any_device():
    batch = torch.from_numpy(np.stack([tone(40, 0.3), tone(90, 0.3)])).float()
    torch.testing.assert_close(CURVES(batch)[1, 3:-3], CURVES(batch[1])[3:-3], atol=1e-3, rtol=1e-4)
    assert NoteCurves().to("meta")(batch.to("meta")).shape == (2, 16, 21)
