"""The slice command. Each kind of file that it writes is read by a program that is not ours."""

import io
import struct
import sys
import wave
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pysfizz
import pytest
import soundfile
from clean_sounds import RATE, sharp_attacks, tone
from two_classes import SAMPLES, TwoTones

from torchonset.cli import groups, main
from torchonset.io.annotations import read_onsets
from torchonset.tools.classes import folder_names

STORED = Path(__file__).parents[1] / "stored" / "v1"
PITCHES, LEVELS = [60.0, 67.2, 48.0, 60.0], [-6, -12, -18, -24]
STARTS = np.array([0.2, 0.6, 1.0, 1.4])
CUTS = np.rint((STARTS - 0.005) * RATE).astype(int)
GIVEN = "slice take.wav --onsets take.onsets"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder with four notes of 0.25 s in take.wav, and take.onsets."""
    monkeypatch.chdir(tmp_path)
    samples = np.random.default_rng(0).normal(0, 3e-5, 2 * RATE)
    for start, pitch, level in zip(STARTS, PITCHES, LEVELS, strict=True):
        note = tone(pitch, 0.25) * np.minimum(np.arange(RATE // 4)[::-1] / 441, 1)
        samples[round(start * RATE) :][: len(note)] += note * 10 ** (level / 20)
    soundfile.write("take.wav", samples, RATE, "PCM_16")
    np.savetxt("take.onsets", STARTS, "%.6f")

    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr().err

    return run


def read(path):
    return soundfile.read(path)[0]


def slices(pattern="[!.]*"):
    return [read(path) for path in sorted(Path("notes").glob(pattern))]


def names():
    return sorted(path.name for path in Path("notes").glob("[!.]*"))


@pytest.mark.parametrize(
    ("options", "most"), [("", 0.008), ("-m superflux", 0.008), ("-m superflux --zero-crossings", 0.03)]
)
def test_cuts_lie_just_before_the_attacks_and_join(run, options, most):
    parts = [sharp_attacks(kind, 4, seed=3) for kind in ("noise", "kick", "pluck")]
    offsets = np.cumsum([0, *(len(samples) for samples, _ in parts)])
    attacks = np.concatenate([starts + offset for (_, starts), offset in zip(parts, offsets, strict=False)])
    soundfile.write("hits.flac", np.concatenate([samples for samples, _ in parts]), RATE)
    run(f"slice hits.flac -o notes {options}")
    cuts = np.cumsum([len(each) for each in slices()])[:-1]
    early = attacks - cuts[np.abs(cuts - attacks[:, None]).argmin(1)]
    assert ((early >= 0) & (early <= most * RATE)).all()
    assert np.array_equal(np.concatenate(slices()), read("hits.flac"))


def test_given_times_move_by_the_lead_alone_unless_snapped(run):
    np.savetxt("take.onsets", STARTS + 0.02)
    run(f"{GIVEN} --lead 0.001 --csv a.csv")
    run(f"{GIVEN} --lead 0.001 --csv b.csv --snap")
    assert pd.read_csv("a.csv").start_seconds[1:].tolist() == pytest.approx(STARTS + 0.019, abs=1e-4)
    assert pd.read_csv("b.csv").start_seconds[1:].tolist() == pytest.approx(STARTS - 0.001, abs=5e-4)


def test_fades_are_linear_and_touch_only_the_edges(run):
    soundfile.write("take.wav", np.full((150_000, 2), 0.5), 100_000, "FLOAT")
    np.savetxt("take.onsets", [0.65, 0.651])
    run(f"{GIVEN} -o notes --lead 0 --fade-in 0.01 --fade-out 0.02")
    _, short, long = slices()
    assert long[:, 1] == pytest.approx(
        np.interp(np.arange(84_900), [0, 1000, 82_899, 84_899], [0, 0.5, 0.5, 0])
    )
    assert short[[0, 25, 49, 50, 99], 0] == pytest.approx([0, 0.25, 0.49, 0.49, 0])


def test_zero_crossings(run):
    soundfile.write("take.wav", 0.5 * np.sin(2 * np.pi * 61 * np.arange(2 * RATE) / RATE), RATE)
    run(f"{GIVEN} -o notes --zero-crossings")
    assert max(abs(each[0]) for each in slices()) < 0.005 and len(names()) == 5
    assert np.array_equal(np.concatenate(slices()), read("take.wav"))


def test_slices_end_with_their_notes(run):
    run(f"{GIVEN} -o notes --to-note-end")
    assert names() == [f"take_00{number}.wav" for number in (1, 2, 3, 4)]
    for each, cut in zip(slices(), CUTS, strict=True):
        assert len(each) / RATE == pytest.approx(0.255, abs=0.01)
        assert np.array_equal(each, read("take.wav")[cut:][: len(each)])


def test_a_dropped_note_stays_out_of_the_one_before(run):
    held = np.concatenate([np.zeros(9000), 0.5 * tone(50, 1.0, "sine") * np.exp(-np.arange(RATE) / 5000)])
    held[20_000] = 0.2
    soundfile.write("take.wav", held, RATE, "FLOAT")
    run("slice take.wav -m superflux --to-note-end --min-level -10 --csv one.csv")
    (row,) = pd.read_csv("one.csv").itertuples()
    assert (row.start_sample, row.end_sample) == pytest.approx((9000 - 220, 20_000 - 220), abs=100)


def test_the_table(run):
    run(f"{GIVEN} -o notes --csv notes/take.csv")
    table = pd.read_csv("notes/take.csv")
    assert table.slice.tolist() == [0, 1, 2, 3, 4] and table.start_sample.tolist() == [0, *CUTS]
    for row in table.itertuples():
        with wave.open(f"notes/{row.file}") as sound:
            samples = np.frombuffer(sound.readframes(RATE), "<i2") / 2**15
        assert np.array_equal(samples, read("take.wav")[row.start_sample : row.end_sample])
        assert (row.start_seconds, row.end_seconds) == pytest.approx(
            (row.start_sample / row.sample_rate, row.end_sample / row.sample_rate), abs=1e-6
        )
    assert table.level_db.tolist() == pytest.approx([np.nan, *LEVELS], abs=0.1, nan_ok=True)
    assert table.pitch_midi.tolist() == pytest.approx([np.nan, *PITCHES], abs=0.1, nan_ok=True)
    pd.testing.assert_frame_equal(table, pd.read_csv(STORED / "slices.csv"), atol=0.1)


def chapters(path):
    with av.open(path) as sound:
        return [
            (each["metadata"]["title"], each["start"] * each["time_base"] * RATE) for each in sound.chapters()
        ]


@pytest.mark.parametrize(("suffix", "subtype"), [("wav", "PCM_U8"), ("wav", "FLOAT"), ("flac", "PCM_24")])
def test_ffmpeg_reads_the_cue_markers(run, suffix, subtype):
    soundfile.write(f"odd.{suffix}", read("take.wav")[:-1], RATE, subtype)
    run(f"slice odd.{suffix} --onsets take.onsets --cues marked.wav")
    assert chapters("marked.wav") == list(zip("1234", CUTS, strict=True))
    assert np.array_equal(read("marked.wav"), read(f"odd.{suffix}"))
    assert soundfile.info("marked.wav").subtype == subtype
    assert Path("marked.wav").read_bytes()[4:8] == struct.pack("<I", Path("marked.wav").stat().st_size - 8)


def test_a_marked_copy_keeps_the_metadata_and_replaces_the_markers(run):
    with soundfile.SoundFile("named.wav", "w", RATE, 1) as sound:
        sound.title = "Take one"
        sound.write(read("take.wav"))
    run("slice named.wav --onsets take.onsets --cues once.wav")
    assert Path("once.wav").read_bytes()[8:].startswith(Path("named.wav").read_bytes()[8:])
    run("slice once.wav --onsets take.onsets --start 0.9 --to-note-end --cues twice.wav")
    assert chapters("twice.wav") == list(zip("12", CUTS[2:], strict=True))
    with soundfile.SoundFile("twice.wav") as sound:
        assert (sound.title, sound.frames) == ("Take one", 2 * RATE)
    regions = Path("twice.wav").read_bytes().rpartition(b"adtl")[2].split(b"ltxt")[1:]
    assert [struct.unpack_from("<8xI", each)[0] / RATE for each in regions] == pytest.approx(
        [0.255] * 2, abs=0.01
    )


def test_reaper_markers_and_regions(run):
    run(f"{GIVEN} --reaper markers.csv")
    run(f"{GIVEN} --reaper regions.csv --to-note-end")
    markers, regions = pd.read_csv("markers.csv"), pd.read_csv("regions.csv")
    assert markers["#"].tolist() == ["M1", "M2", "M3", "M4"] and regions["#"][3] == "R4"
    assert markers.Name.tolist() == regions.Name.tolist() == [1, 2, 3, 4]
    for column, expected, within in ((markers.Start, CUTS / RATE, 1e-6), (regions.End, STARTS + 0.25, 0.01)):
        assert pd.to_timedelta("0:" + column).dt.total_seconds().tolist() == pytest.approx(
            expected, abs=within
        )
    assert read_onsets("markers.csv") == pytest.approx(CUTS / RATE, abs=1e-6)


def played(sfz, keys):
    """The keys that sfizz can play, and the strongest pitch that it sounds for each of `keys`."""
    synth = pysfizz.Synth(RATE)
    assert synth.load_sfz_file(sfz, quiet=False)
    peaks = [np.abs(np.fft.rfft(synth.render_note(key, 127, 0.2, 1.0)[0], 4 * RATE)).argmax() for key in keys]
    return synth.playable_keys, 69 + 12 * np.log2(np.array(peaks) / 4 / 440)


def test_a_sampler_plays_each_slice_on_its_key(run):
    Path("take.wav").rename("my take é.wav")
    assert (
        main(["slice", "my take é.wav", "--onsets", "take.onsets", "-o", "a b", "--sfz", "kits/a.sfz"]) == 0
    )
    keys, pitches = played("kits/a.sfz", range(36, 40))
    assert keys == [36, 37, 38, 39] and pitches == pytest.approx(PITCHES, abs=0.1)


def test_a_sampler_plays_slices_in_tune_by_their_pitch(run):
    run(f"{GIVEN} -o notes --sfz notes/take.sfz --by-pitch --to-note-end")
    keys, pitches = played("notes/take.sfz", [40, 55, 60, 60, 67, 70])
    assert keys == list(range(36, 80)) and pitches == pytest.approx([40, 55, 60, 60, 67, 70], abs=0.1)


def test_many_slices_start_lower_on_the_keyboard(run):
    np.savetxt("take.onsets", 0.1 + np.arange(100) / 100)
    run(f"{GIVEN} -o notes --sfz a.sfz")
    assert played("a.sfz", [])[0] == list(range(28, 128))


def test_a_part_of_one_channel_and_each_channel(run):
    stereo = np.stack([np.roll(read("take.wav"), 4410), read("take.wav")], 1)
    soundfile.write("take.wav", stereo, RATE)
    run("slice take.wav -m superflux --min-gap 0.3 -o notes --start 0.5 --end 1.3 --channel 2 --csv part.csv")
    assert np.array_equal(np.concatenate(slices()), stereo[RATE // 2 : round(1.3 * RATE), 1])
    assert pd.read_csv("part.csv").start_seconds.tolist() == pytest.approx([0.5, 0.595, 0.995], abs=0.001)
    run("slice take.wav -m superflux --min-gap 0.3 -o notes --channel each --csv each.csv")
    for channel, delay in ((1, 0.1), (2, 0)):
        assert np.array_equal(np.concatenate(slices(f"take.ch{channel}_*")), stereo[:, channel - 1])
        assert pd.read_csv(f"each.ch{channel}.csv").start_seconds[1] == pytest.approx(
            0.195 + delay, abs=0.001
        )


def test_slow_cuts_at_real_times_and_keeps_the_rate(run):
    soundfile.write("fast.wav", read("take.wav"), 10 * RATE)
    run("slice fast.wav -m superflux --slow 10 --min-gap 0.03 -o notes --csv a.csv --cues a.wav")
    assert pd.read_csv("a.csv").start_sample.tolist() == pytest.approx([0, *CUTS], abs=30)
    assert soundfile.info("notes/fast_001.wav").samplerate == soundfile.info("a.wav").samplerate == 10 * RATE


def test_audio_from_stdin(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("take.wav").read_bytes())))
    run("slice - --onsets take.onsets -o notes")
    assert names()[0] == "stdin_000.wav" and np.array_equal(np.concatenate(slices()), read("take.wav"))


def test_overwrite_deletes_only_unedited_slices_of_ours(run, caplog):
    run(f"{GIVEN} -o notes")
    for name in ("take_20240131.flac", "take_2025.wav", "take_077.wav", "take_001.wav", "take_004.wav"):
        Path("notes", name).write_text(name)
    Path("take.onsets").write_text("1.0")
    run(f"{GIVEN} -o notes --overwrite")
    mine = {path.name: path.read_text() for path in Path("notes").glob("[!.]*") if path.stat().st_size < 44}
    assert mine == {
        **{name: name for name in ("take_20240131.flac", "take_2025.wav", "take_077.wav", "take_004.wav")},
        "take_001.wav.backup": "take_001.wav",
    }
    assert set(names()) - set(mine) == {"take_000.wav", "take_001.wav"} and "take_004.wav" in caplog.text


def test_other_recordings_do_not_stand_in_the_way(run):
    Path("take_2025.wav").write_text("mine")
    run(f"{GIVEN} -o .")
    assert Path("take_2025.wav").read_text() == "mine"


def test_force_keeps_no_copies_but_deletes_nothing_more(run):
    for name in ("notes/take_001.wav", "notes/take_077.wav", "a.csv", "a.sfz", "a.wav", "r.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("mine")
    lists = "--csv a.csv --sfz a.sfz --cues a.wav --reaper r.csv"
    run(f"{GIVEN} -o notes {lists} --force")
    assert Path("notes/take_077.wav").read_text() == "mine" and not list(Path().rglob("*.backup"))
    for name in lists.split()[1::2]:
        Path(name).write_text("mine")
    run(f"{GIVEN} -o notes {lists} --overwrite")
    assert [path.read_text() for path in Path().rglob("*.backup")] == ["mine"] * 4


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ("", 2, "give -o"),
        ("--sfz a.sfz", 2, "give -o"),
        ("-o notes --by-pitch", 2, "for --sfz"),
        ("-o notes --sfz a.sfz --by-pitch --first-key 3", 2, "drop --first-key"),
        ("-o notes --sfz a.sfz --first-key 126", 2, "4 slices do not fit"),
        ("-o notes --sfz a.sfz --by-pitch --start 1.8", 2, "no slice has a single pitch"),
        ("-o a=b --sfz a.sfz", 2, "cannot name"),
        ("--cues a.flac", 2, ".wav"),
        ("--cues take.wav", 2, "overwritten"),
        ("-o notes --cues notes/take_001.wav", 2, "name of a slice"),
        ("--csv take.onsets", 2, "overwritten"),
        ("--csv a.csv --reaper a.csv", 2, "of their own"),
        ("-o notes --csv notes", 2, "is a folder"),
        ("-o notes --start 1 --end 0.5", 2, "after the start"),
        ("-o notes --start 9", 1, "past the recording's end"),
        ("-o notes --channel 2", 1, "no channel 2"),
        ("-o notes --count 2", 2, "--onsets"),
    ],
)
def test_bad_values_name_their_cause_and_write_nothing(run, options, code, cause):
    assert cause in run(f"{GIVEN} {options}", code)
    assert sorted(path.name for path in Path().iterdir()) == ["take.onsets", "take.wav"]


@pytest.mark.parametrize("stem", ["=1+1", "+1", "@SUM(A1)", "-2+3"])
def test_no_name_in_the_table_is_a_formula(run, stem):
    Path("take.wav").rename(f"{stem}.wav")
    run(f"slice ./{stem}.wav --onsets take.onsets -o notes --csv notes/list.csv")
    files = pd.read_csv("notes/list.csv")["file"]
    assert files.str.startswith("./").all() and all(Path("notes", name).is_file() for name in files)
    assert read_onsets("notes/list.csv")[1:] == pytest.approx(CUTS / RATE, abs=1e-6)


def tree():
    return sorted(path.relative_to("notes").as_posix() for path in Path("notes").rglob("*.wav"))


def test_each_class_gets_a_folder_and_classes_that_start_together_a_copy(run, monkeypatch):
    monkeypatch.setattr(groups.Model, "load", lambda *_: TwoTones())
    soundfile.write("two.wav", SAMPLES, RATE)
    assert "4 slices" in run("slice two.wav -o notes --csv list.csv --sfz kit.sfz")
    files = ["two_000.wav", "low/two_low_001.wav", "high/two_high_002.wav", "low/two_low_003.wav"]
    assert tree() == sorted([*files, "high/two_high_003.wav"])
    assert np.array_equal(np.concatenate([read(f"notes/{name}") for name in files]), read("two.wav"))
    assert np.array_equal(read("notes/high/two_high_003.wav"), read("notes/low/two_low_003.wav"))
    table = pd.read_csv("list.csv")
    assert sorted(table.file) == tree() and (table.label == table.file.str.split("/").str[0])[1:].all()
    assert Path("kit.sfz").read_text().count("<region>") == 3

    assert "--overwrite" in run("slice two.wav -o notes --only high", 2)
    run("slice two.wav -o notes --only high --overwrite")
    assert tree() == ["high/two_high_001.wav", "high/two_high_002.wav"]
    assert [len(each) / RATE for each in slices("*/*.wav")] == pytest.approx([0.1, 0.3], abs=0.02)
    run("slice two.wav -o notes --flat --overwrite")
    assert tree() == [f"two_00{number}.wav" for number in range(4)]


def test_the_classes_of_given_labels_stay_text_and_inside_the_folder(run):
    labels = ["../../up", "=1+1", "kick", "Kick"]
    rows = (f"{start}\t{start}\t{label}\n" for start, label in zip(STARTS, labels, strict=True))
    Path("take.txt").write_text("".join(rows))
    run("slice take.wav --onsets take.txt -o notes --csv list.csv --sfz kit.sfz")
    table = pd.read_csv("list.csv")
    assert table.label[1:].tolist() == ["../../up", "'=1+1", "kick", "Kick"] and sorted(table.file) == tree()
    assert len({name.casefold().split("/")[0] for name in tree()}) == 5


def test_the_slices_in_another_folder_are_not_those_of_a_class(run):
    run(f"{GIVEN} -o notes")
    run(f"{GIVEN} -o .")
    run(f"{GIVEN} -o . --overwrite")
    assert len(tree()) == 5


def test_any_text_gives_a_folder_of_its_own(tmp_path):
    plain = ["kick", "open hat", "C#4", "\u092c\u093e\u092f\u093e\u0901", "\u9ce5"]
    odd = [".", "..", "/", "a/b", "a\\b", "a_b.", "NUL", " x", "-rf", "a\0", "a\n", "\x1b[0m", "\udc80", "C:"]
    odd += ["\U0001f941" * 300, "\U0001f941" * 301, "\u00e9", "e\u0301", "a", "A"]
    names = folder_names(plain + odd)
    assert [names[each] for each in plain] == plain and names["NUL"] != "NUL"
    for name in names.values():
        (tmp_path / name.casefold()).mkdir()
        assert name.isprintable() and name[0] not in "-. " and not set(name) & set("/\\:.")
    assert len(list(tmp_path.iterdir())) == len(plain + odd)
