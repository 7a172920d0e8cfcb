import subprocess
import sys

import numpy as np
import pytest
from corpus_support import write_clip

from torchonset import detect

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs a shell and /dev/full"),
]


def run(line, folder):
    (folder / "a.onsets").write_text("1.0\n")
    command = f'"$0" -m torchonset {line}'
    return subprocess.run(["sh", "-c", command, sys.executable], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("redirect", "cause"), [(">&-", "stdout is closed"), (">/dev/full", "No space left")]
)
def test_data_that_cannot_be_printed_is_one_error_line(tmp_path, redirect, cause):
    result = run(f"--version {redirect}", tmp_path)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and line.startswith(f"torchonset: error: {cause}")


def test_messages_never_go_to_stdout_when_stderr_is_closed(tmp_path):
    result = run("evaluate a.onsets gone.onsets 2>&-", tmp_path)
    assert result.returncode and not result.stdout


def test_a_command_that_writes_a_file_needs_no_stream(tmp_path):
    write_clip(tmp_path / "b.wav")
    assert run("detect b.wav -m hfc -o b.onsets --workers 1 <&- >&- 2>&-", tmp_path).returncode == 0
    assert np.loadtxt(tmp_path / "b.onsets") == pytest.approx(
        detect(tmp_path / "b.wav", method="hfc").numpy(), abs=1e-5
    )
