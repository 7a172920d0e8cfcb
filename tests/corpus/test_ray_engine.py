"""The Ray engine, on real clusters that stay on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from corpus_support import clip_bytes, contents, install_faults, table_rows, write_archive, write_clips

from torchonset.cli import main
from torchonset.corpus import detect_many, groups
from torchonset.corpus.engines.on_ray import plan_actors, private_cluster
from torchonset.corpus.outputs import part
from torchonset.errors import UsageError
from torchonset.inference.settings import Settings

ray = pytest.importorskip("ray")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the faults read /proc")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray keeps a token there


@pytest.fixture
def faults(tmp_path, monkeypatch):
    return install_faults(tmp_path, monkeypatch)


@pytest.fixture
def two_nodes(faults):
    from ray.cluster_utils import Cluster

    with private_cluster():
        cluster = Cluster()
        try:
            for _ in range(2):
                cluster.add_node(num_cpus=1, include_dashboard=False)
            assert {node.node_ip_address for node in cluster.list_all_nodes()} <= {"127.0.0.1", "::1"}
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()


def test_two_nodes_match_the_local_engine_though_an_actor_is_killed(two_nodes, faults, monkeypatch, capsys):
    monkeypatch.setattr(groups, "MAX_FILES", 2)
    # With one CPU on each node, the first file can finish only if the other node takes the last.
    names = ["0-waits-for-gate", *"123456", "7-kills-actor", "8", "9-opens-gate", "poison"]
    write_clips("corpus", [f"{name}.wav" for name in names])
    words = ["detect", "corpus", "-m", "superflux", "--format", "csv", "--device", "cpu"]
    assert main([*words, "-o", "ray", "--engine", "ray", "--address", two_nodes.address]) == 1
    assert "error: corpus/poison.wav: crashed its decoder" in capsys.readouterr().err
    assert (faults / "7-kills-actor.wav").exists() and not ray.is_initialized()
    assert main([*words, "-o", "local", "--workers", "1"]) == 1
    assert len(contents("ray")) == len(names) and contents("ray") == contents("local")


def test_the_workers_read_and_write_for_themselves(two_nodes, bucket, monkeypatch):
    url, clips = f"s3://{bucket.name}", clip_bytes(3)
    for name in ("s.tar", "s.zip", "s.parquet"):
        write_archive(bucket / name, clips)
    write_clips(bucket / "loose", ["a.wav", "b.wav"])
    write_archive("s.tar", clips | {"bad.wav": b"text" * 9})
    words = ["detect", url, "s.tar", "--archives", "-m", "superflux", "--device", "cpu", "-f", "parquet"]
    assert main([*words, "-o", "local", "--workers", "0"]) == 1
    ray.init(two_nodes.address, log_to_driver=False)
    with monkeypatch.context() as patch:
        patch.setattr(groups, "_read", None)  # in the driver alone
        assert main([*words, "-o", "ray", "--engine", "ray"]) == 1
        patch.setattr(part.TablePart, "write", None)
        assert main([*words, "-o", f"{url}/out", "--engine", "ray"]) == 1
    assert len(table_rows("local")) == 15 and table_rows("local") == table_rows("ray") == table_rows(
        bucket / "out"
    )
    on_ray, here = (
        [
            (each.key, each.onsets.times.tolist())
            for each in detect_many(clips.items(), method="hfc", **options)
        ]
        for options in ({"engine": "ray"}, {"workers": 0})
    )
    assert on_ray == here


def test_it_starts_and_stops_a_ray_of_its_own():
    write_clips("corpus", ["a.wav", "b.wav"])
    words = ["detect", "corpus", "-m", "superflux", "--device", "cpu"]
    environment = os.environ | {"RAY_TMPDIR": (scratch := tempfile.mkdtemp())}
    command = [sys.executable, "-m", "torchonset", *words, "-o", "ray", "--engine", "ray"]
    try:
        assert subprocess.run(command, env=environment, capture_output=True, check=True).stdout == b""
        logs = {path.name for path in Path(scratch).glob("ray/session_latest/logs/*")}
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    assert "raylet.out" in logs and "dashboard.log" not in logs
    assert main([*words, "-o", "local", "--workers", "0"]) == 0
    assert contents("ray") == contents("local")


def test_a_wrong_address_is_refused_at_once():
    paths = write_clips(".", ["a.wav"])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for address, cause in [
            (f"127.0.0.1:{closed.getsockname()[1]}", "cannot join"),
            ("6379", "HOST:PORT"),
        ]:
            with pytest.raises(UsageError, match=cause):
                list(detect_many(paths, method="superflux", engine="ray", address=address))


def test_an_actor_fits_on_one_node():
    assert plan_actors([{"CPU": 64}, {"CPU": 4, "GPU": 1}, {"CPU": 4, "GPU": 2}], Settings()) == (3, 2, 1)
    assert plan_actors([{"CPU": 3}] * 2, Settings(threads=2)) == (2, 2, 0)
    with pytest.raises(UsageError, match="largest node has 2 CPUs"):
        plan_actors([{"CPU": 2}] * 4, Settings(threads=4))


def test_each_gpu_gets_an_actor():
    assert plan_actors([{"CPU": 16, "GPU": 4}], Settings()) == (4, 4, 1)
    assert plan_actors([{"CPU": 16, "GPU": 4}], Settings(device="cpu", threads=2)) == (8, 2, 0)
    assert plan_actors([{"CPU": 16}], Settings(workers=3)) == (3, 1, 0)
    with pytest.raises(UsageError, match="no GPU"):
        plan_actors([{"CPU": 16}], Settings(device="cuda"))
