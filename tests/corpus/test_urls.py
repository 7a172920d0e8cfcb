"""Inputs and tables behind URLs, on an S3 server and a web server that the tests start on loopback."""

import http.server
import re
import threading
from pathlib import Path

import pytest
import s3_server
from corpus_support import clip_bytes, contents, table_rows, times_by_clip, write_archive, write_clip

from torchonset.corpus import detect_many
from torchonset.corpus.inputs import reading
from torchonset.io.files import remote
from torchonset.io.files.urls import shown

fsspec = pytest.importorskip("fsspec")
pytestmark = pytest.mark.slow

CLIPS = clip_bytes(4)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 50_000)
    monkeypatch.setattr(remote, "_failing_since", {})


@pytest.fixture
def expected(run):
    write_archive("local.tar", CLIPS)
    run("detect local.tar -o local.parquet")
    return times_by_clip(table_rows("local.parquet"))


@pytest.fixture
def web(tmp_path):
    """Serves `web.root` without byte ranges. It drops the next `web.drops` downloads half way."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=server.root)

        def log_message(self, *_):
            server.requests.append(self.path)

        def copyfile(self, source, target):
            data, server.drops = source.read(), server.drops - 1
            target.write(data[: len(data) // 2] if server.drops >= 0 else data)

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.root, server.drops, server.requests = tmp_path / "web", 0, []
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("in_ranges", [False, True])
def test_s3_gives_the_onsets_of_local_files(run, bucket, expected, monkeypatch, in_ranges):
    if in_ranges:
        monkeypatch.setattr(reading, "FETCHED_WHOLE_BYTES", 0)
    url = f"s3://{bucket.name}"
    for name in ("s-0.tar", "s.tar.gz", "s.zip", "s.parquet"):
        write_archive(bucket / name, CLIPS)
    (bucket / "loose").mkdir()
    for name, data in (CLIPS | {"notes.txt": b"x"}).items():
        (bucket / "loose" / name).write_bytes(data)
    (bucket / "m.csv").write_text("\n".join(["audio", *(f"loose/{name}" for name in CLIPS)]))
    for named in ("s-{0..0}.tar", "*.gz", "s.zip", "s.parquet", "loose", "loose/", "*/*.wav", "m.csv"):
        run(f"detect '{url}/{named}' -o {url}/all.parquet")
        assert times_by_clip(table_rows(bucket / "all.parquet")) == expected
    assert list(table_rows(bucket / "all.parquet")) == [f"{url}/loose/{name}" for name in CLIPS]
    printed = run(f"detect {url}/loose/clip000.wav").out
    assert list(map(float, printed.split())) == pytest.approx(expected["clip000"], abs=1e-5)
    run(f"detect {url}/loose {url}/s.zip -o out")
    assert Path("out/clip000.onsets").read_text() == Path("out/s/clip000.onsets").read_text() != ""
    assert run(f"detect {url}/loose {url}/s.zip -o out --skip-existing").err.startswith("0 done, 8 skipped")


def test_parts_on_s3_resume_and_lose_no_file_of_the_users(run, bucket):
    url = f"s3://{bucket.name}"
    for number in range(2):
        write_archive(bucket / f"s-{number}.tar", clip_bytes(2, number))
    assert "s-2.tar: no such file" in run(f"detect '{url}/s-{{0..2}}.tar' -o {url}/out/", 1).err
    write_archive(bucket / "s-2.tar", clip_bytes(1))
    line = f"detect '{url}/*.tar' -f parquet -o {url}/out --skip-existing"
    assert run(line).err.startswith("1 done, 4 skipped")
    write_archive(bucket / "s-0.tar", clip_bytes(2, 7))
    assert run(line).err.startswith("2 done, 3 skipped") and len(contents(bucket / "out")) == 3
    for number, path in enumerate([next((bucket / "out").iterdir()), bucket / "all.parquet"]):
        path.write_bytes(b"mine")
        assert "kept as" in run(line.replace("/out", "/all.parquet") if number else line).err
        assert [each.read_bytes() for each in path.parent.glob("*.backup")] == [b"mine"]
    assert len(table_rows(bucket / "out")) == len(table_rows(bucket / "all.parquet")) == 5


def test_a_server_restart_is_outlasted_and_a_longer_outage_is_made_up_for(
    run, s3, bucket, expected, monkeypatch
):
    write_archive(bucket / "s.tar", CLIPS)
    line = f"detect s3://{bucket.name}/s.tar -f parquet -o out --skip-existing"
    read, restarts = remote._RemoteFile._read, []

    def restarting(file, *arguments):
        if file._position > 100_000 and not restarts:
            s3.kill()
            restarts.append(threading.Timer(0.5, s3.start))
            restarts[0].start()
        return read(file, *arguments)

    monkeypatch.setattr(remote._RemoteFile, "_read", restarting)
    with monkeypatch.context() as patch:
        patch.setattr(remote, "RETRY_SECONDS", 0)
        assert "the connection failed" in run(line, 1).err
    restarts.pop().join()
    assert len(table_rows("out")) == 2
    assert run(line).err.startswith("4 done") and times_by_clip(table_rows("out")) == expected
    restarts.pop().join()


@pytest.mark.parametrize(
    "line",
    ["'URL/s-{0..9}.tar' -o out.parquet", "'URL/*.tar' -o out", "URL/ -o out", "local.tar -o URL/out/"],
)
@pytest.mark.parametrize("fault", ["wrong", "missing", "bucket"])
def test_wrong_credentials_and_a_missing_bucket_get_one_line(run, bucket, monkeypatch, line, fault):
    write_archive(bucket / "s-0.tar", CLIPS)
    write_archive("local.tar", CLIPS)
    if fault == "wrong":
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-right-secret")
    elif fault == "missing":
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    url = "s3://no-such-bucket" if fault == "bucket" else f"s3://{bucket.name}"
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    try:
        (error,) = run(f"detect {line.replace('URL', url)}", 1).err.splitlines()
    finally:
        fsspec.get_filesystem_class("s3").clear_instance_cache()
    assert url in error and ("no such bucket" if fault == "bucket" else "check the credentials") in error
    assert "right-secret" not in error and s3_server.SECRET not in error
    assert list(contents(".")) == ["local.tar"] and not (bucket.parent / "no-such-bucket").exists()


def test_a_web_server_without_ranges_and_with_dropped_connections(run, web, expected):
    for name in ("s.tar", "s.zip"):
        write_archive(web.root / name, CLIPS)
        web.drops = 2
        run(f"detect {web.url}/{name} -o all.parquet")
        assert times_by_clip(table_rows("all.parquet")) == expected and web.drops < 0


def test_a_web_servers_folders_globs_and_manifests(run, web):
    write_archive(web.root / "d" / "s.tar", CLIPS)
    write_clip(web.root / "d" / "deep" / "a b.wav")
    (web.root / "d" / "m.jsonl").write_text('{"audio": "../d/deep/a b.wav"}')
    for named, count in (("d/", 1), ("d/*.tar", 4), ("d/m.jsonl", 1)):
        run(f"detect '{web.url}/{named}' -o all.parquet")
        assert len(table_rows("all.parquet")) == count


def test_no_secret_of_a_url_reaches_a_message_or_an_output(run, web):
    write_archive(web.root / "s.tar", CLIPS)
    write_clip(web.root / "a.wav")
    host = web.url.replace("://", "://user:hunter22@")
    printed = ""
    for number, output in enumerate(["table -f parquet", "files --summary s.csv"] * 2):
        urls = " ".join(
            f"'{host}/{name}?X-Amz-Signature=hunter{number}'" for name in ("s.tar", "a.wav", "gone.wav")
        )
        printed += run(f"detect {urls} -o {output} --skip-existing", 1).err
    assert printed.count("0 done, 5 skipped") == 2 and f"{web.url}/gone.wav: no such file" in printed
    assert not re.search("hunter|Signature", printed + repr(table_rows("table")) + repr(contents(".")))
    assert (
        shown("https://h/get?id=1&sig=a") == shown("https://h/get?id=1&sig=b") != shown("https://h/get?id=2")
    )


@pytest.mark.parametrize(
    ("url", "plain"),
    [
        ("s3://key:sec/ret@bucket/a.wav", "s3://bucket/a.wav"),
        ("sftp://me:p@ss@host:22/a.wav", "sftp://host:22/a.wav"),
        ("https://token@host/a.wav?sv=1&se=2&sig=3", "https://host/a.wav"),
        ("http://host:80/a@b.wav", "http://host:80/a@b.wav"),
        ("s3://bucket/why?.wav", "s3://bucket/why?.wav"),
        ("abfs://container@account/a.wav", "abfs://container@account/a.wav"),
        ("zip://a.wav::ftp://me:secret@host/s.zip", "zip://a.wav::ftp://host/s.zip"),
    ],
)
def test_urls_are_shown_without_their_secrets(url, plain):
    assert shown(url) == plain


def test_only_what_the_user_names_is_fetched(run, web):
    url = f"{web.url}/{write_clip(web.root / 'a.wav').name}"
    playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"
    Path("all.m3u8").write_text(playlist)
    write_archive(
        "s.tar", {"list.mp3": playlist.encode(), "join.wav": f"ffconcat version 1.0\nfile {url}".encode()}
    )
    write_archive("s.parquet", {"a.wav": CLIPS["clip000.wav"], url: None})
    assert "1 done, 0 skipped, 4 failed" in run("detect all.m3u8 s.tar s.parquet -o out", 1).err
    assert "never fetched" in run("detect --list all.m3u8 -o out", 1).err
    assert web.requests == []
    Path("list.txt").write_text(url)
    assert run("detect --list list.txt -o out").err.startswith("1 done")


def test_other_file_systems_and_chains(run, tmp_path, expected):
    write_archive("s.zip", CLIPS)
    run(f"detect 'zip://*.wav::file://{tmp_path}/s.zip' -o file://{tmp_path}/out")
    assert sorted(row["times"] for row in table_rows("out").values()) == sorted(expected.values())
    assert "nope" in run("detect nope://a.wav", 1).err
    (result,) = detect_many(f"file://{tmp_path}/gone.tar", method="hfc", workers=0)
    assert str(result.error).endswith("gone.tar: no such file") and result.path is None
