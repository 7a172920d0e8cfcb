"""The options of the rule-based methods, and what sets them apart."""

import numpy as np
import pytest
import torch
from sounds import RATE, errors, held_note, placed

from torchonset import TorchonsetError, create_detector, detect
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.picking import PeakPicker, backtrack_peaks, peak_positions
from torchonset.methods import METHODS

PHRASE, TRUTH = synthesise_phrase()
RULE_BASED = [name for name, method in METHODS.items() if method.rule_based]


def plucks_found(detector):
    found = detect(PHRASE[: 3 * RATE], RATE, method=detector)
    return (errors(found, TRUTH[:8]) < 0.05).sum()


@pytest.mark.parametrize("method", [*RULE_BASED, "adaptive"])
@pytest.mark.parametrize("paper", [False, True])
def test_own_and_published_settings_find_plucked_notes(method, paper):
    assert plucks_found(create_detector(method, paper=paper)) >= 6


# These rates have an odd hop, and a frame at the same sample as the usual rate after 0.4 s.
@pytest.mark.parametrize("frame_rate", [100, 140, 300])
def test_ica_runs_at_any_frame_rate_and_so_beside_a_network(frame_rate):
    usual, other = (create_detector("ica", frame_rate=rate).feature for rate in (175, frame_rate))
    sound = torch.from_numpy(PHRASE[:RATE])
    assert other(sound)[round(0.4 * frame_rate)] == pytest.approx(usual(sound)[70], rel=0.005)
    assert plucks_found(create_detector("ica", frame_rate=frame_rate)) >= 7


@pytest.mark.parametrize("method", ["phase-slope", "pitch-yin", "fusion"])
def test_soft_forms_find_them_too_and_have_a_gradient(method):
    detector = create_detector(method, soft=True)
    assert plucks_found(detector) >= 6
    waveform = torch.from_numpy(PHRASE[:RATE]).requires_grad_()
    (gradient,) = torch.autograd.grad(detector(waveform).sum(), waveform)
    assert gradient.isfinite().all() and gradient.any()


def test_vibrato_and_tremolo_fool_flux_most_and_complexflux_least():
    notes = [
        held_note(f, 2.0, vibrato, tremolo)
        for f in (196, 330, 523, 880)
        for vibrato, tremolo in ((0.3, 0.2), (0.3, 0.6), (1, 0.2), (0.5, 0.5), (0.5, 0), (0, 0.5))
    ]
    flux, superflux, complexflux = (
        sum(int((detect(placed(note, [0.3], 2.6), RATE, method=method) > 0.35).sum()) for note in notes)
        for method in ("spectral-flux", "superflux", "complexflux")
    )
    assert complexflux < superflux < flux


def test_a_median_baseline_follows_a_swell_and_a_fixed_one_does_not():
    curve = torch.linspace(0, 5, 200)
    curve[[50, 150]] += 1
    median, fixed = (
        create_detector("hfc", frame_rate=100, baseline=kind).baseline.subtract(curve[:, None])[:, 0]
        for kind in ("median", "fixed")
    )
    assert (median > 0.5).nonzero()[:, 0].tolist() == [50, 150]
    assert torch.equal(fixed, curve)


def test_the_picker_takes_the_first_of_a_plateau_and_the_higher_of_two_neighbours():
    strength = torch.zeros(40)
    strength[[5, 6, 15, 17, 30]] = torch.tensor([1, 1, 0.8, 0.9, 0.4])
    assert PeakPicker(100)(strength, 0.5).nonzero()[:, 0].tolist() == [5, 17]


def test_peaks_are_placed_between_frames_and_traced_to_their_foot():
    strength = (9 - (torch.arange(20) - 10.3).square()).relu()
    assert peak_positions(strength, torch.tensor([10])).item() == pytest.approx(10.3, abs=1e-4)
    assert backtrack_peaks(strength, torch.tensor([10]), 8).item() == 7


def test_units_and_backtracking():
    times = detect(PHRASE, RATE, method="superflux")
    assert torch.equal(
        detect(PHRASE, RATE, method="superflux", units="samples"), (times * RATE).round().long()
    )
    earlier = detect(PHRASE, RATE, method="superflux", backtrack=True)
    assert ((times - earlier > 0) & (times - earlier <= 0.11)).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PHRASE,), {}, "need their sample_rate"),
        (("take.flac", RATE), {}, "carries its own sample rate"),
        (("absent.flac",), {}, "absent.flac"),
        ((np.array([0.0, np.nan]), RATE), {}, "NaN"),
        ((PHRASE, RATE), {"method": "flux"}, "unknown method 'flux'"),
        ((PHRASE, RATE), {"device": "cuda:99"}, "cuda"),
        ((PHRASE, RATE), {"threshold": -1}, "threshold"),
        ((PHRASE, RATE), {"units": "frames"}, "unknown units"),
        ((PHRASE, RATE), {"method": "hfc", "checkpoint": "own.safetensors"}, "takes no 'checkpoint'"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(TorchonsetError, match=message):
        detect(*arguments, **options)
