"""Check the accelerator path against the CPU, measure it, and write one JSON report. `make gpu` runs this.

It needs no installed torchonset, no network and no recordings; docs/gpu.md describes it. This file uses only
the standard library, so that it can say which packages are missing. The jobs run in a child process, which is
replaced after a crash or a hang, so one run shows every failure.
"""

import argparse
import ast
import contextlib
import importlib.metadata
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
WHEELS = ROOT / "wheels"
# The project's extras that the jobs use.
EXTRAS = ("train", "parquet")
PEER = "librosa"
# Lightning and the packages under it that require torch. They are fetched without their requirements, as
# those would bring gigabytes of another torch; the second line holds what else they need.
ON_TORCH = ("lightning", "pytorch-lightning", "torchmetrics")
BESIDE_TORCH = ("lightning-utilities", "fsspec[http]", "packaging", "typing-extensions")
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")


def requirements() -> list[str]:
    """What pyproject.toml requires for the jobs. Python 3.10 has no TOML reader, but the lists are Python."""
    text = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    lists = (re.search(rf"(?ms)^{key} = (\[.*?\])$", text)[1] for key in ("dependencies", *EXTRAS))
    return [requirement for each in lists for requirement in ast.literal_eval(each)]


def name_of(requirement: str) -> str:
    return re.match(r"[\w.-]+", requirement)[0]


def unmet(wanted: Sequence[str], folder: Path) -> list[str]:
    """The requirements that neither `folder` nor this Python has, or has only in too old a version."""

    def numbers(version: str) -> list[int]:
        return [int(part) for part in re.match(r"\d+(\.\d+)*", version)[0].split(".")]

    found = []
    for requirement in wanted:
        copies = importlib.metadata.distributions(name=name_of(requirement), path=[str(folder), *sys.path])
        installed, least = next(iter(copies), None), re.search(r">=([\d.]+)", requirement)
        if installed is None or (least and numbers(installed.version) < numbers(least[1])):
            found.append(requirement)
    return found


def download_wheels(python_version: str | None) -> int:
    """Fetch every package but torch and torchaudio, which must be the GPU machine's own builds."""
    command = [*PIP, "download", "-q", "--only-binary=:all:", "-d", WHEELS]
    command += ["--python-version", python_version] if python_version else []
    wanted = [each for each in requirements() if name_of(each) not in ("torch", "torchaudio", *ON_TORCH)]
    code = subprocess.call([*command, *wanted, *BESIDE_TORCH, PEER])
    return code or subprocess.call([*command, "--no-deps", *ON_TORCH])


def install_from_wheels(wanted: Sequence[str], folder: Path) -> None:
    """Install into `folder` what this Python lacks for `wanted`, and leave its own packages as they are."""
    # With --target alone pip ignores what is installed, and would look for torch among the wheels.
    offline = [*PIP, "install", "-q", "--no-index", "--find-links", WHEELS]
    plan = subprocess.run([*offline, "--dry-run", "--report", "-", *wanted], stdout=subprocess.PIPE)
    if plan.returncode == 0:
        wheels = [each["download_info"]["url"] for each in json.loads(plan.stdout)["install"]]
        subprocess.call([*offline, "--no-deps", "--no-compile", "--target", folder, *wheels])


def prepare_packages(folder: Path) -> list[str]:
    """Lay torchonset out in `folder` as pip would, add carried wheels, and return what is still missing."""
    shutil.copytree(ROOT / "torchonset", folder / "torchonset")
    for name in ("train", "configs", "checkpoints"):
        shutil.copytree(ROOT / name, folder / "torchonset" / name)
    wanted = [*requirements(), PEER]
    lacking = [each for each in unmet(wanted, folder) if not name_of(each).startswith("torch")]
    if lacking and WHEELS.is_dir():
        install_from_wheels(lacking, folder)
    return unmet(wanted, folder)


def run_jobs(command: Sequence[str], report: Path, log: Path, **options: Any) -> dict[str, Any]:
    """Start the child again and again, until it has finished or no longer gets on. Returns its report."""
    started = -1
    while True:
        with log.open("a", encoding="utf-8") as errors:
            child = subprocess.Popen(command, stderr=errors, start_new_session=True, **options)
        try:
            child.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):  # a child that crashed leaves its workers behind
                os.killpg(child.pid, signal.SIGKILL)
        found = json.loads(report.read_text(encoding="utf-8"))
        cause = f"the process ended with status {child.returncode}\n{log.read_text(errors='replace')[-3000:]}"
        for name, job in found["jobs"].items():
            if job["status"] == "running":
                job.update(status="failed", error=cause)
                print(f"failed   {name}: {cause}", flush=True)
        if not found["finished"] and len(found["jobs"]) == started:
            found["error"] = cause
        report.write_text(json.dumps(found, indent=1) + "\n", encoding="utf-8")
        if found["finished"] or "error" in found:
            return found
        started = len(found["jobs"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, mps, cpu, or the tests' standin")
    parser.add_argument("--size", choices=["full", "small"], default="full", help="small measures nothing")
    parser.add_argument("--only", default="", metavar="PATTERN", help="only the jobs whose name matches")
    parser.add_argument("--data", default="", metavar="FOLDER", help="recordings to measure on")
    parser.add_argument("--report", type=Path, default=Path("out/gpu.json"))
    parser.add_argument("--download", action="store_true", help="only fetch wheels, to carry along")
    parser.add_argument("--python-version", help="for --download: the GPU machine's Python, such as 3.12")
    options = parser.parse_args()
    if options.download:
        return download_wheels(options.python_version)

    report = options.report.resolve()
    report.parent.mkdir(parents=True, exist_ok=True)
    log = report.with_suffix(".log")
    log.write_text("")
    with tempfile.TemporaryDirectory(prefix="torchonset-gpu-") as scratch:
        missing = prepare_packages(Path(scratch, "packages"))
        if missing:
            print(f"Missing or too old: {', '.join(missing)}. The jobs that need them will fail or skip.")
            print("`make gpu-wheels` fetches them on a machine with a network; see docs/gpu.md.", flush=True)
        settings = {key: getattr(options, key) for key in ("device", "size", "only")}
        settings["data"] = options.data and str(Path(options.data).resolve())
        begun = {"version": 1, "settings": settings, "missing": missing, "finished": False, "jobs": {}}
        report.write_text(json.dumps(begun), encoding="utf-8")
        paths = [Path(scratch, "packages"), ROOT / "benchmarks", ROOT / "tests", os.environ.get("PYTHONPATH")]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}
        command = [sys.executable, "-m", "gpu_suite", str(report)]
        found = run_jobs(command, report, log, env=environment, cwd=scratch)

    statuses = [job["status"] for job in found["jobs"].values()]
    if "error" in found:
        print(f"The run could not go on: {found['error']}")
    print(", ".join(f"{statuses.count(each)} {each}" for each in ("passed", "failed", "skipped")))
    print(f"The report is {report}, and the commands' messages are in {log.name} beside it.")
    return int("error" in found or "failed" in statuses or not statuses)


if __name__ == "__main__":
    sys.exit(main())
