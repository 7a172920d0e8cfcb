"""What is done with onsets holds no more audio for a long recording than for a short one."""

import tracemalloc

import numpy as np
import pytest
import soundfile

from torchonset.io.selection import Selection
from torchonset.tools.clicks import write_clicks
from torchonset.tools.cues import write_cues
from torchonset.tools.cuts import find_attacks
from torchonset.tools.slicing import plan_slices, save_slices

RATE = 44100


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["wav", "aiff"])
def test_memory_is_flat(tmp_path, suffix):
    audio, times = tmp_path / f"long.{suffix}", np.array([1.0, 200.0])
    soundfile.write(audio, np.ones(240 * RATE, np.int16), RATE)  # 21 MB, or 85 MB as it is read
    tracemalloc.start()
    try:
        slices = plan_slices(audio, find_attacks(audio, times), 240.0, zero_crossing=0.0)
        save_slices(audio, {tmp_path / f"{each.number}.wav": each for each in slices}, fade_out=60.0)
        write_cues(audio, slices, tmp_path / "cues.wav")
        write_clicks(audio, times, 240.0, tmp_path / "clicks.wav", level=0.5)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8e6 and soundfile.info(tmp_path / "1.wav").duration == 199


def test_clicks_on_a_part_of_one_channel(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.tile([0.25, 0], (3 * RATE, 1)), RATE)
    part = Selection(start=1.0, end=2.0, channel=2, slow=10)
    write_clicks(tmp_path / "a.wav", np.array([1.5]), 2.0, tmp_path / "b.wav", level=0.5, selection=part)
    samples, rate = soundfile.read(tmp_path / "b.wav")
    assert (samples.shape, rate, samples[RATE // 2]) == ((RATE,), RATE, 0.5)
    assert np.flatnonzero(samples)[[0, -1]] / RATE == pytest.approx([0.5, 0.503], abs=1e-4)
