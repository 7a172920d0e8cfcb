"""The frame of `make gpu`: one run shows every failure, and names what is missing. .ci/run runs its jobs."""

import json
import os
import sys
import zipfile
from pathlib import Path

import gpu
import pytest

CHILD = """
import os, sys, time
from pathlib import Path
from gpu_suite.jobs import Skip, run_remaining

def skip():
    raise Skip("not here")

jobs = {
    "first": lambda: {"speed": 3},
    "raises": lambda: 1 / 0,
    "crashes": lambda: os._exit(7),
    "hangs": lambda: time.sleep(600),
    "skips": skip,
    "last": dict,
}
run_remaining(jobs, Path(sys.argv[1]), is_sound=lambda: False, limit=1)
"""


def run(tmp_path, program):
    report = tmp_path / "report.json"
    report.write_text(json.dumps({"finished": False, "jobs": {}}))
    environment = os.environ | {"PYTHONPATH": str(Path(gpu.__file__).parent)}
    found = gpu.run_jobs([sys.executable, "-c", program, report], report, tmp_path / "log", env=environment)
    assert found == json.loads(report.read_text())
    return found


@pytest.mark.slow
def test_a_run_goes_on_past_an_error_a_crash_and_a_hang(tmp_path):
    found = run(tmp_path, CHILD)
    jobs = found["jobs"]
    assert found["finished"] and jobs["first"]["figures"] == {"speed": 3}
    assert [job["status"] for job in jobs.values()] == ["passed", *["failed"] * 3, "skipped", "passed"]
    assert "ZeroDivisionError" in jobs["raises"]["reason"]
    assert "status 7" in jobs["crashes"]["error"] and "Timeout" in jobs["hangs"]["error"]


def test_a_run_that_cannot_begin_ends_with_the_cause(tmp_path):
    found = run(tmp_path, "import an_absent_package")
    assert not found["finished"] and "No module named 'an_absent_package'" in found["error"]


@pytest.mark.slow
def test_missing_and_old_packages_are_named_and_a_carried_wheel_supplies_one(tmp_path, monkeypatch):
    wanted = ["numpy>=1.26", "numpy>=99", "carried>=1.2"]
    assert gpu.unmet(wanted, tmp_path / "packages") == wanted[1:]
    with zipfile.ZipFile(tmp_path / "carried-1.10-py3-none-any.whl", "w") as wheel:
        about = "Metadata-Version: 2.1\nName: carried\nVersion: 1.10\nRequires-Dist: torch\n"
        files = {"METADATA": about, "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n", "RECORD": ""}
        for name, text in files.items():
            wheel.writestr(f"carried-1.10.dist-info/{name}", text)
    monkeypatch.setattr(gpu, "WHEELS", tmp_path)
    gpu.install_from_wheels(["carried>=1.2"], tmp_path / "packages")
    assert gpu.unmet(wanted, tmp_path / "packages") == ["numpy>=99"]
    assert not (tmp_path / "packages" / "torch").exists()


def test_the_oldest_scipy_that_is_allowed_has_the_short_time_fft_that_synthesis_uses():
    (floor,) = (each.partition(">=")[2] for each in gpu.requirements() if gpu.name_of(each) == "scipy")
    assert tuple(map(int, floor.split("."))) >= (1, 12)
