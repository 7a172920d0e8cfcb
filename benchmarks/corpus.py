"""Measure how `torchonset detect` scales with cores, length and files, and that it survives kills.

    python benchmarks/corpus.py [CHECK ...] [--method NAME] [--scale 0.1] [--against PYTHON]

Needs Linux, two idle cores and 2 GB of temporary space; `faults` needs rclone too, as the tests do.
`--against` adds runs side by side with another installation, such as that of the last release.
Exits with 1 if a target is missed.
"""

import argparse
import io
import os
import random
import runpy
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import NamedTuple

import numpy as np
import pyarrow.parquet
import soundfile
import soxr

from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.io.annotations import read_onsets

PHRASE, TRUE_ONSETS = synthesise_phrase()
PERIOD = len(PHRASE) / SAMPLE_RATE
CLIP_SAMPLES = SAMPLE_RATE // 2
SHARD_CLIPS = 1000
# The command line, which then prints the wall and CPU seconds that it took after its imports.
TIMED_COMMAND = """
import os, sys, time, torchonset.cli, torchonset.corpus.many
wall, cpu = time.perf_counter(), sum(os.times()[:4])
code = torchonset.cli.main()
print(time.perf_counter() - wall, sum(os.times()[:4]) - cpu)
sys.exit(code)
"""


class Run(NamedTuple):
    seconds: float
    start_up: float
    megabytes: float
    output: Path


class Line(NamedTuple):
    what: str
    measured: str
    target: str
    met: bool


class Bench:
    """Makes each piece of audio once, and each run once."""

    def __init__(self, folder: Path, method: str, scale: float, cpu_time: bool, cores: int) -> None:
        self.folder, self.method, self.scale, self.cpu_time = folder, method, scale, cpu_time
        self.cores, self.python = cores, sys.executable
        self.runs: dict[tuple[Path, int], Run] = {}
        self.start_ups: list[float] = []

    def scaled(self, amount: int, step: int = 10) -> int:
        return max(round(amount * self.scale / step), 1) * step

    def recording(self, seconds: float, suffix: str, rate: int = SAMPLE_RATE, channels: int = 1) -> Path:
        """The phrase over and over."""
        path = self.folder / f"{seconds}s-{rate}-{channels}{suffix}"
        if not path.exists():
            period = soxr.resample(PHRASE, SAMPLE_RATE, rate)[:, None] * np.linspace(1, 0.8, channels)
            total = round(seconds * rate)
            with soundfile.SoundFile(path, "w", rate, channels) as file:
                for start in range(0, total, len(period)):
                    file.write(period[: total - start])
        return path

    def clips(self, count: int) -> Path:
        """The same audio as `recording(count / 2, ".wav")`, in half-second files."""
        folder = self.folder / f"{count}-clips"
        if not folder.exists():
            folder.mkdir()
            for number in range(count):
                clip = PHRASE.take(np.arange(CLIP_SAMPLES) + number * CLIP_SAMPLES % len(PHRASE), mode="wrap")
                soundfile.write(folder / f"{number:05}.wav", clip, SAMPLE_RATE)
        return folder

    def songs(self, count: int) -> Path:
        """Stereo FLAC files of 30, 60 and 90 seconds."""
        folder = self.folder / f"{count}-songs"
        if not folder.exists():
            folder.mkdir()
            for number in range(count):
                song = self.recording(30 * (1 + number % 3), ".flac", channels=2)
                (folder / f"{number:03}.flac").hardlink_to(song)
        return folder

    def copies(self, file: Path, count: int) -> Path:
        folder = self.folder / f"{count}-of-{file.name}"
        if not folder.exists():
            folder.mkdir()
            for number in range(count):
                (folder / f"{number:03}{file.suffix}").hardlink_to(file)
        return folder

    def tar(self, clips: int) -> Path:
        """The same audio as `recording(clips, ".flac")`, as a WebDataset shard of one-second clips."""
        path = self.folder / f"{clips}.tar"
        if not path.exists():
            with tarfile.open(path, "w") as tar:
                for number in range(clips):
                    clip = PHRASE.take(np.arange(SAMPLE_RATE) + number * SAMPLE_RATE, mode="wrap")
                    soundfile.write(audio := io.BytesIO(), clip, SAMPLE_RATE, format="FLAC")
                    for suffix, data in (("flac", audio.getvalue()), ("json", b"{}")):
                        header = tarfile.TarInfo(f"{number:06}.{suffix}")
                        header.size = len(data)
                        tar.addfile(header, io.BytesIO(data))
        return path

    def start(
        self, source: Path | str, output: Path | str, cores: int, *options: str
    ) -> "subprocess.Popen[bytes]":
        allowed = sorted(os.sched_getaffinity(0))[-cores:]
        command = [self.python, "-c", TIMED_COMMAND, "detect", str(source), "-o", str(output), "--quiet"]
        command += ["--method", self.method, "--device", "cpu", *options]
        return subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            cwd=self.folder,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )

    def run(self, source: Path, cores: int = 1) -> Run:
        if (source, cores) not in self.runs:
            self.runs[source, cores] = self.measure(source, Path(mkdtemp(dir=self.folder)), cores)
        return self.runs[source, cores]

    def measure(self, source: Path, output: Path, cores: int, *options: str) -> Run:
        started, peak = time.perf_counter(), 0.0
        with self.start(source, output, cores, *options) as process:
            while process.returncode is None:
                peak = max(peak, sum(megabytes(process.pid)))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
            if process.returncode:
                sys.exit(f"detect failed on {source}")
            wall, cpu = map(float, process.communicate()[0].split())
        start_up = time.perf_counter() - started - wall
        self.start_ups.append(start_up)
        return Run(cpu if self.cpu_time else wall, start_up, peak, output)


def compare(what: str, upper: Run, lower: Run, target: str, meets: Callable[[float], bool]) -> Line:
    ratio = upper.seconds / lower.seconds
    whole = (upper.seconds + upper.start_up) / (lower.seconds + lower.start_up)
    measured = f"{ratio:.2f} times ({upper.seconds:.1f} s / {lower.seconds:.1f} s); {whole:.2f} with start-up"
    return Line(what, measured, target, meets(ratio))


def megabytes(pid: int) -> Iterator[float]:
    """Yield the memory of a process and of each of its descendants. Pages that they share count once."""
    with suppress(OSError, IndexError):
        yield int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) * 1024 / 1e6
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from megabytes(int(child))


def contents(folder: Path) -> dict[Path, bytes]:
    """Read the outputs in a folder, but not its hidden ledger."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def long_run(bench: Bench, seconds: int) -> Run:
    # At 48 kHz, so that any drift of the resampler would show too.
    return bench.run(bench.recording(seconds, ".flac", 48_000))


def cores(bench: Bench) -> Iterator[Line]:
    minutes = bench.scaled(240, 3)
    one, two = (bench.run(bench.songs(minutes), count) for count in (1, 2))
    what = f"two cores against one, {minutes} minutes of FLAC"
    yield compare(what, one, two, "at least 1.8", lambda ratio: ratio >= 1.8)


def long(bench: Bench) -> Iterator[Line]:
    seconds = bench.scaled(3 * 3600, 60)
    short, full = long_run(bench, 60), long_run(bench, seconds)
    more = full.megabytes - short.megabytes
    measured = f"{more:+.0f} MB ({full.megabytes:.0f} MB against {short.megabytes:.0f} MB)"
    yield Line(f"memory for {seconds // 60} minutes against one", measured, "under 200 MB", more < 200)

    times = read_onsets(next(full.output.glob("*.onsets")), duration=seconds)
    first, last = times[times < PERIOD], times[times >= seconds - PERIOD] - (seconds - PERIOD)
    if len(first) and len(last):
        # The same notes in the first and the last repeat, which have another context for a network.
        early, late = (found[np.abs(found[:, None] - TRUE_ONSETS).argmin(0)] for found in (first, last))
        shift = 1000 * np.abs(late - early).max()
        yield Line(
            "the last onsets against the first", f"moved {shift:.3f} ms at most", "under 1 ms", shift < 1
        )
    else:
        yield Line("the last onsets against the first", "the method found none", "under 1 ms", False)


def scaling(bench: Bench) -> Iterator[Line]:
    seconds, count = bench.scaled(3 * 3600, 60), bench.scaled(10_000)
    pairs = {
        f"{seconds // 60} minutes against a tenth": [long_run(bench, n) for n in (seconds, seconds // 10)],
        f"{count:,} files against a tenth": [bench.run(bench.clips(n)) for n in (count, count // 10)],
    }
    for what, (large, small) in pairs.items():
        yield compare(what, large, small, "at most 11", lambda ratio: ratio <= 11)


def clips(bench: Bench) -> Iterator[Line]:
    count = bench.scaled(10_000)
    apart, joined = bench.run(bench.clips(count)), bench.run(bench.recording(count / 2, ".wav"))
    what = f"{count:,} half-second clips against one file"
    yield compare(what, apart, joined, "at most 2.5", lambda ratio: ratio <= 2.5)


def kill(bench: Bench) -> Iterator[Line]:
    count = max(bench.scaled(10_000) // 10, 1000)
    source, output = bench.clips(count), bench.folder / "killed"
    with bench.start(source, output, 2) as process:
        while process.poll() is None and len(list(output.glob("*.onsets"))) < count // 4:
            time.sleep(0.005)
        process.kill()
    written = len(list(output.glob("*.onsets")))
    with bench.start(source, output, 2, "--skip-existing") as restart:
        failed = restart.wait()
    same = not failed and contents(output) == contents(bench.run(source).output)
    measured = f"{'identical' if same else 'different'}; killed after {written:,} of {count:,} files"
    yield Line(
        "kill -9 and restart, against an unbroken run", measured, "identical", same and written < count
    )


def shards(bench: Bench) -> Iterator[Line]:
    def to_table(source: Path, output: str, *options: str) -> Run:
        return bench.measure(
            source, bench.folder / output, bench.cores, "--archives", "-f", "parquet", *options
        )

    tars = bench.scaled(100)
    count, tar = tars * SHARD_CLIPS, bench.tar(SHARD_CLIPS)
    tenth, large = (to_table(bench.copies(tar, n), f"table-{n}") for n in (tars // 10, tars))
    rows = pyarrow.parquet.read_table(large.output, columns=["key"]).num_rows
    rate = f"{count / large.seconds:,.0f} times real time; {rows:,} rows"
    yield Line(f"{count:,} one-second clips, from tars to Parquet", rate, "a row for each", rows == count)
    yield compare(f"{count:,} clips against a tenth", large, tenth, "at most 11", lambda ratio: ratio <= 11)
    more = large.megabytes - tenth.megabytes
    measured = f"{more:+.0f} MB ({large.megabytes:.0f} MB against {tenth.megabytes:.0f} MB)"
    yield Line("their memory against a tenth", measured, "under 100 MB", more < 100)
    resumed = to_table(bench.copies(tar, tars), large.output.name, "--skip-existing")
    share = (resumed.seconds + resumed.start_up) / (large.seconds + large.start_up)
    measured = f"{resumed.seconds / large.seconds:.1%} ({resumed.seconds:.1f} s); {share:.1%} with start-up"
    yield Line("resuming with nothing to do, of the run", measured, "under 5%", share < 0.05)
    joined = to_table(bench.copies(bench.recording(SHARD_CLIPS, ".flac"), tars), "table-long")
    what = "the clips against the same audio as long files"
    yield compare(what, large, joined, "at most 2.5", lambda ratio: ratio <= 2.5)


def one_pass(bench: Bench) -> Iterator[Line]:
    sources = {
        "one-second clips": bench.copies(bench.tar(SHARD_CLIPS), bench.scaled(10, 1)),
        "songs": bench.songs(bench.scaled(240, 3)),
    }
    for name, source in sources.items():
        alone, more = (
            bench.measure(source, Path(mkdtemp(dir=bench.folder)), 1, "--archives", "-f", "parquet", *options)
            for options in ([], ["--family", "--curve", "50"])
        )
        what = f"{name} with `--family --curve 50`, against the onsets alone"
        yield compare(what, more, alone, "at most 1.6", lambda ratio: ratio <= 1.6)


def side_by_side(bench: Bench, other: str, options: list[str]) -> Iterator[Line]:
    sources = {
        "one-second clips, from tars to Parquet": (
            bench.copies(bench.tar(SHARD_CLIPS), bench.scaled(10, 1)),
            "parquet",
        ),
        "half-second clips, a file for each": (bench.clips(bench.scaled(10_000)), "times"),
        "long files": (bench.copies(bench.recording(bench.scaled(3600, 60), ".flac", 48_000, 2), 2), "times"),
    }
    for what, (source, format) in sources.items():
        runs = []
        for bench.python in (other, sys.executable):
            output = Path(mkdtemp(dir=bench.folder))
            runs.append(bench.measure(source, output, bench.cores, "--archives", "-f", format, *options))
        then, now = runs
        yield compare(
            f"{what}, against the other installation", now, then, "at most 1", lambda ratio: ratio <= 1
        )
        measured = f"{now.megabytes:.0f} MB against {then.megabytes:.0f} MB"
        yield Line("their memory", measured, "no more", now.megabytes <= then.megabytes)


def faults(bench: Bench) -> Iterator[Line]:
    """From tars on S3 to parts on S3, on a server that is started here."""
    s3 = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "s3_server.py"))
    s3["keep_clients_on_loopback"]()
    tars, clips, moments = 120, 25, random.Random(0)
    bucket = bench.copies(bench.tar(clips), tars)

    def start(output: str, *options: str) -> "subprocess.Popen[bytes]":
        url = f"s3://{bucket.name}"
        return bench.start(f"{url}/*.tar", f"{url}/{output}/", 1, "--skip-existing", *options)

    def wait_for_a_part(process: "subprocess.Popen[bytes]", output: str) -> None:
        before = len(list(bucket.glob(f"{output}/*.parquet")))
        while process.poll() is None and len(list(bucket.glob(f"{output}/*.parquet"))) == before:
            time.sleep(0.005)

    def line(what: str, output: str, codes: list[int]) -> Line:
        keys = (
            pyarrow.parquet.read_table(bucket / output).drop_columns("error").drop_null()["key"].to_pylist()
        )
        measured = f"{len(keys):,} rows for {len(set(keys)):,} of {tars * clips:,} recordings"
        return Line(
            what, measured, "one each", len(keys) == len(set(keys)) == tars * clips and not any(codes)
        )

    with s3["Server"](bench.folder) as server:
        kills = 0
        for _ in range(20):
            with start("killed") as process:
                wait_for_a_part(process, "killed")
                time.sleep(moments.uniform(0, 0.3))
                process.kill()
            kills += process.returncode == -9
        yield line(f"{kills} kills at random moments", "killed", [start("killed").wait(), kills - 20])
        with start("restarted") as process:
            wait_for_a_part(process, "restarted")
            server.kill()
            time.sleep(3)
            server.start()
            process.wait()  # before its output is closed
        yield line("a server restart in mid-run", "restarted", [process.returncode])
        jobs = [start("shared", "--shard", f"{job}/2") for job in range(2)]
        yield line("two jobs at once", "shared", [job.wait() for job in jobs])


CHECKS = {check.__name__: check for check in (cores, long, scaling, clips, kill, shards, one_pass, faults)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"{', '.join(CHECKS)}; by default all")
    parser.add_argument("--method", default="learned")
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the full amount of audio")
    parser.add_argument(
        "--cpu-time", action="store_true", help="a rough guide on a busy machine; not for cores"
    )
    parser.add_argument("--cores", type=int, default=1, help="for shards and --against")
    parser.add_argument("--against", metavar="PYTHON", help="the interpreter of another installation")
    parser.add_argument("--checkpoint", type=Path, help="weights that both installations open")
    arguments = parser.parse_args()
    if unknown := set(arguments.checks) - set(CHECKS):
        parser.error(f"unknown check {', '.join(sorted(unknown))}; choose from {', '.join(CHECKS)}")
    missed = False
    with TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.method, arguments.scale, arguments.cpu_time, arguments.cores)
        print(f"| `{arguments.method}` | measured | target | met |\n|---|---|---|---|")
        checks = [CHECKS[name](bench) for name in arguments.checks or ([] if arguments.against else CHECKS)]
        if arguments.against:
            weights = ["--checkpoint", str(arguments.checkpoint.absolute())] if arguments.checkpoint else []
            checks.append(side_by_side(bench, arguments.against, weights))
        for check in checks:
            for line in check:
                print(
                    f"| {line.what} | {line.measured} | {line.target} | {'yes' if line.met else 'no'} |",
                    flush=True,
                )
                missed |= not line.met
        if bench.start_ups:
            print(f"| start-up and exit, left out above | {np.median(bench.start_ups):.1f} s | | |")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
