"""`paper=True` follows the printed settings and rules, and keeps the detectors' contract."""

import pytest
import torch

from torchonset import create_detector
from torchonset.core.filters import moving_median
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.resources import shipped_config
from torchonset.features import GroupDelay, PhaseSlope
from torchonset.strength.pitch import HarmonicPitchSteps, PitchSteps

PHRASE = torch.from_numpy(synthesise_phrase()[0])


@pytest.mark.parametrize(
    ("method", "milliseconds"),
    [
        ("spectral-flux", 5.7),
        ("auditory-flux", 8),
        ("auditory-group-delay", 4.5),
        ("pitch-hps", 8),
        ("auditory-fusion", 8),
    ],
)
def test_frames_are_as_far_apart_as_printed_unless_a_rate_is_given(method, milliseconds):
    assert 1000 / create_detector(method, paper=True).frame_rate == pytest.approx(milliseconds, abs=0.02)
    assert create_detector(method, paper=True, frame_rate=100).hop == 441


def test_the_phase_slope_is_the_median_over_nine_frames_and_21_bands():
    slope, sound = create_detector("phase-slope", paper=True).feature, PHRASE[10_000:20_000]
    delays = moving_median(GroupDelay(window=0.1, max_frequency=22050)(sound), 4, 4)
    expected = torch.stack([delays[:, start:stop].median(-1).values for start, stop in slope.spans], -1)
    assert slope.channels == 21 and PhaseSlope(max_frequency=22050).channels == 20
    torch.testing.assert_close(slope(sound)[4:-4], expected[4:-4] / -slope.limit)


def test_a_gap_takes_the_next_pitch_if_it_sounds_and_the_last_if_it_is_silent():
    a, c, noise, silence = [440.0, 0, 1], [523.25, 0, 1], [99, 0.9, 1], [99, 0.9, 0]
    frames = torch.tensor([[a, a, noise, noise, c, c, *[silence] * 300, a, [880, 0, 1]]])
    steps = PitchSteps(175)(frames).flatten()[1:]
    assert ((steps > 0.01).nonzero().flatten() + 1).tolist() == [2, 306]
    assert steps.max() == pytest.approx(3 / 6, abs=1e-3)


@pytest.mark.parametrize(("bands", "change"), [((35, 37), 2), ((35, 47), 0), ((35, 46), 0), ((36, 45), 9)])
def test_equation_24_takes_12_and_11_semitones_for_octave_errors(bands, change):
    assert HarmonicPitchSteps(125).changes(torch.tensor(bands).view(1, 2, 1))[0, 1] == change


def test_zhus_system_runs_zhus_detectors_but_a_users_table_runs_the_defaults():
    published = create_detector("adaptive", paper=True)
    assert {each.detector.baseline.kind for each in published.candidates} == {"mean"}
    own = create_detector("adaptive", paper=True, table=shipped_config("adaptive-paper"))
    assert all(each.threshold == create_detector(each.name).threshold for each in own.candidates)


@pytest.mark.slow
# Between them, these hold every part that only the published builds use.
@pytest.mark.parametrize("method", ["fusion", "auditory-fusion", "phase-deviation"])
def test_batches_scripts_gradients_and_devices(method):
    detector, items = (
        create_detector(method, paper=True),
        [PHRASE[:45_000], PHRASE[22_000:52_000], PHRASE[:0]],
    )
    batch, lengths = (
        torch.nn.utils.rnn.pad_sequence(items, batch_first=True),
        torch.tensor([*map(len, items)]),
    )
    strength = detector(batch.requires_grad_(), lengths)
    (gradient,) = torch.autograd.grad(strength.sum(), batch)
    assert gradient.isfinite().all() and gradient[0].any()
    with torch.no_grad():
        alone = detector.pick(detector(items[1]))
        assert alone.any() and torch.equal(detector.pick(strength)[1, : len(alone)], alone)
        assert torch.equal(detector.pick(torch.jit.script(detector)(items[1])), alone)
    assert detector.to("meta")(torch.empty(2, 9000, device="meta")).is_meta
