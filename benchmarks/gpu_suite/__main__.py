"""The child process of benchmarks/gpu.py: it runs the jobs that a report lacks, in a scratch folder."""

import contextlib
import json
import re
import sys
from pathlib import Path

from gpu_suite import checks, speed
from gpu_suite.bench import Bench
from gpu_suite.jobs import run_remaining


def main(report: Path) -> None:
    found = json.loads(report.read_text(encoding="utf-8"))
    settings, mode = found["settings"], contextlib.nullcontext()
    if settings["device"] == "standin":
        import standin

        mode = standin.Mode()
    with mode:
        bench = Bench(settings["device"], settings["size"] == "small", settings["data"], Path.cwd())
        report.write_text(json.dumps(found | {"machine": bench.describe()}), encoding="utf-8")
        # Compiling is the slowest job and the likeliest to hang, so it comes last.
        jobs = checks.jobs(bench) | speed.jobs(bench) | {"check compile": lambda: checks.compiled(bench)}
        chosen = {name: job for name, job in jobs.items() if re.search(settings["only"], name)}
        run_remaining(chosen, report, is_sound=bench.works)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
