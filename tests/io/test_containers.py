"""Files that decoders read in part, or out of step, without a word."""

import struct
import sys

import numpy as np
import pytest
import soundfile
from media import RATE, chirp, encode, lag, refusal, write

from torchonset.io.audio import Selection, audio_info, conform, load_audio

sparse = pytest.mark.skipif(sys.platform == "win32", reason="needs sparse files")
RAW_STREAMS = [("a.aac", "aac", None), ("a.ac3", "ac3", None), ("a.mp3", "mp3", {"write_xing": "0"})]


@sparse
@pytest.mark.parametrize("field", ["wrapped", 0xFFFF_FFFF, 0x7FFF_FFFF, 0])
@pytest.mark.parametrize(("subtype", "gigabytes"), [("PCM_16", 4.5), ("PCM_24", 9)])
def test_a_wav_past_4_gb_is_read_to_its_end(tmp_path, field, subtype, gigabytes):
    path = write(tmp_path / "a.wav", np.outer(chirp(), [1, 1]), subtype=subtype)
    head, sound = path.read_bytes()[:44], path.read_bytes()[44:]
    seconds = int(gigabytes * 2**30 / (len(sound) / 2))
    size = seconds * len(sound) // 2
    tags = b"LIST" + struct.pack("<I", 8000) + b"\x7f" * 8000 if field == "wrapped" else b""
    stated = struct.pack("<I", size % 2**32 if field == "wrapped" else field)
    with path.open("wb") as file:
        file.write(head[:4] + stated + head[8:40] + stated)
        file.seek(44 + size - len(sound))
        file.write(sound + tags)
    assert audio_info(path).duration == seconds
    np.testing.assert_allclose(load_audio(path, RATE, Selection(seconds - 2)).samples, chirp(), atol=1e-4)


@sparse
def test_an_aiff_past_4_gb_is_refused(tmp_path):
    with write(tmp_path / "a.aiff").open("r+b") as file:
        file.truncate(file.seek(0, 2) + 2**32)
    assert "over 4 GB" in refusal(tmp_path / "a.aiff")


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("stated", [0, 12_000])
def test_an_rf64_with_an_unfinished_header(tmp_path, subtype, stated):
    path = write(tmp_path / "a.wav", subtype=subtype, format="RF64")
    data = bytearray(path.read_bytes())
    data[20:44] = struct.pack("<3Q", *[stated] * 3)
    path.write_bytes(data)
    np.testing.assert_allclose(load_audio(path, RATE).samples, chirp(), atol=1e-4)
    path.write_bytes(data[:20] + b"\xff" * 24 + data[44:])
    assert "header is damaged" in refusal(path)


def test_a_wav_is_read_past_a_stale_size_but_not_into_what_is_no_sound(tmp_path):
    path = write(tmp_path / "a.wav")
    data = path.read_bytes()
    stale = data[:40] + struct.pack("<I", 9600) + data[44:]
    chunk = b"iXML" + struct.pack("<I", 9000) + b"x" * 9000
    for content in (stale, data + chunk, data + b"ID3\4" + b"x" * 9000, data + bytes(50_000)):
        path.write_bytes(content)
        assert load_audio(path, RATE).duration == 2.0


@pytest.mark.parametrize(("name", "subtype"), [("a.ogg", "VORBIS"), ("a.ogg", "OPUS"), ("a.wav", "PCM_16")])
@pytest.mark.parametrize("links", [[(RATE, 1)] * 3, [(16_000, 1), (RATE, 2), (24_000, 1)]])
def test_every_link_of_a_chain_is_read(tmp_path, name, subtype, links):
    path = tmp_path / name
    # Equal links are copies, and so share a serial number.
    files = {
        (rate, channels): write(path, np.outer(chirp(rate), [1] * channels), rate, subtype).read_bytes()
        for rate, channels in links
    }
    path.write_bytes(b"".join(files[link] for link in links))
    whole = load_audio(path, RATE)
    assert whole.duration == audio_info(path).duration == 6.0
    assert [lag(part, chirp()) for part in whole.samples.reshape(3, -1)] == pytest.approx([0] * 3, abs=3)
    for start in (1.0, 3.0):
        part = load_audio(path, RATE, Selection(start, 5.0)).samples
        np.testing.assert_allclose(part, whole.samples[round(start * RATE) : 5 * RATE], atol=0.02)


@pytest.mark.parametrize(
    ("name", "codec", "video"),
    [
        ("a.avi", "pcm_s16le", True),
        ("a.avi", "mp3", True),
        ("a.ogv", "libopus", "libvpx"),
        ("a.ogg", "libopus", False),
    ],
)
@pytest.mark.parametrize("harm", ["zeros", "noise", "gap", "cut"])
def test_damage_within_a_file_never_shortens_it_in_silence(tmp_path, name, codec, video, harm):
    path = encode(tmp_path / name, codec, video=video, samples=chirp(seconds=4))
    assert load_audio(path, RATE).duration == pytest.approx(4, abs=0.01)
    data = path.read_bytes()
    at, size = len(data) // 2, 10_000
    patch = {"zeros": bytes(size), "noise": np.random.default_rng(0).bytes(size)}.get(harm, b"")
    path.write_bytes(data[:at] + (b"" if harm == "cut" else patch + data[at + size :]))
    assert any(word in refusal(path) for word in ("damaged", "truncated"))


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_a_late_hole_in_an_ogg_is_noticed(tmp_path, subtype):
    with soundfile.SoundFile(path := tmp_path / "a.ogg", "w", RATE, 2, subtype, compression_level=0) as sound:
        for block in np.random.default_rng(0).uniform(-0.5, 0.5, (6, RATE, 2)):
            sound.write(block)
    data = path.read_bytes()
    assert len(data) > 200_000
    path.write_bytes(data[:150_000] + bytes(100) + data[150_100:])
    assert "damaged" in refusal(path)


def test_a_missing_ogg_page_is_noticed(tmp_path):
    path = encode(tmp_path / "a.ogv", "libopus", video="libvpx", samples=chirp(seconds=4))
    pages = path.read_bytes().split(b"OggS")
    lost = sorted(pages, key=len)[-2]
    path.write_bytes(b"OggS".join(page for page in pages if page is not lost))
    assert "damaged" in refusal(path)


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "pcm_s16le"), ("a.mp4", "aac"), ("a.ts", "mp2")])
@pytest.mark.parametrize(("sound_start", "first_picture"), [(0, 12), (0, 1), (2880, 0), (0, 0)])
def test_time_zero_is_the_first_picture(tmp_path, name, codec, sound_start, first_picture):
    path = encode(tmp_path / name, codec, video=True, sound_start=sound_start, first_picture=first_picture)
    expected = sound_start - first_picture * RATE // 25
    assert lag(load_audio(path, RATE).samples, chirp()) == pytest.approx(expected, abs=48)


@pytest.mark.parametrize("codec", ["wmav1", "wmav2"])
def test_wma_is_on_time(tmp_path, codec):
    assert lag(load_audio(encode(tmp_path / "a.wma", codec), RATE).samples, chirp()) == 0


@pytest.mark.parametrize(("name", "codec", "options"), RAW_STREAMS)
@pytest.mark.parametrize("frames", [47_000, 48_000, 48_700])
def test_the_last_packet_is_kept_without_its_filling(tmp_path, name, codec, options, frames):
    sound = chirp()[:frames]
    found = load_audio(encode(tmp_path / name, codec, options=options, samples=sound), RATE).samples
    assert len(found) == pytest.approx(frames, abs=48) and found[-100:].std() > 0.2
    click = np.zeros(frames, np.float32)
    click[-400:] = sound[-400:] * np.exp(-np.arange(400) / 150)
    found = load_audio(encode(tmp_path / name, codec, options=options, samples=click), RATE).samples
    assert np.abs(found[frames - 400 :]).max() > 0.2


@pytest.mark.parametrize("bits", [16, 24, 32, 64])
def test_int64_samples_take_the_range_that_holds_them(bits):
    samples = (chirp().astype(np.float64) * 2.0 ** (bits - 1)).astype(np.int64)
    np.testing.assert_allclose(conform(samples, RATE, RATE).samples, chirp(), atol=1e-4)
    assert conform([0, 16_384, -32_768], RATE, RATE).samples.tolist() == [0, 0.5, -1]
    assert conform(np.array([0, 128, 192], np.uint64), RATE, RATE).samples.tolist() == [-1, 0, 0.5]


def test_an_empty_wav_with_long_metadata_is_still_empty(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(0), RATE)
    with (tmp_path / "a.wav").open("ab") as file:
        file.write(b"JUNK" + struct.pack("<I", 9000) + b"x" * 9000)
    assert load_audio(tmp_path / "a.wav", RATE).duration == 0


@pytest.mark.parametrize(("subtype", "rate"), [("VORBIS", RATE), ("OPUS", RATE), ("OPUS", 16_000)])
@pytest.mark.parametrize("page", [2, 3, 5])
def test_a_broken_ogg_page_never_shifts_a_stretch(tmp_path, subtype, rate, page):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 6 * rate)
    path = write(tmp_path / "a.ogg", noise, rate, subtype)
    pages = path.read_bytes().split(b"OggS")
    pages[1 + page] = pages[1 + page][:-20] + bytes(20)
    path.write_bytes(b"OggS".join(pages))
    assert "damaged" in refusal(path, Selection(end=4.5))


@pytest.mark.parametrize(("name", "codec"), [("a.mka", "flac"), ("a.mp3", "mp3"), ("a.m4a", "aac")])
def test_tags_that_are_not_utf_8_do_no_harm(tmp_path, name, codec):
    encode(path := tmp_path / name, codec)
    expected, content = load_audio(path, RATE).samples, path.read_bytes()
    assert b"Lavf" in content
    path.write_bytes(content.replace(b"Lavf", b"Lav\xe4", 1))
    assert np.array_equal(load_audio(path, RATE).samples, expected)
