"""Precise times: a sharp attack is placed at its first sample, and a soft one keeps its time."""

import numpy as np
import pytest
import soundfile
from clean_sounds import RATE, hits_in_noise, sharp_attacks, tone

from torchonset import create_detector, detect
from torchonset.cli import main
from torchonset.inference.analysis import analyse

SUPERFLUX = create_detector("superflux")


def nearest(found, times):
    return np.abs(found.times - times[:, None]).argmin(1)


@pytest.mark.parametrize("kind", ["click", "noise", "kick", "bass", "pluck"])
@pytest.mark.parametrize("make", [sharp_attacks, hits_in_noise])
def test_a_hit_is_placed_within_half_a_millisecond(kind, make):
    samples, starts = make(kind, 5, seed=7)
    analysis = analyse(create_detector(), samples, RATE)
    found = analysis.onsets(precise=True)
    at = nearest(found, starts / RATE)
    assert found.times[at] == pytest.approx(starts / RATE, abs=5e-4) and found.columns["precise"][at].all()
    assert len(found.times) == len(analysis.onsets().times)


@pytest.mark.parametrize(("rate", "slow"), [(16_000, 1), (48_000, 1), (250_000, 6)])
def test_the_times_are_those_of_the_source_at_any_rate_and_in_any_stretch(rate, slow):
    samples, starts = sharp_attacks("noise", 4, seed=1, rate=round(rate / slow))
    start = starts[1] / rate - 0.01
    found = detect(samples, rate, method=SUPERFLUX, precise=True, slow=slow, start=start, units="samples")
    assert found.numpy() == pytest.approx(starts[1:], abs=4)


@pytest.mark.parametrize("shift", [1, 97, 310])
def test_a_shift_of_the_audio_moves_no_onset(shift):
    samples, _ = hits_in_noise("kick", 4, seed=2)
    first, second = (detect(np.pad(samples, (n, 0)), RATE, precise=True)[-4:] for n in (0, shift))
    assert (second - first).numpy() == pytest.approx(shift / RATE, abs=2.5e-4)


@pytest.mark.parametrize("attack", [0.03, 0.06, 0.15])
@pytest.mark.parametrize("timbre", ["sine", "sawtooth"])
def test_a_soft_attack_keeps_its_time(attack, timbre):
    note = 0.3 * tone(64, 0.5, timbre) * np.minimum(np.arange(RATE // 2) / RATE / attack, 1)
    analysis = analyse(SUPERFLUX, np.pad(note, (9000, 0)), RATE)
    found = analysis.onsets(precise=True)
    assert found.times.tolist() == analysis.onsets().times.tolist() != []
    assert not found.columns["precise"].any()


def test_a_table_says_which_each_onset_is(tmp_path):
    swell = 0.3 * tone(64, 0.5) * np.minimum(np.arange(RATE // 2) / 2000, 1)
    samples, starts = sharp_attacks("noise", 1, seed=0)
    soundfile.write(tmp_path / "a.wav", np.concatenate([samples, swell]), RATE)
    words = ["detect", str(tmp_path / "a.wav"), "-m", "superflux", "--precise", "-o", str(tmp_path / "a.csv")]
    assert main(words) == 0
    table = np.genfromtxt(tmp_path / "a.csv", None, delimiter=",", names=True, encoding=None)
    assert table["precise"].astype(bool).tolist() == [True, False]
    assert table[0][0] == pytest.approx(starts[0] / RATE, abs=1e-4)
