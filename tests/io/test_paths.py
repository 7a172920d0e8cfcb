from torchonset.io.files.paths import find_audio


def test_find_audio(tmp_path):
    for name in ("b.WAV", "a/é 1.flac", "a/v.mp4", "a/._v.mp4", ".cache/c.wav", "b.onsets", "d.wav/e.ogg"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = [path.relative_to(tmp_path).as_posix() for path in find_audio(tmp_path)]
    assert found == ["a/v.mp4", "a/é 1.flac", "b.WAV", "d.wav/e.ogg"]
