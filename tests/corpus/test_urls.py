"""Inputs and tables behind URLs, on an S3 server and a web server that the tests start on loopback."""

import os
import re
import socket
import sys
import threading
from pathlib import Path

import pytest
import s3_server
from corpus_support import (
    clip_bytes,
    contents,
    table_rows,
    times_by_clip,
    write_archive,
    write_clip,
    write_clips,
    write_loose,
)

from torchonset.corpus import detect_many
from torchonset.io.files import remote
from torchonset.io.files.urls import shown

fsspec = pytest.importorskip("fsspec")
pytestmark = pytest.mark.slow

CLIPS = clip_bytes(4)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 50_000)


@pytest.fixture
def expected(run):
    write_archive("local.tar", CLIPS)
    run("detect local.tar -o local.parquet")
    return times_by_clip(table_rows("local.parquet"))


@pytest.mark.parametrize("in_ranges", [False, True])
def test_s3_gives_the_onsets_of_local_files(run, bucket, expected, monkeypatch, in_ranges):
    if in_ranges:
        monkeypatch.setattr(remote, "FETCHED_WHOLE_BYTES", 0)
    url = f"s3://{bucket.name}"
    for name in ("s-0.tar", "s.tar.gz", "s.zip", "s.parquet"):
        write_archive(bucket / name, CLIPS)
    (bucket / "loose").mkdir()
    for name, data in (CLIPS | {"notes.txt": b"x"}).items():
        (bucket / "loose" / name).write_bytes(data)
    (bucket / "m.csv").write_text("\n".join(["audio", *(f"loose/{name}" for name in CLIPS)]))
    for named in ("s-{0..0}.tar", "*.gz", "s.zip", "s.parquet", "loose", "loose/", "*/*.wav", "m.csv"):
        run(f"detect '{url}/{named}' -o {url}/all.parquet --force")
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
    monkeypatch.setattr(remote, "RETRY_SECONDS", 20)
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
    assert printed.count("0 done, 5 skipped") == 2 and re.search(r"/gone\.wav\?\w{12}: no such file", printed)
    assert not re.search("hunter|Signature", printed + repr(table_rows("table")) + repr(contents(".")))
    assert len(table_rows("table")) == 6 and len(contents("files")) == 5


@pytest.mark.parametrize(
    ("url", "plain"),
    [
        ("s3://key:sec/ret@bucket/a.wav", "s3://bucket/a.wav"),
        ("sftp://me:p@ss@host:22/a.wav", "sftp://host:22/a.wav"),
        ("https://token@host/a.wav", "https://host/a.wav"),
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


@pytest.mark.parametrize("parameter", ["song", "split", "key", "token"])
def test_urls_that_differ_in_their_query_are_different_recordings(run, web, parameter):
    write_loose(web.root, CLIPS)
    web.by_query = {f"{parameter}=hunter{number}": name for number, name in enumerate(CLIPS)}
    urls = [f"'{web.url}/get?{query}'" for query in web.by_query]
    for some in (urls[:3], urls[3:]):
        run(f"detect {' '.join(some)} -f parquet -o table --skip-existing")
        run(f"detect {' '.join(some)} -o files/ --skip-existing")
    assert (
        len({str(row["times"]) for row in table_rows("table").values()})
        == len(set(contents("files").values()))
        == 4
    )
    assert "hunter" not in repr(table_rows("table")) + repr(contents("files"))


@pytest.fixture
def failing_listings(monkeypatch):
    """By the end of a folder's path, how many of the next listings on S3 fail."""
    s3fs, failures = pytest.importorskip("s3fs"), {}
    list_folder = s3fs.S3FileSystem._lsdir

    async def failing(system, path, *arguments, **options):
        for name, count in failures.items():
            if count and path.rstrip("/").endswith(name):
                failures[name] -= 1
                raise OSError(5, "We encountered an internal error")
        return await list_folder(system, path, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_lsdir", failing)
    return failures


@pytest.mark.parametrize("named", ["in/*/*.tar", "in/**/*.tar", "in/ --archives"])
def test_a_listing_that_fails_is_retried_and_then_an_error(run, bucket, failing_listings, monkeypatch, named):
    monkeypatch.setattr(remote, "RETRY_SECONDS", 0.5)
    for folder in "ab":
        write_archive(bucket / "in" / folder / "s.tar", clip_bytes(1))
    write_clips(bucket / "loose", ["a.wav", "b.wav"])
    url = f"s3://{bucket.name}"
    line = f"detect {url}/{named} {url}/loose/ -o {url}/out/ --skip-existing"
    failing_listings.update({"in/b": 1000})
    assert f"error: {url}/in/b: the connection failed" in run(line, 1).err
    assert "does nothing" in run(f"{line} --shard 0/2", 1).err
    failing_listings.update({"in/b": 0, "/out": 1000})
    before = contents(bucket / "out")
    assert (
        f"error: {url}/out/: the connection failed" in run(line, 1).err and contents(bucket / "out") == before
    )
    remote._silent_since.clear()
    failing_listings.update({"in/b": 1, "/out": 1})
    assert run(line).err.startswith("1 done, 3 skipped") and len(table_rows(bucket / "out")) == 4


@pytest.mark.parametrize("failures", [1, 3, 1000])
def test_a_server_error_costs_at_most_its_own_url(run, web, failures):
    write_loose(web.root, CLIPS)
    web.failures["clip000.wav"] = failures
    lasts = failures == 1000
    printed = run(f"detect '{web.url}/clip00{{0..3}}.wav' -o all.parquet", int(lasts)).err
    assert [bool(row["error"]) for row in table_rows("all.parquet").values()] == [lasts, False, False, False]
    assert ("500" in printed) or not lasts


def test_a_download_goes_on_from_where_it_broke(run, web, expected):
    size = write_archive(web.root / "s.tar", CLIPS).stat().st_size
    # aiohttp discards what it has not yet handed on when a connection breaks, so it gets time for that.
    web.ranges, web.drops, web.pause = True, 3, 0.1
    run(f"detect {web.url}/s.tar -o all.parquet")
    starts = [int((asked or "bytes=0-")[6:-1]) for method, _, asked in web.requests if method == "GET"]
    assert (
        starts == sorted(starts)
        and starts[-1] > size / 2
        and times_by_clip(table_rows("all.parquet")) == expected
    )


def test_a_download_may_take_any_time_as_long_as_bytes_come(run, web, expected, monkeypatch):
    aiohttp = pytest.importorskip("aiohttp")
    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.1))
    fsspec.get_filesystem_class("http").clear_instance_cache()
    write_archive(web.root / "s.tar", CLIPS)
    web.pause = 0.03
    run(f"detect {web.url}/s.tar -o all.parquet")
    assert [method for method, *_ in web.requests].count("GET") == 1
    assert times_by_clip(table_rows("all.parquet")) == expected


def test_names_that_mean_something_in_a_url(run, web, bucket):
    names = ["C#4.wav", "why?.wav", "a::b.wav", "100% é.wav"]
    for root, url in ((web.root, web.url), (bucket, f"s3://{bucket.name}")):
        write_loose(root / "d", dict(zip(names, CLIPS.values(), strict=True)))
        (root / "d" / "m.jsonl").write_text("".join(f'{{"audio": "{name}"}}\n' for name in names), "utf-8")
        assert run(f"detect {url}/d/m.jsonl -o {root.name}.parquet").err.startswith("4 done")
    for named, count in (("d/a::b.wav", 1), ("d/", 4), ("d/a::*.wav", 1)):
        run(f"detect '{url}/{named}' -o all.parquet --force")
        assert len(table_rows("all.parquet")) == count


def test_a_common_voice_manifest_behind_a_url(run, web):
    write_loose(web.root / "clips", CLIPS)
    (web.root / "validated.tsv").write_text("client_id\tpath\n" + "".join(f"7\t{name}\n" for name in CLIPS))
    assert run(f"detect {web.url}/validated.tsv -o all.parquet").err.startswith("4 done")


def test_a_proxy_is_used(run, web, monkeypatch):
    write_loose(web.root, CLIPS)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("http_proxy", web.url)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/clip000.wav"
        assert run(f"detect {url}").out and web.requests[-1][1] == url


def test_a_public_bucket_needs_no_credentials(run, s3, tmp_path, monkeypatch):
    write_archive(tmp_path / "buckets" / "public" / "s.tar", CLIPS)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://127.0.0.1:{port}"})
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with s3_server.Server(tmp_path / "buckets", public_port=port):
        assert run("detect 's3://public/*.tar' -o all.parquet").err.startswith("4 done")


@pytest.mark.parametrize("output", ["out -f parquet", "out"])
@pytest.mark.parametrize("version", ["ETag", "Last-Modified", None])
def test_a_changed_file_in_a_web_folder_is_done_again_or_the_run_says_that_it_cannot_know(
    run, web, version, output
):
    write_loose(web.root / "d", CLIPS)
    web.version, line = version, f"detect {web.url}/d/ -o {output} --skip-existing"
    run(line)
    (web.root / "d" / "clip000.wav").write_bytes(CLIPS["clip003.wav"])
    os.utime(web.root / "d" / "clip000.wav", (1e9, 1e9))
    printed = run(line).err
    assert printed.startswith("1 done, 3 skipped" if version else "0 done, 4 skipped")
    assert ("have no version" in printed) == (version is None)


def test_a_changed_file_on_the_hugging_face_hub_is_done_again(run, monkeypatch, tmp_path):
    class Hub(fsspec.get_filesystem_class("file")):
        """A stand-in, which like the Hub gives no time, and the digest of a file as its `blob_id`."""

        protocol = "hf"

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(str(path).replace("hf://", f"{tmp_path}/"))

        def info(self, path, **options):
            info = {name: super(Hub, self).info(path)[name] for name in ("name", "size", "type")}
            return info | (
                {"blob_id": str(hash(self.cat_file(info["name"])))} if info["type"] == "file" else {}
            )

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "hf", Hub)
    write_loose("datasets/d", CLIPS)
    run(line := "detect hf://datasets/d -o all.parquet --skip-existing")
    Path("datasets/d/clip000.wav").write_bytes(CLIPS["clip003.wav"])
    assert run(line).err.startswith("1 done, 3 skipped")
