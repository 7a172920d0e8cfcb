"""Notes, and any part of any input, through the public calls."""

import io
import os
import tarfile
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from clean_sounds import RATE, single_notes, tone

import torchonset
from torchonset import TorchonsetError, classify, classify_stretches, detect, detect_notes
from torchonset.corpus import analyse_file
from torchonset.inference import models

FAST = {"method": "superflux"}


def hits(times, levels, seconds, pitch=60):
    samples = np.zeros(round(seconds * RATE), np.float32)
    sound = tone(pitch, 0.2) * np.exp(-np.arange(8820) / 1200)
    for time, level in zip(times, np.broadcast_to(levels, len(times)), strict=True):
        samples[round(time * RATE) :][: len(sound)] += sound / np.abs(sound).max() * 10 ** (level / 20)
    return samples


LEFT, RIGHT = np.array([0.5, 1.5, 4.5, 5.5]), np.array([1.0, 5.0])
STEREO = np.stack([hits(LEFT, -6, 6), hits(RIGHT, -12, 6, pitch=72)])


@pytest.fixture(scope="module")
def stereo(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "stereo.wav"
    soundfile.write(path, STEREO.T, RATE, "FLOAT")
    return path


def assert_same_notes(found, expected, rows=slice(None)):
    for name in ("times", "ends", "levels", "pitches"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name)[rows], atol=1e-3)


@pytest.mark.slow
def test_clean_notes_from_the_default_method():
    samples, truth = single_notes("sawtooth", 10, seed=5)
    # Under 45 Hz a sawtooth is a row of pulses, of which a detector may take two for onsets.
    truth = truth[truth[:, 3] > 30]
    notes = detect_notes(samples, RATE)
    assert notes.times.tolist() == detect(samples, RATE).tolist()
    nearest = np.abs(notes.times - truth[:, :1]).argmin(1)
    found = np.stack([notes.times, notes.ends, notes.levels, notes.pitches], 1)[nearest]
    assert (np.abs(found - truth) < [0.05, 0.05, 1, 0.3]).all()


def test_every_kind_of_source_gives_the_same_notes(stereo):
    expected = detect_notes(stereo, **FAST)
    reading, writing = os.pipe()

    def send():
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(stereo.read_bytes())

    threading.Thread(target=send).start()
    with stereo.open("rb") as file, os.fdopen(reading, "rb") as pipe:
        for source in (file, pipe, io.BytesIO(stereo.read_bytes())):
            assert_same_notes(detect_notes(source, **FAST), expected)
        assert not file.closed
    assert_same_notes(detect_notes(torch.from_numpy(STEREO), RATE, **FAST), expected)


@pytest.mark.parametrize("from_file", [True, False])
def test_a_stretch_has_the_notes_and_times_of_the_whole(stereo, from_file):
    source = (stereo,) if from_file else (STEREO, RATE)
    whole = detect_notes(*source, **FAST)
    # It starts inside a note.
    assert_same_notes(detect_notes(*source, start=4.55, end=5.9, **FAST), whole, slice(4, 6))
    samples = detect(*source, start=4.55, units="samples", **FAST)
    assert samples.numpy() == pytest.approx(whole.times[4:] * RATE, abs=1)


def test_channels(stereo):
    for source in ((stereo,), (STEREO, RATE)):
        left, right = detect(*source, channel="each", **FAST)
        assert left.numpy() == pytest.approx(LEFT, abs=0.02) and right.numpy() == pytest.approx(
            RIGHT, abs=0.02
        )
    assert detect_notes(stereo, channel=2, **FAST).levels == pytest.approx([-12, -12], abs=0.01)
    assert len(detect(STEREO[0], RATE, channel="each", **FAST)) == 1


def test_classify_reads_the_selection(stereo):
    part = STEREO[1, RATE // 2 : 2 * RATE]
    assert classify(stereo, start=0.5, end=2, channel="each")[1] == pytest.approx(
        classify(part, RATE), abs=1e-4
    )
    with stereo.open("rb") as file:
        assert len(classify_stretches(file, seconds=0.25, start=1, end=1.9, slow=2)) == 4


def test_min_level_and_count():
    times, levels = 0.3 + 0.3 * np.arange(6), np.array([-30, -3, -21, -9, -36, -15])
    samples = hits(times, levels, 2.3)
    notes = detect_notes(samples, RATE, **FAST)
    assert notes.levels == pytest.approx(levels, abs=0.1)
    assert_same_notes(detect_notes(samples, RATE, min_level=-20, **FAST), notes, [1, 3, 5])
    assert_same_notes(detect_notes(samples, RATE, count=2, **FAST), notes, [1, 3])
    assert detect(samples, RATE, count=1, start=0.8, **FAST).numpy() == pytest.approx([1.2], abs=0.02)
    assert len(detect(samples, RATE, count=99, **FAST)) == 6
    # The faint first hit must not push out the loud one after it.
    spaced = detect(samples, RATE, min_level=-25, min_gap=0.4, **FAST)
    assert spaced.numpy() == pytest.approx(times[[1, 3, 5]], abs=0.02)


def test_backtracking_moves_the_times_but_measures_the_same_notes(stereo):
    analysis = analyse_file(torchonset.create_detector("superflux"), stereo, notes=True)
    plain, early = analysis.onsets(), analysis.onsets(backtrack=True)
    assert (early.times < plain.times).all()
    assert_same_notes(replace(early, times=plain.times), plain)
    assert analysis.onsets(notes=False).levels is None


def ultrasound(hertz, rate):
    times, samples = 0.05 + 0.012 * np.arange(8), np.zeros(rate // 5, np.float32)
    call = np.arange(rate * 6 // 1000) / rate
    for time in times:
        samples[round(time * rate) :][: len(call)] = (
            0.5 * np.sin(2 * np.pi * hertz * call) * (1 - call / 0.006)
        )
    return samples, times


def test_slow_finds_ultrasound_at_its_real_times_and_pitch(caplog):
    samples, times = ultrasound(40_000, 250_000)
    notes = detect_notes(samples, 250_000, slow=12, **FAST)
    assert notes.times == pytest.approx(times, abs=0.002)
    assert notes.ends == pytest.approx(times + 0.006, abs=0.002)
    assert notes.pitches == pytest.approx([69 + 12 * np.log2(40_000 / 440)] * 8, abs=0.3)
    assert notes.duration == pytest.approx(0.2) and not caplog.text
    assert detect(samples, 250_000, slow=12, min_gap=0.02, **FAST).numpy() == pytest.approx(
        times[::2], abs=0.002
    )


@pytest.mark.parametrize(
    ("hertz", "rate", "method", "slow"),
    [
        (40_000, 250_000, "superflux", 8),
        (23_000, 48_000, "superflux", 2),
        (19_000, 44_100, "learned", 2),
        (8_000, 44_100, "spectral-flux", 5),
    ],
)
def test_sound_above_the_bandwidth_names_slow(hertz, rate, method, slow, tmp_path, caplog):
    samples, _ = ultrasound(hertz, rate)
    soundfile.write(tmp_path / "bat.wav", samples, rate)
    detect(tmp_path / "bat.wav", method=method)
    detect(samples, rate, method=method)
    classify(samples, rate)
    assert "bat.wav: " in caplog.messages[0] and f"--slow {slow} " in caplog.messages[0]
    assert len(caplog.messages) == 3 and "classifier" in caplog.messages[2]
    detect(samples, rate, method=method, slow=slow)
    detect(0 * samples, rate, method=method)
    detect(ultrasound(1000, rate)[0], rate, method=method)
    assert len(caplog.messages) == 3


@pytest.mark.parametrize("rate", [44_100, 96_000, 250_000])
@pytest.mark.parametrize("method", ["superflux", "spectral-flux"])
def test_steady_hiss_gets_no_advice_but_a_high_tone_in_it_does(rate, method, caplog):
    white = 0.01 * np.random.default_rng(0).standard_normal(rate)
    for hiss in (white, np.diff(white), 1e-3 * white[: rate // 10]):
        detect(hiss, rate, method=method)
    detect(white + 0.01 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate), rate, method=method)
    assert not caplog.messages
    detect(white + 0.05 * np.sin(2 * np.pi * 0.45 * np.arange(rate)), rate, method=method)
    assert "--slow" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": 2, "end": 1}, "must be after the start"),
        ({"start": 7}, "past the recording's end"),
        ({"channel": 3}, "no channel 3"),
        ({"channel": 0}, "counted from 1"),
        ({"channel": "left"}, "counted from 1"),
        ({"slow": 0.5}, "slow must be"),
        ({"min_level": 40}, "such as -40"),
        ({"min_level": float("nan")}, "min_level"),
        ({"count": 0}, "count must be"),
        ({"count": 1.5}, "count must be"),
    ],
)
def test_bad_values_name_their_cause(stereo, options, cause):
    for source in ((stereo,), (STEREO, RATE)):
        with pytest.raises(TorchonsetError, match=cause):
            detect(*source, **options, **FAST)


def test_what_is_no_binary_file_is_refused(stereo):
    with stereo.open() as text, pytest.raises(TorchonsetError, match="binary mode"):
        detect(text, **FAST)
    with pytest.raises(TorchonsetError, match="open for reading"):
        detect(text, **FAST)
    with pytest.raises(TorchonsetError, match="BytesIO"):
        detect(stereo.read_bytes(), **FAST)


@pytest.mark.slow
@pytest.mark.standin
def test_notes_off_the_cpu():
    sound = STEREO[:, : 2 * RATE]
    found = detect_notes(sound, RATE, device="standin", **FAST)
    assert_same_notes(found, detect_notes(sound, RATE, device="cpu", **FAST))
    assert len(found.times) == 3


def test_paper_is_an_argument():
    sound, published = STEREO[0, : 2 * RATE], torchonset.create_detector("hfc", paper=True)
    expected = detect_notes(sound, RATE, method=published)
    assert detect(sound, RATE, method="hfc", paper=True).tolist() == expected.times.tolist()
    assert (
        detect_notes(sound, RATE, method="hfc", paper=True).strengths.tolist() == expected.strengths.tolist()
    )
    assert detect_notes(sound, RATE, method="hfc").strengths.tolist() != expected.strengths.tolist()
    for method in ("learned", published):
        with pytest.raises(TorchonsetError, match="paper"):
            detect(sound, RATE, method=method, paper=True)


@pytest.mark.slow
def test_the_default_dtype_changes_nothing():
    sound = STEREO[0, :RATE]

    def results():
        found = [detect(sound, RATE, method=method).tolist() for method in torchonset.list_methods()]
        return found, classify(sound, RATE), detect_notes(sound, RATE, backtrack=True).pitches.tolist()

    expected = results()
    models._cached.cache_clear()
    torch.set_default_dtype(torch.float64)
    try:
        assert results() == expected
    finally:
        torch.set_default_dtype(torch.float32)
    assert results() == expected


@pytest.mark.parametrize("change", [torch.nn.Module.double, torch.nn.Module.train, lambda same: same])
def test_a_detector_in_any_state_or_at_any_rate_is_left_as_it_is(change):
    sound, detector = STEREO[0, :RATE], change(torchonset.create_detector(sample_rate=16_000))
    before = detector.training, next(detector.parameters()).dtype
    assert detect(sound, RATE, method=detector).numpy() == pytest.approx(
        detect(sound, RATE).numpy(), abs=1e-5
    )
    assert (detector.training, next(detector.parameters()).dtype) == before


class Decoder:
    """What current versions of `datasets` give for a cell: torchcodec's `AudioDecoder`."""

    def get_all_samples(self):
        return SimpleNamespace(data=torch.from_numpy(STEREO), sample_rate=RATE)


def test_a_hugging_face_cell_is_a_source(stereo):
    cells = [
        {"array": STEREO.astype(np.float64), "sampling_rate": RATE, "path": None},
        {"bytes": stereo.read_bytes(), "path": "elsewhere.wav"},
        {"bytes": None, "path": str(stereo)},
        Decoder(),
    ]
    for cell in cells:
        assert torch.equal(detect(cell, channel=2, **FAST), detect(stereo, channel=2, **FAST))
        assert classify(cell, end=1) == pytest.approx(classify(stereo, end=1), abs=1e-5)
    wrong = {
        "this one has text": ({"text": "la", "bytes": None},),
        "need their sample_rate": ({"array": STEREO},),
        "carries its own sample rate": (cells[0], RATE),
        "^bad.wav: ": ({"bytes": b"no audio at all", "path": "bad.wav"},),
    }
    for cause, source in wrong.items():
        with pytest.raises(TorchonsetError, match=cause):
            detect(*source, **FAST)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_tensor_gives_what_its_array_gives_and_is_checked_alike(dtype):
    sound = torch.from_numpy(STEREO[0, : 2 * RATE]).to(dtype).requires_grad_()
    array = sound.detach().float().numpy()
    for rate, options in [(RATE, {}), (48_000, {"start": 1.0}), (RATE, {"slow": 2, "channel": 1})]:
        assert torch.equal(
            detect(sound[None], rate, **options, **FAST), detect(array, rate, **options, **FAST)
        )
    wrong = {
        "NaN at 2.000 s": torch.cat([sound, sound[:1] * torch.nan]),
        "must have the shape": sound[None, None],
        "transpose them": sound[:, None],
    }
    for cause, samples in wrong.items():
        with pytest.raises(TorchonsetError, match=cause):
            detect(samples, RATE, **FAST)


def test_a_member_of_a_tar_that_is_read_as_a_stream(stereo):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        archive.add(stereo, "a.wav")
    with tarfile.open(fileobj=io.BytesIO(packed.getvalue()), mode="r|") as archive:
        assert torch.equal(detect(archive.extractfile(archive.next()), **FAST), detect(stereo, **FAST))
