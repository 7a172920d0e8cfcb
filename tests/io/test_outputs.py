"""The rule against losing files."""

import builtins
import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from torchonset.io.files import atomic, stamps
from torchonset.io.files.outputs import backups_of, forced, is_own, move_aside, remove_own, write_output

STORED = Path(__file__).parents[1] / "stored" / "v1"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and links")


@pytest.fixture(params=["attributes", "neither attributes nor links"])
def folder(request, tmp_path, monkeypatch):
    """As on ext4, and as on a memory card."""
    if request.param != "attributes":

        def unsupported(*_):
            raise OSError(errno.ENOTSUP, "not supported")

        for name in ("setxattr", "getxattr", "link"):
            monkeypatch.setattr(os, name, unsupported, raising=False)
    return tmp_path


def write(path, data, kind="onsets"):
    with write_output(path, kind) as file:
        file.write(data)
    return path


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != stamps.LEDGER}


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


def test_two_writers_of_one_file_do_not_mix(folder):
    with write_output(folder / "a", "onsets") as first:
        first.write(b"the first, which ends last")
        write(folder / "a", b"second")
        atomic.sweep(folder)
    assert listing(folder) == {"a": b"the first, which ends last"}


_WRITER = """
import sys
from torchonset.io.files.outputs import write_output
from torchonset.parallel.stopping import exit_code, stopping_cleanly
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
    (tmp_path / f".{hashlib.sha256(b'b').hexdigest()[:16]}.part").write_bytes(b"from version 0.1.0")
    (tmp_path / ".download.part").write_bytes(b"mine")
    write(tmp_path / "b", b"b")
    assert listing(tmp_path) == {"b": b"b", ".download.part": b"mine"}
    stop_writer(tmp_path / "a", signal.SIGKILL)
    write(tmp_path / "a", b"a")
    assert listing(tmp_path).keys() == {"a", "b", ".download.part"}


_CROWD = """
import os, sys
from torchonset.io.files.outputs import write_output
if sys.argv[2] == "ledger":
    os.__dict__["setxattr"] = lambda *_: os.close(-1)
for turn in range(60):
    for name in ("shared", f"{os.getpid()}-{turn}"):
        with write_output(os.path.join(sys.argv[1], name), "onsets") as file:
            file.write(f"{os.getpid():9}".encode() * 2000)
"""


@pytest.mark.slow
@pytest.mark.parametrize("store", ["attributes", "ledger"])
def test_many_processes_in_one_folder(tmp_path, store):
    (tmp_path / "shared").write_bytes(b"mine")
    crowd = [subprocess.Popen([sys.executable, "-c", _CROWD, tmp_path, store]) for _ in range(4)]
    assert [process.wait() for process in crowd] == [0] * 4
    files = listing(tmp_path)
    assert b"mine" in files.values()
    assert all(data in (b"mine", data[:9] * 2000) for data in files.values())
    own = [name for name in files if not name.startswith("shared")]
    assert len(own) == 240 and all(is_own(tmp_path / name, "onsets") for name in own)


def test_a_file_that_is_replaced_while_it_is_backed_up_never_goes_missing(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"mine")
    link, failures = os.link, [FileNotFoundError()] * 2

    def racing(path, backup):
        if failures:
            raise failures.pop()
        link(path, backup)

    monkeypatch.setattr(os, "link", racing)
    monkeypatch.setattr("torchonset.io.files.outputs.add_stamp", lambda _, target, *rest: target.stat())
    write(tmp_path / "a", b"new")
    assert listing(tmp_path) == {"a": b"new", "a.backup": b"mine"}


def test_the_work_for_each_output_does_not_grow_with_the_folder(folder, monkeypatch):
    calls = []
    for module, name in ((stamps, "_decode"), (os, "scandir"), (os, "listdir")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, real=real: calls.append(real) or real(*args))
    for data in (b"1", b"2"):
        for number in range(300):
            write(folder / str(number), data)
    assert len(calls) < 4 * 600


def test_the_ledger_stays_small_and_survives_damage(folder):
    ledger = folder / stamps.LEDGER
    ledger.write_bytes(b'[1]\n\xff\n{"version":1,"output":[],"kind":1}\n{"version":1,"outp')
    write(folder / "other", b"other")
    for turn in range(600):
        write(folder / "a", b"%d" % turn)
    assert listing(folder) == {"a": b"599", "other": b"other"} and is_own(folder / "other", "onsets")
    assert len(ledger.read_bytes().split()) < 300


def test_a_journal_vouches_for_a_copied_folder(tmp_path):
    (tmp_path / "deep").mkdir()
    entries = [{"output": f"deep/{name}", "sha256": hashlib.sha256(b"0.5").hexdigest()} for name in "ab"]
    (tmp_path / stamps.JOURNAL).write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    for name, data in {"a": b"0.5", "b": b"0.6", "c": b"0.5"}.items():
        (tmp_path / "deep" / name).write_bytes(data)
    assert [is_own(tmp_path / "deep" / name, "onsets") for name in "abc"] == [True, False, False]


def test_stored_stamps_are_read_and_newer_ones_ignored(tmp_path):
    line = (STORED / "stamps.jsonl").read_bytes()
    for name in ("a.onsets", "b.onsets"):
        (tmp_path / name).write_bytes(b"0.500000\n")
    shutil.copyfile(STORED / "stamps.jsonl", tmp_path / stamps.LEDGER)
    with (tmp_path / stamps.LEDGER).open("ab") as ledger:
        ledger.write(line.replace(b"a.onsets", b"b.onsets").replace(b'"version":1', b'"version":2'))
    assert is_own(tmp_path / "a.onsets", "onsets") and not is_own(tmp_path / "b.onsets", "onsets")
    fresh = write(tmp_path / "new" / "a.onsets", b"0.500000\n")
    stored = stamps._get_attribute(fresh) or fresh.with_name(stamps.LEDGER).read_bytes()
    assert stored.strip() == line.strip()
