import os
import sys
from pathlib import Path

import pytest

from torchonset.io.files.outputs import write_output
from torchonset.io.files.paths import find_audio


def test_find_audio(tmp_path):
    for name in ("b.WAV", "a/é 1.flac", "a/v.mp4", "a/._v.mp4", ".cache/c.wav", "b.onsets", "d.wav/e.ogg"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = [path.relative_to(tmp_path).as_posix() for path in find_audio(tmp_path)]
    assert found == ["a/v.mp4", "a/é 1.flac", "b.WAV", "d.wav/e.ogg"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links")
def test_a_bad_entry_costs_one_line(tmp_path, monkeypatch, caplog):
    for name in ("a", "lost+found", "z"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "take.wav").touch()
    for name, target in {"loop": "loop", "loop.wav": "loop.wav", "z/up": ".."}.items():
        (tmp_path / name).symlink_to(target)

    def scandir(path, real=os.scandir):
        # Permissions do not stop root, who may be running the tests.
        if Path(path).name == "lost+found":
            raise PermissionError(13, "Permission denied", os.fspath(path))
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    errors = []
    expected = [tmp_path / name for name in ("a/take.wav", "loop.wav", "z/take.wav")]
    assert find_audio(tmp_path, errors.append) == find_audio(tmp_path) == expected
    assert [Path(error.filename).name for error in errors] == ["loop", "lost+found"]
    assert len(caplog.messages) == 2 and "lost+found: Permission denied" in caplog.messages[1]
    with pytest.raises(PermissionError):
        find_audio(tmp_path / "lost+found")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="paths are shorter elsewhere")
def test_a_tree_deeper_than_python_recurses(tmp_path):
    path = tmp_path.joinpath(*"d" * 1100, "take.wav")
    try:
        with write_output(path, "audio") as file:
            file.write(b"x")
        assert find_audio(tmp_path) == [path]
    finally:
        # pytest's own clean-up recurses.
        for folder in list(path.parents)[:1100]:
            for each in folder.iterdir():
                each.unlink()
            folder.rmdir()
