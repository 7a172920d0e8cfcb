from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report
from torchonset.cli.part import Force
from torchonset.errors import UsageError


def command(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Save demo.wav and its true onsets, demo.onsets."
        ),
    ] = None,
    method: options.Method = None,
    device: options.Device = "auto",
    force: Force = False,
) -> None:
    """Find the onsets in a synthesised phrase."""
    from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
    from torchonset.evaluation.scoring import score_onsets
    from torchonset.inference.analysis import analyse
    from torchonset.io.audio import AudioInfo
    from torchonset.io.audio.encode import write_audio
    from torchonset.io.files.outputs import forced, write_output
    from torchonset.io.formats import render_onsets

    if output and output.exists() and not output.is_dir():
        raise UsageError(f"{output}: is a file; the demo needs a folder")
    samples, truth = synthesise_phrase()
    detector = groups.Model(method).load(groups.Hardware(device))
    found = analyse(detector, samples, SAMPLE_RATE).onsets()
    print(render_onsets(found).decode(), end="", flush=True)
    score = score_onsets(truth, found.times)
    report(
        f"{found.method} found {score.hits} of the {len(truth)} notes in a plucked and bowed phrase;"
        f" false alarms: {score.false_alarms}; mean error: {1000 * score.mean_absolute_error:.1f} ms"
    )
    if output:
        info = AudioInfo(SAMPLE_RATE, 1, encoding="PCM_16")
        with forced(force):
            write_audio(output / "demo.wav", [samples[:, None]], info, len(samples), "demo")
            with write_output(output / "demo.onsets", "demo") as file:
                file.write("".join(f"{time:.6f}\n" for time in truth).encode())
        report(f"saved {output / 'demo.wav'} and {output / 'demo.onsets'}")
