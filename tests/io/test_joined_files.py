"""Whole files with tags in odd places, or made of several parts, are read whole. Cut ones are refused."""

import re
import struct

import numpy as np
import pytest
from media import RATE, encode, hit_times, hits, id3, refusal, write

from torchonset.io.audio import Selection, audio_info, load_audio

HITS = [0.3, 1.1]


def ape(size, seed=0):
    body = np.random.default_rng(seed).bytes(size)
    header, footer = (b"APETAGEX" + struct.pack("<4I8x", 2000, size + 32, 1, top << 29) for top in (5, 4))
    return header + body + footer


ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")
TAGS = {
    "none": b"",
    "id3v1": ID3V1,
    "small id3": id3(),
    "id3 cover": id3(60_000),
    "huge id3 cover": id3(1_500_000, 1),
    "ape cover": ape(90_000, 2),
    "all three": ape(30_000, 3) + ID3V1 + id3(40_000, 4),
}


@pytest.fixture(scope="module")
def mp3(tmp_path_factory):
    path = tmp_path_factory.mktemp("mp3") / "part.mp3"
    return {
        bits: encode(path, "mp3", samples=hits(HITS, 2), bit_rate=bits * 1000).read_bytes()
        for bits in (48, 128, 320)
    }


def saved(path, *parts):
    path.write_bytes(b"".join(parts))
    return path


def assert_stretches_agree(path, starts, atol=0.02):
    whole = load_audio(path, RATE).samples
    for start in starts:
        part = load_audio(path, RATE, Selection(start, start + 0.9)).samples
        np.testing.assert_allclose(part, whole[round(start * RATE) :][: round(0.9 * RATE)], atol=atol)


@pytest.mark.parametrize("tag", TAGS)
def test_an_mp3_with_a_tag_at_its_end(tmp_path, mp3, tag):
    audio = load_audio(saved(tmp_path / "a.mp3", mp3[128], TAGS[tag]), RATE)
    assert hit_times(audio.samples) == pytest.approx(HITS, abs=0.001)
    assert audio.duration == pytest.approx(2, abs=0.03)
    assert "truncated" in refusal(saved(tmp_path / "a.mp3", mp3[128][:20_000], TAGS[tag]))


@pytest.mark.parametrize(
    ("tag", "bits"), list(zip(TAGS, [(48, 320), (320, 48), (128, 128)] * 3, strict=False))
)
def test_joined_mp3_files(tmp_path, mp3, tag, bits):
    path = saved(tmp_path / "a.mp3", mp3[bits[0]], TAGS[tag], mp3[bits[1]], TAGS[tag], mp3[bits[0]])
    found = np.reshape(hit_times(load_audio(path, RATE).samples), (3, 2))
    assert found == pytest.approx(np.add.outer([0, 2, 4], HITS), abs=0.001)
    assert audio_info(path).duration == pytest.approx(6)
    assert_stretches_agree(path, [2.9, 4.3])


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac", "a.ogg"])
@pytest.mark.parametrize("tag", [b"", id3(), id3(70_001) + bytes(99), id3(5) + id3(9)], ids=len)
@pytest.mark.parametrize("parts", [1, 3])
def test_sound_files_behind_tags_and_joined(tmp_path, name, tag, parts):
    data = write(tmp_path / name, hits(HITS, 2)).read_bytes()
    path = saved(tmp_path / name, (tag + data) * parts)
    expected = [2 * part + time for part in range(parts) for time in HITS]
    assert hit_times(load_audio(path, RATE).samples) == pytest.approx(expected, abs=0.001)
    assert audio_info(path).duration == 2 * parts
    assert_stretches_agree(path, [2 * parts - 1.0], atol=1e-6)
    assert re.search("truncated|damaged", refusal(saved(path, path.read_bytes()[: -len(data) // 3])))


@pytest.mark.parametrize("seconds", [(8, 8), (14, 2), (1, 15), (5, 1, 9, 5)])
def test_long_joined_flac_files(tmp_path, seconds):
    noise = [np.random.default_rng(each).uniform(-0.5, 0.5, each * RATE) for each in seconds]
    path = saved(tmp_path / "a.flac", *(write(tmp_path / "a.flac", each).read_bytes() for each in noise))
    assert path.stat().st_size > 1 << 20 and audio_info(path).duration == sum(seconds)
    end = load_audio(path, RATE, Selection(sum(seconds) - 1)).samples
    np.testing.assert_allclose(end, noise[-1][-RATE:], atol=1e-4)


@pytest.mark.parametrize(("name", "codec"), [("a.aac", "aac"), ("a.mp3", "mp3"), ("a.ac3", "ac3")])
@pytest.mark.parametrize("rates", [(44_100, 48_000), (48_000, 32_000)])
def test_a_bare_stream_that_changes_its_rate(tmp_path, name, codec, rates):
    parts = [
        encode(tmp_path / name, codec, samples=hits([*HITS, 2.5], 3, rate), rate=rate).read_bytes()
        for rate in rates
    ]
    path = saved(tmp_path / name, *parts)
    first, second = np.reshape(hit_times(load_audio(path, RATE).samples), (2, 3))
    assert first == pytest.approx([*HITS, 2.5], abs=0.002)
    assert 3 <= second[0] - first[0] <= 3.1 and np.ptp(second - first) < 0.002
    late = hit_times(load_audio(path, RATE, Selection(5.2)).samples)
    assert late == pytest.approx([second[2] - 5.2], abs=0.001)
