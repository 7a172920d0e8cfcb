"""The feature modules, used by themselves."""

import numpy as np
import pytest
import torch
from sounds import RATE, harmonic, seconds

from torchonset import features
from torchonset.features.hps import HarmonicProduct
from torchonset.features.windows import Decimator

EVERY_FEATURE = [(name, {}) for name in features.__all__ if name != "Feature"] + [
    (name, {"soft": True}) for name in ("Yin", "HarmonicPitch", "PhaseSlope")
]


def sine(hertz, duration=0.5, rate=RATE):
    return torch.sin(2 * torch.pi * hertz * torch.arange(round(duration * rate)) / rate)


@pytest.mark.parametrize(("name", "options"), EVERY_FEATURE)
@pytest.mark.parametrize("rate", [RATE, 16000])
def test_shapes_and_gradients(name, options, rate):
    feature = getattr(features, name)(rate, 100.0, **options)
    waveform = torch.stack([0.5 * sine(220, 0.3, rate), torch.zeros(round(0.3 * rate))])[
        None
    ].requires_grad_()
    frames = feature(waveform)
    assert frames.shape == (1, 2, 31, feature.channels)
    (gradient,) = torch.autograd.grad(frames.sum(), waveform)
    assert gradient.isfinite().all() and gradient[0, 0].any()


@pytest.mark.parametrize(("hop", "top"), [(441, 2640), (252, 4600), (441, 6000), (220, 300), (6, 3000)])
def test_a_decimator_filters_and_then_keeps_every_nth_sample(hop, top):
    decimator, waveform = Decimator(RATE, hop, top), torch.randn(2, 200 * hop)
    taps = decimator.matrix[: 2 * decimator.reach + 1, 0]
    expected = np.stack([np.convolve(row, taps, "same")[:: decimator.factor] for row in waveform])
    np.testing.assert_allclose(decimator(waveform), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["Yin", "HarmonicPitch"])
@pytest.mark.parametrize("soft", [False, True])
def test_pitch_is_right_to_the_semitone_from_110_to_880_hz(name, soft):
    pitches = 110 * 2 ** (np.arange(37) / 12)
    tones = torch.tensor(np.stack([harmonic(np.full(len(seconds(0.3)), f)) for f in pitches])).float()
    found = getattr(features, name)(soft=soft)(tones)[:, 25:40, 0]
    assert (12 * (found / torch.tensor(pitches)[:, None]).log2()).abs().max() < 0.5


def test_the_harmonic_product_peaks_at_the_fundamental_not_two_octaves_up():
    bands = torch.zeros(64)
    bands[[10, 22, 34]] = 1
    assert HarmonicProduct(12, (1, 2, 4))(bands).argmax() == 10


def test_a_unit_sine_has_magnitude_1_in_its_bin():
    spectrogram = features.Spectrogram()
    magnitude, where = spectrogram(sine(40 * spectrogram.bin_width))[40].max(0)
    assert where == 40 and magnitude == pytest.approx(1, abs=1e-3)


def test_group_delay_is_the_time_to_an_impulse():
    delay, waveform = features.GroupDelay(), torch.zeros(RATE)
    waveform[50 * delay.hop + 441] = 1
    torch.testing.assert_close(delay(waveform)[50], torch.full([delay.channels], 0.01), atol=2e-4, rtol=0)
    slope = features.PhaseSlope()(waveform)
    assert (slope[51] < 0).all() and (slope[52] > 0).all()


def test_the_auditory_channels_are_tuned_24_to_the_octave():
    auditory = features.AuditorySpectrogram()
    assert auditory.channels == 128
    torch.testing.assert_close(auditory.frequencies[24:], 2 * auditory.frequencies[:-24])
    for channel in (6, 40, 80, 120):
        assert abs(auditory(0.1 * sine(auditory.frequencies[channel]))[60].argmax() - channel) <= 1


@pytest.mark.parametrize("options", [{}, {"min_frequency": 92.5}, {"timed": True}])
def test_faded_auditory_filters_keep_a_loud_item_out_of_the_next(options):
    auditory = features.AuditorySpectrogram(frame_rate=100.0, fade=True, **options).double()
    noise = 0.3 * torch.randn(2 * RATE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    loud, silent = auditory(torch.stack([noise, torch.zeros_like(noise)]))
    assert silent.max() < 1e-6 * loud.max()


def test_the_hair_cells_saturate():
    auditory = features.AuditorySpectrogram(saturation=0.1)
    faint, soft, loud, louder = (auditory(level * sine(440))[60].max() for level in (1e-3, 2e-3, 0.5, 1))
    assert soft / faint == pytest.approx(2, abs=0.05)
    assert louder / loud < 1.3


def test_only_the_first_mfcc_changes_with_gain():
    noise, mfcc = 0.3 * torch.randn(RATE // 2, generator=torch.Generator().manual_seed(0)), features.MFCC()
    change = mfcc(noise) - mfcc(0.1 * noise)
    assert change.size(-1) == 24 and change[:, 0].min() > 1 and change[:, 1:].abs().max() < 0.01
