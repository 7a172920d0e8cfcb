"""The onsets that `clicks` and `slice` work from: a file's, or else a detector's."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.cli.groups import Hardware, Model, Picking, Reading
from torchonset.cli.part import Keeping
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.io.selection import Selection
    from torchonset.onsets import Onsets


def onsets_of(
    audio: Path,
    onsets: Path | None,
    selection: "Selection",
    model: Model,
    picking: Picking,
    keeping: Keeping,
    hardware: Hardware,
    *,
    backtrack: bool = False,
    notes: bool = False,
    reading: Reading | None = None,
) -> "Onsets":
    """In the file's own times. The selection is decoded to its end, so damage shows before any output."""
    reading = reading or Reading()
    if onsets is None:
        if reading != Reading():
            raise UsageError("--time-column, --time-units and --tier are for --onsets")
        from torchonset.inference.analysis import find_onsets
        from torchonset.inference.inputs import AudioInput
        from torchonset.inference.settings import PickOptions

        options = PickOptions(backtrack=backtrack, notes=notes, **vars(picking), **vars(keeping))
        return find_onsets(model.load(hardware), AudioInput(audio, selection), options)
    if backtrack or (model, picking, keeping) != (Model(), Picking(), Keeping()):
        raise UsageError("--onsets are used as they are; it goes with none of the options for detection")
    found = _given(audio, onsets, selection, reading)
    return _measured(audio, found, selection, hardware) if notes else found


def _given(audio: Path, onsets: Path, selection: "Selection", reading: Reading) -> "Onsets":
    import numpy as np

    from torchonset.io.annotations import read_onsets
    from torchonset.io.audio.decode import OpenAudio
    from torchonset.onsets import Onsets

    with OpenAudio(audio, selection) as recording:
        rate = recording.info.sample_rate
        reached = (recording.first_frame + sum(map(len, recording.blocks()))) / rate
    whole = reached if selection.end is None else recording.info.duration
    times = read_onsets(onsets, duration=whole, recording=audio, **reading.keywords())
    times = times[selection.covers(times)]
    return Onsets(times, np.ones(len(times), np.float32), "given", 0.0, rate, reached)


def _measured(audio: Path, found: "Onsets", selection: "Selection", hardware: Hardware) -> "Onsets":
    from torchonset.inference.frames import source_frames
    from torchonset.inference.models import prepare_note_curves
    from torchonset.notes import measure_notes

    padded = selection.with_margin()
    curves, extent = source_frames(prepare_note_curves(hardware.device), audio, None, padded)
    ends, levels, pitches = measure_notes(curves.numpy(), padded.relative_times(found.times), extent.duration)
    ends = padded.file_times(ends).clip(max=found.duration)
    return replace(
        found, columns={"end": ends, "level": levels, "pitch": pitches + 12 * math.log2(padded.slow)}
    )
