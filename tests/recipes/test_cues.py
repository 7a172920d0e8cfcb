"""A method that is named for phase or pitch responds to that cue alone, and fails without it."""

import numpy as np
import pytest
from papers.scoring import Recording, peaks
from papers.variants import SINGLE_CUES, flattened, reversed_in_time, without_cue
from sounds import RATE, errors, faded, harmonic, held_note, seconds

from torchonset import create_detector, detect
from torchonset.core.phrase import synthesise_phrase

TIME = seconds(2.6)
CHANGES = np.array([0.6, 0.93, 1.5, 1.85])
NOTE = np.searchsorted(CHANGES, TIME)
# The level never changes. The slurs keep their phase, and the jumps keep their pitch.
SLURS = faded(harmonic(220 * 2 ** (np.array([0, 2, 5, 4, 7])[NOTE] / 12)), release=0.3)
JUMPS = faded(harmonic(np.full(len(TIME), 220.0)) * (-1) ** NOTE, release=0.3)
PHASE_METHODS = ["phase-slope", "phase-deviation", "auditory-group-delay", "complex-domain"]
PITCH_METHODS = ["pitch-yin", "pitch-hps"]


def inner_onsets(sound, method, **options):
    found = detect(sound, RATE, method=create_detector(method, **options)).numpy()
    return found[(found > 0.2) & (found < 2.2)]


@pytest.mark.parametrize("method", PHASE_METHODS)
def test_a_jump_of_phase_is_an_onset(method):
    found = inner_onsets(JUMPS, method)
    assert len(found) == len(CHANGES) and errors(found, CHANGES).max() < 0.03


@pytest.mark.parametrize("method", PITCH_METHODS)
@pytest.mark.parametrize("paper", [False, True])
def test_a_slur_is_an_onset(method, paper):
    found = inner_onsets(SLURS, method, paper=paper)
    assert len(found) == len(CHANGES) and errors(found, CHANGES).max() < 0.05


@pytest.mark.parametrize("method", PITCH_METHODS)
def test_a_swell_on_one_pitch_is_none_though_flux_hears_it(method):
    swell = faded(harmonic(np.full(len(TIME), 220.0)) * np.interp(TIME, [1.0, 1.04], [0.6, 1]), release=0.3)
    assert len(inner_onsets(swell, method)) == 0
    assert len(inner_onsets(swell, "spectral-flux")) == 1


@pytest.mark.parametrize("method", SINGLE_CUES)
def test_without_its_cue_a_method_loses_clearly(method):
    samples, truth = synthesise_phrase()
    recordings = [
        Recording("phrase", samples[: 3 * RATE], truth[:9]),
        Recording("slurs", SLURS.astype(np.float32), np.array([0, *CHANGES])),
    ]
    if method in PITCH_METHODS:  # where the magnitudes alone mislead
        recordings.append(
            Recording("tremolo", held_note(duration=2, tremolo=0.5).astype(np.float32), np.zeros(1))
        )
    whole = peaks(create_detector(method), recordings).f
    assert whole > 0.85
    for spoil in (flattened, reversed_in_time):
        assert peaks(without_cue(method, spoil).build(), recordings).f < whole - 0.15, spoil.__name__
