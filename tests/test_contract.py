"""What every registered method must do."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from sounds import CLICK_TIMES, CLICKS, RATE, clicks_for, errors, held_note, phrase_for, placed

from torchonset import create_detector, detect, list_methods
from torchonset.core.phrase import synthesise_phrase

PHRASE = torch.from_numpy(synthesise_phrase()[0])
shipped = cache(create_detector)

pytestmark = pytest.mark.parametrize("method", list_methods())


@torch.no_grad()
def test_a_padded_batch_gives_what_each_item_gives_alone(method):
    detector, phrase = shipped(method), torch.from_numpy(phrase_for(method))
    items = [phrase[:70_001], 0.05 * phrase[140_000:190_000], phrase[13_000:13_200], phrase[:0]]
    # Whatever lies past an item's length must not count.
    batch = torch.nn.utils.rnn.pad_sequence(items, batch_first=True, padding_value=0.5)
    strength = detector(batch.reshape(2, 2, -1), torch.tensor([len(item) for item in items]).reshape(2, 2))
    assert strength.shape == (2, 2, 70_001 // detector.hop + 1)
    for row, item in zip(strength.flatten(0, 1), items, strict=True):
        alone = detector(item)
        torch.testing.assert_close(row[: len(alone)], alone, rtol=0, atol=3e-3 * float(alone.max()) + 1e-4)
        assert not row[len(alone) :].any()
        assert torch.equal(detector.pick(row)[: len(alone)], detector.pick(alone))
    assert detector.pick(strength).any()


def test_gradients_reach_the_waveform_and_are_finite_on_silence_too(method):
    sound = PHRASE[10_000:40_000]
    waveform = torch.stack([sound, torch.zeros(30_000), sound * (torch.arange(30_000) > 15_000)])
    (gradient,) = torch.autograd.grad(shipped(method)(waveform.requires_grad_()).sum(), waveform)
    assert gradient.isfinite().all()
    assert gradient[0].any()


def test_runs_on_the_meta_device(method):
    detector = copy.deepcopy(shipped(method)).to("meta")
    waveform = torch.empty(2, RATE, device="meta")
    assert detector.local(waveform).shape == (2, RATE // detector.hop + 1, detector.curve_count)
    assert detector.pick(detector(waveform)).is_meta


@pytest.mark.parametrize("click", CLICKS)
def test_clicks_are_timed_within_10_ms(method, click):
    found = detect(placed(clicks_for(method)[click], CLICK_TIMES, 2.9), RATE, method=method)
    assert np.median(errors(found, CLICK_TIMES)) <= 0.01


def test_an_onset_at_the_first_sample_is_found_and_none_where_the_audio_is_cut(method):
    note = held_note(duration=1.0)[:30_000] * np.exp(-np.arange(30_000) / 20_000)
    if method == "drums":  # It is trained to pass over the start of a loud pitched note.
        note *= 0.3
    burst = clicks_for(method)["burst"]
    note[: len(burst)] += burst
    found = detect(note, RATE, method=method)
    assert len(found) and found[0] <= 0.025
    assert found[-1] < len(note) / RATE - 0.1


@pytest.mark.parametrize("samples", [np.zeros(RATE), np.zeros(0), PHRASE[13_300:13_520]], ids=len)
def test_silence_nothing_and_5_ms_give_no_onsets(method, samples):
    found = detect(samples, RATE, method=method)
    assert found.shape == (0,) and found.dtype == torch.float64


@torch.no_grad()
def test_without_lengths_the_step_to_zeros_that_last_to_the_end_is_no_onset(method):
    detector, phrase = shipped(method), torch.from_numpy(phrase_for(method))
    # Plucked and bowed notes, cut while they sound.
    items = [phrase[:22_001], phrase[10_000:36_500], 0.1 * phrase[115_000:140_000]]
    batch = torch.stack([torch.nn.functional.pad(item, [0, 38_000 - len(item)]) for item in items])
    found = detector.pick(detector(batch))
    assert found.any()
    assert torch.equal(found, detector.pick(detector(batch, torch.tensor([*map(len, items)]))))


@torch.no_grad()
def test_a_lone_short_sound_before_such_zeros_is_still_found(method):
    detector = shipped(method)
    batch = np.stack([placed(click, [0.3], 0.7) for click in clicks_for(method).values()])
    for row in detector.pick(detector(batch)):
        assert errors(row.nonzero()[:, 0] / detector.frame_rate, [0.3]) < 0.025
