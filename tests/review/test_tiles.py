import tracemalloc

import numpy as np
import pytest
import soundfile
import torch

from torchonset import create_detector
from torchonset.inference.analysis import Analysis
from torchonset.io.audio import Selection, load_audio
from torchonset.review.tiles import BANDS, COLUMNS, band_edges, sound, tile

DETECTOR = create_detector("superflux")


def analysis_of(path, peak_at):
    info = soundfile.info(path)
    strength = torch.zeros(int(info.duration * DETECTOR.frame_rate) + 1)
    strength[round(peak_at * DETECTOR.frame_rate)] = 1
    return Analysis(DETECTOR, strength, info.samplerate, info.duration)


def parts(data):
    curves = np.frombuffer(data, "<f4", 3 * COLUMNS).reshape(3, -1)
    return *curves, np.frombuffer(data[12 * COLUMNS :], np.uint8).reshape(COLUMNS, BANDS)


@pytest.mark.parametrize("rate", [8000, 44100, 192000])
@pytest.mark.parametrize("level", [0, 6, 10, 13])
def test_a_tile_shows_things_where_they_are(tmp_path, rate, level):
    samples = 0.25 * np.sin(2 * np.pi * 3000 * np.arange(3 * rate) / rate)
    samples[2 * rate] = 0.9
    soundfile.write(path := tmp_path / "take.wav", samples, rate, "FLOAT")
    index, column = divmod(2 * rate >> level, COLUMNS)
    lows, highs, strength, spectrum = parts(tile(path, analysis_of(path, 2.0), level, index))
    assert highs.argmax() == column and highs.max() == pytest.approx(0.9) and lows.min() < -0.2
    assert strength.argmax() == column and strength.max() == 1
    band = spectrum[column].argmax()
    assert band_edges(rate)[band] == pytest.approx(3000, rel=0.08)
    assert spectrum[column, band] / 2 - 127 == pytest.approx(-12, abs=2)


def test_the_first_and_the_last_tile_of_a_tiny_file(tmp_path):
    soundfile.write(path := tmp_path / "take.wav", np.full(513, 0.5), 44100)
    for level, index, filled in ((0, 0, 512), (0, 1, 1), (12, 0, 1)):
        assert (parts(tile(path, analysis_of(path, 0), level, index))[1] > 0).sum() == filled


def test_a_long_recording_is_never_held(tmp_path):
    rate, seconds = 44100, 300
    with soundfile.SoundFile(path := tmp_path / "long.wav", "w", rate, 1) as file:
        for second in range(seconds):
            file.write(np.full(rate, 0.5 if second == 250 else 0.0))
    analysis = analysis_of(path, 0)
    tracemalloc.start()
    highs = parts(tile(path, analysis, 15, 0))[1]
    tile(path, analysis, 10, 20)
    played = np.frombuffer(sound(path, 250.25, 1000, 1, Selection()), "<f4")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert highs.argmax() == 250 * rate >> 15 and played == pytest.approx(0.5)
    assert peak < 0.2 * 4 * rate * seconds


@pytest.mark.parametrize(("rate", "slow"), [(44100, 1), (48000, 1), (32000, 4)])
def test_pieces_of_sound_join_without_a_seam(tmp_path, rate, slow):
    soundfile.write(path := tmp_path / "take.flac", 0.5 * np.sin(np.arange(rate) / 5), rate)
    whole = load_audio(path, 44100, Selection(slow=slow)).samples
    pieces = [
        sound(path, first / 44100 / slow, 10_001, slow, Selection()) for first in range(0, len(whole), 10_001)
    ]
    joined = np.frombuffer(b"".join(pieces), "<f4")
    assert np.abs(joined[: len(whole)] - whole).max() < 1e-3 and not joined[len(whole) + 1 :].any()
