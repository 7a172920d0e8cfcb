"""Augmentation and synthesis keep the labels on the sound."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal
from sounds import CLICK_TIMES, CLICKS, RATE, errors, faded, harmonic, held_note, placed

from torchonset import detect
from torchonset.errors import ConfigError
from torchonset.train.config import Synthetic
from torchonset.train.data import augment, cache
from torchonset.train.data.cache import Cache
from torchonset.train.data.sources import SyntheticSource
from torchonset.train.synthesis.acoustics import loudest
from torchonset.train.synthesis.banks import LEAD, load_instrument
from torchonset.train.synthesis.clips import CLASS, CLIP_SAMPLES, NO_CLASS, Clip, decibels, marks, mix
from torchonset.train.synthesis.kinds import KINDS

BACKGROUNDS = ("flutter", "outdoors", "drizzle", "crowd", "whispers", "ambience", "room-tone")
BARELY_AUDIBLE = ("ticks", "drumming")
CLIP = Clip(placed(CLICKS["burst"], CLICK_TIMES, 3), marks(CLICK_TIMES))
SOUNDFONTS = Synthetic().soundfonts[:1]


def label_errors(clip):
    return errors(detect(clip.samples, RATE, method="superflux", threshold=0.5), clip.onsets[:, 0])


def share_found(clips):
    """The share of the labels at which a network finds an onset. superflux misses soft and ghost notes."""
    found = [errors(detect(clip.samples, RATE, method="learned-open"), clip.onsets[:, 0]) for clip in clips]
    return np.mean(np.concatenate(found) < 0.03)


@pytest.mark.parametrize("change", [augment.change_speed, augment.change_tempo])
@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_changes_of_time_move_the_labels_along(change, factor):
    changed = change(CLIP, factor)
    np.testing.assert_allclose(changed.onsets[:, 0], CLICK_TIMES / factor)
    assert label_errors(changed).max() < 0.015


@pytest.mark.parametrize(
    "effect", ["reverberate", "vary_gain", "add_noise", "equalise", "limit_band", "transcode"]
)
def test_effects_change_the_sound_and_delay_nothing(effect):
    for seed in range(4):
        changed = CLIP.with_samples(getattr(augment, effect)(CLIP.samples, np.random.default_rng(seed)))
        assert changed.samples.shape == CLIP.samples.shape and not np.allclose(changed.samples, CLIP.samples)
        assert np.median(label_errors(changed)) < 0.01


def test_mixing_joins_labels_and_merges_those_that_sound_as_one():
    other = Clip(CLIP.samples, marks([0.41, 0.7]))
    np.testing.assert_allclose(mix([CLIP, other], [0, 0]).onsets[:3, 0], [0.405, 0.7, CLICK_TIMES[1]])


@pytest.mark.parametrize(
    ("kind", "live"), [*((kind, 0) for kind in Synthetic().kinds), ("piano", 1), ("mixture", 1)]
)
def test_synthetic_clips_are_seeded_and_sound_where_they_are_labelled(kind, live):
    if KINDS[kind].soundfonts and not SOUNDFONTS[0].exists():
        pytest.skip("the soundfont is not installed")
    source = SyntheticSource(kind, Synthetic(live=live, soundfonts=SOUNDFONTS))
    first, again, second = (source.clip(np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert first.samples.shape == (CLIP_SAMPLES,) and np.isfinite(first.samples).all()
    np.testing.assert_array_equal(first.onsets, again.onsets)
    if kind == "background":
        assert first.samples.any() and not len(first.onsets)
    else:
        assert share_found([first, second]) > 0.5


@pytest.fixture(scope="module")
def banks(tmp_path_factory):
    """Notes that begin 60 ms into their files, as a sample library's may."""
    root = tmp_path_factory.mktemp("banks")
    burst = placed(CLICKS["burst"], [0.06], 0.5)
    glide = np.repeat([200.0, 250.0], [RATE // 3, RATE])
    sounds = {
        "drums/hits": [burst],
        "noises/keys": [burst],
        "voice/slurs": [placed(faded(harmonic(glide)), [0.06], 2)],
    }
    for family in ("bowed", "wind", "plucked", "voice"):
        sounds[f"{family}/notes"] = [placed(held_note(hertz, 1.5), [0.06], 2) for hertz in (220, 330)]
    decay = np.exp(-4 * np.arange(round(1.5 * RATE)) / RATE)
    sounds["piano/notes"] = [placed(held_note(55 * 2**n, 1.5) * decay, [0.06], 2) for n in range(6)]
    for folder, notes in sounds.items():
        for number, note in enumerate(notes):
            (root / folder).mkdir(parents=True, exist_ok=True)
            soundfile.write(root / folder / f"{number}.wav", note, RATE)
    return root


def test_a_banks_notes_are_measured(banks):
    low, high = load_instrument(banks / "wind" / "notes")
    assert (low.pitch, high.pitch) == pytest.approx((57, 64.02), abs=0.1)
    assert np.argmax(np.abs(low.samples) > 0.3) / RATE == pytest.approx(LEAD, abs=0.004)
    assert load_instrument(banks / "voice" / "slurs")[0].turn == pytest.approx(1 / 3, abs=0.015)


@pytest.mark.parametrize(
    "kind", sorted(set(KINDS) - set(Synthetic().kinds) - {*BACKGROUNDS, *BARELY_AUDIBLE})
)
def test_the_wider_kinds_sound_where_they_are_labelled(kind, banks):
    if KINDS[kind].soundfonts and not SOUNDFONTS[0].exists():
        pytest.skip("the soundfont is not installed")
    source = SyntheticSource(kind, Synthetic(banks=banks, soundfonts=SOUNDFONTS))
    clips = [source.clip(np.random.default_rng(seed)) for seed in range(2)]
    assert all(clip.samples.shape == (CLIP_SAMPLES,) and np.isfinite(clip.samples).all() for clip in clips)
    assert share_found(clips) > 0.5


@pytest.mark.parametrize("kind", BARELY_AUDIBLE)
def test_barely_audible_sounds_rise_in_some_band_where_they_are_labelled(kind):
    for seed in range(3):
        clip = KINDS[kind].make(None, np.random.default_rng(seed))
        starts = np.rint(clip.onsets[1:-1, :1] * RATE).astype(int) + np.arange(512) - 64
        before, after = (signal.periodogram(clip.samples[starts - n], window="tukey")[1] for n in (512, 0))
        assert len(starts) > 3 and after.sum() > before.sum()
        assert (after.mean(0) / before.mean(0))[1:].max() > 2


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_backgrounds_sound_and_have_no_labels(kind):
    source = SyntheticSource(kind, Synthetic())
    for seed in range(2):
        clip = source.clip(np.random.default_rng(seed))
        assert clip.samples.shape == (CLIP_SAMPLES,) and 0 < clip.samples.std() < 1 and not len(clip.onsets)


def test_an_edit_to_a_sound_does_not_reuse_the_old_cache(tmp_path, monkeypatch):
    def folder():
        cache._code_digest.cache_clear()
        return Cache(tmp_path).clips(SyntheticSource("hits", Synthetic()), 0.001, 0)[0].folder

    first, read = folder(), Path.read_text
    assert folder() == first
    with monkeypatch.context() as patch:
        patch.setattr(
            Path, "read_text", lambda path, *more: read(path, *more) + "#" * (path.stem == "signals")
        )
        edited = folder()
    assert edited != first == folder()


def test_a_grooves_strokes_take_the_numbers_of_the_heads_classes(banks):
    if not SOUNDFONTS[0].exists():
        pytest.skip("the soundfont is not installed")
    plain = dict.fromkeys(Synthetic().augmentation.model_dump(), 0)
    settings = Synthetic(banks=banks, soundfonts=SOUNDFONTS, augmentation=plain)
    clip = SyntheticSource("grooves", settings, classes=["hihat", "kick"]).clip(np.random.default_rng(2))
    assert set(clip.onsets[:, CLASS]) == {0, 1, NO_CLASS}
    lows = signal.sosfilt(signal.butter(4, 90, fs=RATE, output="sos"), clip.samples)
    levels = np.array([loudest(lows[round(time * RATE) :][: RATE // 20]) for time in clip.onsets[:, 0]])
    hihats, kicks = (np.quantile(levels[clip.onsets[:, CLASS] == number], 0.25) for number in (0, 1))
    assert kicks > 4 * hihats


@pytest.mark.parametrize("folder", [None, "lost"])
def test_kinds_from_the_banks_need_them(folder):
    with pytest.raises(ConfigError, match="single notes"):
        SyntheticSource("bank-wind", Synthetic(banks=folder))


def test_rustle_stays_far_below_the_sound_and_a_quiet_passage_keeps_its_labels():
    rng = np.random.default_rng(0)
    added = augment.add_rustle(CLIP.samples, rng) - CLIP.samples
    assert 0 < loudest(added) < loudest(CLIP.samples) * decibels(-28)
    times = np.arange(0.5, 7.6, 0.5)
    changed = augment.add_contrast(Clip(placed(CLICKS["burst"], times, 8), marks(times)), rng)
    first, last = loudest(changed.samples[:RATE]), loudest(changed.samples[-RATE:])
    assert min(first, last) < max(first, last) * decibels(-14) and len(changed.onsets) == len(times)
