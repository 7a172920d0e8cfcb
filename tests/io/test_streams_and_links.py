"""Audio from bytes and archives, and files that point at other files or hosts."""

import io
import socket
import struct
import tarfile
import threading
from contextlib import suppress

import numpy as np
import pytest
from media import RATE, encode, write

from torchonset.errors import AudioError
from torchonset.io.audio import Selection, load_audio


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("members")
    coded = [encode(folder / name, codec) for name, codec in (("c.mp3", "mp3"), ("d.m4a", "aac"))]
    return [write(folder / "a.wav"), write(folder / "b.flac"), *coded]


def tar_of(files, compression):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
        for path in files:
            archive.add(path, path.name)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
def test_bytes_are_a_files_contents_and_never_its_name(files, kind):
    for path in files:
        expected = load_audio(path, RATE, Selection(0.5)).samples
        assert np.array_equal(load_audio(kind(path.read_bytes()), RATE, Selection(0.5)).samples, expected)
    with pytest.raises(AudioError, match="not an audio file"):
        load_audio(kind(bytes(files[0])), RATE)


@pytest.mark.parametrize("mode", ["r|", "r|gz", "r:", "r:gz"])
def test_the_members_of_a_tar(files, mode):
    with tarfile.open(fileobj=io.BytesIO(tar_of(files, mode[2:])), mode=mode) as archive:
        for path, member in zip(files, archive, strict=True):
            found = load_audio(archive.extractfile(member), RATE).samples
            assert np.array_equal(found, load_audio(path, RATE).samples)


def test_a_member_of_a_cut_tar_is_refused(files):
    with tarfile.open(fileobj=io.BytesIO(tar_of(files, "")[:50_000]), mode="r|") as archive:
        member = archive.extractfile(archive.next())
        with pytest.raises(AudioError, match="truncated or damaged in its archive"):
            load_audio(member, RATE)


@pytest.fixture
def server():
    """The address of a listener on loopback, and the connections that it has had."""
    connections = []
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with suppress(OSError):
                while True:
                    connection, _ = listener.accept()
                    connections.append(connection)
                    connection.close()

        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/c.mp3", connections
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


def reference_movie(target):
    def atom(name, *parts):
        return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)

    link = atom(b"rdrf", bytes(4), b"url ", struct.pack(">I", len(target) + 1), target.encode(), b"\0")
    return atom(b"moov", atom(b"rmra", atom(b"rmda", link))).decode("latin-1")


PLAYLISTS = {
    "m3u8": "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n".format,
    "m3u": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{}\n".format,
    "ffconcat": "ffconcat version 1.0\nfile '{}'\n".format,
    "pls": "[playlist]\nFile1={}\n".format,
    "mpd": (
        '<MPD profiles="urn:mpeg:dash:profile:isoff-on-demand:2011" type="static"><Period>'
        '<AdaptationSet contentType="audio"><Representation id="0" bandwidth="1"><BaseURL>{}</BaseURL>'
        "</Representation></AdaptationSet></Period></MPD>"
    ).format,
    "mov": reference_movie,
}


@pytest.mark.parametrize("kind", PLAYLISTS)
def test_nothing_that_a_file_names_is_opened(tmp_path, monkeypatch, files, server, kind):
    url, connections = server
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.mp3").write_bytes(files[2].read_bytes())
    for target in (url, "c.mp3", str(files[2]), files[2].as_uri()):
        data = PLAYLISTS[kind](target).encode("latin-1")
        for path in (tmp_path / f"list.{kind}", tmp_path / "list.mp3"):
            path.write_bytes(data)
            for source in (path, data):
                with pytest.raises(AudioError, match=r"not an audio file|no audio track"):
                    load_audio(source, RATE)
    assert not connections


def test_a_url_is_not_fetched_by_the_decoder(server):
    url, connections = server
    with pytest.raises(AudioError, match="no such file"):
        load_audio(url, RATE)
    assert not connections
