"""Sounds that only their surroundings tell from noise, at several rates and levels.

They are built here from plain formulas, not by the synthesis that the networks were trained on.
"""

import numpy as np
import pytest
import soxr
from scipy import signal
from sounds import RATE, faded, harmonic, placed, seconds

from torchonset import detect
from torchonset.evaluation import score_onsets

RATES_AND_LEVELS = [(44100, 0.5), (32000, 0.05), (48000, 0.01)]


def pink(rng, length):
    size = round(length * RATE)
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / RATE), 20)
    samples = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) / np.sqrt(hertz), size)
    return samples / samples.std()


def in_band(rng, size, low, high):
    sections = signal.butter(2, [low, high], "bandpass", fs=RATE, output="sos")
    samples = signal.sosfilt(sections, rng.standard_normal(size))
    return samples / samples.std()


def f_measure(onsets, samples, rate, level):
    samples = soxr.resample(level * samples / np.abs(samples).max(), RATE, rate)
    return score_onsets(onsets, detect(samples, rate)).f_measure


@pytest.mark.parametrize(("rate", "level"), RATES_AND_LEVELS)
@pytest.mark.parametrize("gap", [0.1, 0.125, 0.2, 0.33])
def test_faint_regular_ticks_in_hiss_are_found(gap, rate, level):
    rng, time, onsets = np.random.default_rng(rate), seconds(0.01), np.arange(0.5, 6, gap)
    ticks = (3.5 * in_band(rng, len(time), 3000, 12000) * np.exp(-time / 0.0015) for _ in onsets)
    samples = pink(rng, 6.5) + sum(placed(tick, [at], 6.5) for tick, at in zip(ticks, onsets, strict=True))
    assert f_measure(onsets, samples, rate, level) >= 0.93


@pytest.mark.parametrize(("rate", "level"), RATES_AND_LEVELS)
@pytest.mark.parametrize(("hertz", "shortest"), [(55, 0.085), (70, 0.065), (95, 0.07)])
def test_low_thumps_are_found_as_they_speed_up(hertz, shortest, rate, level):
    rng, time = np.random.default_rng(rate), seconds(0.05)
    onsets = 0.2 + np.cumsum(shortest + 0.5 * np.linspace(-1, 0.4, 40) ** 2)
    thump = 9 * np.sin(2 * np.pi * hertz * time) * np.hanning(len(time))
    samples = pink(rng, 9) + placed(thump, onsets, 9)
    assert f_measure(onsets, samples, rate, level) >= 0.93


@pytest.mark.parametrize(("rate", "level"), RATES_AND_LEVELS)
@pytest.mark.parametrize(("hertz", "under", "length"), [(82, 43, 16), (147, 38, 5), (330, 47, 10)])
def test_a_hand_on_the_strings_is_no_note_before_a_note_or_long_after(hertz, under, length, rate, level):
    rng, time, total = np.random.default_rng(rate), seconds(length), length + 3
    note = faded(harmonic(np.full(len(time), hertz)) * np.exp(-5 * time / length), 0.002, 1)
    note /= note[: RATE // 10].std()
    hand = faded(in_band(rng, RATE // 10, 150, 2000) * np.exp(-seconds(0.1) / 0.06), 0.004, 0.02)
    samples = placed(note, [1.2], total) + 10 ** (-under / 20) * placed(hand, [0.3, 0.7, length + 2.2], total)
    assert f_measure([1.2], samples + 2e-4 * pink(rng, total), rate, level) == 1
