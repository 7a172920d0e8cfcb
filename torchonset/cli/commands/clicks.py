from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report
from torchonset.cli.onset_source import onsets_of
from torchonset.cli.part import Force, Part, audio_path, tagged


def command(
    *,
    audio: options.AudioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .wav, .flac, .aiff, .ogg or .mp3 file.")
    ],
    onsets: options.OnsetsFile = None,
    reading: groups.Reading,
    level: Annotated[
        float, typer.Option(min=0, max=1, callback=options.finite, help="Peak of a click; 1 is full scale.")
    ] = 0.5,
    force: Force = False,
    part: Part,
    model: groups.Model,
    finding: groups.Finding,
    hardware: groups.Hardware,
) -> None:
    """Copy a recording with a click on each onset."""
    from torchonset.io.audio.encode import check_audio_suffix
    from torchonset.io.files.outputs import forced, refuse_overwriting
    from torchonset.tools.classes import merge_classes
    from torchonset.tools.clicks import write_clicks

    check_audio_suffix(output)
    with forced(force), audio_path(audio) as (source, _):
        for selection, tag in part.selections(source):
            target = tagged(output, tag)
            refuse_overwriting(target, audio, onsets)
            found = onsets_of(source, onsets, selection, model, finding, hardware, reading)
            times = merge_classes(found, selection.slow)[0].times
            write_clicks(source, times, found.duration, target, level=level, selection=selection)
            report(f"{target}: {len(times)} click{'' if len(times) == 1 else 's'}")
