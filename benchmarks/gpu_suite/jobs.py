"""Running jobs in turn, with the report on disk kept current so that a crash loses nothing."""

import faulthandler
import json
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
Job = Callable[[], Figures]


class Skip(Exception):
    """Raised by a job that does not apply to this machine, with the reason."""


def outcome(job: Job) -> Figures:
    try:
        return {"status": "passed", "figures": job()}
    except Skip as reason:
        return {"status": "skipped", "reason": str(reason)}
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        return {"status": "failed", "reason": reason, "error": traceback.format_exc()}


def run_remaining(
    jobs: Mapping[str, Job], report: Path, *, is_sound: Callable[[], bool], limit: float = 300
) -> None:
    """Run the jobs that have no entry in the report yet, and print a line for each.

    Args:
        jobs: By name, in their order.
        report: The JSON file that benchmarks/gpu.py began.
        is_sound: Whether this process can go on after a failure. If not, it returns and is started again.
        limit: A job that takes more seconds ends the process, which prints where each thread was.
    """
    found = json.loads(report.read_text(encoding="utf-8"))

    def save() -> None:
        report.write_text(json.dumps(found, indent=1) + "\n", encoding="utf-8")

    faulthandler.enable(sys.__stderr__)
    for name, job in jobs.items():
        if name in found["jobs"]:
            continue
        found["jobs"][name] = {"status": "running"}
        save()
        faulthandler.dump_traceback_later(limit, exit=True, file=sys.__stderr__)
        start = time.perf_counter()
        result = found["jobs"][name] = outcome(job) | {"seconds": round(time.perf_counter() - start, 1)}
        faulthandler.cancel_dump_traceback_later()
        save()
        details = result.get("reason") or json.dumps(result["figures"])
        print(f"{result['status']:8} {name} ({result['seconds']} s): {details}", flush=True)
        if result["status"] == "failed" and not is_sound():
            return
    found["finished"] = True
    save()
