import os
import struct
import subprocess
import sys
import tracemalloc

import av
import numpy as np
import pytest
import soundfile
from media import RATE, chirp, encode, lag, refusal, write

from torchonset.errors import AudioError
from torchonset.io.audio import AudioReader, audio_info, conform, load_audio


@pytest.mark.parametrize(
    ("name", "subtype", "tolerance"),
    [
        ("a.wav", "PCM_U8", 1e-2),
        ("a.wav", "PCM_16", 1e-4),
        ("a.wav", "PCM_24", 1e-6),
        ("a.wav", "PCM_32", 1e-6),
        ("a.wav", "FLOAT", 0),
        ("Prélude no 1.FLAC", "PCM_24", 1e-6),
        ("a.aiff", "PCM_16", 1e-4),
        ("a.ogg", "VORBIS", 0.1),
        ("a.ogg", "OPUS", 0.2),
    ],
)
def test_sound_file_formats(tmp_path, name, subtype, tolerance):
    audio = load_audio(write(tmp_path / name, subtype=subtype), RATE)
    assert (audio.source_rate, audio.duration, audio.samples.dtype) == (RATE, 2.0, np.float32)
    assert np.abs(audio.samples - chirp())[:-500].max() <= tolerance


@pytest.mark.parametrize(
    ("name", "codec", "settings", "length_is_stated"),
    [
        ("a.mp3", "mp3", {}, True),
        ("a.mp3", "mp3", {"options": {"write_xing": "0"}}, False),
        ("a.m4a", "aac", {}, True),
        ("a.m4a", "alac", {}, True),
        ("a.aac", "aac", {}, False),
        ("a.webm", "libopus", {}, True),
        ("a.mp4", "aac", {"video": True}, True),
        ("a.mkv", "aac", {"video": True}, False),
    ],
)
def test_codec_delay_and_padding_are_removed(tmp_path, name, codec, settings, length_is_stated):
    audio = load_audio(encode(tmp_path / name, codec, **settings), RATE)
    assert lag(audio.samples, chirp()) == 0
    assert audio.duration == pytest.approx(2.0, abs=0.001 if length_is_stated else 0.025)
    assert audio.samples[-100:].std() > 0.2


def test_a_flac_of_32_bits(tmp_path):
    with av.open(tmp_path / "a.flac", "w") as container:
        options = {"strict": "experimental", "bits_per_raw_sample": "32"}
        track = container.add_stream("flac", RATE, options, layout="mono", format="s32")
        frame = av.AudioFrame.from_ndarray(chirp()[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        container.mux(track.encode(frame) + track.encode())
    np.testing.assert_allclose(load_audio(tmp_path / "a.flac", RATE).samples, chirp(), atol=1e-9)


@pytest.mark.parametrize("rate", [8000, 16_000, 24_000, 48_000])
def test_opus_has_the_rate_that_it_was_recorded_at(tmp_path, rate):
    path = write(tmp_path / "a.ogg", rate=rate, subtype="OPUS")
    whole = load_audio(path, rate)
    assert (whole.source_rate, whole.duration) == (rate, 2.0) and abs(lag(whole.samples, chirp(rate))) <= 1


@pytest.mark.parametrize("name", ["a.ogg", "a.flac", "a.wav"])
@pytest.mark.parametrize("title", ["Whole Tones", "Corrupt", "fmt -shorten"])
def test_the_words_of_a_title_change_nothing(tmp_path, name, title):
    with soundfile.SoundFile(tmp_path / name, "w", RATE, 1) as sound:
        sound.title = title
        sound.write(chirp())
    assert load_audio(tmp_path / name, RATE).duration == 2.0


def test_sound_that_starts_late_keeps_the_clock_of_its_video(tmp_path):
    path = encode(tmp_path / "a.mkv", "pcm_s16le", video=True, sound_start=RATE // 2)
    assert lag(load_audio(path, RATE).samples, chirp()) == RATE // 2


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100, 192_000, 384_000])
def test_resampling_shifts_nothing(tmp_path, rate):
    audio = load_audio(write(tmp_path / "a.wav", rate=rate, subtype="FLOAT"), RATE)
    assert (audio.source_rate, len(audio.samples)) == (rate, 2 * RATE)
    assert np.abs(audio.samples - chirp())[1000:-1000].max() < 2e-3


@pytest.mark.parametrize(
    "gains",
    [(1, 1), (1, 0), (0, 1), (1, -1), (-1, 1), (1, -1, 1), (1, 1, -1, -1), (0, 0, 1, 0, 0, 0), (1,) * 64],
)
def test_channels_neither_cancel_nor_dilute(gains):
    mono = conform(np.outer(gains, chirp()), RATE, RATE).samples
    np.testing.assert_allclose(mono * np.sign(mono @ chirp()), chirp(), atol=1e-6)


def test_opposed_channels_after_a_long_hiss():
    hiss = np.random.default_rng(0).normal(0, 1e-4, (2, 3 * RATE))
    mono = conform(np.hstack([hiss, np.outer([1, -1], chirp())]), RATE, RATE).samples
    np.testing.assert_allclose(mono[3 * RATE :], chirp(), atol=1e-6)


def test_ordinary_stereo_is_the_mean():
    stereo = np.random.default_rng(0).normal(0, [[0.1], [0.03]], (2, 3 * RATE))
    np.testing.assert_allclose(conform(stereo, RATE, RATE).samples, stereo.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "subtype"), [("int16", "PCM_16"), ("int32", "PCM_32"), ("float64", "DOUBLE")]
)
def test_array_file_and_blocks_agree_exactly(tmp_path, dtype, subtype):
    path = write(tmp_path / "a.wav", np.outer(chirp(), [1, -0.7]), subtype=subtype)
    whole, reader = load_audio(path, 44_100), AudioReader(path, 44_100)
    assert reader.source_rate == RATE
    assert np.array_equal(np.concatenate(list(reader)), whole.samples)
    array = conform(soundfile.read(path, dtype=dtype)[0].T, RATE, 44_100)
    assert np.array_equal(array.samples, whole.samples)
    assert reader.duration == array.duration == whole.duration == 2.0


def test_unsigned_samples_are_centred():
    assert conform(np.array([0, 128, 192], np.uint8), RATE, RATE).samples.tolist() == [-1, 0, 0.5]


def test_ready_samples_are_not_copied():
    samples = chirp()
    assert np.shares_memory(conform(samples, RATE, RATE).samples, samples)


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        (np.zeros((1000, 2)), RATE, r"look like \(time, channels\)"),
        (np.zeros((1, 2, 100)), RATE, "shape"),
        (np.zeros((65, 100)), RATE, "65 channels"),
        (np.zeros(100, np.complex64), RATE, "complex64"),
        (np.r_[np.zeros(RATE), np.nan].astype(np.float32), RATE, "NaN at 1.000 s"),
        (np.array([0, np.inf]), RATE, "infinite"),
        (np.array([0, 1e20]), RATE, "absurdly large"),
        (np.zeros(100), 0, "sample rate"),
        (np.zeros(100), 44.1, "whole number"),
    ],
)
def test_bad_arrays(samples, rate, cause):
    with pytest.raises(AudioError, match=cause):
        conform(samples, rate, RATE)


@pytest.mark.parametrize("name", ["a.wav", "a.mp3", "a.flac", "a"])
def test_a_file_of_no_bytes_is_an_error(tmp_path, name):
    (tmp_path / name).touch()
    assert "holds no bytes" in refusal(tmp_path / name)
    with (tmp_path / name).open("rb") as file:
        for source in (tmp_path / name, b"", file):
            with pytest.raises(AudioError, match="holds no bytes"):
                audio_info(source)


def test_a_recording_of_no_samples_is_no_error(tmp_path):
    audio = load_audio(write(tmp_path / "no frames.wav", np.zeros((0, 2))), 22_050)
    assert (len(audio.samples), audio.duration) == (0, 0)
    assert len(conform(np.zeros((2, 0)), RATE, 22_050).samples) == 0


def test_bad_files_name_their_cause(tmp_path):
    (tmp_path / "text.wav").write_text("not sound\n" * 500)
    (tmp_path / "noise.mp3").write_bytes(np.random.default_rng(0).bytes(50_000))
    assert refusal(tmp_path / "absent.wav") == "no such file"
    assert refusal(tmp_path) == "is a folder"
    assert "not an audio file" in refusal(tmp_path / "text.wav")
    assert "not an audio file" in refusal(tmp_path / "noise.mp3")
    assert refusal(encode(tmp_path / "mute.mp4", None, video=True)) == "has no audio track"
    assert "NaN at 2.000 s" in refusal(write(tmp_path / "nan.wav", np.r_[chirp(), np.nan], subtype="FLOAT"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs named pipes")
def test_a_named_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "a.wav")
    assert "send it to stdin and give `-`" in refusal(tmp_path / "a.wav")


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac", "a.ogg", "a.mp3", "a.m4a", "a.mka"])
def test_truncated_files_are_refused(tmp_path, name):
    path = tmp_path / name
    codec = {".mp3": "mp3", ".m4a": "aac", ".mka": "flac"}.get(path.suffix)
    data = (encode(path, codec) if codec else write(path)).read_bytes()
    path.write_bytes(data[: len(data) * 6 // 10])
    assert any(word in refusal(path) for word in ("truncated", "damaged"))


@pytest.mark.parametrize("name", ["a.mp3", "a.m4a", "a.aac", "a.mka"])
def test_stumps_of_files_are_refused_quietly(tmp_path, capfd, name):
    data = encode(tmp_path / name, "mp3" if name == "a.mp3" else "aac").read_bytes()
    capfd.readouterr()
    for size in (1, 4, 12):
        (tmp_path / name).write_bytes(data[:size])
        assert "not an audio file" in refusal(tmp_path / name)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("size", [0, 0x7FFF_F000, 0xFFFF_FFFF])
def test_wav_whose_size_was_never_filled_in(tmp_path, size):
    path = write(tmp_path / "a.wav")
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", size)
    path.write_bytes(data)
    assert load_audio(path, RATE).duration == 2.0


@pytest.mark.parametrize(("name", "subtype"), [("a.aiff", "PCM_16"), ("a.wav", "IMA_ADPCM")])
def test_another_unfinished_header_never_passes_for_silence(tmp_path, name, subtype):
    header = write(tmp_path / name, np.zeros(0), subtype=subtype).read_bytes()
    path = write(tmp_path / name, subtype=subtype)
    path.write_bytes(header + path.read_bytes()[len(header) :])
    assert "never finished" in refusal(path)


@pytest.mark.parametrize(("suffix", "codec"), [("ogg", "libopus"), ("mp3", "mp3")])
def test_joined_files_are_read_to_the_end(tmp_path, suffix, codec):
    path = tmp_path / f"joined.{suffix}"
    path.write_bytes(b"".join(encode(tmp_path / f"{n}.{suffix}", codec).read_bytes() for n in range(2)))
    assert load_audio(path, RATE).duration == pytest.approx(4.0, abs=0.1)


def test_headers_beyond_the_limits_are_refused_unread(tmp_path):
    endless = write(tmp_path / "endless.flac")
    data = bytearray(endless.read_bytes())
    data[21] |= 0x0F  # the top bits of STREAMINFO's sample count
    endless.write_bytes(data)
    for path, cause in [
        (endless, "24 hours"),
        (write(tmp_path / "fast.wav", np.zeros(10), 768_000), "768000 Hz"),
        (write(tmp_path / "slow.wav", np.zeros(10), 1), "1 Hz"),
        (write(tmp_path / "wide.wav", np.zeros((10, 65))), "65 channels"),
    ]:
        with pytest.raises(AudioError, match=cause):
            audio_info(path)


@pytest.mark.parametrize(
    ("name", "playlist"),
    [
        ("list.mp4", "ffconcat version 1.0\nfile a.mp3\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.mp3\n#EXT-X-ENDLIST\n"),
    ],
)
def test_playlists_are_not_followed(tmp_path, monkeypatch, name, playlist):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "a.mp3", "mp3")
    (tmp_path / name).write_text(playlist)
    assert "not an audio file" in refusal(tmp_path / name)


def test_a_protocol_name_is_only_a_file_name(tmp_path):
    with pytest.raises(AudioError, match="no such file"):
        load_audio(f"file:{encode(tmp_path / 'a.mp3', 'mp3')}", RATE)


@pytest.mark.skipif(sys.platform == "win32", reason="descriptors are numbered differently")
def test_no_file_stays_open(tmp_path):
    def free_descriptors():
        opened = [os.open(os.devnull, os.O_RDONLY) for _ in range(8)]
        for descriptor in opened:
            os.close(descriptor)
        return opened

    good = [write(tmp_path / "a.wav"), encode(tmp_path / "a.mp3", "mp3")]
    (tmp_path / "bad.wav").write_bytes(b"RIFF" + bytes(100))
    before = free_descriptors()
    for path in good:
        load_audio(path, RATE)
        audio_info(path)
    refusal(tmp_path / "bad.wav")
    assert free_descriptors() == before


def test_reading_needs_bounded_memory(tmp_path):
    path = write(tmp_path / "a.wav", np.zeros((120 * RATE, 2), np.int16))
    tracemalloc.start()
    frames = sum(map(len, AudioReader(path, 44_100)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert frames == 120 * 44_100
    assert peak < 4e6


def test_reading_does_not_import_torch():
    code = "import sys, torchonset.io.audio, torchonset.io.annotations; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
