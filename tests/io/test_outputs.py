"""The rule against losing files."""

import builtins
import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from torchonset.io.files import atomic
from torchonset.io.files.ledger import LEDGER, record_of, state_of, written_as
from torchonset.io.files.outputs import (
    backups_of,
    forced,
    is_own,
    move_aside,
    remove_own,
    write_output,
    write_stdout,
)

STORED = Path(__file__).parents[1] / "stored"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and links")


@pytest.fixture(params=["links", "no links"])
def folder(request, tmp_path, monkeypatch):
    """As on ext4, and as on a memory card."""

    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "not supported")

    if request.param == "no links":
        monkeypatch.setattr(os, "link", unsupported)
    return tmp_path


def write(path, data, kind="onsets", origin=None):
    with write_output(path, kind, origin) as file:
        file.write(data)
    return path


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != LEDGER}


def test_an_unedited_output_is_replaced_in_silence(folder, caplog):
    for data in (b"1", b"2", b"", b"3"):
        write(folder / "a.onsets", data)
    assert listing(folder) == {"a.onsets": b"3"} and not caplog.messages


def test_other_files_are_moved_aside_and_no_backup_is_replaced(folder, caplog):
    path = folder / "a.onsets"
    path.write_bytes(b"mine")
    write(path, b"0.5")
    status = path.stat()
    path.write_bytes(b"0.6")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    write(path, b"0.7")
    (folder / "a.onsets.backup-9").write_bytes(b"named so by hand")
    path.write_bytes(b"")
    write(path, b"0.8")
    assert [each.read_bytes() for each in backups_of(path)] == [b"", b"named so by hand", b"0.6", b"mine"]
    first, second, _ = caplog.messages
    assert "not an earlier output" in first and "kept as a.onsets.backup " in first
    assert "was edited" in second and "kept as a.onsets.backup-2" in second


def test_only_the_same_kind_under_the_same_name_is_replaced(folder):
    write(folder / "a.onsets", b"checked", "labels")
    write(folder / "a.onsets", b"checked again", "labels")
    write(folder / "a.onsets", b"found")
    (folder / "a.onsets").rename(folder / "approved.onsets")
    write(folder / "approved.onsets", b"other")
    assert listing(folder) == {
        "a.onsets.backup": b"checked again",
        "approved.onsets": b"other",
        "approved.onsets.backup": b"found",
    }


def test_the_same_bytes_need_no_backup_and_stay_their_owners(folder):
    path = folder / "a.onsets"
    path.write_bytes(b"0.5")
    os.utime(path, (1, 1))
    write(path, b"0.5")
    assert listing(folder) == {"a.onsets": b"0.5"} and path.stat().st_mtime > 1
    assert not is_own(path, "onsets")


def test_force_keeps_no_copy_and_ends_with_its_block(folder):
    for name in "ab":
        (folder / name).write_bytes(b"mine")
    with forced():
        write(folder / "a", b"new")
    write(folder / "b", b"new")
    assert listing(folder) == {"a": b"new", "b": b"new", "b.backup": b"mine"}


def test_only_unedited_outputs_are_removed(folder):
    own, edited, other = (write(folder / name, b"x", name[:5]) for name in ("slice1", "slice2", "audio"))
    edited.write_bytes(b"y")
    (folder / "mine").write_bytes(b"x")
    with forced():
        removed = [remove_own(path, "slice") for path in (own, edited, other, folder / "mine", folder / "no")]
    assert removed == [True, False, False, False, False]
    assert move_aside(edited) == folder / "slice2.backup"
    assert listing(folder) == {"slice2.backup": b"y", "audio": b"x", "mine": b"x"}


def test_a_failed_write_changes_nothing_even_under_the_longest_name(folder):
    path = folder / ("é" * 127)
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), write_output(path, "onsets") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert listing(folder) == {path.name: b"old"}
    write(path, b"new")
    assert sorted(listing(folder).values()) == [b"new", b"old"]


@posix_only
def test_a_link_is_followed_and_its_file_protected(folder):
    (folder / "real").write_bytes(b"mine")
    (folder / "link").symlink_to("real")
    write(write(folder / "link", b"1"), b"2")
    assert not remove_own(folder / "link", "onsets")
    assert listing(folder) == {"link": b"2", "real": b"2", "real.backup": b"mine"}


@posix_only
@pytest.mark.parametrize("kind", ["onsets", "labels"])
def test_a_locked_file_is_never_opened_again(tmp_path, monkeypatch, kind):
    """On an SMB share a lock is mandatory: any other descriptor of the file gets EACCES."""
    import fcntl

    def guarded(real):
        def opener(path, *args, **options):
            if not isinstance(path, int) and os.path.isfile(path):  # noqa: PTH113
                probe = os_open(path, os.O_RDONLY)
                try:
                    fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise PermissionError(errno.EACCES, "Permission denied", str(path)) from None
                finally:
                    os.close(probe)
            return real(path, *args, **options)

        return opener

    os_open = os.open
    for owner in (Path, os, builtins):
        monkeypatch.setattr(owner, "open", guarded(owner.open))
    for data in (b"1", bytes(200_000)):
        assert is_own(write(tmp_path / "a", data, kind), kind) and listing(tmp_path) == {"a": data}


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444, 0o750], ids=oct)
def test_a_replaced_file_keeps_its_permissions(folder, mode):
    write(folder / "a", b"1").chmod(mode)
    with write_output(folder / "a", "onsets") as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == mode & 0o077
        file.write(b"2")
    assert (folder / "a").stat().st_mode & 0o777 == mode and is_own(folder / "a", "onsets")


@posix_only
@pytest.mark.parametrize("kind", ["labels", "model", "table"])
def test_the_file_is_synced_before_its_rename_and_the_folder_after(tmp_path, monkeypatch, kind):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda number: synced.append((os.fstat(number).st_ino, (tmp_path / "a").exists()))
    )
    path = write(tmp_path / "a", b"1", kind)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@posix_only
@pytest.mark.parametrize("linked", [False, True])
def test_an_open_descriptor_is_written_to_and_not_replaced(tmp_path, linked):
    (tmp_path / "log").write_bytes(b"earlier ")
    with (tmp_path / "log").open("ab") as log:
        name = Path(f"/dev/fd/{log.fileno()}")
        if linked:  # as /dev/stdout is
            (tmp_path / "link").symlink_to(name)
        with write_output(tmp_path / "link" if linked else name, "audio") as file:
            file.write(b"....data")
            file.seek(0)
            file.write(b"head")
    assert (tmp_path / "log").read_bytes() == b"earlier headdata" and not list(tmp_path.glob("*backup*"))


@posix_only
def test_a_looping_link_as_an_output_is_an_os_error(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for path in (tmp_path / "loop", tmp_path / "loop" / "a"):
        with pytest.raises(OSError, match="loop"):
            write(path, b"1")


@posix_only
@pytest.mark.parametrize("rest", ["a", "deeper/a"])
def test_a_file_in_place_of_a_folder_is_named_as_such(tmp_path, rest):
    (tmp_path / "mine").write_bytes(b"mine")
    with pytest.raises(NotADirectoryError, match="mine"):
        write(tmp_path / "mine" / rest, b"1")
    assert listing(tmp_path) == {"mine": b"mine"}


def test_two_writers_of_one_file_do_not_mix(folder):
    with write_output(folder / "a", "onsets") as first:
        first.write(b"the first, which ends last")
        write(folder / "a", b"second")
        atomic.sweep(folder)
    assert listing(folder) == {"a": b"the first, which ends last"}


_WRITER = """
import sys
from torchonset.io.files.outputs import write_output
from torchonset.io.stopping import exit_code, stopping_cleanly
try:
    with stopping_cleanly(), write_output(sys.argv[1], "model") as file:
        file.write(bytes(100_000))
        print(flush=True)
        sys.stdin.read()
except KeyboardInterrupt as stop:
    sys.exit(exit_code(stop))
"""


def stop_writer(path, number):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _WRITER, path], **pipes) as writer:
        writer.stdout.readline()
        writer.send_signal(number)
        return writer.wait()


@posix_only
@pytest.mark.slow
def test_sigterm_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "model").write_bytes(b"old")
    assert stop_writer(tmp_path / "model", signal.SIGTERM) == 143
    assert listing(tmp_path) == {"model": b"old"}


@posix_only
@pytest.mark.slow
def test_what_kill_9_leaves_is_hidden_and_cleared_by_the_next_write(tmp_path):
    stop_writer(tmp_path / "a", signal.SIGKILL)
    (left,) = listing(tmp_path)
    assert left.startswith(".")
    (tmp_path / ".download.part").write_bytes(b"mine")
    write(tmp_path / "b", b"b")
    assert listing(tmp_path) == {"b": b"b", ".download.part": b"mine"}


_CROWD = """
import os, sys
from torchonset.io.files.outputs import write_output
for turn in range(60):
    for name in (*["shared"] * 6, f"{os.getpid()}-{turn}"):
        with write_output(os.path.join(sys.argv[1], name), "onsets") as file:
            file.write(f"{os.getpid():9}".encode() * 2000)
"""


@pytest.mark.slow
def test_many_processes_in_one_folder(tmp_path):
    (tmp_path / "shared").write_bytes(b"mine")
    crowd = [subprocess.Popen([sys.executable, "-c", _CROWD, tmp_path]) for _ in range(4)]
    assert [process.wait() for process in crowd] == [0] * 4
    files = listing(tmp_path)
    assert b"mine" in files.values()
    assert all(data in (b"mine", data[:9] * 2000) for data in files.values())
    own = [name for name in files if not name.startswith("shared")]
    assert len(own) == 240 and all(is_own(tmp_path / name, "onsets") for name in own)


def test_the_work_for_each_output_does_not_grow_with_the_folder(tmp_path, monkeypatch):
    calls = []
    for module, name in ((json, "loads"), (os, "scandir"), (os, "listdir")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, real=real: calls.append(real) or real(*args))
    for data in (b"1", b"2"):
        for number in range(200):
            write(tmp_path / str(number), data)
    assert len(calls) < 3 * 400


def test_the_ledger_stays_small_and_survives_damage(tmp_path):
    ledger = tmp_path / LEDGER
    ledger.write_bytes(b'[1]\n\xff\n{"version":1,"output":[],"kind":1}\n{"version":1,"outp')
    write(tmp_path / "other", b"other")
    for turn in range(600):
        write(tmp_path / "a", b"%d" % turn)
    assert listing(tmp_path) == {"a": b"599", "other": b"other"} and is_own(tmp_path / "other", "onsets")
    assert len(ledger.read_bytes().split()) < 300


def test_the_state_of_an_output_survives_a_move_and_a_copy(tmp_path):
    now = {"recipe": "new", "size": 3}
    for name in ("current", "edited", "emptied", "missing"):
        write(tmp_path / "out" / name, b"0.5", origin={**now, "duration": 2.5})
    write(tmp_path / "out/stale", b"0.5", origin={**now, "recipe": "old"})
    write(tmp_path / "out/labels", b"0.5", "labels", now)
    for name, data in {"edited": b"0.6", "emptied": b"", "foreign": b"0.5"}.items():
        (tmp_path / "out" / name).write_bytes(data)
    (tmp_path / "out/missing").unlink()
    states = {name: name for name in ("current", "edited", "missing", "stale", "foreign")}
    states |= {"emptied": "stale", "labels": "foreign"}
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy", copy_function=shutil.copyfile)
    for folder in (copy, (tmp_path / "out").rename(tmp_path / "moved")):
        assert {name: state_of(folder / name, "onsets", now) for name in states} == states
        assert record_of(folder / "current").origin["duration"] == 2.5


def test_a_stop_between_the_record_and_the_file_leaves_the_old_output_known(tmp_path, monkeypatch):
    path = write(tmp_path / "a", b"old", origin={"recipe": "old"})

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", stop)
    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            write(path, b"new", origin={"recipe": "new"})
    assert [state_of(path, "onsets", {"recipe": each}) for each in ("old", "new")] == ["current", "stale"]


def test_a_folder_that_is_deleted_and_filled_again_is_read_afresh(tmp_path):
    for first in (b"1", b"2"):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        paths = write(tmp_path / "out/a", first), write(tmp_path / "out/b", b"same")
        assert all(is_own(path, "onsets") for path in paths)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("size", [1, 100_000])
@pytest.mark.parametrize("full", ["file", "device"])
def test_a_full_disk_names_its_path(tmp_path, size, full):
    path = write(tmp_path / "a", b"old") if full == "file" else Path("/dev/full")
    with pytest.raises(OSError, match="No space left") as raised, write_output(path, "onsets") as file:
        if full == "file":
            with Path("/dev/full").open("wb") as device:
                os.dup2(device.fileno(), file.fileno())
        file.write(bytes(size))
    assert raised.value.filename == str(path)
    assert full == "device" or listing(tmp_path) == {"a": b"old"}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("size", [1, 100_000])
def test_a_full_disk_behind_stdout_is_named(monkeypatch, size):
    with io.TextIOWrapper(Path("/dev/full").open("wb", buffering=0)) as full:
        monkeypatch.setattr(sys, "stdout", full)
        with pytest.raises(OSError, match="No space left on device: 'stdout'"):
            write_stdout(bytes(size), "onsets")


@pytest.mark.parametrize("run", ["whole", "jobs"])
def test_a_journal_of_the_third_release_keeps_outputs_current_and_protects_edits(tmp_path, run):
    out = shutil.copytree(STORED / "v3/loose" / run, tmp_path / "out")
    (out / "c.onsets").write_bytes(b"0.7\n")
    origin = {"recipe": "72e752cf67b28d6f6b04061eaa8bc628", "size": 32044, "modified_ns": 10**18}
    paths = [out / name for name in ("a.onsets", "deep/b.onsets", "c.onsets")]
    assert [state_of(path, "onsets", origin) for path in paths] == ["current", "current", "edited"]
    assert record_of(paths[0]).origin["input"] == "/project/takes/a.wav"
    for path in paths:
        write(path, b"new", origin={"recipe": "new"})
        assert state_of(path, "onsets", origin) == "stale"
    assert [path.read_bytes() for path in out.rglob("*.backup")] == [b"0.7\n"]


@pytest.mark.parametrize(("release", "name", "state"), [("v1", "take", "foreign"), ("v2", "own", "edited")])
def test_older_journals_protect_edited_outputs(tmp_path, release, name, state):
    shutil.copyfile(STORED / release / "journal.jsonl", tmp_path / ".torchonset-journal")
    path = tmp_path / f"{name}.onsets"
    path.write_bytes(b"0.123\n")
    assert state_of(path, "onsets", {}) == state
    assert backups_of(write(path, b"new"))[0].read_bytes() == b"0.123\n"


def test_stored_stamps_are_read_and_those_of_an_unknown_version_ignored(tmp_path):
    line = (STORED / "v1/stamps.jsonl").read_bytes()
    later = line.replace(b"a.onsets", b"b.onsets").replace(b'"version":1', b'"version":2')
    (tmp_path / ".torchonset-stamps").write_bytes(line + later)
    for name in ("a.onsets", "b.onsets"):
        (tmp_path / name).write_bytes(b"0.500000\n")
    assert [written_as(tmp_path / name) for name in ("a.onsets", "b.onsets")] == ["onsets", None]
    assert [written_as(STORED / f"v3/loose/stamped/{name}.onsets") for name in "ab"] == ["onsets", "labels"]


def test_a_stamp_in_an_extended_attribute_is_read(tmp_path):
    path = shutil.copyfile(STORED / "v3/loose/stamped/a.onsets", tmp_path / "a.onsets")
    try:
        os.setxattr(path, "user.torchonset", (STORED / "v3/loose/attribute.json").read_bytes())
    except (OSError, AttributeError):
        pytest.skip("needs extended attributes")
    assert written_as(path) == "onsets" and written_as(path.rename(tmp_path / "b.onsets")) is None


def test_a_stored_ledger_knows_its_outputs_and_protects_edits(tmp_path):
    out = shutil.copytree(STORED / "v4/ledger", tmp_path / "out")
    assert state_of(out / "a.onsets", "onsets", {"recipe": "new"}) == "current"
    assert written_as(out / "b.onsets") == "labels"
    (out / "a.onsets").write_bytes(b"0.3\n")
    assert state_of(out / "a.onsets", "onsets", {}) == "edited"
