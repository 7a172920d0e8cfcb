"""`torchonset stream`, on WAV files and raw samples in a pipe."""

import os
import selectors
import shutil
import struct
import subprocess
import sys
from io import BufferedReader, BytesIO, TextIOWrapper

import numpy as np
import pytest
import soundfile
import soxr
from own_networks import causal_head

from torchonset import create_detector, detect
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.fusion.head import save_head

SAMPLES = synthesise_phrase()[0][20_000:45_000]
SUBTYPES = {
    "u8": "PCM_U8",
    "s16le": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "f64le": "DOUBLE",
}


@pytest.fixture
def run(monkeypatch, capsys):
    def run(data, line="", code=0, method="-m superflux"):
        monkeypatch.setattr(sys, "stdin", TextIOWrapper(BufferedReader(BytesIO(data))))
        assert main(["stream", *method.split(), *line.split()]) == code
        printed = capsys.readouterr()
        return printed.out.splitlines(), printed.err

    return run


def encoded(samples=SAMPLES, rate=SAMPLE_RATE, subtype="PCM_16", format="WAV"):
    file = BytesIO()
    soundfile.write(file, samples, rate, subtype, format=format)
    return file.getvalue()


def assert_onsets_of(wav, lines):
    expected = detect(BytesIO(wav), method=create_detector("superflux", online=True))
    assert len(expected)
    np.testing.assert_allclose(np.array(lines, float), expected, rtol=0, atol=5e-4)


@pytest.mark.parametrize(("encoding", "subtype"), SUBTYPES.items())
def test_raw_samples_in_each_encoding(run, encoding, subtype):
    channels = SAMPLES[:, None] * [1, 0.5, 0.8]
    lines, _ = run(encoded(channels, 48000, subtype, "RAW"), f"-e {encoding} -c 3 -r 48000")
    assert_onsets_of(encoded(channels, 48000, subtype), lines)


@pytest.mark.parametrize(
    ("rate", "gains", "subtype", "format"),
    [
        (16000, [1], "PCM_16", "WAV"),
        (44100, [1], "FLOAT", "WAV"),
        (22050, [1, -1], "PCM_U8", "WAV"),
        (48000, [1, 0.5, 1], "PCM_24", "WAVEX"),
        (44100, [1, 1], "DOUBLE", "RF64"),
    ],
)
def test_a_wav_header_gives_the_layout(run, rate, gains, subtype, format):
    wav = encoded(soxr.resample(SAMPLES, SAMPLE_RATE, rate)[:, None] * gains, rate, subtype, format)
    assert_onsets_of(wav, run(wav)[0])


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF])
def test_a_recorder_need_not_know_the_length(run, size):
    wav = encoded()
    odd_chunk = b"LIST\3\0\0\0abc\0"
    assert_onsets_of(
        wav, run(wav[:36] + odd_chunk + b"data" + struct.pack("<I", size) + wav[44:], "-r 44100")[0]
    )


def test_what_follows_the_samples_is_not_audio(run):
    wav = encoded()
    assert_onsets_of(wav, run(wav + b"id3 " + struct.pack("<I", 20_000) + bytes(range(200)) * 100)[0])


@pytest.mark.parametrize(
    ("data", "line", "code", "message"),
    [
        (encoded(format="RAW"), "", 2, "pass --rate 44100"),
        (encoded(subtype="FLOAT", format="RAW"), "-e f32le -c 1", 2, "send WAV"),
        (encoded(subtype="FLOAT", format="RAW"), "-r 44100", 2, "pass --encoding f32le"),
        (b"", "", 2, "--rate"),
        (encoded(), "-r 48000", 2, "--rate is 48000, but the input's WAV header says 44100"),
        (encoded(), "-c 2", 2, "--channels is 2"),
        (encoded()[:30], "", 1, "cut short"),
        (b"RIFF" + bytes(40), "", 1, "damaged"),
        (encoded(subtype="ULAW"), "", 1, "compressed WAV"),
        (encoded(format="FLAC"), "-r 44100", 1, "ffmpeg -i FILE -f wav -"),
        (b"", "-e mp3", 2, "unknown encoding"),
        (b"", "-r 44100 -m learned", 2, "cannot stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused(run, data, line, code, message):
    lines, error = run(data, line, code)
    assert message in error and not lines


def test_no_samples_give_no_onsets_and_a_broken_sample_keeps_those_before(run):
    assert run(b"", "-r 44100") == ([], "")
    lines, message = run(SAMPLES.tobytes() + b"\0", "-r 44100 -e f32le", code=1)
    assert "middle of a sample" in message
    assert_onsets_of(encoded(subtype="FLOAT"), lines)


def test_a_class_follows_its_time(run, tmp_path):
    save_head(causal_head("padding", classes=("tak", "dum\tdum")), tmp_path / "own.safetensors", {})
    lines, _ = run(encoded(), "-t 0 --channel each", method=f"--checkpoint {tmp_path / 'own.safetensors'}")
    assert {tuple(line.split("\t")[1:]) for line in lines} == {("1", "tak"), ("1", r"dum\tdum")}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffmpeg") or os.name != "posix", reason="needs ffmpeg and POSIX pipes")
def test_it_prints_while_its_input_is_open(tmp_path):
    soundfile.write(tmp_path / "take.flac", SAMPLES, SAMPLE_RATE)
    decode = ["ffmpeg", "-v", "error", "-i", tmp_path / "take.flac", "-f", "wav", "-"]
    command = [sys.executable, "-m", "torchonset", "stream", "-m", "superflux"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        subprocess.run(decode, stdin=subprocess.DEVNULL, stdout=process.stdin, check=True)
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            assert selector.select(120)
        printed = process.communicate()[0]
    assert process.returncode == 0
    assert_onsets_of((tmp_path / "take.flac").read_bytes(), printed.split())
