from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.part import Force, Part, audio_path, tagged


def command(
    *,
    audio: options.AudioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf file.")
    ],
    models: groups.Models,
    reference: Annotated[
        Path | None,
        typer.Option(
            "--reference", "-r", metavar="FILE", help="True onsets: mark hits, false alarms and misses."
        ),
    ] = None,
    reading: groups.Reading,
    force: Force = False,
    part: Part,
    window: options.Window = 0.05,
    picking: groups.Picking,
    backtrack: options.Backtrack = False,
    hardware: groups.Hardware,
) -> None:
    """Draw a recording with its onsets.

    Shows the waveform, the spectrogram, and for each method the strength, the threshold and the onsets.
    Each class of a model with classes has a colour.
    """
    from torchonset.evaluation.figures import check_picture, save_figure
    from torchonset.io.annotations import read_labels
    from torchonset.io.audio import audio_info
    from torchonset.io.files.outputs import forced, refuse_overwriting

    refuse_overwriting(output, audio, reference)
    check_picture(output)

    from torchonset.plot import plot_onsets

    with forced(force), audio_path(audio) as (source, _):
        selections, detectors = part.selections(source), models.load_all(hardware)
        labels = None
        if reference and reading != groups.Reading():
            duration = audio_info(source, part.selection()).duration
            labels = read_labels(reference, duration=duration, recording=source, **reading.keywords())
        for selection, tag in selections:
            refuse_overwriting(tagged(output, tag), audio, reference)
            figure = plot_onsets(
                source,
                methods=detectors,
                reference=labels or reference,
                backtrack=backtrack,
                window=window,
                start=selection.start,
                end=selection.end,
                channel=selection.channel,
                slow=selection.slow,
                **vars(picking),
            )
            if source != audio:
                figure.axes[0].set_title("stdin", loc="left")
            save_figure(figure, tagged(output, tag))
