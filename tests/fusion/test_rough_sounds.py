"""Calls in noise, fast rolls, notes after digital silence, and backgrounds that hold no onset.

They are built here from plain formulas, not by the synthesis that the networks were trained on.
"""

import numpy as np
import pytest
from scipy import signal
from sounds import RATE, faded, harmonic, placed, seconds

from torchonset import detect
from torchonset.evaluation import score_onsets

MINUTE = 60 * RATE


def errors(onsets, samples, method="learned", window=0.025):
    score = score_onsets(onsets, detect(samples, RATE, method=method), window=window, merge=0)
    return score.misses, score.false_alarms


def noise(rng, size, slope=1.0):
    """Of unit power, which falls by 3 dB an octave for each unit of `slope`."""
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / RATE), 20)
    samples = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) / hertz ** (slope / 2), size)
    return samples / samples.std()


def slow(rng, hertz):
    """A minute of a smooth random curve, with about so many turns in a second."""
    points = rng.standard_normal(round(120 * hertz))
    return np.interp(np.linspace(0, 1, MINUTE), np.linspace(0, 1, 6000), signal.resample(points, 6000))


def band(samples, low, high):
    return signal.sosfilt(signal.butter(2, [low, high], "bandpass", fs=RATE, output="sos"), samples)


def calls_in_noise(rng, onsets, glide, attack):
    """Eight seconds of pink noise, with a sine 10 dB above it at each onset. `glide` is in hertz."""
    call = faded(np.sin(2 * np.pi * np.cumsum(glide) / RATE), attack, 0.08)
    return placed(call, onsets, 8) + 10 ** (-13 / 20) * noise(rng, 8 * RATE)


@pytest.mark.parametrize("level", [0.3, 0.01])
@pytest.mark.parametrize("hertz", [250, 360, 700, 1500, 3200, 7000, 9000])
def test_calls_10_db_above_the_noise_are_found(hertz, level):
    rng, onsets = np.random.default_rng(hertz), 1 + 1.513 * np.arange(5)
    glide = hertz * np.linspace(1, rng.uniform(0.95, 1.05), round(rng.uniform(0.2, 0.4) * RATE))
    samples = calls_in_noise(rng, onsets, glide, attack=rng.uniform(0.02, 0.05))
    assert errors(onsets, level * samples, window=0.06) == (0, 0)


@pytest.mark.parametrize("ratio", [0.75, 0.85, 1.2])
@pytest.mark.parametrize("hertz", [1900, 3700, 5500, 7600, 10000])
def test_a_whistle_that_glides_across_bands_is_one_onset(hertz, ratio):
    rng, onsets = np.random.default_rng(hertz), 1 + 1.513 * np.arange(5)
    glide = hertz * np.linspace(1, ratio, RATE // 4)
    samples = calls_in_noise(rng, onsets, glide, attack=0.03)
    assert errors(onsets, 0.3 * samples, window=0.06) == (0, 0)


@pytest.mark.parametrize("level", [0.2, 0.01])
@pytest.mark.parametrize(("hertz", "gap"), [(150, 0.04), (190, 0.04), (260, 0.04), (190, 0.05), (220, 0.06)])
def test_each_stroke_of_a_roll_is_found(hertz, gap, level):
    rng, time, onsets = np.random.default_rng(hertz), seconds(0.3), 0.5 + gap * np.arange(24)
    samples = 5e-4 * rng.standard_normal(3 * RATE)
    for onset in onsets:
        stroke = 0.6 * rng.standard_normal(len(time)) + 0.5 * np.sin(2 * np.pi * hertz * time)
        samples += placed(stroke * np.exp(-time / 0.04), [onset], 3)
    assert errors(onsets, level * samples, window=0.02) == (0, 0)


@pytest.mark.parametrize("method", ["learned", "learned-online"])
@pytest.mark.parametrize("level", [1, 0.02])
@pytest.mark.parametrize("hertz", [82, 220, 587, 1400])
def test_notes_between_exact_zeros_are_found(hertz, level, method):
    note = faded(harmonic(np.full(RATE // 2, hertz)) * np.exp(-3 * seconds(0.5)), 0.005)
    onsets = 1 + 1.6 * np.arange(4)
    assert errors(onsets, level * placed(note, onsets, 7), method) == (0, 0)


def hiss(rng):
    return noise(rng, MINUTE, rng.uniform(0, 2))


def wind(rng):
    gusts = np.exp(0.6 * slow(rng, 0.4))
    return gusts * noise(rng, MINUTE, 2) + gusts**2 * band(noise(rng, MINUTE), 400, 900)


def surf(rng):
    waves = (0.55 + 0.45 * np.sin(2 * np.pi * seconds(60) / 8 + slow(rng, 0.1))) ** 2
    return (0.2 + waves) * noise(rng, MINUTE, 1.5) + waves**2 * band(noise(rng, MINUTE, 0), 1500, 9000)


def rain(rng):
    drops = (rng.random(MINUTE) < 1500 / RATE) * rng.standard_normal(MINUTE)
    return np.exp(0.2 * slow(rng, 0.2)) * (band(drops, 1000, 9000) + 0.06 * noise(rng, MINUTE))


def traffic(rng):
    cars = sum(1 / (1 + ((seconds(60) - passing) / 1.5) ** 2) for passing in rng.uniform(0, 60, 9))
    engine = harmonic(55 * np.exp(0.1 * slow(rng, 0.2)), 12)
    return 0.3 * noise(rng, MINUTE, 2) + cars * (band(noise(rng, MINUTE), 200, 2500) + engine)


def murmur(rng):
    voices = (harmonic(pitch * np.exp(0.1 * slow(rng, 1.5))) for pitch in rng.uniform(95, 240, 12))
    talk = sum(slow(rng, 4).clip(0) * band(voice, 200, rng.uniform(700, 2500)) for voice in voices)
    return talk / talk.std() + 0.1 * noise(rng, MINUTE)


def far_murmur(rng):
    return sum(
        slow(rng, 4).clip(0) * band(noise(rng, MINUTE), low, 3 * low) for low in rng.uniform(200, 900, 12)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hiss, wind, surf, rain, traffic, murmur, far_murmur])
def test_a_minute_of_background_gives_at_most_one_onset(kind):
    samples = kind(np.random.default_rng(0))
    assert len(detect(0.03 * samples / samples.std(), RATE)) <= 1
