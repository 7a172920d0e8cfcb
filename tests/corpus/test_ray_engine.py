"""The Ray engine, on real clusters that stay on loopback."""

import socket
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest
from corpus_support import clip_bytes, contents, install_faults, table_rows, write_archive, write_clips

ray = pytest.importorskip("ray")

from torchonset.cli import main  # noqa: E402
from torchonset.corpus import detect_many, inputs, part, tasks  # noqa: E402
from torchonset.corpus.on_ray import gpu_share, private_cluster  # noqa: E402
from torchonset.corpus.settings import Settings  # noqa: E402
from torchonset.errors import UsageError  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the faults are signals")]
ON_RAY = "--engine ray --workers 4 --device cpu"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray keeps a token there.


def test_a_cluster_that_starts_without_cpus_and_grows_gives_what_the_local_engine_does(
    run, bucket, tmp_path, monkeypatch
):
    from ray.cluster_utils import Cluster

    faults = install_faults(tmp_path, monkeypatch)
    monkeypatch.setattr(inputs, "GROUP_FILES", 2)
    # With one CPU on each node, the first task can end only if a second node takes the last.
    write_clips(
        "in", [f"{name}.wav" for name in ("0-waits-for-gate", "1", "2", "3-kills-decoder", "4-opens-gate")]
    )
    url, clips, small = (
        f"s3://{bucket.name}",
        clip_bytes(3),
        {"include_dashboard": False, "object_store_memory": 80 << 20},
    )
    for name in ("s.tar", "s.zip", "s.parquet"):
        write_archive(bucket / name, clips)
    write_archive("s.tar", clips | {"bad.wav": b"text" * 9})

    def grow():
        while not ray.is_initialized():
            time.sleep(0.05)
        for _ in range(2):
            time.sleep(1)
            cluster.add_node(num_cpus=1, wait=False, **small)

    with private_cluster():
        cluster = Cluster(shutdown_at_exit=False)  # or each node would set a signal handler, as no thread may
        try:
            cluster.add_node(num_cpus=0, **small)
            (growing := threading.Thread(target=grow, daemon=True)).start()
            assert "waits for more nodes" in run(f"detect in -o ray {ON_RAY} --address {cluster.address}").err
            growing.join()
            assert {node.node_ip_address for node in cluster.list_all_nodes()} <= {"127.0.0.1", "::1"}
            assert (faults / "3-kills-decoder.wav").exists() and not ray.is_initialized()
            run("detect in -o local")
            assert len(contents("ray")) == 5 and contents("ray") == contents("local")

            line = f"detect {url} s.tar --archives -f parquet"
            run(f"{line} -o here", 1)
            ray.init(cluster.address, log_to_driver=False)
            with monkeypatch.context() as patch:  # These patches are in the driver alone.
                patch.setattr(tasks, "read_groups", None)
                run(f"{line} -o there {ON_RAY}", 1)
                patch.setattr(part.Part, "save", None)
                run(f"{line} -o {url}/out {ON_RAY}", 1)
            assert len(table_rows("here")) == 13 and table_rows("here") == table_rows("there") == table_rows(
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
        finally:
            ray.shutdown()
            cluster.shutdown()


def test_a_private_ray_takes_the_cores_of_its_slurm_job_and_is_stopped(run, monkeypatch, capsys):
    write_clips("in", ["a.wav", "b.wav"])
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    sizes, resources = [], ray.cluster_resources
    monkeypatch.setattr(ray, "cluster_resources", lambda: sizes.append(resources()["CPU"]) or resources())
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        monkeypatch.setenv("RAY_TMPDIR", scratch)
        assert main(["detect", "in", "-o", "ray", "-m", "hfc", "--engine", "ray"]) == 0
        assert capsys.readouterr().out == ""
        logs = {path.name for path in Path(scratch).glob("ray/session_latest/logs/*")}
    assert (
        "raylet.out" in logs
        and "dashboard.log" not in logs
        and set(sizes) == {1}
        and not ray.is_initialized()
    )
    run("detect in -o local")
    assert contents("ray") == contents("local")
    monkeypatch.setattr(ray, "init", None)
    assert run(f"detect in -o ray {ON_RAY} --skip-existing").err.startswith("0 done, 2 skipped")


def test_a_wrong_address_is_refused_at_once(tmp_path):
    paths = write_clips(tmp_path, ["a.wav"])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for address, cause in [
            (f"127.0.0.1:{closed.getsockname()[1]}", "cannot join"),
            ("6379", "HOST:PORT"),
        ]:
            with pytest.raises(UsageError, match=cause):
                list(detect_many(paths, method="superflux", engine="ray", address=address))


def test_tasks_share_a_gpu_if_there_is_one_and_fit_on_one_node():
    def share(*nodes, can_grow=False, **options):
        return gpu_share(nodes, Settings(**options), can_grow)

    assert share({"CPU": 64}, {"CPU": 4, "GPU": 1}, {"CPU": 4, "GPU": 2}) == 1 / 2
    assert share({"CPU": 16, "GPU": 4}) == 1 / 4 and share({"CPU": 16, "GPU": 4}, threads=2) == 1 / 2
    assert share({"CPU": 16, "GPU": 4}, device="cpu") == share({"CPU": 16}) == 0
    assert share({}, device="cuda", can_grow=True) == share({"CPU": 64, "GPU": 1}) == 1 / 8
    with pytest.raises(UsageError, match="no node with 4 or more CPUs"):
        share({"CPU": 2}, {"CPU": 2}, threads=4)
    with pytest.raises(UsageError, match="no GPU"):
        share({"CPU": 16}, device="cuda")
