"""Sound lies where a player sounds it, and any stretch is that stretch of the whole."""

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from media import RATE, chirp, encode, hit_times, hits, lag, write

import torchonset
from torchonset.io.audio import Selection, audio_info, load_audio

HITS = [0.5, 1.4, 2.6, 4.4]
CONTAINERS = [("a.webm", "libopus"), ("a.mkv", "mp3"), ("a.mp4", "aac"), ("a.ts", "mp2")]
FRAGMENTED = {"movflags": "frag_keyframe+empty_moov", "frag_duration": "700000"}


def found(path, start=0.0):
    return [start + time for time in hit_times(load_audio(path, RATE, Selection(start)).samples)]


@pytest.mark.parametrize("rate", [22_050, 44_100, 48_000])
def test_a_fragmented_mp4_with_b_frames(tmp_path, rate):
    sound = hits(HITS, 5, rate)
    path = encode(tmp_path / "a.mp4", "aac", video="libx264", options=FRAGMENTED, samples=sound, rate=rate)
    assert found(path) == pytest.approx(HITS, abs=0.001)
    assert found(path, 4.0) == pytest.approx(HITS[3:], abs=0.001)


@pytest.mark.parametrize("late", [0.004, 0.01, 0.057])
def test_an_mp4_with_a_long_first_packet(tmp_path, late):
    path = encode(
        tmp_path / "a.mp4",
        "aac",
        options=FRAGMENTED,
        samples=hits(HITS, 5),
        clock=lambda time: time + late if time >= 0 else time,
    )
    expected = [time + late for time in HITS]
    assert found(path) == pytest.approx(expected, abs=0.001)
    assert found(path, 4.0) == pytest.approx(expected[3:], abs=0.001)


@pytest.mark.parametrize(("name", "codec"), CONTAINERS)
@pytest.mark.parametrize("lost", [[(1.0, 1.06)], [(0.8, 0.825), (1.1, 1.2), (3.0, 4.0)]])
def test_a_dropout_shifts_nothing(tmp_path, name, codec, lost):
    def clock(time):
        return None if any(start <= time < end for start, end in lost) else time

    options = {"pes_payload_size": "0"} if name == "a.ts" else None
    path = encode(tmp_path / name, codec, samples=hits(HITS, 5), clock=clock, options=options)
    assert found(path) == pytest.approx(HITS, abs=0.002)
    assert found(path, 2.5) == pytest.approx(HITS[2:], abs=0.002)


def test_an_overlap_shifts_nothing(tmp_path):
    path = encode(tmp_path / "a.mka", "flac", samples=hits(HITS, 5), clock=lambda t: t - 0.04 * (t > 2))
    assert found(path) == pytest.approx([0.5, 1.4, 2.56, 4.36], abs=0.002)


@pytest.mark.parametrize("spread", [0.003, 0.018])
def test_jitter_changes_no_sample(tmp_path, spread):
    late = np.random.default_rng(0).uniform
    plain = load_audio(encode(tmp_path / "a.webm", "libopus"), RATE).samples
    path = encode(tmp_path / "b.webm", "libopus", clock=lambda t: t + (late(0, spread) if t > 0 else 0))
    assert np.array_equal(load_audio(path, RATE).samples, plain)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "codec"), [("a.webm", "libopus"), ("a.mp4", "alac")])
@pytest.mark.parametrize("drift", [-0.01, 0.001, 0.005, 0.02])
def test_a_drifting_clock_is_followed_without_a_splice(tmp_path, name, codec, drift):
    def drifting(samples):
        return encode(tmp_path / name, codec, samples=samples, clock=lambda time: time * (1 + drift))

    path, expected = drifting(hits([1.0, 7.5], 8)), np.array([1.0, 7.5]) * (1 + drift)
    assert found(path) == pytest.approx(expected, abs=0.006)
    assert found(path, 6.0) == pytest.approx(expected[1:], abs=0.006)
    tone = drifting((0.5 * np.sin(2 * np.pi * 440 * np.arange(8 * RATE) / RATE)).astype(np.float32))
    assert (torchonset.detect(tone, method="superflux") < 0.1).all()
    # A splice would be a step, where the second difference of this tone stays under 0.002.
    assert np.abs(np.diff(load_audio(tone, RATE).samples[RATE // 4 : -RATE // 4], 2)).max() < 0.01


def test_timestamps_that_are_no_clock_cost_no_sound(tmp_path):
    path = encode(tmp_path / "a.webm", "libopus", samples=hits(HITS, 5), clock=lambda time: time / 2)
    assert found(path) == pytest.approx(HITS, abs=0.002)


def test_joined_broadcasts_play_on(tmp_path):
    path = encode(tmp_path / "a.ts", "mp2", samples=hits(HITS[:3], 3))
    path.write_bytes(path.read_bytes() * 3)
    whole = found(path)
    assert whole == pytest.approx([3 * part + time for part in range(3) for time in HITS[:3]], abs=0.06)
    assert found(path, 7.0) == pytest.approx(whole[-2:], abs=0.001)


def test_a_length_that_was_estimated_is_not_held_against_a_file(tmp_path):
    path = encode(tmp_path / "a.mkv", "mp3", bit_rate=32_000, options={"live": "1"}, samples=hits(HITS, 12))
    assert found(path) == pytest.approx(HITS, abs=0.002)


@pytest.fixture(
    scope="module",
    params=[
        *(("a.wav", "PCM_24"), ("a.wav", "IMA_ADPCM"), ("a.aiff", "PCM_16"), ("a.flac", "PCM_16")),
        *(("a.ogg", "VORBIS"), ("a.ogg", "OPUS"), ("a.ogg", "libopus"), ("a.oga", "flac")),
        *(("a.mp3", "mp3"), ("a.aac", "aac"), ("a.ac3", "ac3"), ("a.m4a", "aac"), ("a.m4a", "alac")),
        *(("a.ts", "mp2"), ("a.wv", "wavpack"), ("a.webm", "libopus"), ("a.mka", "flac"), ("a.flv", "aac")),
    ],
    ids="-".join,
)
def recording(request, tmp_path_factory):
    name, codec = request.param
    path, samples = tmp_path_factory.mktemp("stretches") / name, chirp(seconds=4.0071)
    write(path, samples, subtype=codec) if codec.isupper() else encode(path, codec, samples=samples)
    return path, load_audio(path, RATE).samples


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(st.integers(2000, 9000) | st.integers(2000, 4 * RATE), st.integers(2000, RATE))
def test_any_stretch_is_that_stretch_of_the_whole(recording, from_end, length):
    path, whole = recording
    start = max(len(whole) - from_end, 0)
    part = load_audio(path, RATE, Selection(start / RATE, (start + length) / RATE)).samples
    expected = whole[start : start + length]
    if path.suffix in (".webm", ".mka", ".flv"):  # Their timestamps are whole milliseconds.
        assert abs(len(part) - len(expected)) <= 48 and abs(lag(part, expected)) <= 48
    else:
        # AAC fills some bands with random noise. A shift by one sample would differ by up to 0.2.
        np.testing.assert_allclose(part, expected, atol=0.04)


@pytest.mark.parametrize(("rate", "frames"), [(44_100, 200_001), (22_050, 90_500), (48_000, 30_000)])
def test_a_seek_into_the_last_page_of_an_ogg(tmp_path, rate, frames):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, frames)
    path = write(tmp_path / "a.ogg", noise, rate, "VORBIS")
    whole = load_audio(path, rate).samples
    for back in (100, 2000, 5000, 20_000):
        part = load_audio(path, rate, Selection((frames - back) / rate)).samples
        np.testing.assert_allclose(part, whole[-back:], atol=1e-6)


@pytest.mark.parametrize(("subtype", "rate"), [("VORBIS", 48_000), ("OPUS", 48_000), ("OPUS", 16_000)])
@pytest.mark.parametrize("shift", [0, 2.25], ids=["with its timestamps", "from zero"])
def test_an_ogg_that_was_cut_out_of_another_without_encoding(tmp_path, subtype, rate, shift):
    whole = write(tmp_path / "whole.ogg", chirp(rate, 16), rate, subtype)
    with av.open(whole) as source, av.open(path := tmp_path / "a.ogg", "w") as target:
        track = target.add_stream_from_template(source.streams[0])
        for packet in source.demux():
            if packet.pts is not None and packet.pts >= 2 * 48_000:
                packet.pts = packet.dts = packet.pts - round(shift * 48_000)
                packet.stream = track
                target.mux(packet)
    audio = load_audio(path, rate)
    assert audio.duration == pytest.approx(14, abs=0.3) == audio_info(path).duration
    for start in (2, 13):
        part = load_audio(path, rate, Selection(start, start + 0.5)).samples
        np.testing.assert_allclose(part, audio.samples[start * rate :][: rate // 2], atol=0.01)
