"""What users of other detectors complain of, with the default method and settings."""

import numpy as np
import pytest
from scipy import signal
from sounds import CLICK_TIMES, CLICKS, RATE, errors, faded, harmonic, held_note, in_a_hall, placed, seconds

from torchonset import detect, detect_notes
from torchonset.core.phrase import synthesise_phrase

PHRASE, TRUTH = synthesise_phrase()


def assert_onsets(samples, truth, tolerance):
    np.testing.assert_allclose(detect(samples, RATE).numpy(), truth, rtol=0, atol=tolerance)


def test_the_demo_phrase():
    assert_onsets(PHRASE, TRUTH, 0.025)


def test_a_passage_gives_the_same_onsets_30_db_quieter_and_inside_a_louder_file():
    alone = detect(PHRASE, RATE).numpy()
    quiet = PHRASE * 10 ** (-30 / 20)
    assert_onsets(quiet, alone, 0.001)
    loud = placed(3 * CLICKS["burst"], np.arange(0.1, 5, 0.21), 5.0037)
    inside = detect(np.concatenate([loud, quiet, loud]), RATE).numpy() - len(loud) / RATE
    np.testing.assert_allclose(inside[(inside > 0.05) & (inside < len(quiet) / RATE)], alone, atol=0.006)


@pytest.mark.parametrize("hertz", [147, 330, 784])
@pytest.mark.parametrize(("vibrato", "tremolo"), [(0, 0), (0.5, 0), (1, 0), (0, 0.5), (0.5, 0.3)])
@pytest.mark.parametrize("hall", [False, True])
def test_a_held_note_gives_one_onset(hertz, vibrato, tremolo, hall):
    samples = placed(held_note(hertz, 3.0, vibrato, tremolo), [0.5], 6.0)
    assert_onsets(in_a_hall(samples) if hall else samples, [0.5], 0.025)


@pytest.mark.parametrize("lowest", [131, 262, 523])
@pytest.mark.parametrize("length", [0.2, 0.5])
def test_slurred_semitones_at_constant_loudness_are_each_found(lowest, length):
    steps = np.repeat([0, 1, 2, 3, 2, 1, 0, 1], round(length * RATE))
    samples = placed(faded(harmonic(lowest * 2 ** (steps / 12))), [0.5], 1 + 8 * length)
    assert_onsets(samples, 0.5 + length * np.arange(8), 0.025)


@pytest.mark.parametrize("click", CLICKS)
def test_hits_40_ms_apart_are_each_found(click):
    times = [0.5, 0.54, 1.203, 1.243, 1.283, 1.323]
    assert_onsets(placed(CLICKS[click], times, 2.0), times, 0.01)


@pytest.mark.parametrize("level", [0.3, 0.003])
@pytest.mark.parametrize("kind", ["white", "brown", "hum", "hum and hiss"])
def test_steady_sound_gives_none_after_its_start(kind, level):
    white = np.random.default_rng(2).standard_normal(20 * RATE)
    hum = harmonic(np.full(len(seconds(20)), 50.0), 12)
    sounds = {"white": white, "brown": signal.lfilter([1], [1, -0.995], white), "hum": hum}
    samples = sounds.get(kind, hum + 0.01 * white)
    assert (detect(level * samples / np.abs(samples).max(), RATE) < 0.05).all()


@pytest.mark.parametrize("click", CLICKS)
def test_sharp_attacks_are_timed_within_5_ms(click):
    found = detect(placed(CLICKS[click], CLICK_TIMES, 2.9), RATE)
    assert len(found) == len(CLICK_TIMES) and errors(found, CLICK_TIMES).max() <= 0.005


def test_a_stretch_is_read_with_all_that_the_gate_reaches():
    quiet = PHRASE * 10 ** (-35 / 20)
    samples = np.concatenate([PHRASE, np.zeros(8 * RATE), quiet])
    start = len(PHRASE) / RATE + 8
    whole, part = (detect_notes(samples, RATE, start=each) for each in (0, start))
    assert len(part.times) > 3
    np.testing.assert_allclose(part.strengths, whole.strengths[whole.times >= start], atol=1e-4)
