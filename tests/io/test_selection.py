"""A stretch, a channel or a slowed copy of a file, an open file or an array."""

import io
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from media import RATE, chirp, encode, lag, refusal, write

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio import AudioReader, Selection, conform, load_audio
from torchonset.io.audio.decode import as_path

LONG = chirp(seconds=8)


class Counted(io.BytesIO):
    count = 0

    def read(self, size=-1):
        data = super().read(size)
        self.count += len(data)
        return data


class Pipe:
    def __init__(self, data):
        self.read = io.BytesIO(data).read


@pytest.mark.parametrize(
    ("name", "codec", "settings"),
    [
        *(("a.wav", "PCM_16", None), ("a.wav", "GSM610", None), ("a.flac", "PCM_16", None)),
        *(("a.ogg", "VORBIS", None), ("a.ogg", "OPUS", None), ("a.aiff", "GSM610", None)),
        *(("a.mp3", "mp3", {}), ("a.mp3", "mp3", {"options": {"write_xing": "0"}})),
        *(("a.m4a", "aac", {}), ("a.aac", "aac", {}), ("a.webm", "libopus", {}), ("a.wma", "wmav2", {})),
        ("a.mp4", "aac", {"video": True, "first_picture": 10}),
        ("a.mkv", "flac", {"video": True, "sound_start": 4 * RATE}),
        *(("a.ts", "mp2", {"video": True}), ("a.avi", "mp3", {"video": True})),
    ],
)
def test_a_stretch_is_that_part_of_the_whole(tmp_path, name, codec, settings):
    path = tmp_path / name
    write(path, LONG, subtype=codec) if settings is None else encode(path, codec, samples=LONG, **settings)
    whole = load_audio(path, RATE).samples
    # These containers round their timestamps to milliseconds.
    slack = 48 if path.suffix in (".webm", ".wma", ".mkv") else 0
    for start, end in [(0.5, 4.5), (3.21, 5.0), (6.5, None), (7.0, 99.0)]:
        part = load_audio(path, RATE, Selection(start, end)).samples
        expected = whole[round(start * RATE) : end and round(end * RATE)]
        assert len(part) == pytest.approx(len(expected), abs=slack)
        assert abs(lag(part, expected)) <= slack
        assert slack or np.abs(part - expected).max() < 0.02
    assert "the start (20 s) lies past the recording's end" in refusal(path, Selection(20))


@pytest.mark.parametrize(("name", "codec"), [("a.flac", None), ("a.m4a", "alac")])
def test_a_stretch_is_sought(tmp_path, name, codec):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 40 * RATE).astype(np.float32)
    path = encode(tmp_path / name, codec, samples=noise) if codec else write(tmp_path / name, noise)
    file = Counted(path.read_bytes())
    part = load_audio(file, RATE, Selection(30, 31)).samples
    np.testing.assert_allclose(part, noise[30 * RATE : 31 * RATE], atol=1e-4)
    assert file.count < path.stat().st_size / 5


@pytest.mark.parametrize("selection", [Selection(channel=2), Selection(0.5, 1.5, 1, 4), Selection(slow=2.5)])
def test_arrays_and_files_agree(tmp_path, selection):
    stereo = np.stack([chirp(), chirp()[::-1]])
    file = load_audio(write(tmp_path / "a.wav", stereo.T, subtype="FLOAT"), 44_100, selection)
    array = conform(stereo, RATE, 44_100, selection)
    assert np.array_equal(file.samples, array.samples) and file[1:] == array[1:]
    assert (
        file.duration
        == ((selection.end or 2) - selection.start) * selection.slow
        == len(file.samples) / 44_100
    )


def test_a_channel_is_counted_from_1(tmp_path):
    path = write(tmp_path / "a.wav", np.outer(chirp(), [0, 1, 0.5]), subtype="FLOAT")
    assert np.array_equal(load_audio(path, RATE, Selection(channel=3)).samples, chirp() / 2)
    assert refusal(path, Selection(channel=4)) == "there is no channel 4; it has channels 1 to 3"
    for selection, cause in [(Selection(channel=2), "no channel 2"), (Selection(2), "end at 2.00 s")]:
        with pytest.raises(AudioError, match=cause):
            conform(chirp(), RATE, RATE, selection)


def test_slowing_brings_ultrasound_down_in_bounded_blocks(tmp_path):
    path = write(tmp_path / "bat.wav", 0.5 * np.sin(2 * np.pi * 0.1 * np.arange(100_000)), 500_000)
    assert "--slow" in refusal(path)
    blocks = list(AudioReader(path, RATE, Selection(slow=50)))
    assert np.abs(np.fft.rfft(np.concatenate(blocks))).argmax() == 1000 * 10
    assert max(map(len, blocks)) < 1 << 16


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": 2, "end": 1}, r"the end \(1 s\) must be after the start \(2 s\)"),
        ({"end": 0}, "after the start"),
        ({"start": -1}, "start must be"),
        ({"end": float("nan")}, "end must be"),
        ({"start": "1"}, "start must be"),
        ({"channel": 0}, "counted from 1"),
        ({"channel": 1.5}, "whole number"),
        ({"slow": 0}, "slow must be"),
        ({"slow": float("inf")}, "slow must be"),
    ],
)
def test_bad_values(options, cause):
    with pytest.raises(UsageError, match=cause):
        Selection(**options)


def test_times_return_to_those_of_the_file():
    selection = pickle.loads(pickle.dumps(Selection(10.1, 11, slow=4).with_margin()))
    assert selection.frames(1000) == (9250, 11_750)
    times = selection.relative_times([10.0, 10.5, 11.0])
    assert times.tolist() == [3, 5, 7] and selection.file_times(times).tolist() == [10, 10.5, 11]
    assert selection.covers([10.0, 10.5, 11.0]).tolist() == [False, True, False]


@pytest.mark.parametrize(("name", "codec"), [("a.wav", None), ("a.ogg", None), ("a.m4a", "aac")])
def test_open_files_and_pipes(tmp_path, name, codec):
    path = encode(tmp_path / name, codec) if codec else write(tmp_path / name)
    expected, data = load_audio(path, RATE).samples, path.read_bytes()
    with path.open("rb") as opened:
        for file in (opened, opened, io.BytesIO(data), Pipe(data)):
            assert np.array_equal(load_audio(file, RATE).samples, expected)
    with as_path(Pipe(data)) as copy:
        assert copy.read_bytes() == data
    assert not copy.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("size", [5000, 500_000])
def test_a_pipe_that_cannot_be_copied_names_the_temporary_folder(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, limits[1]))
    try:
        for read in (lambda pipe: load_audio(pipe, RATE), lambda pipe: as_path(pipe).__enter__()):
            with pytest.raises(AudioError) as caught:
                read(Pipe(bytes(size)))
            assert str(caught.value).startswith(
                f"<audio file>: cannot be copied to {tempfile.gettempdir()}: "
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_open_files_that_are_no_audio(tmp_path):
    with Path(write(tmp_path / "a.wav")).open() as text, pytest.raises(UsageError, match="binary mode"):
        load_audio(text, RATE)
    with pytest.raises(AudioError, match=r"^<audio file>: not an audio"), as_path(Pipe(b"text" * 99)) as path:
        load_audio(path, RATE)
